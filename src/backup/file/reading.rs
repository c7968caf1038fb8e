//! Reads the bytes of a file or a stream, and makes sure that a file held still meanwhile.

use super::{FileOutcome, FileSaver, SavedBy, SavedFile};
use crate::backup::block::{self, BlockEnd};
use crate::backup::buffers::BLOCK_SIZE;
use crate::backup::linked::KnownContent;
use crate::backup::renamed::FileClues;
use crate::backup::{large, unchanged};
use crate::base::Result;
use crate::format::{Content, Item};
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

thread_local! {
    /// Holds the whole of a small file.
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl FileSaver<'_> {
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

    /// Reads a regular file, unless that was done under another of its names.
    pub(super) fn read(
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
