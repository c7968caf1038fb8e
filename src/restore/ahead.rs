//! Tells remote storage which regions the queued work will read, while it waits for its turn.

use super::place::FilePlace;
use crate::base::Result;
use crate::store::{Extent, Finder, Reader, RegionId};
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
        for piece in extents.iter().flat_map(Extent::pieces) {
            if let Some(location) = finder.find(&piece.chunk) {
                self.regions.insert(location.region());
            }
        }
        self.tasks += 1;
        // The first tasks do not wait in the queue.
        if self.tasks < GROUP || self.tasks.is_multiple_of(GROUP) {
            self.flush(finder);
        }
    }

    /// As [`Self::add`], for a task that writes small files.
    pub fn add_files(&mut self, reader: &mut Reader, places: &[FilePlace]) -> Result<()> {
        let mut extents = Vec::new();
        for place in places {
            // A file that is there already will most likely not be written.
            if !matches!(place.status(), Ok(None)) {
                continue;
            }
            match reader.extents(place.recipe()) {
                Ok(own) => extents.extend(own),
                // The task meets the same damage, and reports it.
                Err(e) if e.affects_one_item() => {}
                Err(e) => return Err(e),
            }
        }
        self.add(&mut reader.finder, &extents);
        Ok(())
    }

    pub fn flush(&mut self, finder: &Finder) {
        finder.store.announce(&Vec::from_iter(std::mem::take(&mut self.regions)));
    }
}
