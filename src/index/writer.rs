//! Takes documents from any thread, writes them into segments, and knows which keys have one.

use super::document::{Document, DocumentKey, DocumentRecord, Facts, Role};
use super::key_table::KeyTable;
use super::manifest::{Manifest, SegmentFiles};
use super::part_store::PartStore;
use super::segment::{Segment, SegmentWriter};
use super::worker;
use crate::base::{Error, Result, memory};
use crate::store::Repo;
use parking_lot::{Mutex, RwLock};
use rayon::prelude::*;
use std::sync::Arc;

/// A segment's keys are held in memory until it is written.
const MAX_DOCUMENTS: usize = 200_000;
/// Fewer segments are filled at once, rather than smaller ones, because each repeats the common terms.
const MIN_SEGMENT_BUDGET: usize = 16 << 20;

/// A segment that is being filled.
struct OpenSegment {
    writer: SegmentWriter,
    keys: Vec<DocumentKey>,
}

pub struct DocumentWriter {
    part_store: Arc<PartStore>,
    /// The keys in finished segments, old and new.
    indexed: RwLock<KeyTable>,
    /// The keys that are in no finished segment yet.
    pending: Mutex<foldhash::HashMap<DocumentKey, Facts>>,
    /// The threads of the pool are spread over these.
    for_chunks: Vec<Mutex<Option<OpenSegment>>>,
    for_files_and_trees: Mutex<Option<OpenSegment>>,
    segment_budget: usize,
    written: Mutex<Vec<SegmentFiles>>,
}

impl DocumentWriter {
    /// Adds to the index that `manifest` describes. The open segments take up to `share` of the memory.
    pub fn new(
        repo: &Repo,
        part_store: &Arc<PartStore>,
        manifest: &Manifest,
        share: memory::Share,
    ) -> Result<Self> {
        let mut indexed = KeyTable::new(repo, memory::INDEXED_KEYS);
        for files in &manifest.segments {
            for (key, facts) in worker::keys(part_store, files)? {
                indexed.insert(key, facts);
            }
        }
        let room = repo.resources.share(share);
        let segments = rayon::current_num_threads().min(room / MIN_SEGMENT_BUDGET).max(1);
        Ok(Self {
            part_store: part_store.clone(),
            indexed: RwLock::new(indexed),
            pending: Mutex::default(),
            for_chunks: std::iter::repeat_with(Mutex::default).take(segments).collect(),
            for_files_and_trees: Mutex::default(),
            segment_budget: room / segments,
            written: Mutex::default(),
        })
    }

    /// `None` unless the key has a document, or has been claimed for one.
    pub fn facts(&self, key: &DocumentKey) -> Option<Facts> {
        // In this order, because a key is entered as indexed before it stops being pending.
        let pending = self.pending.lock().get(key).copied();
        pending.or_else(|| self.indexed.read().get(key))
    }

    /// Says that a key with no [facts](Self::facts) is about to get a document. Returns false if
    /// another thread was sooner.
    pub fn claim(&self, key: DocumentKey, facts: Facts) -> bool {
        self.pending.lock().insert(key, facts).is_none()
    }

    pub fn add(&self, record: DocumentRecord, document: Document) -> Result<()> {
        let is_map = record.key.role != Role::Chunk;
        let (mut slot, budget) = if is_map {
            // Files are indexed while the cache of regions is full.
            (self.for_files_and_trees.lock(), self.segment_budget / 2)
        } else {
            let thread = rayon::current_thread_index().unwrap_or(0);
            (self.for_chunks[thread % self.for_chunks.len()].lock(), self.segment_budget)
        };
        let segment = match &mut *slot {
            Some(open) => open,
            empty => {
                let writer = SegmentWriter::new(&self.part_store, is_map, budget)?;
                empty.insert(OpenSegment { writer, keys: Vec::new() })
            }
        };
        segment.writer.add(document)?;
        // A huge file has several documents, and is indexed only with the last.
        if record.facts.is_some() {
            segment.keys.push(record.key);
        }
        if segment.writer.is_full() || segment.keys.len() >= MAX_DOCUMENTS {
            self.write(&mut slot)?;
        }
        Ok(())
    }

    /// Finishes the segment in `slot`, if there is one.
    fn write(&self, slot: &mut Option<OpenSegment>) -> Result<()> {
        let Some(OpenSegment { writer, keys }) = slot.take() else { return Ok(()) };
        let files = writer.finish()?;
        match Segment::open(&self.part_store, &files).and_then(|segment| self.indexed.write().add(&segment)) {
            // This must not pass for one file's own error, or the build would go on without the segment.
            Err(error) if error.affects_one_item() => {
                return Err(Error::Unreadable(format!("cannot read back a new part of the index: {error}")));
            }
            added => added?,
        }
        self.written.lock().push(files);
        let mut pending = self.pending.lock();
        for key in &keys {
            pending.remove(key);
        }
        Ok(())
    }

    /// Finishes all open segments, and gives back the memory that they took.
    pub fn flush(&self) -> Result<()> {
        let slots = self.for_chunks.par_iter().chain([&self.for_files_and_trees]);
        slots.try_for_each(|slot| self.write(&mut slot.lock()))?;
        self.pending.lock().shrink_to_fit();
        Ok(())
    }

    /// The new segments.
    pub fn finish(self) -> Result<Vec<SegmentFiles>> {
        self.flush()?;
        Ok(self.written.into_inner())
    }
}
