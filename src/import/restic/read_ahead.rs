//! Fetches stretches of packs from remote storage: few, large, and before they are needed.
//!
//! The walk knows which blobs are going to be read. It gathers them in [groups](BlobGroup) of a few
//! megabytes, and joins the neighbours of each group into spans. The first read in a group starts the
//! requests for it and for the next one. A request that fails is dropped, so that the blobs are then
//! read one by one, each with its own error.

use super::index::BlobPlace;
use crate::base::{Cache, memory};
use crate::storage::{OVERLAP, Storage};
use crate::store::Resources;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

/// Fetching this much that is not needed takes less time than another request.
const MAX_GAP: u64 = 256 << 10;
/// Trees are found only one after another, so they are fetched with the others around them.
const TREE_WINDOW: u64 = 512 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PackSpan {
    pub pack: u32,
    pub start: u64,
    pub end: u64,
}

impl PackSpan {
    /// The span in which to fetch a tree, from a pack whose blobs end at `pack_end`.
    pub fn around(tree: &BlobPlace, pack_end: u64) -> Self {
        let start = u64::from(tree.offset) / TREE_WINDOW * TREE_WINDOW;
        Self { pack: tree.pack, start, end: (start + TREE_WINDOW).min(pack_end).max(tree.end()) }
    }

    fn holds(&self, place: &BlobPlace) -> bool {
        self.pack == place.pack && self.start <= place.offset.into() && place.end() <= self.end
    }
}

/// Blobs that are going to be read at about the same time.
#[derive(Default)]
pub struct BlobGroup {
    /// Sorted. These two are set once the walk has come that far.
    pub spans: OnceLock<Vec<PackSpan>>,
    pub next_spans: OnceLock<Vec<PackSpan>>,
    pub is_in_use: AtomicBool,
}

impl BlobGroup {
    pub fn span_of(&self, place: &BlobPlace) -> Option<PackSpan> {
        self.spans.get()?.iter().copied().find(|span| span.holds(place))
    }

    /// The spans to ask for as a read begins, which are none after the first.
    pub fn start(&self) -> impl Iterator<Item = PackSpan> {
        let is_first = !self.is_in_use.swap(true, SeqCst);
        let lists = [&self.spans, &self.next_spans].into_iter().filter_map(OnceLock::get);
        lists.take(if is_first { 2 } else { 0 }).flatten().copied()
    }
}

/// Joins neighbours, as long as the gaps between them add up to no more than `spare` bytes.
pub fn join(places: &mut [BlobPlace], mut spare: u64) -> Vec<PackSpan> {
    places.sort_unstable_by_key(|place| (place.pack, place.offset));
    let mut spans = Vec::<PackSpan>::new();
    for place in places {
        let start = u64::from(place.offset);
        if let Some(last) = spans.last_mut()
            && last.pack == place.pack
            && start.saturating_sub(last.end) <= MAX_GAP.min(spare)
        {
            spare -= start.saturating_sub(last.end);
            last.end = last.end.max(place.end());
        } else {
            spans.push(PackSpan { pack: place.pack, start, end: place.end() });
        }
    }
    spans
}

/// Whoever comes first fetches the bytes, and the others wait.
type SpanBytes = OnceLock<Option<Vec<u8>>>;

pub struct PackReadAhead {
    storage: Arc<dyn Storage>,
    /// The lock keeps two threads from adding one span.
    spans: Mutex<Cache<PackSpan, SpanBytes>>,
    threads: rayon::ThreadPool,
    /// A group is full at so many stored bytes.
    pub group_size: u64,
}

impl PackReadAhead {
    /// `None` for storage that has no need of it.
    pub fn new(storage: &Arc<dyn Storage>, resources: &Resources) -> Option<Self> {
        if !storage.is_remote() {
            return None;
        }
        Some(Self {
            storage: storage.clone(),
            spans: Mutex::new(Cache::new(resources.share(memory::IMPORTED_PACKS))),
            threads: rayon::ThreadPoolBuilder::new().num_threads(OVERLAP).build().ok()?,
            group_size: resources.share(memory::ONE_GROUP_OF_IMPORTED_BLOBS) as u64,
        })
    }

    /// Starts to fetch a span of the pack `name`, and does not wait.
    pub fn request(&self, name: String, span: PackSpan) {
        let (bytes, is_new) = self.slot(span);
        if is_new {
            let storage = self.storage.clone();
            // A span that has left the cache before its turn is no longer wanted.
            let bytes = Arc::downgrade(&bytes);
            self.threads.spawn(move || {
                if let Some(bytes) = bytes.upgrade() {
                    bytes.get_or_init(|| fetch(&*storage, &name, span));
                }
            });
        }
    }

    /// The stored bytes of a blob that lies in `span`.
    pub fn read(&self, name: &str, span: PackSpan, place: &BlobPlace) -> Option<Vec<u8>> {
        let (bytes, _) = self.slot(span);
        let bytes = bytes.get_or_init(|| fetch(&*self.storage, name, span)).as_ref()?;
        let start = (u64::from(place.offset) - span.start) as usize;
        Some(bytes[start..start + place.stored_len as usize].to_vec())
    }

    /// Also tells whether the slot is new.
    fn slot(&self, span: PackSpan) -> (Arc<SpanBytes>, bool) {
        let spans = self.spans.lock();
        match spans.get(&span) {
            Some(bytes) => (bytes, false),
            None => (spans.insert(span, SpanBytes::new(), (span.end - span.start) as usize), true),
        }
    }
}

fn fetch(storage: &dyn Storage, name: &str, span: PackSpan) -> Option<Vec<u8>> {
    let mut bytes = vec![0; (span.end - span.start) as usize];
    storage.read_at(name, span.start, &mut bytes).ok()?;
    Some(bytes)
}
