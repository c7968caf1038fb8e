//! Tells remote storage which regions the queued work will read, while it waits for its turn.

use crate::store::{Extent, Finder, RegionId};
use std::collections::BTreeSet;

/// How many tasks are queued, so that a round trip has passed before each one starts.
pub(super) const QUEUE: usize = 64;
/// The regions of this many tasks are announced together, which makes for fewer and longer requests.
const GROUP: usize = 8;

#[derive(Default)]
pub(super) struct Announcer {
    regions: BTreeSet<RegionId>,
    tasks: usize,
}

impl Announcer {
    /// Notes what the next task reads. What cannot be found is left to that task, which reports it.
    pub fn add(&mut self, finder: &mut Finder, extents: &[Extent]) {
        let found = extents.iter().flat_map(Extent::pieces).filter_map(|piece| finder.find(&piece.chunk));
        self.regions.extend(found.map(|location| location.region()));
        self.tasks += 1;
        // The first tasks do not wait in the queue.
        if self.tasks < GROUP || self.tasks.is_multiple_of(GROUP) {
            self.flush(finder);
        }
    }

    pub fn flush(&mut self, finder: &Finder) {
        finder.store.announce(&Vec::from_iter(std::mem::take(&mut self.regions)));
    }
}
