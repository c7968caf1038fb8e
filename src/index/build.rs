//! Brings the index up to date: first the chunks of new containers, in order and on all cores,
//! then the files and trees of new snapshots. Nothing counts until the manifest is written.

use super::document::{Document, DocumentKey, DocumentRecord, Facts, Role};
use super::key_table::KeyTable;
use super::manifest::{Manifest, SegmentFiles};
use super::part_store::PartStore;
use super::recipes::{DerivedTerms, TermDeriver};
use super::segment::{Segment, SegmentWriter};
use super::terms::{Terms, readable};
use super::upkeep;
use crate::base::{Error, Id, Monitor, Result, interrupt, memory, with_tasks};
use crate::content::WINDOW_SIZE;
use crate::extract;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Item, Kind, Link};
use crate::store::{Reader, RegionId, Repo, Snapshots, Store};
use parking_lot::{Mutex, RwLock};
use rayon::prelude::*;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const FILES_PER_TASK: usize = 64;
/// A segment's keys are held in memory until it is written.
const MAX_DOCUMENTS: usize = 200_000;

#[derive(Debug, Default)]
pub struct Built {
    pub chunks: u64,
    pub bytes: u64,
    pub files: u64,
    /// Files and trees that could not be indexed, and that queries will scan.
    pub opaque: u64,
    pub index_bytes: u64,
}

/// A segment being filled, with the keys in it.
type Lane = Mutex<Option<(SegmentWriter, Vec<DocumentKey>)>>;

pub struct IndexBuilder<'r> {
    repo: &'r Repo,
    part_store: Arc<PartStore>,
    manifest: Manifest,
    /// Whether there is anything to commit even if no document is added.
    is_new: bool,
    written: Mutex<Vec<SegmentFiles>>,
    indexed: RwLock<KeyTable>,
    /// The documents in no written segment yet.
    pending: Mutex<HashMap<DocumentKey, Facts, foldhash::fast::RandomState>>,
    /// Several for chunks, then one for files and trees.
    lanes: Vec<Lane>,
    lane_budget: usize,
    counts: [AtomicU64; 4],
    /// Why indexing beside a backup stopped.
    failure: Mutex<Option<Error>>,
}

impl<'r> IndexBuilder<'r> {
    /// `share` is how much of the memory budget the segments being filled may take.
    pub fn open(repo: &'r Repo, rebuild: bool, share: memory::Share) -> Result<Self> {
        let current = if rebuild { None } else { Manifest::load(repo)? };
        let is_new = current.is_none();
        let manifest = current.map(|(_, manifest)| manifest).unwrap_or_default();
        manifest.check_parts(repo)?;
        let part_store = PartStore::new(repo);
        let room = repo.resources.share(share);
        let mut indexed = KeyTable::new(repo, memory::INDEXED_KEYS);
        manifest.segments.iter().try_for_each(|files| indexed.add(&Segment::open(&part_store, files)?))?;
        let lanes = rayon::current_num_threads().min(room / (16 << 20)).max(1);
        Ok(Self {
            repo,
            part_store,
            manifest,
            is_new,
            written: Mutex::default(),
            indexed: RwLock::new(indexed),
            pending: Mutex::default(),
            lanes: (0..=lanes).map(|_| Lane::default()).collect(),
            lane_budget: room / lanes,
            counts: Default::default(),
            failure: Mutex::default(),
        })
    }

    /// Indexes a chunk as a backup stores it. Trouble here must not stop the backup, so it is kept
    /// for [`Self::finish`].
    pub fn observe(&self, id: &Id, bytes: &[u8]) {
        if self.failure.lock().is_none()
            && let Err(e) = self.chunk(id, || Ok(bytes))
        {
            *self.failure.lock() = Some(e);
        }
    }

    fn facts(&self, key: &DocumentKey) -> Option<Facts> {
        // In this order, because a key enters the indexed before it leaves the pending ones.
        let pending = self.pending.lock().get(key).copied();
        pending.or_else(|| self.indexed.read().get(key))
    }

    /// A chunk's facts. If it is not indexed yet, it is now, with the bytes that `read` gives.
    fn chunk<B: std::ops::Deref<Target = [u8]>>(
        &self,
        id: &Id,
        read: impl FnOnce() -> Result<B>,
    ) -> Result<Facts> {
        let key = DocumentKey::new(Role::Chunk, id);
        if let Some(facts) = self.facts(&key) {
            return Ok(facts);
        }
        let bytes = read()?;
        let terms = Terms::of(&readable(&bytes));
        let facts = Facts { words: terms.words, is_flagged: extract::may_claim(&bytes) };
        // Two threads may get here with one chunk. Queries count a chunk once, whatever they find.
        if self.pending.lock().insert(key, facts).is_none() {
            self.counts[0].fetch_add(1, Relaxed);
            self.counts[1].fetch_add(bytes.len() as u64, Relaxed);
            let record = DocumentRecord { key, facts: Some(facts) };
            self.add(record, record.document(terms, Terms::default(), std::iter::empty()))?;
        }
        Ok(facts)
    }

