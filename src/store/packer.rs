//! Gathers new blobs into regions and containers, and writes them in a safe order.
//!
//! Each thread fills, compresses and seals a region of its own. The thread that completes a container
//! decodes it again and checks every fingerprint, which catches a bit that flipped in memory since
//! hashing, and hands it to a writer thread. Containers of the recipe log are held back until the
//! content that they refer to has gone ahead.

use super::writer::{Finished, WriteRequest, WriterExchange, container_size, write_all};
use super::{Finder, Store};
use crate::base::{Budget, Error, Id, Result};
use crate::chunker::bundle::random_share;
use crate::format::codec::{self, Codec, DEFAULT_LEVEL};
use crate::format::container::{ContainerBuilder, Kind, Row};
use crossbeam_channel::Sender;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Keeps a table quick to load when chunks are tiny or compress very well.
const CONTAINER_ROWS: usize = 16 << 10;
const REGION_ROWS: usize = 4 << 10;

/// So many bytes of a backup's edits are compressed at this level of zstd.
const EDIT_EFFORT: usize = 512 << 10;
const EDIT_LEVEL: i32 = 16;

fn region_size(kind: Kind) -> usize {
    match kind {
        Kind::Content => 512 << 10,
        Kind::Log => 128 << 10,
    }
}

/// What a packer wrote.
#[derive(Clone, Copy, Debug, Default)]
pub struct Added {
    /// The size of the new containers.
    pub stored_bytes: u64,
    /// The new chunks of content, before compression.
    pub content_bytes: u64,
}

#[derive(Default)]
struct OpenRegion {
    raw: Vec<u8>,
    rows: Vec<Row>,
    /// It holds a shared chunk.
    has_edits: bool,
}

/// Each thread that is sealing a region for the container holds it too. The last holder finishes it.
type SharedBuilder = Arc<Mutex<ContainerBuilder>>;

