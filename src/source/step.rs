//! The steps in which a source describes its tree.

use super::SourceFile;
use crate::base::Id;
use crate::format::attrs::Attrs;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use std::io;

pub enum SourceStep<'s> {
    /// The steps up to the matching `Leave` are inside this directory. The name of `/` is empty.
    Enter { name: Vec<u8>, attrs: Attrs },
    /// With an id, the source is [told](super::Source::remember) what became of the directory.
    Leave { id: Option<Id> },
    /// Anything but a directory, which the backup is to read.
    File(Box<dyn SourceFile + 's>),
    /// A file or a whole directory whose content is in the repository already.
    Saved(Box<SavedEntry>),
    /// Something could not be read, so the snapshot is incomplete.
    Failed { path: SharedPath, error: io::Error },
    /// A directory is saved without some of its extended attributes.
    WithoutXattrs { path: SharedPath, error: io::Error },
    /// A directory is saved as empty, because another file system is mounted on it.
    MountLeftOut { path: Vec<u8> },
    /// Something was listed, and gone before it could be read.
    Vanished,
}

/// An entry whose content is stored. A source may change its name and its own attributes.
#[derive(Clone)]
pub struct SavedEntry {
    pub entry: Entry,
    /// The entry itself and all that lies below it.
    pub counts: EntryCounts,
}

impl SavedEntry {
    /// For anything but a directory.
    pub fn file(entry: Entry) -> Self {
        Self { counts: EntryCounts::of_file(&entry), entry }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryCounts {
    pub directories: u64,
    /// Everything but directories.
    pub files: u64,
    /// The sizes of the regular files.
    pub bytes: u64,
}

impl EntryCounts {
    pub fn of_file(entry: &Entry) -> Self {
        Self { directories: 0, files: 1, bytes: entry.item.size() }
    }
}

impl std::ops::AddAssign for EntryCounts {
    fn add_assign(&mut self, other: Self) {
        self.directories += other.directories;
        self.files += other.files;
        // A few sparse files can add up to more than 64 bits hold.
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}
