//! The fingerprint map: from the first 64 bits of a fingerprint to a row of a container's table.
//!
//! It lives in the cache as sorted [`Run`]s, and only ever suggests where to look. Runs are
//! checked against the repository's listing here, and each suggestion against the table itself by
//! the [`Finder`](super::Finder).

use super::run::{self, Pair, Run};
use crate::base::{self, Id, IdMap, Spill, SpillVec};
use crate::format::container::{Container, Table};
use std::path::{Path, PathBuf};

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
struct MappedRun {
    run: Run,
    slots: SpillVec<Option<u32>>,
}

impl MappedRun {
    fn address(&self, value: u64) -> Option<Address> {
        Some(Address { slot: (*self.slots.get((value >> 32) as usize)?)?, row: value as u32 })
    }

    /// Its keys in order, each with an address in a container that still exists.
    fn addresses(&self) -> impl Iterator<Item = (u64, Address)> {
        self.run.pairs().filter_map(|(key, value)| Some((key, self.address(value)?)))
    }
}

pub struct Map {
    pub containers: SpillVec<Container>,
    folder: Option<PathBuf>,
    spill: Spill,
    /// Largest first.
    runs: Vec<MappedRun>,
    /// Entries that are in no run yet, and their containers.
    fresh: IdMap<Address>,
    /// Further copies of blobs in `fresh`.
    fresh_copies: Vec<Pair>,
    fresh_slots: Vec<u32>,
}

impl Map {
    /// Loads the runs in `folder`. Also returns the slots of the `containers` that none covers.
    pub fn open(
        folder: Option<PathBuf>,
        containers: SpillVec<Container>,
        spill: Spill,
    ) -> (Self, SpillVec<u32>) {
        // A slot is taken out of this list by the first run that covers it.
        let mut unclaimed =
            spill.collect(containers.iter().zip(0..).map(|(container, slot)| (container.id, Some(slot))));
        unclaimed.sort_unstable();
        let runs = folder.as_deref().map(load_runs).unwrap_or_default();
        let mut map = Self {
            containers,
            folder,
            spill,
            runs: Vec::new(),
            fresh: IdMap::default(),
            fresh_copies: Vec::new(),
            fresh_slots: Vec::new(),
        };
        for run in runs {
            let slots = map.spill.collect(run.containers().map(|id| {
                let index = unclaimed.binary_search_by_key(&id, |&(id, _)| id).ok()?;
                let (_, slot) = &mut unclaimed[index];
                slot.take()
            }));
            let (live, all) = (slots.iter().flatten().count(), slots.len());
            if live == 0 {
                run.discard();
                continue;
            }
            map.runs.push(MappedRun { run, slots });
            if live * 2 < all {
                map.merge_from(map.runs.len() - 1);
            }
        }
        let mut uncovered = map.spill.collect(unclaimed.iter().filter_map(|&(_, slot)| slot));
        uncovered.sort_unstable();
        (map, uncovered)
    }

    /// Gives a container the next slot.
    pub fn push(&mut self, container: Container) -> u32 {
        self.containers.push(container);
        self.containers.len() as u32 - 1
    }

    /// All keys in order with their addresses, apart from fresh entries.
    pub fn addresses(&self) -> impl Iterator<Item = (u64, Address)> {
        run::merge_by(self.runs.iter().map(MappedRun::addresses), |&(key, _)| key)
    }

    /// Adds the addresses at which the blob with this id may be.
    pub fn suggest(&self, id: &Id, found: &mut Vec<Address>) {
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
        let bound = self.write(&slots, || pairs.iter().copied());
        let first = run::unmerged(self.runs.iter().map(|older| older.run.size()), bound.run.size());
        self.runs.push(bound);
        if first + 1 < self.runs.len() {
            self.merge_from(first);
        }
    }

    /// Replaces the runs from `first` on with one, leaving out containers that are gone.
    fn merge_from(&mut self, first: usize) {
        let old = self.runs.split_off(first);
        let slots = self.spill.collect(old.iter().flat_map(|bound| bound.slots.iter().flatten().copied()));
        let live = || run::merge_by(old.iter().map(MappedRun::addresses), |&(key, _)| key);
        self.runs.push(self.write(&slots, || live().map(|(key, address)| (key, address.pack()))));
        for bound in old {
            bound.run.discard();
        }
    }

    /// Slots differ from process to process, so a run numbers its containers itself.
    fn write<I: Iterator<Item = Pair>>(&self, slots: &[u32], pairs: impl Fn() -> I) -> MappedRun {
        // The slots of fresh entries lie close together, however many containers there are.
        let first = slots.iter().copied().min().unwrap_or(0);
        let last = slots.iter().copied().max().unwrap_or(0);
        let mut numbers = self.spill.repeat(0, (last - first) as usize + 1);
        for (number, slot) in (0..).zip(slots) {
            numbers[(slot - first) as usize] = number;
        }
        let renumber = |(key, value): Pair| {
            let number = numbers[((value >> 32) as u32 - first) as usize];
            (key, Address { slot: number, row: value as u32 }.pack())
        };
        let ids = self.spill.collect(slots.iter().map(|&slot| self.containers[slot as usize].id));
        let path = self.folder.as_ref().map(|folder| folder.join(base::random_id().to_string()));
        let run = Run::create(path, &ids, || pairs().map(renumber));
        MappedRun { run, slots: self.spill.collect(slots.iter().copied().map(Some)) }
    }
}

/// The sound runs in `folder`, largest first. The others are deleted.
fn load_runs(folder: &Path) -> Vec<Run> {
    let mut runs = Vec::new();
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let is_run = entry.file_name().to_str().and_then(Id::parse).is_some();
        if is_run && let Some(run) = Run::open(&entry.path()) {
            runs.push(run);
        } else if is_run || run::is_abandoned(&entry) {
            let _ = std::fs::remove_file(entry.path());
        }
    }
    runs.sort_by_key(|run| std::cmp::Reverse(run.size()));
    runs
}
