//! The marks on one container's rows, and their audit against its table.
//!
//! The chunks of an often edited file lie in thousands of containers, and reading a table for each
//! would take days. So [`mark`](super::mark) goes where the fingerprint map points, and keeps a sum
//! of what it expects there. One read of the table then shows whether the map was right.

use crate::base::{Id, Result, interrupt};
use crate::format::container::{Container, Region, Row, Table};
use crate::store::Store;

/// A blob's flags. It is needed; and it is needed by the newest snapshot of some source.
pub const LIVE: u8 = 1;
pub const HOT: u8 = 2;
/// All that it leads to is there, taken as a recipe node, as a tree, and as a list of attributes.
pub(super) const SOUND_NODE: u8 = 4;
pub(super) const SOUND_TREE: u8 = 8;
pub(super) const SOUND_ATTRS: u8 = 16;
/// It is a node of a recipe, and not only a dictionary.
pub const NODE: u8 = 32;
/// Its length is part of the sum.
const SIZED: u8 = 64;

/// The owner of a blob that several snapshots need.
pub(super) const SHARED: u32 = u32::MAX;

#[derive(Clone, Default)]
pub(super) struct Rows {
    flags: Vec<u8>,
    /// The index of the one snapshot that needs each, if owners are tracked.
    pub owners: Vec<u32>,
    /// When the walk first came to the container, from 1.
    pub rank: usize,
    /// The share of the container's size that is live. `None` if any of it failed to read.
    pub live_bytes: Option<u64>,
    /// The rows of its table, marked or not.
    pub count: usize,
    sum: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Confirmed,
    /// The marks in this container may stand for blobs that it cannot supply.
    Doubtful,
    /// The map does not lead to a row that looks dead, so its mark may have landed anywhere.
    MapIsWrong,
}

fn place_term(id: &Id, row: usize) -> u64 {
    id.middle().rotate_left(32).wrapping_mul(2 * row as u64 + 1)
}

fn size_term(id: &Id, len: u64) -> u64 {
    (id.middle() | 1).wrapping_mul(len)
}

impl Rows {
    pub fn flags(&self, row: usize) -> u8 {
        self.flags.get(row).copied().unwrap_or(0)
    }

    pub fn is_live(&self, row: usize) -> bool {
        self.flags(row) & LIVE != 0
    }

    /// Adds flags to a row that is marked.
    pub fn add(&mut self, row: usize, flags: u8) {
        self.flags[row] |= flags;
    }

    /// Marks the row at which the blob `id` should be.
    pub fn mark(&mut self, row: usize, id: &Id, flags: u8, owner: Option<u32>) {
        if row >= self.flags.len() {
            self.flags.resize(row + 1, 0);
            self.owners.resize(owner.map_or(0, |_| row + 1), 0);
        }
        if self.flags[row] == 0 {
            self.sum = self.sum.wrapping_add(place_term(id, row));
            owner.into_iter().for_each(|owner| self.owners[row] = owner);
        } else if owner.is_some_and(|owner| ![owner, SHARED].contains(&self.owners[row])) {
            // What it leads to is shared too, so it has to be walked once more.
            self.owners[row] = SHARED;
            self.flags[row] &= !(SOUND_NODE | SOUND_TREE | SOUND_ATTRS);
        }
        self.flags[row] |= flags;
    }

    /// Notes the length that a marked blob should have.
    pub fn expect_len(&mut self, row: usize, id: &Id, len: u64) {
        if self.flags[row] & SIZED == 0 {
            self.flags[row] |= SIZED;
            self.sum = self.sum.wrapping_add(size_term(id, len));
        }
    }

    /// Compares the marks with the table, and sets [`Self::live_bytes`].
    pub fn audit(&mut self, store: &Store, slot: u32) -> Result<Verdict> {
        interrupt::check()?;
        let table = match store.table(slot) {
            Err(e) if !e.is_local() => return Err(e),
            Ok(table) if !store.is_faulty(slot) => table,
            _ => return Ok(if self.flags.is_empty() { Verdict::Confirmed } else { Verdict::Doubtful }),
        };
        self.live_bytes = Some(weigh(&store.container(slot), &table, |row| self.is_live(row)));
        self.count = table.rows.len();
        let mut sum = 0u64;
        for (row, Row { id, len, .. }) in table.rows.iter().enumerate() {
            if self.is_live(row) {
                let size = if self.flags[row] & SIZED == 0 { 0 } else { size_term(id, (*len).into()) };
                sum = sum.wrapping_add(place_term(id, row)).wrapping_add(size);
            } else if !store.with_prefix(id.prefix()).contains(&(slot, row)) {
                return Ok(Verdict::MapIsWrong);
            }
        }
        Ok(if sum == self.sum { Verdict::Confirmed } else { Verdict::Doubtful })
    }
}

/// The share of a container's size that the rows with `is_counted` take.
pub(super) fn weigh(container: &Container, table: &Table, is_counted: impl Fn(usize) -> bool) -> u64 {
    let share = |region: &Region| {
        let counted = region.rows.clone().filter(|&row| is_counted(row)).map(|row| table.rows[row].len);
        f64::from(counted.sum::<u32>()) / f64::from(region.raw_len) * f64::from(region.sealed_len)
    };
    let sealed: f64 = table.regions.iter().map(|region| f64::from(region.sealed_len)).sum();
    let weight = (table.regions.iter().map(share).sum::<f64>() / sealed * container.size as f64) as u64;
    // Rounding must never make a container look wholly dead or wholly live.
    match (0..table.rows.len()).filter(|&row| is_counted(row)).count() {
        0 => 0,
        all if all == table.rows.len() => container.size,
        _ => weight.clamp(1, container.size - 1),
    }
}