    fn add(&self, record: DocumentRecord, document: Document) -> Result<()> {
        let (is_map, chunk_lanes) = (record.key.role != Role::Chunk, self.lanes.len() - 1);
        let index =
            if is_map { chunk_lanes } else { rayon::current_thread_index().unwrap_or(0) % chunk_lanes };
        // Files are indexed while the caches of regions are full.
        let budget = if is_map { self.lane_budget / 2 } else { self.lane_budget };
        let mut lane = self.lanes[index].lock();
        let (writer, keys) = match &mut *lane {
            Some(open) => open,
            empty => empty.insert((SegmentWriter::new(&self.part_store, is_map, budget)?, Vec::new())),
        };
        writer.add(document)?;
        keys.extend(record.facts.map(|_| record.key));
        if writer.is_full() || keys.len() >= MAX_DOCUMENTS { self.seal(lane.take()) } else { Ok(()) }
    }

    fn seal(&self, lane: Option<(SegmentWriter, Vec<DocumentKey>)>) -> Result<()> {
        let Some((writer, keys)) = lane else { return Ok(()) };
        let files = writer.finish()?;
        // This error must not pass for one file's own, or the build would go on without the segment.
        Segment::open(&self.part_store, &files)
            .and_then(|segment| self.indexed.write().add(&segment))
            .map_err(|e| match e.is_local() {
                true => Error::Failed(format!("cannot read back a new part of the index: {e}")),
                false => e,
            })?;
        self.written.lock().push(files);
        let mut pending = self.pending.lock();
        keys.iter().for_each(|key| _ = pending.remove(key));
        Ok(())
    }

    fn seal_all(&self) -> Result<()> {
        self.lanes.par_iter().try_for_each(|lane| self.seal(lane.lock().take()))
    }

    /// Indexes whatever the repository has and the index lacks, and commits.
    pub fn finish(self, monitor: &dyn Monitor) -> Result<Built> {
        self.failure.lock().take().map_or(Ok(()), Err)?;
        let snapshots = Snapshots::load(self.repo)?.readable;
        let store = Store::open_whole(self.repo, monitor)?;
        monitor.begin("indexing");
        let containers = self.containers(&store, monitor)?;
        self.seal_all()?;
        self.pending.lock().shrink_to_fit();
        with_tasks(rayon::current_num_threads() * 16, |tasks| {
            let (builder, store, mut batch) = (&self, &store, Vec::new());
            let mut submit = |files: Vec<Link>| {
                let task = move || {
                    let mut reader = Reader::new(store);
                    files.iter().try_for_each(|&recipe| builder.file(&mut reader, recipe))
                };
                tasks.push(task).unwrap_or(Ok(()))
            };
            let mut found = |recipe: Link| {
                batch.push(recipe);
                if batch.len() == FILES_PER_TASK || recipe.size > WINDOW_SIZE {
                    submit(std::mem::take(&mut batch))
                } else {
                    Ok(())
                }
            };
            snapshots
                .iter()
                .try_for_each(|snapshot| self.tree(&mut Reader::new(store), snapshot.tree, 0, &mut found))?;
            submit(batch)?;
            std::iter::from_fn(|| tasks.pop()).collect::<Result<()>>()
        })?;
        self.seal_all()?;

        let [chunks, bytes, files, opaque] = self.counts.map(AtomicU64::into_inner);
        let mut snapshots: Vec<_> = snapshots.iter().map(|snapshot| snapshot.id).collect();
        snapshots.sort_unstable();
        let (old, written) = (self.manifest, self.written.into_inner());
        let is_changed = self.is_new
            || !written.is_empty()
            || (&old.containers, &old.snapshots) != (&containers, &snapshots);
        let segments = [old.segments, written].concat();
        let mut manifest = Manifest { segments, containers, snapshots, contents: old.contents + files };
        if is_changed {
            drop((self.indexed, store));
            upkeep::merge_small(&self.part_store, &mut manifest)?;
            manifest.commit(self.repo)?;
        }
        Ok(Built {
            chunks,
            bytes,
            files,
            opaque,
            index_bytes: manifest.segments.iter().map(SegmentFiles::size).sum(),
        })
    }

