//! The fingerprint map: from the first 64 bits of a fingerprint to a row of a container's table.
//!
//! It lives in the cache as sorted [`Run`]s, and only ever suggests where to look. Runs are
//! checked against the repository's listing here, and each suggestion against the table itself by
//! the [`Finder`](super::Finder).

use super::run::{self, Pair, Run};
use crate::base::{self, IdMap};
use crate::format::container::{Container, Table};
use std::path::PathBuf;

/// Fresh entries are written out as a run at this count.
const FRESH_LIMIT: usize = 200_000;

/// A container's place in [`Map::containers`], and a row of its table.
#[derive(Clone, Copy, PartialEq)]
pub struct Address {
    pub slot: u32,
    pub row: u32,
}

impl Address {
    fn pack(self) -> u64 {
        u64::from(self.slot) << 32 | u64::from(self.row)
    }
}

/// A run, with the slot of each container that it covers and that still exists.
struct Bound {
    run: Run,
    slots: Vec<Option<u32>>,
}

impl Bound {
    fn address(&self, value: u64) -> Option<Address> {
        Some(Address { slot: (*self.slots.get((value >> 32) as usize)?)?, row: value as u32 })
    }
}

pub struct Map {
    pub containers: Vec<Container>,
    folder: Option<PathBuf>,
    /// Largest first.
    runs: Vec<Bound>,
    /// Entries that are in no run yet, and their containers.
    fresh: IdMap<Address>,
    /// Further copies of blobs in `fresh`.
    fresh_copies: Vec<Pair>,
    fresh_slots: Vec<u32>,
}

impl Map {
    /// Loads the runs in `folder`. Also returns the slots of the `containers` that none covers.
    pub fn open(folder: Option<PathBuf>, containers: Vec<Container>) -> (Self, Vec<u32>) {
        let mut uncovered: IdMap<u32> = containers.iter().map(|c| c.id).zip(0..).collect();
        let mut found = Vec::new();
        for entry in folder.iter().flat_map(std::fs::read_dir).flatten().flatten() {
            let is_run = entry.file_name().to_str().and_then(crate::base::Id::parse).is_some();
            match is_run.then(|| Run::open(&entry.path())).flatten() {
                Some(run) => found.push(run),
                None if is_run || run::is_abandoned(&entry) => {
                    let _ = std::fs::remove_file(entry.path());
                }
                None => {}
            }
        }
        found.sort_by_key(|run| std::cmp::Reverse(run.size()));
        let mut map = Self {
            containers,
            folder,
            runs: Vec::new(),
            fresh: IdMap::default(),
            fresh_copies: Vec::new(),
            fresh_slots: Vec::new(),
        };
        for run in found {
            let slots: Vec<_> = run.containers.iter().map(|id| uncovered.remove(id)).collect();
            let (live, all) = (slots.iter().flatten().count(), slots.len());
            if live == 0 {
                run.discard();
                continue;
            }
            map.runs.push(Bound { run, slots });
            if live * 2 < all {
                map.merge_from(map.runs.len() - 1);
            }
        }
        let mut uncovered: Vec<u32> = uncovered.into_values().collect();
        uncovered.sort_unstable();
        (map, uncovered)
    }

    /// Adds the addresses at which the blob with this id may be.
    pub fn suggest(&self, id: &crate::base::Id, found: &mut Vec<Address>) {
        found.extend(self.with_prefix(id.prefix()));
        found.extend(self.fresh.get(id));
    }

    /// The addresses under a prefix, apart from fresh entries.
    pub fn with_prefix(&self, prefix: u64) -> impl Iterator<Item = Address> {
        self.runs.iter().flat_map(move |bound| bound.run.get(prefix).filter_map(|value| bound.address(value)))
    }

    /// Enters the blobs of the container in `slot`.
    pub fn add(&mut self, slot: u32, table: &Table) {
        for (row, blob) in (0..).zip(&table.rows) {
            if let Some(earlier) = self.fresh.insert(blob.id, Address { slot, row }) {
                self.fresh_copies.push((blob.id.prefix(), earlier.pack()));
            }
        }
        self.fresh_slots.push(slot);
        if self.fresh.len() + self.fresh_copies.len() >= FRESH_LIMIT {
            self.flush();
        }
    }

    /// Turns the fresh entries into a run, and merges runs until each is far larger than the next.
    pub fn flush(&mut self) {
        if self.fresh_slots.is_empty() {
            return;
        }
        let mut pairs = std::mem::take(&mut self.fresh_copies);
        pairs.extend(self.fresh.drain().map(|(id, address)| (id.prefix(), address.pack())));
        pairs.sort_unstable();
        let slots = std::mem::take(&mut self.fresh_slots);
        let bound = self.write(slots, || pairs.iter().copied());
        let first = run::unmerged(self.runs.iter().map(|older| older.run.size()), bound.run.size());
        self.runs.push(bound);
        if first + 1 < self.runs.len() {
            self.merge_from(first);
        }
    }

    /// Replaces the runs from `first` on with one, leaving out containers that are gone.
    fn merge_from(&mut self, first: usize) {
        let old = self.runs.split_off(first);
        let slots = old.iter().flat_map(|bound| bound.slots.iter().flatten().copied()).collect();
        fn live(bound: &Bound) -> impl Iterator<Item = Pair> {
            bound.run.pairs().filter_map(|(key, value)| Some((key, bound.address(value)?.pack())))
        }
        self.runs.push(self.write(slots, || run::merge(old.iter().map(live))));
        old.iter().for_each(|bound| bound.run.discard());
    }

    /// Slots differ from process to process, so a run numbers its containers itself.
    fn write<I: Iterator<Item = Pair>>(&self, slots: Vec<u32>, pairs: impl Fn() -> I) -> Bound {
        let mut numbers = vec![0; self.containers.len()];
        (0..).zip(&slots).for_each(|(number, &slot)| numbers[slot as usize] = number);
        let renumber = |(key, value): Pair| {
            (key, Address { slot: numbers[(value >> 32) as usize], row: value as u32 }.pack())
        };
        let ids: Vec<_> = slots.iter().map(|&slot| self.containers[slot as usize].id).collect();
        let path = self.folder.as_ref().map(|folder| folder.join(base::random_id().to_string()));
        let run = Run::create(path, &ids, || pairs().map(renumber));
        Bound { run, slots: slots.into_iter().map(Some).collect() }
    }
}
