//! Saves one file that is not a directory, and makes sure that it held still meanwhile.

use super::Context;
use super::content::{Saver, Totals};
use super::large::{self, Source};
use super::linked::KnownContent;
use super::walk::Job;
use crate::base::{Error, Result, interrupt};
use crate::format::attrs::Attrs;
use crate::format::{Content, Item, Link};
use crate::fs::xattr::Holder;
use crate::fs::{Status, Time, Type, sparse};
use crate::walk::Entry;
use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// A file that changes while it is read is read this many times in all.
const ATTEMPTS: usize = 3;

/// File times come from a clock that advances at least this often.
const TICK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum How {
    Unchanged,
    Read,
    /// It was read under another of its names.
    Linked,
    /// It changed during every attempt, and is kept as it was read last.
    Unstable,
}

#[allow(clippy::large_enum_variant, reason = "nearly every outcome is the large one")]
pub(super) enum Outcome {
    Saved {
        entry: Entry,
        how: How,
        status: Status,
        /// Why some extended attributes may be missing.
        xattr_failure: Option<io::Error>,
    },
    /// It is too large for one thread, or another thread is reading it under another name.
    Deferred,
    Vanished,
    Failed(io::Error),
}

/// A fault of the source, which the backup outlives, or one of the repository, which ends it.
pub(super) enum Fault {
    Source(io::Error),
    Fatal(Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Source(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// One thread's state for saving files.
pub(super) struct Worker<'a> {
    context: &'a Context<'a>,
    saver: Saver<'a>,
}

impl<'a> Worker<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        Self { context, saver: Saver::new(context) }
    }

    pub fn totals(&self) -> Totals {
        self.saver.totals
    }

    /// Only a thread outside the pool may take large files, because it waits for the pool.
    pub fn save(&mut self, job: &Job, takes_large: bool) -> Result<Outcome> {
        interrupt::check()?;
        match self.try_save(job, takes_large) {
            Ok(outcome) => Ok(outcome),
            Err(Fault::Source(e)) if e.kind() == io::ErrorKind::NotFound => Ok(Outcome::Vanished),
            Err(Fault::Source(e)) => Ok(Outcome::Failed(e)),
            Err(Fault::Fatal(e)) => Err(e),
        }
    }

    fn try_save(&mut self, job: &Job, takes_large: bool) -> Result<Outcome, Fault> {
        let (dir, name) = (&job.folder.dir, job.local_name());
        let status = dir.status(name)?;
        let saved = |item, attrs, how, xattr_failure| Outcome::Saved {
            entry: Entry { name: job.name.clone(), item, attrs },
            how,
            status,
            xattr_failure,
        };
        let item = match status.kind {
            Type::Symlink => Item::Symlink(dir.read_link(name)?),
            Type::Special(special) => Item::Special(special),
            Type::Dir => return Err(io::Error::other("it became a directory during the backup").into()),
            Type::File => match self.unchanged(job, &status) {
                Some(previous) => {
                    self.context.monitor.advance(status.size);
                    let attrs = Attrs::new(&status, previous.attrs.xattrs.clone());
                    return Ok(saved(previous.item.clone(), attrs, How::Unchanged, None));
                }
                None if self.context.options.dry_run => {
                    dir.open_file(name)?;
                    Item::File(Content::plain(Link::hole(status.size)))
                }
                None => return self.read(job, status, takes_large),
            },
        };
        let readable = Holder::Named(dir, name).readable_xattrs();
        let how = match &item {
            Item::File(content) => self.pretend_to_read(&status, *content),
            _ if job.is_same_file && job.previous.as_ref().is_some_and(|old| old.item == item) => {
                How::Unchanged
            }
            _ => How::Read,
        };
        Ok(saved(item, Attrs::new(&status, readable.xattrs), how, readable.failure))
    }

    /// A dry run too counts a file with several names once.
    fn pretend_to_read(&self, status: &Status, content: Content) -> How {
        let Some(slot) = self.context.linked.slot(status) else { return How::Read };
        let earlier = slot.lock().replace(KnownContent { content, fault_count: 0 });
        if earlier.is_some() { How::Linked } else { How::Read }
    }