    /// Indexes the new containers, and gives the ids of all.
    fn containers(&self, store: &Store, monitor: &dyn Monitor) -> Result<Vec<Id>> {
        let all: Vec<_> = (0..).zip(store.containers()).filter(|(_, c)| c.kind == Kind::Content).collect();
        let new = all
            .iter()
            .filter(|(_, container)| self.manifest.containers.binary_search(&container.id).is_err());
        monitor.set_total(new.clone().map(|(_, container)| container.size).sum());
        let regions = new.flat_map(|&(slot, _)| match store.table(slot) {
            Ok(table) => (0..table.regions.len()).map(|number| Ok((slot, number, table.clone()))).collect(),
            // What is damaged is tried again for the files that need it.
            Err(e) if e.is_local() => Vec::new(),
            Err(e) => vec![Err(e)],
        });
        regions.par_bridge().try_for_each_init(Vec::new, |raw, region| {
            let (slot, number, table) = region?;
            let region = &table.regions[number];
            monitor.advance(region.sealed_len.into());
            raw.clear();
            for row in &table.rows[region.rows.clone()] {
                if raw.is_empty() && self.facts(&DocumentKey::new(Role::Chunk, &row.id)).is_some() {
                    continue;
                }
                match raw.is_empty().then(|| store.read_region(RegionId { slot, number: number as u16 }, raw))
                {
                    Some(Err(e)) => return if e.is_local() { Ok(()) } else { Err(e) },
                    _ => self.chunk(&row.id, || Ok(&raw[row.range()]))?,
                };
            }
            Ok(())
        })?;
        let mut ids: Vec<_> = all.iter().map(|(_, container)| container.id).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// Whether the caller is the first to meet `key`. Only one thread walks the trees.
    fn claim(&self, key: DocumentKey) -> bool {
        self.facts(&key).is_none() && self.pending.lock().insert(key, Facts::default()).is_none()
    }

    fn tree(
        &self,
        reader: &mut Reader,
        link: Link,
        depth: usize,
        found: &mut dyn FnMut(Link) -> Result<()>,
    ) -> Result<()> {
        interrupt::check()?;
        let Some(key) = DocumentKey::of(Role::Tree, &link) else { return Ok(()) };
        if !self.claim(key) {
            return Ok(());
        }
        let tree = match reader.tree(link) {
            Err(e) if !e.is_local() => return Err(e),
            read => read.ok().filter(|_| depth <= MAX_DEPTH),
        };
        let mut links = Vec::new();
        for (_, item) in tree.iter().flat_map(|tree| tree.iter()) {
            match item {
                Item::Dir(child) => {
                    self.tree(reader, *child, depth + 1, found)?;
                    links.extend(DocumentKey::of(Role::Tree, child));
                }
                Item::File(content) => {
                    let Some(key) = DocumentKey::of(Role::File, &content.recipe) else { continue };
                    links.push(key);
                    if self.claim(key) {
                        found(content.recipe)?;
                    }
                }
                _ => {}
            }
        }
        self.counts[3].fetch_add(tree.is_none().into(), Relaxed);
        let record = DocumentRecord { key, facts: Some(Facts { words: 0, is_flagged: tree.is_none() }) };
        self.add(record, record.document(Terms::default(), Terms::default(), links.into_iter()))
    }

    fn file(&self, reader: &mut Reader, recipe: Link) -> Result<()> {
        let Some(key) = DocumentKey::of(Role::File, &recipe) else { return Ok(()) };
        let mut words = 0;
        let mut deliver = |reader: &mut Reader, derived: &mut DerivedTerms, is_last: bool| {
            for id in &derived.chunks {
                words += self.chunk(id, || reader.blob(id))?.words;
            }
            let facts = is_last.then(|| Facts {
                words: words + derived.plus.words - derived.minus.words,
                is_flagged: false,
            });
            derived.plus.cancel(&mut derived.minus);
            let (record, links) = (
                DocumentRecord { key, facts },
                derived.chunks.drain(..).map(|id| DocumentKey::new(Role::Chunk, &id)),
            );
            self.add(record, record.document(derived.plus.take(), derived.minus.take(), links))
        };
        let may_claim = |reader: &mut Reader, id: &Id| Ok(self.chunk(id, || reader.blob(id))?.is_flagged);
        let last = TermDeriver::new(reader, &mut |reader, derived| deliver(reader, derived, false))
            .run(recipe, may_claim);
        self.counts[2].fetch_add(1, Relaxed);
        match last.and_then(|mut derived| deliver(reader, &mut derived, true)) {
            Err(e) if e.is_local() => {
                self.counts[3].fetch_add(1, Relaxed);
                let record = DocumentRecord { key, facts: Some(Facts { words: 0, is_flagged: true }) };
                self.add(record, record.document(Terms::default(), Terms::default(), std::iter::empty()))
            }
            done => done,
        }
    }
}
