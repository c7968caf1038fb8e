//! Reads ahead in remote containers, so that the time of a request is spent once for many regions.
//!
//! A *span* is a run of neighbouring regions that one request fetches. Work that knows what it will
//! read [announces](ReadAhead::announce) it, and threads fetch those spans while it computes. Any
//! other read takes the following regions along, as many as arrive in about the time of a round trip.

use crate::format::container::{Container, Table};
use crate::storage::Storage;
use parking_lot::{Condvar, Mutex};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How many announced spans are fetched at once.
const FETCHERS: usize = 16;
const ANNOUNCED_SPAN: u64 = 2 << 20;
/// A gap up to this size between two wanted regions costs less than another request.
const GAP: u64 = 256 << 10;
/// The range of sizes for a span that was not announced.
const GUESSED_SPAN: Range<u64> = (128 << 10)..(16 << 20);

struct ContainerSpan {
    slot: u32,
    container: Container,
    range: Range<u64>,
    /// The first thread to ask fills it, and others wait. `None` if that failed.
    bytes: OnceLock<Option<Vec<u8>>>,
}

impl ContainerSpan {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn fetch(&self, storage: &dyn Storage) -> Option<&[u8]> {
        let read = || {
            let mut bytes = vec![0; self.len() as usize];
            storage.read_at(&self.container.name(), self.range.start, &mut bytes).ok().map(|()| bytes)
        };
        self.bytes.get_or_init(read).as_deref()
    }
}

/// Spans, oldest first, with their total size.
#[derive(Default)]
struct SpanQueue {
    spans: VecDeque<Arc<ContainerSpan>>,
    size: u64,
}

impl SpanQueue {
    fn push(&mut self, span: Arc<ContainerSpan>) {
        self.size += span.len();
        self.spans.push_back(span);
    }

    fn position(&self, span: &Arc<ContainerSpan>) -> Option<usize> {
        self.spans.iter().position(|other| Arc::ptr_eq(other, span))
    }

    fn take(&mut self, at: usize) -> Option<Arc<ContainerSpan>> {
        self.spans.remove(at).inspect(|span| self.size -= span.len())
    }
}

/// A span moves through the three queues in order.
#[derive(Default)]
struct Spans {
    /// All spans by slot and offset. They do not overlap.
    spans: BTreeMap<(u32, u64), Arc<ContainerSpan>>,
    announced: SpanQueue,
    /// Started by a fetcher, and not read yet.
    early: SpanQueue,
    used: SpanQueue,
    fetchers: usize,
    is_closed: bool,
    /// The size of the next guess, and the time of the quickest so far.
    guess: u64,
    quickest: Option<Duration>,
}

impl Spans {
    fn covering(&self, slot: u32, offset: u64) -> Option<&Arc<ContainerSpan>> {
        let (_, span) = self.spans.range((slot, 0)..=(slot, offset)).next_back()?;
        span.range.contains(&offset).then_some(span)
    }

    /// Where the first span after `offset` starts.
    fn limit(&self, slot: u32, offset: u64) -> u64 {
        self.spans.range((slot, offset)..(slot + 1, 0)).next().map_or(u64::MAX, |(&(_, start), _)| start)
    }

    fn add(&mut self, slot: u32, container: Container, range: Range<u64>) -> Arc<ContainerSpan> {
        let span = Arc::new(ContainerSpan { slot, container, range, bytes: OnceLock::new() });
        self.spans.insert((slot, span.range.start), span.clone());
        span
    }

    /// Keeps a span among those read last, within `room`.
    fn retire(&mut self, span: Arc<ContainerSpan>, room: u64) {
        self.used.push(span);
        while self.used.size > room
            && self.used.spans.len() > 1
            && let Some(old) = self.used.take(0)
        {
            self.spans.remove(&(old.slot, old.range.start));
        }
    }
}

/// What the fetching threads share with the readers.
struct Prefetcher {
    storage: Arc<dyn Storage>,
    /// The bytes that early spans may take, and used ones as well.
    room: u64,
    state: Mutex<Spans>,
    changed: Condvar,
}

pub(super) struct ReadAhead {
    shared: Arc<Prefetcher>,
}

