//! One side of a comparison: something in a snapshot, or on the live file system.

use crate::base::{IoContext, Result};
use crate::format::attrs::Attrs;
use crate::format::{Content, Item, Link};
use crate::fs::{Dir, Status, Type};
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use std::io::ErrorKind;

pub struct Side<'a> {
    pub path: SharedPath,
    /// For a live file the name is the one to open, and of the content only the size is known.
    /// Its extended attributes have not been read.
    pub entry: Entry,
    /// `None` for what is stored.
    pub live: Option<OnDisk<'a>>,
}

/// Where a live file is, and what was found there.
#[derive(Clone, Copy)]
pub struct OnDisk<'a> {
    pub parent: &'a Dir,
    pub status: Status,
}

impl<'a> Side<'a> {
    pub fn stored(path: SharedPath, entry: Entry) -> Self {
        Self { path, entry, live: None }
    }

    /// `None` if there is no such file.
    pub fn live(path: SharedPath, parent: &'a Dir, name: Vec<u8>) -> Result<Option<Self>> {
        let status = match parent.status(&name) {
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            status => status.during("read", &path)?,
        };
        let item = match status.kind {
            Type::File => Item::File(Content::plain(Link::hole(status.size))),
            Type::Dir => Item::Dir(Link::default()),
            Type::Symlink => Item::Symlink(parent.read_link(&name).during("read", &path)?),
            Type::Special(special) => Item::Special(special),
        };
        let entry = Entry { name, item, attrs: Attrs::new(&status, Vec::new()) };
        Ok(Some(Self { path, entry, live: Some(OnDisk { parent, status }) }))
    }
}

/// What was at a path, and what is there now. One at least is present, and only the new can be live.
#[derive(Clone, Copy)]
pub struct Sides<'a> {
    pub old: Option<&'a Side<'a>>,
    pub new: Option<&'a Side<'a>>,
}

impl<'a> Sides<'a> {
    pub fn newest(self) -> &'a Side<'a> {
        self.new.or(self.old).expect("one side is present")
    }

    pub fn oldest(self) -> &'a Side<'a> {
        self.old.or(self.new).expect("one side is present")
    }

    pub fn has_dir(self) -> bool {
        self.oldest().entry.item.is_dir() || self.newest().entry.item.is_dir()
    }
}
