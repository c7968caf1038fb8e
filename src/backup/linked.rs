//! Remembers the content of files that have several names, so that each is read once.

use crate::format::Content;
use crate::fs::{Status, Time};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The memory of one remembered file, with the map's own share.
const BYTES_PER_FILE: usize = 320;

/// One state of one file. The size comes first, so that the smallest file sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FileState {
    size: u64,
    device: u64,
    inode: u64,
    mtime: Time,
    ctime: Time,
}

#[derive(Clone, Copy)]
pub(super) struct KnownContent {
    pub content: Content,
    /// The store's count of faults when it was saved. Damage found since may have taken its chunks.
    pub fault_count: usize,
}

/// Whoever reads the file holds the lock, so that no other thread reads it meanwhile.
pub(super) type SharedContent = Arc<Mutex<Option<KnownContent>>>;

pub(super) struct LinkedFiles {
    slots: Mutex<BTreeMap<FileState, SharedContent>>,
    capacity: usize,
}

impl LinkedFiles {
    pub fn new(share: usize) -> Self {
        Self { slots: Mutex::default(), capacity: share / BYTES_PER_FILE }
    }

    /// The slot that all names of a file share; `None` if it has one name. When memory is short,
    /// the smallest file is forgotten, because it costs least to read again.
    pub fn slot(&self, status: &Status) -> Option<SharedContent> {
        let Status { size, device, inode, mtime, ctime, links, .. } = *status;
        if links < 2 || size == 0 {
            return None;
        }
        let mut slots = self.slots.lock();
        let slot = slots.entry(FileState { size, device, inode, mtime, ctime }).or_default().clone();
        if slots.len() > self.capacity {
            slots.pop_first();
        }
        Some(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_small_files_stays_within_the_memory_and_displaces_no_large_one() {
        let file = Status::of(tempfile::tempfile().unwrap()).unwrap();
        let status = |inode, size| Status { inode, size, links: 2, ..file };
        let linked = LinkedFiles::new(10 * BYTES_PER_FILE);
        let large = linked.slot(&status(0, 1 << 30)).unwrap();
        for inode in 1..1000 {
            linked.slot(&status(inode, 100));
        }
        assert_eq!(linked.slots.lock().len(), 10);
        assert!(Arc::ptr_eq(&large, &linked.slot(&status(0, 1 << 30)).unwrap()));
    }
}