impl ReadAhead {
    pub fn new(storage: Arc<dyn Storage>, share: usize) -> Self {
        let state = Mutex::new(Spans { guess: GUESSED_SPAN.start, ..Spans::default() });
        Self {
            shared: Arc::new(Prefetcher { storage, room: share as u64 / 2, state, changed: Condvar::new() }),
        }
    }

    /// Has some regions of one container fetched, which are given in ascending order.
    pub fn announce(&self, slot: u32, container: Container, regions: impl Iterator<Item = Range<u64>>) {
        let mut state = self.shared.state.lock();
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for region in regions.filter(|region| state.covering(slot, region.start).is_none()) {
            let joins = |last: &&mut Range<u64>| {
                region.start <= last.end + GAP
                    && region.end <= last.start + ANNOUNCED_SPAN.min(self.shared.room / 4)
                    && region.end <= state.limit(slot, last.start)
            };
            match ranges.last_mut().filter(joins) {
                Some(last) => last.end = region.end,
                None => ranges.push(region),
            }
        }
        for range in ranges {
            let span = state.add(slot, container, range);
            state.announced.push(span);
            if state.fetchers < FETCHERS {
                state.fetchers += 1;
                let shared = self.shared.clone();
                // Without the thread, readers fetch their own spans.
                let _ = std::thread::Builder::new().spawn(move || shared.fetch_announced());
            }
            self.shared.changed.notify_one();
        }
    }

    /// Fills `buffer` with the region at `offset`. After `None`, a plain read will tell what is wrong.
    pub fn read(
        &self,
        slot: u32,
        container: Container,
        table: &Table,
        offset: u64,
        buffer: &mut [u8],
    ) -> Option<()> {
        let mut state = self.shared.state.lock();
        let (span, is_guess) = match state.covering(slot, offset).cloned() {
            Some(span) => {
                self.shared.mark_used(&mut state, &span);
                (span, false)
            }
            None => {
                let limit = state.limit(slot, offset).min(offset + state.guess);
                let ends = table.regions.iter().map(|region| region.place().end);
                let end = ends.take_while(|&end| end <= limit).fold(offset + buffer.len() as u64, u64::max);
                let span = state.add(slot, container, offset..end);
                state.retire(span.clone(), self.shared.room);
                (span, true)
            }
        };
        drop(state);
        let start = Instant::now();
        let bytes = span.fetch(&*self.shared.storage)?;
        if is_guess {
            self.shared.learn(span.len(), start.elapsed());
        }
        buffer.copy_from_slice(bytes.get((offset - span.range.start) as usize..)?.get(..buffer.len())?);
        Some(())
    }
}

impl Prefetcher {
    fn fetch_announced(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let next = if state.early.size < self.room { state.announced.take(0) } else { None };
            match next {
                Some(span) => {
                    state.early.push(span.clone());
                    parking_lot::MutexGuard::unlocked(&mut state, move || _ = span.fetch(&*self.storage));
                }
                None => self.changed.wait(&mut state),
            }
        }
    }

    fn mark_used(&self, state: &mut Spans, span: &Arc<ContainerSpan>) {
        if let Some(at) = state.early.position(span) {
            state.early.take(at);
        } else if span.bytes.get().is_none()
            && let Some(at) = state.announced.position(span)
        {
            // The reader has overtaken the fetchers. If they lack room, it skipped what fills it.
            state.announced.take(at);
            if state.early.size >= self.room {
                for old in std::mem::take(&mut state.early).spans {
                    state.retire(old, self.room);
                }
            }
        } else {
            return;
        }
        state.retire(span.clone(), self.room);
        self.changed.notify_all();
    }

    /// Guesses grow while most of their time is the round trip, so a wrong one costs little.
    fn learn(&self, size: u64, time: Duration) {
        let mut state = self.state.lock();
        let quickest = state.quickest.map_or(time, |quickest| quickest.min(time));
        state.quickest = Some(quickest);
        if time < quickest * 2 && size * 2 > state.guess {
            state.guess = (state.guess * 2).min(GUESSED_SPAN.end).min(self.room / 2);
        } else if time > quickest * 3 {
            state.guess = (state.guess / 2).max(GUESSED_SPAN.start);
        }
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.changed.notify_all();
    }
}
