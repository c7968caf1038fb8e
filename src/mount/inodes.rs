//! Gives every file of every snapshot an inode number.
//!
//! The high bits of an inode number are the snapshot. The low bits are the entry's number: each
//! distinct directory takes a block of those when it is first opened. So memory grows with the distinct
//! directories visited, and not with their files or with the snapshots that share them.

use crate::format::Link;
use crate::text::glob::Position;
use crate::text::shared_path::SharedPath;
use crate::walk::entry::LinkKey;
use std::collections::HashMap;
use std::sync::Arc;

const ENTRY_BITS: u32 = 40;
const ENTRY_MASK: u64 = (1 << ENTRY_BITS) - 1;
/// The high bits are 0 for the folders above the snapshots.
pub const MAX_SNAPSHOTS: usize = (1 << (u64::BITS - ENTRY_BITS)) - 1;

/// The inode number of `/` in the snapshot at `index`. Its entry's number is 0.
pub fn root_of(index: usize) -> u64 {
    (index as u64 + 1) << ENTRY_BITS
}

/// The index of the snapshot that holds `inode`, if one does.
pub fn snapshot_of(inode: u64) -> Option<usize> {
    ((inode >> ENTRY_BITS) as usize).checked_sub(1)
}

/// The inode number of the entry with this `number`, in the snapshot that holds `neighbour`.
pub fn beside(neighbour: u64, number: u64) -> u64 {
    (neighbour & !ENTRY_MASK) | (number & ENTRY_MASK)
}

/// What tells stored directories apart. The path does too, since the kernel allows a directory one name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FolderKey {
    pub path_hash: [u8; 32],
    pub tree: Link,
    pub attrs: Link,
}

/// A stored directory that has been opened.
pub struct OpenedFolder {
    pub key: FolderKey,
    pub path: SharedPath,
    /// `None` if the filter hides all that is in it.
    pub position: Option<Position>,
}

/// The numbers of one directory's entries.
struct NumberBlock {
    first: u64,
    folder: Arc<OpenedFolder>,
}

/// The entries' numbers that have been given out.
#[derive(Default)]
pub struct EntryNumbers {
    /// In ascending order.
    blocks: Vec<NumberBlock>,
    /// The number of each directory's first entry.
    firsts: HashMap<FolderKey, u64>,
    used: u64,
    /// The number that stands for all the names of a file.
    links: HashMap<LinkKey, u64>,
}

impl EntryNumbers {
    /// The number of the first of a directory's `count` entries.
    pub fn first_in(&mut self, folder: OpenedFolder, count: usize) -> u64 {
        if let Some(&first) = self.firsts.get(&folder.key) {
            return first;
        }
        let first = self.used + 1;
        self.used += count as u64;
        self.firsts.insert(folder.key, first);
        self.blocks.push(NumberBlock { first, folder: Arc::new(folder) });
        first
    }

    /// The number for a file with several names: the `own` one of the name that was met first.
    pub fn of_linked(&mut self, key: LinkKey, own: u64) -> u64 {
        *self.links.entry(key).or_insert(own)
    }

    /// The directory that holds `inode`, and its index there. `None` for a snapshot's `/`.
    pub fn find(&self, inode: u64) -> Option<(Arc<OpenedFolder>, usize)> {
        let number = inode & ENTRY_MASK;
        let block = self.blocks[..self.blocks.partition_point(|block| block.first <= number)].last()?;
        Some((block.folder.clone(), (number - block.first) as usize))
    }
}
