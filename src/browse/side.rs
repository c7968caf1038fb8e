//! One side of a comparison: something in a snapshot, or on the live file system.

use crate::base::{IoContext, Result};
use crate::content::{FileReader, matches_live_file, same_bytes};
use crate::format::attrs::Attrs;
use crate::format::{Content, Item, Link};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Type};
use crate::store::Reader;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use std::io::{self, ErrorKind, Read};

pub struct Side<'a> {
    pub path: SharedPath,
    /// For a live file the name is the one to open, and of the content only the size is known.
    pub entry: Entry,
    /// The directory that holds a live file, and its status.
    pub live: Option<(&'a Dir, Status)>,
}

impl<'a> Side<'a> {
    pub fn stored(path: SharedPath, entry: Entry) -> Self {
        Self { path, entry, live: None }
    }

    /// `None` if there is no such file.
    pub fn live(path: SharedPath, folder: &'a Dir, name: Vec<u8>) -> Result<Option<Self>> {
        let status = match folder.status(&name) {
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            status => status.during("read", &path)?,
        };
        let item = match status.kind {
            Type::File => Item::File(Content::plain(Link::hole(status.size))),
            Type::Dir => Item::Dir(Link::default()),
            Type::Symlink => Item::Symlink(folder.read_link(&name).during("read", &path)?),
            Type::Special(special) => Item::Special(special),
        };
        let entry = Entry { name, item, attrs: Attrs::new(&status, Vec::new()) };
        Ok(Some(Self { path, entry, live: Some((folder, status)) }))
    }

    fn reading<T>(&self, outcome: io::Result<T>) -> Result<T> {
        outcome.during("read", &self.path)
    }

    /// The whole of a regular file that is known to be small.
    pub fn read(&self, reader: &mut Reader) -> Result<Vec<u8>> {
        let (mut bytes, Item::File(content)) = (Vec::new(), &self.entry.item) else { return Ok(Vec::new()) };
        match self.live {
            Some((folder, _)) => {
                let file = self.reading(folder.open_file(&self.entry.name))?;
                self.reading(file.take(content.size()).read_to_end(&mut bytes))?;
            }
            None => return FileReader::new(reader, content.recipe).read_whole(),
        }
        Ok(bytes)
    }

    /// Whether this holds what the stored `old` does. Any two directories count as alike.
    pub fn has_content_of(&self, old: &Entry, reader: &mut Reader) -> Result<bool> {
        let stamp = |attrs: &Attrs| (attrs.mtime, attrs.ctime, attrs.inode);
        match (&old.item, &self.entry.item, self.live) {
            (Item::Dir(_), Item::Dir(_), _) => Ok(true),
            (Item::File(was), Item::File(is), None) => same_bytes(reader, was, is),
            (Item::File(was), Item::File(is), Some((folder, _))) if was.size() == is.size() => {
                // The same test that lets a backup skip a file.
                if !old.attrs.read_again && stamp(&old.attrs) == stamp(&self.entry.attrs) {
                    return Ok(true);
                }
                matches_live_file(reader, was.recipe, &self.reading(folder.open_file(&self.entry.name))?)
            }
            (was, is, _) => Ok(was == is),
        }
    }

    /// Whether this has the mode, owner, time and extended attributes of the stored `old`.
    pub fn has_attrs_of(&self, old: &Entry) -> Result<bool> {
        let plain = |attrs: &Attrs| (attrs.mode, attrs.uid, attrs.gid, attrs.mtime);
        let xattrs = match self.live {
            Some((folder, _)) => &self.reading(Holder::Named(folder, &self.entry.name).xattrs())?,
            None => &self.entry.attrs.xattrs,
        };
        Ok(plain(&old.attrs) == plain(&self.entry.attrs) && *xattrs == old.attrs.xattrs)
    }
}
