//! The marks on the rows of all containers, and their audit against each container's table.
//!
//! The chunks of an often edited file lie in thousands of containers, and reading a table for each
//! would take days. So [`mark`](super::mark) goes where the fingerprint map points, and keeps a sum
//! of what it expects there. One read of the table then shows whether the map was right.

use crate::base::{Id, Result, Spill, SpillVec, interrupt, memory};
use crate::format::container::{Container, Table};
use crate::store::{Address, MapRuns, Store};
use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The containers are dealt out to this many locks, so that threads rarely meet at one.
const SHARDS: u32 = 32;

/// A blob's flag: it is needed.
pub const LIVE: u8 = 1;
/// It is needed by the newest snapshot of some source.
pub const HOT: u8 = 2;
/// All that it leads to is there, taken as a recipe node, as a tree, and as a list of attributes.
pub(super) const SOUND_NODE: u8 = 4;
pub(super) const SOUND_TREE: u8 = 8;
pub(super) const SOUND_ATTRS: u8 = 16;
/// It is a node of a recipe, and not only a dictionary.
pub const NODE: u8 = 32;
/// Its length is part of the sum.
const SIZED: u8 = 64;
/// As [`SOUND_TREE`] or [`SOUND_ATTRS`], for the node at the top of a long one, which cannot be both.
pub(super) const SOUND_LONG_DIRECTORY: u8 = 128;

/// The owner of a blob that several snapshots need.
pub(super) const SHARED: u32 = u32::MAX;

/// A row of a container's table.
#[derive(Clone, Copy)]
pub(super) struct RowId {
    pub slot: u32,
    pub row: usize,
}

