//! Gathers new blobs into regions and containers, and writes them in a safe order.
//!
//! This file decides which blobs are new, and hands the containers that [`filling`] completes to a writer
//! thread. Containers of the recipe log are held back until the content that they refer to has gone ahead.

mod filling;
#[cfg(test)]
mod tests;

use super::writer::{Finished, WriteRequest, WriterExchange, write_all};
use super::{Finder, Store};
use crate::base::{Budget, Error, Id, Result};
use crate::format::container::Kind;
use crossbeam_channel::Sender;
use filling::{EDIT_EFFORT, OpenContainer};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// What a packer wrote.
#[derive(Clone, Copy, Debug, Default)]
pub struct Added {
    /// The size of the new containers.
    pub stored_bytes: u64,
    /// The new chunks of content, before compression.
    pub content_bytes: u64,
}

pub struct Packer<'s> {
    pub store: &'s Store<'s>,
    content: OpenContainer,
    log: OpenContainer,
    exchange: &'s WriterExchange,
    held_log: Mutex<Vec<Finished>>,
    /// Held during a checkpoint. Otherwise a second one could pass the content that the first has taken.
    checkpointing: Mutex<()>,
    /// `None` in a dry run, which drops every blob.
    writer: Option<Sender<WriteRequest>>,
    /// Held from taking a full container until the writer has it, so that `checkpoint` can wait
    /// for containers that other threads are still verifying.
    in_transit: parking_lot::RwLock<()>,
    /// A container was dropped because it failed verification. Its blobs count as on their way, so
    /// nothing that may refer to them can be written any more.
    has_lost_container: AtomicBool,
    proves_stored_copies: AtomicBool,
    /// How many more bytes of edits may be compressed with extra effort.
    effort: Budget,
    content_bytes: AtomicU64,
    /// The size of the repository, as far as that decides the size of containers.
    stored_bytes: AtomicU64,
    observer: Option<Observer<'s>>,
}

/// Is shown each new chunk of content.
pub type Observer<'a> = &'a (dyn Fn(&Id, &[u8]) + Sync);

impl Packer<'_> {
    /// Runs `work` with a packer. If it returns `Ok`, all its blobs are durable when this does.
    pub fn run<T>(store: &Store, work: impl FnOnce(&Packer) -> Result<T>) -> Result<(T, Added)> {
        Self::run_observed(store, None, work)
    }

    pub fn run_observed<T>(
        store: &Store,
        observer: Option<Observer>,
        work: impl FnOnce(&Packer) -> Result<T>,
    ) -> Result<(T, Added)> {
        let exchange = WriterExchange::default();
        let (sender, receiver) = crossbeam_channel::bounded(0);
        let outcome = std::thread::scope(|scope| {
            let writer = scope.spawn(|| write_all(store, receiver, &exchange));
            let packer = Packer { observer, ..Packer::new(store, &exchange, Some(sender)) };
            let value = work(&packer).and_then(|value| packer.flush_all().map(|()| value));
            let content_bytes = packer.content_bytes.load(Relaxed);
            drop(packer);
            // A failed write is the cause of whatever the work reported.
            let stored_bytes = writer.join().expect("the writer thread panicked")?;
            Ok((value?, Added { stored_bytes, content_bytes }))
        });
        if let (Ok(_), Some(parity)) = (&outcome, &store.repo.parity) {
            parity.flush();
        }
        store.flush();
        outcome
    }

    /// Runs `work` with a packer that stores nothing.
    pub fn pretend<T>(store: &Store, work: impl FnOnce(&Packer) -> Result<T>) -> Result<(T, Added)> {
        Ok((work(&Packer::new(store, &WriterExchange::default(), None))?, Added::default()))
    }
}

impl<'s> Packer<'s> {
    fn new(store: &'s Store<'s>, exchange: &'s WriterExchange, writer: Option<Sender<WriteRequest>>) -> Self {
        // Only with parity does the size of containers depend on that of the repository.
        let stored_bytes = match store.repo.parity {
            Some(_) => store.containers().map(|container| container.size).sum(),
            None => 0,
        };
        Self {
            store,
            content: OpenContainer::new(Kind::Content),
            log: OpenContainer::new(Kind::Log),
            exchange,
            held_log: Mutex::default(),
            checkpointing: Mutex::default(),
            writer,
            in_transit: Default::default(),
            has_lost_container: AtomicBool::new(false),
            proves_stored_copies: AtomicBool::new(false),
            effort: Budget::new(EDIT_EFFORT),
            content_bytes: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(stored_bytes),
            observer: None,
        }
    }

    /// Stores a record in the recipe log, unless it is there already.
    pub fn put_log(&self, finder: &mut Finder, bytes: &[u8]) -> Result<Id> {
        let id = self.store.repo.fingerprint(Kind::Log, bytes);
        self.put(finder, Kind::Log, &id, bytes, false)?;
        Ok(id)
    }

