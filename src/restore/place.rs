//! Where a file goes, and what to do about whatever is there already. No link is ever followed.

use super::folder::{DIFFERENT_FILE, Folder};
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
pub(super) struct Place {
    pub folder: Arc<Folder>,
    pub entry: Entry,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Nothing,
    /// The same content is there.
    Same,
    /// Something else is there, and may be replaced.
    Replaceable,
}

impl Place {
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
    pub fn examine(&self, reader: &mut Reader, overwrite: bool) -> Result<Found> {
        let Some(status) = self.status()? else { return Ok(Found::Nothing) };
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
        match (is_same, overwrite) {
            (true, _) => Ok(Found::Same),
            (false, true) => Ok(Found::Replaceable),
            (false, false) => Err(self.folder.in_the_way(name, DIFFERENT_FILE)),
        }
    }

    fn has_attrs(&self, dir: &Dir, status: &Status) -> bool {
        let Entry { name, attrs, .. } = &self.entry;
        (status.mode, status.uid, status.gid, status.mtime) == (attrs.mode, attrs.uid, attrs.gid, attrs.mtime)
            && !Holder::Named(dir, name).xattrs().is_ok_and(|xattrs| xattrs != attrs.xattrs)
    }
}

/// A directory that cannot be listed may well hold some.
fn holds_files(dir: &Dir, name: &[u8]) -> bool {
    !dir.open_dir(name).and_then(|inner| inner.list()).is_ok_and(|names| names.is_empty())
}
