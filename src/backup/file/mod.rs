//! Saves one file that is not a directory: as it was in the parent snapshot, or else by [`reading`] it.

mod reading;

use super::buffers::BLOCK_SIZE;
use super::content::{ContentSaver, ContentStats};
use super::context::BackupContext;
use super::linked::KnownContent;
use super::parent::content_of;
use crate::base::{Result, interrupt};
use crate::format::{Content, Item, Link};
use crate::fs::xattr::ReadableXattrs;
use crate::fs::{Status, Type};
use crate::source::{ReadError, SourceFile};
use crate::walk::Entry;
use std::io;

/// Where the content of a saved file came from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SavedBy {
    /// It is as in the parent snapshot.
    Parent,
    Reading,
    /// It was read under another of its names.
    OtherName,
    /// It changed during every attempt, and is kept as it was read last.
    UnstableReading,
}

pub(super) struct SavedFile {
    pub entry: Entry,
    pub by: SavedBy,
    pub status: Status,
    /// Why some extended attributes may be missing.
    pub xattr_failure: Option<io::Error>,
}

#[allow(clippy::large_enum_variant, reason = "nearly every outcome is the large one")]
pub(super) enum FileOutcome {
    Saved(SavedFile),
    /// It is too large for one thread, or another thread is reading it under another name.
    Deferred,
    Vanished,
    Failed(io::Error),
}

/// One thread's state for saving files.
pub(super) struct FileSaver<'a> {
    context: &'a BackupContext<'a>,
    content: ContentSaver<'a>,
    /// Only a thread outside the pool may wait for it, as saving a large file does.
    may_wait: bool,
    /// The file that is being saved is first checked against its previous version's hashes.
    expects_no_change: bool,
    files_read: u64,
    /// The size of the small files that it has read.
    pub bytes_read: u64,
    /// One of them had to come from the disk.
    pub is_disk_cold: bool,
}

impl<'a> FileSaver<'a> {
    pub fn in_pool(context: &'a BackupContext<'a>) -> Self {
        Self {
            context,
            content: ContentSaver::new(context),
            may_wait: false,
            expects_no_change: false,
            files_read: 0,
            bytes_read: 0,
            is_disk_cold: false,
        }
    }

    pub fn outside_pool(context: &'a BackupContext<'a>) -> Self {
        Self { may_wait: true, ..Self::in_pool(context) }
    }

    pub fn stats(&self) -> ContentStats {
        self.content.stats
    }

    /// `previous` is the entry of the same path in the parent snapshot.
    pub fn save(&mut self, file: &dyn SourceFile, previous: Option<&Entry>) -> Result<FileOutcome> {
        interrupt::check()?;
        match self.try_save(file, previous) {
            Ok(outcome) => Ok(outcome),
            Err(ReadError::Unreadable(e)) if e.kind() == io::ErrorKind::NotFound => Ok(FileOutcome::Vanished),
            Err(ReadError::Unreadable(e)) => Ok(FileOutcome::Failed(e)),
            Err(ReadError::Fatal(e)) => Err(e),
        }
    }

    /// Has the system fetch a file that is going to be read. Gives the bytes that it asked for.
    pub fn prefetch(&self, file: &dyn SourceFile, previous: Option<&Entry>) -> u64 {
        let Ok(status) = file.status() else { return 0 };
        let is_wanted = status.kind == Type::File
            && (1..=BLOCK_SIZE as u64).contains(&status.size)
            && !previous.is_some_and(|previous| self.looks_unchanged(previous, &status));
        if is_wanted && let Ok(open) = file.open() {
            open.prefetch();
            return status.size;
        }
        0
    }

    fn try_save(
        &mut self,
        file: &dyn SourceFile,
        previous: Option<&Entry>,
    ) -> Result<FileOutcome, ReadError> {
        let status = file.status()?;
        let item = match status.kind {
            Type::Symlink => Item::Symlink(file.link_target()?),
            Type::Special(special) => Item::Special(special),
            Type::Dir => return Err(io::Error::other("it became a directory during the backup").into()),
            Type::File => {
                if let Some(previous) = previous
                    && self.is_unchanged(previous, &status)?
                {
                    self.context.monitor.advance(status.size);
                    // A change to the extended attributes would have changed the ctime.
                    let readable = if previous.attrs.ctime == status.ctime {
                        ReadableXattrs { xattrs: previous.attrs.xattrs.clone(), failure: None }
                    } else {
                        file.xattrs()
                    };
                    let read_again = readable.is_worth_retrying();
                    let mut attrs = file.attrs(&status, readable.xattrs);
                    attrs.read_again |= read_again;
                    let entry = Entry { name: file.name().to_vec(), item: previous.item.clone(), attrs };
                    let saved =
                        SavedFile { entry, by: SavedBy::Parent, status, xattr_failure: readable.failure };
                    return Ok(FileOutcome::Saved(saved));
                }
                if !self.context.options.dry_run {
                    self.expects_no_change =
                        previous.is_some_and(|previous| self.may_be_the_same(previous, &status));
                    return self.read(file, status, previous.and_then(|previous| content_of(&previous.item)));
                }
                // A dry run too reports the files that cannot be opened.
                file.open()?;
                Item::File(Content::plain(Link::hole(status.size)))
            }
        };
        let is_as_before = self.context.parent.has_same_files && previous.is_some_and(|old| old.item == item);
        let by = match &item {
            Item::File(content) => self.pretend_to_read(&status, *content),
            _ if is_as_before => SavedBy::Parent,
            _ => SavedBy::Reading,
        };
        let readable = file.xattrs();
        let entry = Entry { name: file.name().to_vec(), item, attrs: file.attrs(&status, readable.xattrs) };
        Ok(FileOutcome::Saved(SavedFile { entry, by, status, xattr_failure: readable.failure }))
    }

    /// A dry run too counts a file with several names once.
    fn pretend_to_read(&self, status: &Status, content: Content) -> SavedBy {
        let Some(slot) = self.context.linked.slot(status) else { return SavedBy::Reading };
        let earlier = slot.lock().replace(KnownContent { content, fault_count: 0 });
        if earlier.is_some() { SavedBy::OtherName } else { SavedBy::Reading }
    }

    /// Whether the file's entry in the parent snapshot still stands, and all its chunks exist.
    fn is_unchanged(&mut self, previous: &Entry, status: &Status) -> Result<bool> {
        let Item::File(content) = &previous.item else { return Ok(false) };
        Ok(self.looks_unchanged(previous, status) && self.content.is_intact(content)?)
    }

    fn looks_unchanged(&self, previous: &Entry, status: &Status) -> bool {
        let attrs = &previous.attrs;
        let options = self.context.options;
        self.context.trusts_times
            && !attrs.read_again
            && previous.item.size() == status.size
            && attrs.mtime == status.mtime
            // A file that has a new inode has a new ctime too.
            && (attrs.ctime == status.ctime || options.ignore_ctime || options.ignore_inode)
            && (attrs.inode == status.inode || options.ignore_inode)
    }

    /// Whether that check is likely to save time. It is wasted on a large file that changes near its
    /// end, and a file of plain chunks has its hints. The pool has made it before it defers a file.
    fn may_be_the_same(&self, previous: &Entry, status: &Status) -> bool {
        let Item::File(content) = &previous.item else { return false };
        !self.may_wait
            && content.recipe != content.identity
            && content.size() == status.size
            && (status.size <= BLOCK_SIZE as u64 || previous.attrs.mtime == status.mtime)
    }
}