    /// The file's entry in the parent snapshot, if that still stands and all its chunks exist.
    fn unchanged<'j>(&mut self, job: &'j Job, status: &Status) -> Option<&'j Entry> {
        let previous = job.previous.as_ref().filter(|_| job.is_same_file && !self.context.options.force)?;
        let (Item::File(content), attrs) = (&previous.item, &previous.attrs) else { return None };
        let stands = (content.size(), attrs.mtime, attrs.ctime, attrs.inode, attrs.read_again)
            == (status.size, status.mtime, status.ctime, status.inode, false);
        (stands && self.saver.is_intact(content)).then_some(previous)
    }

    /// Reads a regular file, unless that was done under another of its names.
    fn read(&mut self, job: &Job, status: Status, takes_large: bool) -> Result<Outcome, Fault> {
        if status.size > large::BLOCK as u64 && !takes_large {
            return Ok(Outcome::Deferred);
        }
        let Some(slot) = self.context.linked.slot(&status) else {
            return self.read_until_still(job, status, takes_large, &mut None);
        };
        // The pool's threads must not wait: the holder of the lock may be waiting for them.
        let guard = if takes_large { Some(slot.lock()) } else { slot.try_lock() };
        match guard {
            Some(mut known) => self.read_until_still(job, status, takes_large, &mut known),
            None => Ok(Outcome::Deferred),
        }
    }

    /// Takes the content from `known` if it can, and otherwise leaves it there for other names.
    fn read_until_still(
        &mut self,
        job: &Job,
        mut status: Status,
        takes_large: bool,
        known: &mut Option<KnownContent>,
    ) -> Result<Outcome, Fault> {
        let file = job.folder.dir.open_file(job.local_name())?;
        let previous = job.previous_content();
        for attempt in 1.. {
            let is_racy = self.is_racy(status.ctime);
            let fault_count = self.context.store.fault_count();
            let readable = Holder::Open(file.as_fd()).readable_xattrs();
            let reused = known.filter(|_| attempt == 1).and_then(|known| self.reuse(known, previous));
            let content = match reused {
                Some(content) => content,
                None => match self.read_content(&file, &status, previous, takes_large)? {
                    Some(content) => content,
                    None => return Ok(Outcome::Deferred),
                },
            };
            let after = Status::of(&file)?;
            if after.kind != Type::File {
                return Err(io::Error::other("it was replaced during the backup").into());
            }
            let marks = |s: &Status| (s.size, s.mtime, s.ctime, s.inode);
            let held_still = marks(&after) == marks(&status);
            // Damage found meanwhile may have taken chunks that were counted on before.
            let is_sound = held_still && fault_count == self.context.store.fault_count();
            if !is_sound && attempt < ATTEMPTS {
                status = after;
                continue;
            }
            // After the first attempt, the file may no longer be in the state that `known` is for.
            if is_sound && !is_racy && attempt == 1 {
                *known = Some(KnownContent { content, fault_count });
            }
            let how = match (held_still, reused) {
                (false, _) => How::Unstable,
                (true, Some(_)) => How::Linked,
                (true, None) => How::Read,
            };
            let read_again = is_racy || !held_still || readable.is_worth_retrying();
            let attrs = Attrs { read_again, ..Attrs::new(&status, readable.xattrs) };
            let entry = Entry { name: job.name.clone(), item: Item::File(content), attrs };
            return Ok(Outcome::Saved { entry, how, status, xattr_failure: readable.failure });
        }
        unreachable!("the last attempt returns")
    }

    /// The content that another name of the file gave, if it serves for this name too.
    fn reuse(&mut self, known: KnownContent, previous: Option<Content>) -> Option<Content> {
        // An earlier version that has lost chunks can be healed only by reading.
        let needs_healing = previous.is_some_and(|previous| !self.saver.is_intact(&previous));
        if needs_healing || known.fault_count != self.context.store.fault_count() {
            return None;
        }
        self.context.monitor.advance(known.content.size());
        // Equal bytes keep their recipe, so that the directory's tree stays the same.
        Some(previous.filter(|previous| previous.identity == known.content.identity).unwrap_or(known.content))
    }

    /// `None` if the file turns out to be too large for this thread.
    fn read_content(
        &mut self,
        file: &File,
        status: &Status,
        previous: Option<Content>,
        takes_large: bool,
    ) -> Result<Option<Content>, Fault> {
        let whole = BUFFER.with_borrow_mut(|buffer| match read_small(file, status, buffer)? {
            Some(bytes) => Ok::<_, Fault>(Some(self.saver.save_whole(bytes, previous)?)),
            None => Ok(None),
        })?;
        if whole.is_none() && takes_large {
            return Ok(Some(large::save(&mut self.saver, Source::file(file, status), previous)?));
        }
        Ok(whole)
    }

    /// Whether a write from now on could leave the change time as it is. Files made just before
    /// the backup began are waited for, once, so that the next backup need not read them.
    fn is_racy(&self, ctime: Time) -> bool {
        // Whole seconds suggest a file system that counts in ones or twos.
        let tick = if ctime.nanos == 0 { Duration::from_secs(2) + TICK } else { TICK };
        let is_recent = || (Time::now().as_nanos() - ctime.as_nanos()).unsigned_abs() < tick.as_nanos();
        is_recent() && {
            std::thread::sleep(TICK.saturating_sub(self.context.began.elapsed()));
            is_recent()
        }
    }
}

/// Reads a file of at most one block that has no holes.
fn read_small<'b>(file: &File, status: &Status, buffer: &'b mut Vec<u8>) -> io::Result<Option<&'b [u8]>> {
    if status.size > large::BLOCK as u64 || sparse::has_holes(file, status) {
        return Ok(None);
    }
    let mut len = 0;
    while len <= large::BLOCK {
        // The extra byte shows the end of the file without a second call.
        let wanted = (status.size as usize + 1).max(len * 2).max(4096);
        buffer.resize(buffer.len().max(wanted), 0);
        match file.read_at(&mut buffer[len..wanted], len as u64) {
            Ok(read) if read == 0 || (len + read) as u64 == status.size => {
                return Ok(Some(&buffer[..len + read]));
            }
            Ok(read) => len += read,
            Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
            Err(e) => return Err(e),
        }
    }
    Ok(None)
}