impl From<Address> for RowId {
    fn from(Address { slot, row }: Address) -> Self {
        Self { slot, row: row as usize }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Audit {
    #[default]
    Confirmed,
    /// The marks in this container may stand for blobs that it cannot supply.
    Doubtful,
    /// The map does not lead to a row that looks dead, so its mark may have landed anywhere.
    MapIsWrong,
}

/// What is known of one container.
#[derive(Clone, Copy, Default)]
pub(super) struct ContainerMarks {
    /// Where its rows' flags lie among those of its shard, and how many there is room for.
    start: usize,
    room: u32,
    /// The rows of its table, marked or not.
    pub row_count: u32,
    /// When the walk first came to it, from 1. This alone depends on the pace of the threads, and
    /// decides only the order of repacking.
    pub rank: u32,
    pub audit: Audit,
    /// The share of its size that is live. `None` if any of it failed to read, unless it is false and unused.
    pub live_bytes: Option<u64>,
    sum: u64,
}

impl ContainerMarks {
    fn range(&self) -> Range<usize> {
        self.start..self.start + self.room as usize
    }
}

/// The marks of every [`SHARDS`]th container. These lists grow with the repository, and leave the
/// memory for a file when they must.
struct Shard {
    containers: SpillVec<ContainerMarks>,
    flags: SpillVec<u8>,
    /// Beside each flag, if owners are tracked: the index of the one snapshot that needs the blob.
    owners: Option<SpillVec<u32>>,
}

/// Any thread may mark. Each method changes a row's flags and its container's sum under one lock.
pub(super) struct RowMarks {
    shards: Vec<Mutex<Shard>>,
    slots: u32,
    containers_met: AtomicU32,
}

fn place_term(id: &Id, row: usize) -> u64 {
    id.middle().rotate_left(32).wrapping_mul(2 * row as u64 + 1)
}

fn size_term(id: &Id, len: u64) -> u64 {
    (id.middle() | 1).wrapping_mul(len)
}

impl Shard {
    fn container(&mut self, slot: u32) -> &mut ContainerMarks {
        &mut self.containers[(slot / SHARDS) as usize]
    }

    /// `None` for a row beyond all that were marked in its container.
    fn index(&self, RowId { slot, row }: RowId) -> Option<usize> {
        let container = self.containers.get((slot / SHARDS) as usize)?;
        (row < container.room as usize).then_some(container.start + row)
    }

    /// The index of a row's flags, for which it makes room.
    fn reach(&mut self, row: RowId) -> usize {
        if let Some(index) = self.index(row) {
            return index;
        }
        // The number of rows is not known without the table. The old flags move to a larger place.
        let old = self.container(row.slot).range();
        let (start, room) = (self.flags.len(), (row.row + 1).next_power_of_two().max(16));
        self.flags.grow_to(start + room, 0);
        self.flags.copy_within(old.clone(), start);
        if let Some(owners) = &mut self.owners {
            owners.grow_to(start + room, 0);
            owners.copy_within(old, start);
        }
        let container = self.container(row.slot);
        (container.start, container.room) = (start, room as u32);
        start + row.row
    }

    /// Sets a flag, and returns whether it is new.
    fn add(&mut self, row: RowId, flag: u8) -> bool {
        let index = self.reach(row);
        let is_new = self.flags[index] & flag == 0;
        self.flags[index] |= flag;
        is_new
    }

    fn add_to_sum(&mut self, row: RowId, term: u64) {
        let sum = &mut self.container(row.slot).sum;
        *sum = sum.wrapping_add(term);
    }
}

impl RowMarks {
    pub fn new(store: &Store, tracks_owners: bool) -> Self {
        let resources = &store.repo.resources;
        let spill = Spill { limit: resources.share(memory::MARKS) / SHARDS as usize, ..resources.spill() };
        let slots = store.slots();
        let shard = |_| {
            Mutex::new(Shard {
                containers: spill.repeat(ContainerMarks::default(), slots.div_ceil(SHARDS) as usize),
                flags: spill.vec(),
                owners: tracks_owners.then(|| spill.vec()),
            })
        };
        Self { shards: (0..SHARDS).map(shard).collect(), slots, containers_met: AtomicU32::new(0) }
    }

    fn shard(&self, slot: u32) -> MutexGuard<'_, Shard> {
        self.shards[(slot % SHARDS) as usize].lock()
    }

    pub fn container(&self, slot: u32) -> ContainerMarks {
        *self.shard(slot).container(slot)
    }

    /// In the order of their slots.
    pub fn containers(&self) -> impl ExactSizeIterator<Item = ContainerMarks> {
        (0..self.slots).map(|slot| self.container(slot))
    }

    pub fn flags(&self, row: RowId) -> u8 {
        let shard = self.shard(row.slot);
        shard.index(row).map_or(0, |index| shard.flags[index])
    }

    pub fn is_live(&self, row: RowId) -> bool {
        self.flags(row) & LIVE != 0
    }

    /// The snapshot that alone needs the blob, or [`SHARED`]. `None` if none does, or owners are not tracked.
    pub fn owner(&self, row: RowId) -> Option<u32> {
        let shard = self.shard(row.slot);
        let index = shard.index(row).filter(|&index| shard.flags[index] & LIVE != 0)?;
        Some(shard.owners.as_ref()?[index])
    }

    /// Adds a flag to a row that is marked. Of all threads that add it, one is told that it is new.
    pub fn add(&self, row: RowId, flag: u8) -> bool {
        self.shard(row.slot).add(row, flag)
    }

    /// Marks the row at which the blob `id` should be, as needed by the snapshot `owner`.
    pub fn mark(&self, row: RowId, id: &Id, flags: u8, owner: u32) {
        let shard = &mut *self.shard(row.slot);
        let index = shard.reach(row);
        let is_new = shard.flags[index] == 0;
        if is_new {
            shard.add_to_sum(row, place_term(id, row.row));
            let container = shard.container(row.slot);
            if container.rank == 0 {
                container.rank = self.containers_met.fetch_add(1, Relaxed) + 1;
            }
        }
        if let Some(owners) = &mut shard.owners {
            if is_new {
                owners[index] = owner;
            } else if owners[index] != owner && owners[index] != SHARED {
                // What it leads to is shared too, so it has to be walked once more.
                owners[index] = SHARED;
                shard.flags[index] &= !(SOUND_NODE | SOUND_TREE | SOUND_ATTRS | SOUND_LONG_DIRECTORY);
            }
        }
        shard.flags[index] |= flags;
    }

    /// Notes the length that a marked blob should have.
    pub fn expect_len(&self, row: RowId, id: &Id, len: u64) {
        let mut shard = self.shard(row.slot);
        if shard.add(row, SIZED) {
            shard.add_to_sum(row, size_term(id, len));
        }
    }

    /// Compares the marks with the tables, and fills in each container's audit and live bytes.
    pub fn audit(&mut self, store: &Store, map: &MapRuns) -> Result<()> {
        (0..self.slots).into_par_iter().try_for_each(|slot| {
            // These are copies, so that no lock is held while the table is read.
            let mut marks = *self.shard(slot).container(slot);
            let flags = self.shard(slot).flags[marks.range()].to_vec();
            marks.audit = audit(store, map, slot, &mut marks, &flags)?;
            *self.shard(slot).container(slot) = marks;
            Ok(())
        })
    }
}

fn audit(store: &Store, map: &MapRuns, slot: u32, marks: &mut ContainerMarks, flags: &[u8]) -> Result<Audit> {
    interrupt::check()?;
    let table = match store.table(slot) {
        Err(e) if !e.affects_one_item() => return Err(e),
        Ok(table) if !store.is_faulty(slot) => table,
        // All that is needed of it was found elsewhere, or prune will refuse.
        Ok(_) if flags.is_empty() && store.is_false(slot) => {
            marks.live_bytes = Some(0);
            return Ok(Audit::Confirmed);
        }
        _ => return Ok(if flags.is_empty() { Audit::Confirmed } else { Audit::Doubtful }),
    };
    let has = |row: usize, flag: u8| flags.get(row).is_some_and(|flags| flags & flag != 0);
    marks.live_bytes = Some(weigh(&store.container(slot), &table, |row| has(row, LIVE)));
    marks.row_count = table.rows.len() as u32;
    let mut sum = 0u64;
    for (index, row) in table.rows.iter().enumerate() {
        if has(index, LIVE) {
            let size = if has(index, SIZED) { size_term(&row.id, row.len.into()) } else { 0 };
            sum = sum.wrapping_add(place_term(&row.id, index)).wrapping_add(size);
        } else if !map
            .with_prefix(row.id.prefix())
            .any(|address| address == Address { slot, row: index as u32 })
        {
            return Ok(Audit::MapIsWrong);
        }
    }
    Ok(if sum == marks.sum { Audit::Confirmed } else { Audit::Doubtful })
}

/// The share of a container's size that the rows with `is_counted` take.
pub(super) fn weigh(container: &Container, table: &Table, is_counted: impl Fn(usize) -> bool) -> u64 {
    let (mut counted_rows, mut counted_size, mut whole_size) = (0, 0.0, 0.0);
    for region in &table.regions {
        let mut raw_len = 0;
        for row in region.rows.clone().filter(|&row| is_counted(row)) {
            counted_rows += 1;
            raw_len += table.rows[row].len;
        }
        counted_size += f64::from(raw_len) / f64::from(region.raw_len) * f64::from(region.sealed_len);
        whole_size += f64::from(region.sealed_len);
    }
    // Parity may stand in for a file that is cut short, or empty.
    let size = container.size.max(whole_size as u64 + 2);
    // Rounding must never make a container look wholly dead or wholly live.
    match counted_rows {
        0 => 0,
        all if all == table.rows.len() => size,
        _ => ((counted_size / whole_size * size as f64) as u64).clamp(1, size - 1),
    }
}
