//! Where a file goes, and what to do about whatever is there already. No link is ever followed.

use super::folder::{DIFFERENT_FILE, TargetFolder};
use crate::base::{Error, Result};
use crate::content::matches_live_file;
use crate::format::{Item, Link};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Type};
use crate::store::Reader;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use std::io;
use std::sync::Arc;

/// A name in the target, with what belongs there.
#[derive(Clone)]
pub(super) struct FilePlace {
    pub folder: Arc<TargetFolder>,
    pub entry: Entry,
}

/// What a place held before the restore came to it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FoundThere {
    Nothing,
    /// The same content is there.
    Same,
    /// Something else is there, and may be replaced.
    Replaceable,
}

impl FilePlace {
    pub fn path(&self) -> SharedPath {
        self.folder.path.join(&self.entry.name)
    }

    /// Empty for all but regular files.
    pub fn recipe(&self) -> Link {
        if let Item::File(content) = self.entry.item { content.recipe } else { Link::default() }
    }

    pub fn describe(&self, action: &'static str, source: io::Error) -> Error {
        self.folder.describe(action, &self.entry.name, source)
    }

    pub fn status(&self) -> Result<Option<Status>> {
        self.folder.status(&self.entry.name)
    }

    /// Looks at what is there. Fails if that is in the way.
    pub fn examine(&self, reader: &mut Reader, overwrite: bool) -> Result<FoundThere> {
        let Some(status) = self.status()? else { return Ok(FoundThere::Nothing) };
        let Entry { name, item, .. } = &self.entry;
        let dir = self.folder.dir().map_err(|e| self.describe("examine", e))?;
        let is_same = match (item, status.kind) {
            (_, Type::Dir) if holds_files(dir, name) => {
                let why = "a directory that holds files is there; move it away first";
                return Err(self.folder.in_the_way(name, why));
            }
            // The file there may have other names elsewhere, so it is replaced, never changed.
            _ if overwrite && !self.has_attrs(dir, &status) => false,
            (Item::File(content), Type::File) if content.size() == status.size => match dir.open_file(name) {
                Ok(file) => matches_live_file(reader, content.recipe, &file)?,
                Err(e) if !overwrite => return Err(self.describe("compare", e)),
                Err(_) => false,
            },
            (Item::Symlink(target), Type::Symlink) => dir.read_link(name).is_ok_and(|found| found == *target),
            (Item::Special(special), Type::Special(found)) => *special == found,
            _ => false,
        };
        if is_same {
            Ok(FoundThere::Same)
        } else if overwrite {
            Ok(FoundThere::Replaceable)
        } else {
            Err(self.folder.in_the_way(name, DIFFERENT_FILE))
        }
    }

    fn has_attrs(&self, dir: &Dir, status: &Status) -> bool {
        let Entry { name, attrs, .. } = &self.entry;
        let has_same_owner = status.uid == attrs.uid && status.gid == attrs.gid;
        if !has_same_owner || status.mode != attrs.mode || status.mtime != attrs.mtime {
            return false;
        }
        match Holder::Named(dir, name).xattrs() {
            Ok(xattrs) => xattrs == attrs.xattrs,
            // A file system that cannot list them would fail to on a new copy too.
            Err(_) => true,
        }
    }
}

/// A directory that cannot be listed may well hold some.
fn holds_files(dir: &Dir, name: &[u8]) -> bool {
    let Ok(inner) = dir.open_dir(name) else { return true };
    let Ok(names) = inner.list() else { return true };
    !names.is_empty()
}
