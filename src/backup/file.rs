//! Saves one file that is not a directory, and makes sure that it held still meanwhile.

use super::block::{self, BlockEnd};
use super::buffers::BLOCK_SIZE;
use super::content::{ContentSaver, ContentStats};
use super::context::BackupContext;
use super::linked::KnownContent;
use super::parent::content_of;
use super::renamed::FileClues;
use super::{large, unchanged};
use crate::base::{Result, interrupt};
use crate::format::{Content, Item, Link};
use crate::fs::xattr::ReadableXattrs;
use crate::fs::{Status, Time, Type};
use crate::source::{ByteStream, FileBytes, OpenFile, ReadError, SmallFile, SourceFile};
use crate::walk::Entry;
use std::cell::RefCell;
use std::io;
use std::time::Duration;

/// A file that changes while it is read is read this many times in all.
const ATTEMPTS: usize = 3;

/// File times come from a clock that advances at least this often.
const TICK: Duration = Duration::from_millis(20);

/// Whether files come from the page cache is tested for one in so many, as it takes a call.
const CACHE_TEST_STEP: u64 = 32;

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

thread_local! {
    /// Holds the whole of a small file.
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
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

    pub fn save_small(&mut self, file: &SmallFile, previous: Option<Content>) -> Result<Content> {
        self.content.clues = FileClues::new(&file.path, 0, file.bytes.len() as u64);
        self.content.save_whole(&file.bytes, previous)
    }

    /// Saves bytes that come only once. It must be called outside the pool.
    pub fn save_stream(
        &mut self,
        path: &[u8],
        bytes: &mut dyn ByteStream,
        previous: Option<Content>,
    ) -> Result<Content, ReadError> {
        self.content.clues = FileClues::new(path, 0, bytes.dense_size().unwrap_or(0));
        let Some(size) = bytes.dense_size().filter(|&size| size <= BLOCK_SIZE as u64) else {
            return large::save(&mut self.content, bytes, previous);
        };
        BUFFER.with_borrow_mut(|buffer| {
            // The extra byte shows a stream that goes on.
            let wanted = size as usize + 1;
            buffer.resize(buffer.len().max(wanted), 0);
            let (len, end) = block::fill(bytes, &mut buffer[..wanted])?;
            if end != BlockEnd::EndOfFile || len as u64 != size {
                return Err(
                    io::Error::other(format!("it does not have the {size} bytes that it should")).into()
                );
            }
            Ok(self.content.save_whole(&buffer[..len], previous)?)
        })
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

    /// Reads a regular file, unless that was done under another of its names.
    fn read(
        &mut self,
        file: &dyn SourceFile,
        status: Status,
        previous: Option<Content>,
    ) -> Result<FileOutcome, ReadError> {
        if status.size > BLOCK_SIZE as u64 && !self.may_wait && !self.expects_no_change {
            return Ok(FileOutcome::Deferred);
        }
        let Some(slot) = self.context.linked.slot(&status) else {
            return self.read_until_still(file, status, previous, &mut None);
        };
        // The pool's threads must not wait: the holder of the lock may be waiting for them.
        let guard = if self.may_wait { Some(slot.lock()) } else { slot.try_lock() };
        match guard {
            Some(mut known) => self.read_until_still(file, status, previous, &mut known),
            None => Ok(FileOutcome::Deferred),
        }
    }

    /// Takes the content from `known` if it can, and otherwise leaves it there for other names.
    fn read_until_still(
        &mut self,
        file: &dyn SourceFile,
        mut status: Status,
        previous: Option<Content>,
        known: &mut Option<KnownContent>,
    ) -> Result<FileOutcome, ReadError> {
        let mut open = file.open()?;
        self.content.clues = FileClues::new(&file.path(), status.inode, status.size);
        for attempt in 1.. {
            let is_racy = self.is_racy(status.ctime);
            let fault_count = self.context.store.fault_count();
            let readable = open.xattrs();
            // After the first attempt, the file may no longer be in the state that `known` is for.
            let reused = match *known {
                Some(known) if attempt == 1 => self.reuse(known, previous)?,
                _ => None,
            };
            let content = match reused {
                Some(content) => content,
                None => match self.read_content(&mut *open, &status, previous)? {
                    Some(content) => content,
                    None => return Ok(FileOutcome::Deferred),
                },
            };
            let after = open.status()?;
            if after.kind != Type::File {
                return Err(io::Error::other("it was replaced during the backup").into());
            }
            let held_still = shows_no_change(&status, &after);
            // Damage found meanwhile may have taken chunks that were counted on before.
            let is_sound = held_still && fault_count == self.context.store.fault_count();
            if !is_sound && attempt < ATTEMPTS {
                status = after;
                continue;
            }
            if is_sound && !is_racy && attempt == 1 {
                *known = Some(KnownContent { content, fault_count });
            }
            let by = if !held_still {
                SavedBy::UnstableReading
            } else if reused.is_some() {
                SavedBy::OtherName
            } else {
                SavedBy::Reading
            };
            let read_again = is_racy || !held_still || readable.is_worth_retrying();
            let mut attrs = file.attrs(&status, readable.xattrs);
            attrs.read_again |= read_again;
            let entry = Entry { name: file.name().to_vec(), item: Item::File(content), attrs };
            return Ok(FileOutcome::Saved(SavedFile { entry, by, status, xattr_failure: readable.failure }));
        }
        unreachable!("the last attempt returns")
    }

    /// The content that another name of the file gave, if it serves for this name too.
    fn reuse(&mut self, known: KnownContent, previous: Option<Content>) -> Result<Option<Content>> {
        // An earlier version that has lost chunks can be healed only by reading.
        if let Some(previous) = &previous
            && !self.content.is_intact(previous)?
        {
            return Ok(None);
        }
        if known.fault_count != self.context.store.fault_count() {
            return Ok(None);
        }
        self.context.monitor.advance(known.content.size());
        match previous {
            // Equal bytes keep their recipe, so that the directory's tree stays the same.
            Some(previous) if previous.identity == known.content.identity => Ok(Some(previous)),
            _ => Ok(Some(known.content)),
        }
    }

    /// `None` if the file turns out to be too large for this thread.
    fn read_content(
        &mut self,
        file: &mut dyn OpenFile,
        status: &Status,
        previous: Option<Content>,
    ) -> Result<Option<Content>, ReadError> {
        if !self.may_wait && status.size > 0 {
            if !self.is_disk_cold && self.files_read.is_multiple_of(CACHE_TEST_STEP) {
                self.is_disk_cold = !file.is_in_memory();
            }
            self.files_read += 1;
            self.bytes_read += status.size;
        }
        if let Some(previous) = previous
            && std::mem::take(&mut self.expects_no_change)
            && previous.size() == status.size
            && !file.has_holes(status)
            && BUFFER.with_borrow_mut(|buffer| {
                unchanged::has_bytes_of(file, previous.recipe, &mut self.content.reader, buffer)
            })?
            && self.content.is_intact(&previous)?
        {
            self.context.monitor.advance(status.size);
            return Ok(Some(previous));
        }
        let whole = BUFFER.with_borrow_mut(|buffer| match read_small(file, status, buffer)? {
            Some(bytes) => Ok::<_, ReadError>(Some(self.content.save_whole(bytes, previous)?)),
            None => Ok(None),
        })?;
        if whole.is_none() && self.may_wait {
            return Ok(Some(large::save(&mut self.content, &mut FileBytes::new(file, status), previous)?));
        }
        Ok(whole)
    }

    /// Whether a write from now on could leave the change time as it is. Files made just before
    /// the backup began are waited for, once, so that the next backup need not read them.
    fn is_racy(&self, ctime: Time) -> bool {
        if !is_within_a_tick(ctime) {
            return false;
        }
        std::thread::sleep(TICK.saturating_sub(self.context.began.elapsed()));
        is_within_a_tick(ctime)
    }
}

fn is_within_a_tick(time: Time) -> bool {
    // Whole seconds suggest a file system that counts in ones or twos.
    let tick = if time.nanos == 0 { Duration::from_secs(2) + TICK } else { TICK };
    (Time::now().as_nanos() - time.as_nanos()).unsigned_abs() < tick.as_nanos()
}

fn shows_no_change(before: &Status, after: &Status) -> bool {
    before.size == after.size
        && before.mtime == after.mtime
        && before.ctime == after.ctime
        && before.inode == after.inode
}

/// Reads a file of at most one block that has no holes, and gives `None` for any other.
fn read_small<'b>(
    file: &mut dyn OpenFile,
    status: &Status,
    buffer: &'b mut Vec<u8>,
) -> Result<Option<&'b [u8]>, ReadError> {
    if status.size > BLOCK_SIZE as u64 || file.has_holes(status) {
        return Ok(None);
    }
    let mut len = 0;
    while len <= BLOCK_SIZE {
        // The extra byte shows the end of the file without a second call.
        let wanted = (status.size as usize + 1).max(len * 2).max(4096);
        buffer.resize(buffer.len().max(wanted), 0);
        match file.read_at(&mut buffer[len..wanted], len as u64) {
            Ok(read) if read == 0 || (len + read) as u64 == status.size => {
                return Ok(Some(&buffer[..len + read]));
            }
            Ok(read) => len += read,
            Err(ReadError::Unreadable(e)) if e.kind() == io::ErrorKind::Interrupted => {}
            Err(e) => return Err(e),
        }
    }
    Ok(None)
}
