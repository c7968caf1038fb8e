//! Walks the entries of one snapshot with their attributes, depth first and in the order of names.

use super::Entry;
use super::entry::Entries;
use crate::base::{Error, Result, interrupt};
use crate::format::tree::check_depth;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::shared_path::SharedPath;

/// What a walk comes to next. Its place is [`SnapshotWalk::directory`].
pub enum Encounter {
    /// An entry of any kind but a directory, which the filter selects.
    File(Entry),
    /// A directory. One that is not selected is only on the way to what may be.
    Enter { entry: Entry, is_selected: bool },
    /// The end of the directory that was entered last.
    Leave,
    /// The rest of the current directory is lost. The walk goes on after it.
    Unreadable(Error),
}

/// A walk through all that lies below one directory, which is itself neither entered nor left.
pub struct SnapshotWalk<'f> {
    filter: &'f PathFilter,
    current: OpenDirectory,
    /// The directories above the current one, from the top down.
    above: Vec<OpenDirectory>,
}

struct OpenDirectory {
    path: SharedPath,
    position: Position,
    /// The directory's own entry, until its entries are read. That waits, since it may be skipped.
    unread: Option<Entry>,
    entries: Entries,
}

impl OpenDirectory {
    fn new(path: SharedPath, entry: &Entry, position: Position) -> Self {
        Self { path, position, unread: Some(entry.clone()), entries: Entries::default() }
    }

    fn next(&mut self, reader: &mut Reader, depth: usize) -> Result<Option<Entry>> {
        if let Some(entry) = self.unread.take() {
            check_depth(depth)?;
            self.entries = reader.entries(&entry)?;
        }
        self.entries.next().transpose()
    }
}

impl<'f> SnapshotWalk<'f> {
    /// Starts in `top`, which the filter sees at `position`. Paths will start with `path`.
    pub fn new(path: SharedPath, top: &Entry, filter: &'f PathFilter, position: Position) -> Self {
        Self { filter, current: OpenDirectory::new(path, top, position), above: Vec::new() }
    }

    /// The directory that the walk is in. After [`Encounter::Enter`], that is the new one.
    pub fn directory(&self) -> &SharedPath {
        &self.current.path
    }

    /// Passes over the rest of the current directory. Its [`Encounter::Leave`] still comes.
    pub fn skip_directory(&mut self) {
        self.current.unread = None;
        self.current.entries = Entries::default();
    }

    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<Encounter>> {
        loop {
            interrupt::check()?;
            let entry = match self.current.next(reader, self.above.len()) {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(self.leave()),
                Err(e) if e.affects_one_item() => return Ok(Some(Encounter::Unreadable(e))),
                Err(e) => return Err(e),
            };
            let is_dir = entry.item.is_dir();
            let Some(position) = self.filter.step(&self.current.position, &entry.name, is_dir) else {
                continue;
            };
            if !is_dir {
                return Ok(Some(Encounter::File(entry)));
            }
            let is_selected = position.is_selected;
            let entered = OpenDirectory::new(self.current.path.join(&entry.name), &entry, position);
            self.above.push(std::mem::replace(&mut self.current, entered));
            return Ok(Some(Encounter::Enter { entry, is_selected }));
        }
    }

    /// `None` at the top, where the walk ends.
    fn leave(&mut self) -> Option<Encounter> {
        self.current = self.above.pop()?;
        Some(Encounter::Leave)
    }
}