    /// Stores a blob with fingerprint `id`, unless it is stored or on its way.
    pub fn put(&self, finder: &mut Finder, kind: Kind, id: &Id, bytes: &[u8], is_cut: bool) -> Result<()> {
        // In this order, because a blob enters the map before it leaves the pending set.
        if self.is_pending(id) || self.is_stored(finder, id)? {
            return Ok(());
        }
        finder.check_answered()?;
        self.put_copy(kind, id, bytes, is_cut)
    }

    /// For work that deletes the old form of a snapshot. The fingerprints of the new form can be foreseen,
    /// so from now on a blob counts as stored only if its copy proves true.
    pub fn prove_stored_copies(&self) {
        self.proves_stored_copies.store(true, Relaxed);
    }

    fn is_stored(&self, finder: &mut Finder, id: &Id) -> Result<bool> {
        let Some(location) = finder.find(id) else { return Ok(false) };
        if !self.proves_stored_copies.load(Relaxed) {
            return Ok(true);
        }
        Ok(crate::base::unless_damaged(self.store.prove(location.region()))?.is_some())
    }

    /// Whether a blob is on its way to storage, and cannot be read yet.
    pub fn is_pending(&self, id: &Id) -> bool {
        // A pending blob was claimed under its region's lock, so `checkpoint` cannot miss it.
        self.exchange.pending.lock().contains(id)
    }

    /// Stores a blob even if some container holds it, as when that container is to be deleted.
    pub fn put_copy(&self, kind: Kind, id: &Id, bytes: &[u8], is_cut: bool) -> Result<()> {
        // Few records go to the log, and they are read in the order of the walk: one region serves.
        self.add(kind, id, bytes, is_cut, rayon::current_thread_index().filter(|_| kind == Kind::Content))
    }

    /// Stores the new bytes of many edits as one chunk. These lie together in regions of their own,
    /// because restoring any part of an often edited file needs some from each backup.
    pub fn put_shared(&self, finder: &mut Finder, bytes: &[u8]) -> Result<Id> {
        let id = self.store.repo.fingerprint(Kind::Content, bytes);
        if !self.is_pending(&id) && !self.is_stored(finder, &id)? {
            self.add_edits(&id, bytes)?;
        }
        Ok(id)
    }

    /// For a prune, whose store also counts what it has deleted.
    pub fn set_stored_bytes(&self, bytes: u64) {
        self.stored_bytes.store(bytes, Relaxed);
    }

    /// Writes the log containers that have filled up, after all content so far. Call it often.
    pub fn checkpoint(&self) -> Result<()> {
        if self.held_log.lock().is_empty() {
            return Ok(());
        }
        let _checkpointing = self.checkpointing.lock();
        self.send_content_then_log()
    }

    /// Writes all blobs so far and waits for that, so that they can be read. It leaves short containers.
    pub fn write_now(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.flush(&self.log)?;
        drop(self.in_transit.write());
        self.send_content_then_log()?;
        let (done, written) = crossbeam_channel::bounded(1);
        self.request(WriteRequest::Report(done))?;
        written.recv().map_err(|_| cannot_write())
    }

    fn send_content_then_log(&self) -> Result<()> {
        let held = std::mem::take(&mut *self.held_log.lock());
        self.flush(&self.content)?;
        drop(self.in_transit.write());
        self.check_nothing_lost()?;
        held.into_iter().try_for_each(|finished| self.send(finished))
    }

    /// The size of the new chunks of content so far, before compression.
    pub fn content_bytes(&self) -> u64 {
        self.content_bytes.load(Relaxed)
    }

    /// Closes all regions and containers.
    pub fn flush_all(&self) -> Result<()> {
        self.flush(&self.content)?;
        self.flush(&self.log)?;
        self.check_nothing_lost()?;
        self.checkpoint()
    }

    /// The thread that lost a container has said so, but only to a file that may have been given up.
    fn check_nothing_lost(&self) -> Result<()> {
        if self.has_lost_container.load(Relaxed) {
            Err(memory_fault("in an earlier container"))
        } else {
            Ok(())
        }
    }

    fn send(&self, finished: Finished) -> Result<()> {
        self.request(WriteRequest::Write(finished))
    }

    fn request(&self, request: WriteRequest) -> Result<()> {
        let sent = self.writer.as_ref().is_some_and(|writer| writer.send(request).is_ok());
        sent.then_some(()).ok_or_else(cannot_write)
    }
}

fn memory_fault(cause: impl std::fmt::Display) -> Error {
    let advice = "this points to faulty memory, and nothing was committed";
    Error::Failed(format!("data changed between hashing and writing ({cause}); {advice}"))
}

fn cannot_write() -> Error {
    Error::Failed("the repository cannot be written".into())
}