/// The unfinished regions and container of one kind.
struct OpenContainer {
    kind: Kind,
    /// One for each pool thread, and a last one for all others and for shared chunks.
    regions: Vec<Mutex<OpenRegion>>,
    builder: Mutex<Option<SharedBuilder>>,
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
    /// How many more bytes may be compressed at [`EDIT_LEVEL`].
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
        let open = |kind| OpenContainer {
            kind,
            regions: (0..=rayon::current_num_threads()).map(|_| Mutex::default()).collect(),
            builder: Mutex::default(),
        };
        Self {
            store,
            content: open(Kind::Content),
            log: open(Kind::Log),
            exchange,
            held_log: Mutex::default(),
            checkpointing: Mutex::default(),
            writer,
            in_transit: Default::default(),
            has_lost_container: AtomicBool::new(false),
            proves_stored_copies: AtomicBool::new(false),
            effort: Budget::new(EDIT_EFFORT),
            content_bytes: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(store.containers().map(|container| container.size).sum()),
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
            self.add(Kind::Content, &id, bytes, false, None)?;
            if let Some(region) = self.content.regions.last() {
                let mut region = region.lock();
                region.has_edits = !region.rows.is_empty();
            }
        }
        Ok(id)
    }

    fn add(&self, kind: Kind, id: &Id, bytes: &[u8], is_cut: bool, thread: Option<usize>) -> Result<()> {
        let (Some(&marker), Some(_)) = (bytes.last(), &self.writer) else { return Ok(()) };
        let open = if kind == Kind::Content { &self.content } else { &self.log };
        let last = open.regions.len() - 1;
        let mut region = open.regions[thread.map_or(last, |index| index.min(last))].lock();
        if !self.exchange.pending.lock().insert(*id) {
            return Ok(());
        }
        if region.raw.len() + bytes.len() > region_size(kind) || region.rows.len() >= REGION_ROWS {
            self.close_region(open, &mut region)?;
        }
        if region.raw.capacity() == 0 {
            region.raw.reserve_exact(region_size(kind));
        }
        let (start, len) = (region.raw.len() as u32, bytes.len() as u32);
        region.rows.push(Row { id: *id, start, len, region: 0, marker, is_cut });
        region.raw.extend_from_slice(bytes);
        if kind == Kind::Content {
            drop(region);
            self.content_bytes.fetch_add(len.into(), Relaxed);
            if let Some(observer) = self.observer {
                observer(id, bytes);
            }
        }
        Ok(())
    }

    /// For a prune, whose store also counts what it has deleted.
    pub fn set_stored_bytes(&self, bytes: u64) {
        self.stored_bytes.store(bytes, Relaxed);
    }

    /// Keeps this thread's next chunks out of the region that holds its last ones.
    pub fn end_region(&self) -> Result<()> {
        let own = rayon::current_thread_index().and_then(|index| self.content.regions.get(index));
        let Some(region) = own else { return Ok(()) };
        self.close_region(&self.content, &mut region.lock())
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

    fn flush(&self, open: &OpenContainer) -> Result<()> {
        let (last, others) = open.regions.split_last().expect("there is always a last region");
        for region in others {
            self.close_region(open, &mut region.lock())?;
        }
        // All of the log passes through the last region. While that is held, no later container overtakes this one.
        let mut last = last.lock();
        self.close_region(open, &mut last)?;
        let Some(builder) = open.builder.lock().take() else { return Ok(()) };
        self.close_container(builder)
    }

    fn close_region(&self, open: &OpenContainer, region: &mut OpenRegion) -> Result<()> {
        if region.rows.is_empty() {
            return Ok(());
        }
        let repo = self.store.repo;
        // Only bundles are longer than a chunk can be and also look random throughout.
        let is_incompressible = region.rows.iter().all(|row| !row.is_cut)
            && region.rows.iter().any(|row| row.len as usize > repo.chunker.longest())
            && open.kind == Kind::Content
            && random_share(&region.raw) == 1.0;
        let compressed;
        let packed: [&[u8]; 2] = if is_incompressible {
            [&[codec::STORED], &region.raw]
        } else {
            compressed = self.compress(region);
            [&[], &compressed]
        };
        let _in_transit = self.in_transit.read();
        let mut filling = open.builder.lock();
        let new_builder =
            || ContainerBuilder::with_buffer(&repo.master, open.kind, self.exchange.buffer(open.kind));
        let shared = filling.get_or_insert_with(|| Mutex::new(new_builder()).into()).clone();
        let mut builder = shared.lock();
        let packed_len = packed.iter().map(|part| part.len()).sum();
        let mut slot = builder.reserve(packed_len, &region.rows);
        let stored_bytes = self.stored_bytes.fetch_add(packed_len as u64, Relaxed);
        if builder.size() >= container_size(repo, stored_bytes)
            || builder.table().rows.len() >= CONTAINER_ROWS
        {
            *filling = None;
        }
        drop((builder, filling));

        slot.fill(&packed);
        shared.lock().place(slot);
        region.raw.clear();
        region.rows.clear();
        region.has_edits = false;
        self.close_container(shared)
    }

    /// The new bytes of edits lack the words around them that would help to compress them. In a small
    /// backup they are most of the growth, and working harder on them takes no time to speak of.
    fn compress(&self, region: &OpenRegion) -> Vec<u8> {
        let codec = self.store.repo.config.compression;
        if codec != Codec::Zstd(DEFAULT_LEVEL) || !region.has_edits || !self.effort.take(region.raw.len()) {
            return codec.compress(&region.raw);
        }
        let packed = Codec::Zstd(EDIT_LEVEL).compress(&region.raw);
        codec::free_compressor();
        packed
    }

    /// Does nothing while the container is open, or another thread still holds it.
    fn close_container(&self, builder: SharedBuilder) -> Result<()> {
        let Some(builder) = Arc::into_inner(builder) else { return Ok(()) };
        let (container, bytes, table) = builder.into_inner().finish();
        let finished = Finished { container, bytes, table };
        if let Err(e) = finished.verify(self.store) {
            self.has_lost_container.store(true, Relaxed);
            return Err(memory_fault(e));
        }
        match container.kind {
            Kind::Content => self.send(finished)?,
            Kind::Log => self.held_log.lock().push(finished),
        }
        Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Silent;
    use crate::storage::Memory;
    use crate::store::Repo;

    fn repo() -> Repo {
        Repo::create(Arc::new(Memory::default()), Default::default(), None, Default::default()).unwrap()
    }

    #[test]
    fn a_bit_that_flips_after_hashing_stops_the_write() {
        let repo = repo();
        let store = Store::open(&repo, &Silent).unwrap();
        let id = repo.fingerprint(Kind::Content, b"hashed");
        let outcome =
            Packer::run(&store, |p| p.put(&mut store.finder(), Kind::Content, &id, b"hashee", false));
        assert!(outcome.unwrap_err().to_string().contains("between hashing and writing"));
        assert!(crate::store::sections::list_all(&repo, &Kind::ALL).unwrap().is_empty());
    }

    #[test]
    fn a_container_that_failed_fails_the_run_even_if_its_error_was_dropped() {
        let repo = repo();
        let store = Store::open(&repo, &Silent).unwrap();
        let id = repo.fingerprint(Kind::Content, b"hashed");
        let outcome = Packer::run(&store, |packer| {
            packer.put(&mut store.finder(), Kind::Content, &id, b"hashee", false)?;
            assert!(packer.write_now().is_err());
            packer.put_log(&mut store.finder(), b"refers to it")
        });
        assert!(outcome.unwrap_err().to_string().contains("between hashing and writing"));
        assert!(crate::store::sections::list_all(&repo, &Kind::ALL).unwrap().is_empty());
    }

    #[test]
    fn a_flip_in_any_byte_of_a_sealed_container_is_caught() {
        let repo = repo();
        let store = Store::open(&repo, &Silent).unwrap();
        let id = repo.fingerprint(Kind::Content, b"hashed");
        let mut builder = ContainerBuilder::new(&repo.master, Kind::Content, 0);
        let row = Row { id, start: 0, len: 6, region: 0, marker: b'd', is_cut: false };
        builder.add_region(&repo.config.compression.compress(b"hashed"), &[row]);
        let (container, bytes, table) = builder.finish();
        let mut finished = Finished { container, bytes, table };
        finished.verify(&store).unwrap();
        for at in 0..finished.bytes.len() {
            finished.bytes[at] ^= 1;
            assert!(finished.verify(&store).is_err(), "byte {at}");
            finished.bytes[at] ^= 1;
        }
    }
}
