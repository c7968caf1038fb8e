//! The fingerprint map: from the first 64 bits of a fingerprint to a row of a container's table.
//!
//! It lives in the cache as sorted [`Run`]s, and only ever suggests where to look. Runs are
//! checked against the repository's listing here, and each suggestion against the table itself by
//! the [`Finder`](super::Finder).
//!
//! New entries gather in a hash table. To become a run they are *frozen*: lookups go on finding
//! them there, while one thread sorts, writes and merges with no lock that a lookup needs.

use super::run::{self, Pair, Run};
use crate::base::{self, Id, IdMap, IdSet, Spill, SpillVec};
use crate::format::container::{Container, Table};
use parking_lot::{Mutex, RwLock};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Fresh entries are written out as a run at this count.
const FRESH_LIMIT: usize = 200_000;

/// A container's slot, and a row of its table.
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

/// The runs of a map at one moment, largest first. They never change, so reading them takes no lock.
#[derive(Clone, Default)]
pub struct MapRuns(Vec<Arc<MappedRun>>);

impl MapRuns {
    /// All keys in order with their addresses.
    pub fn addresses(&self) -> impl Iterator<Item = (u64, Address)> {
        run::merge_by(self.0.iter().map(|mapped| mapped.addresses()), |&(key, _)| key)
    }

    /// The addresses of the blobs whose fingerprints may start with these 64 bits.
    pub fn with_prefix(&self, prefix: u64) -> impl Iterator<Item = Address> {
        self.0.iter().flat_map(move |mapped| mapped.run.get(prefix).filter_map(|value| mapped.address(value)))
    }
}

/// Entries that are in no run yet.
#[derive(Default)]
struct FreshEntries {
    latest: IdMap<Address>,
    /// Further copies of blobs in `latest`.
    copies: Vec<Pair>,
    slots: Vec<u32>,
}

impl FreshEntries {
    fn is_full(&self) -> bool {
        self.latest.len() + self.copies.len() >= FRESH_LIMIT
    }

    fn sorted(&self) -> Vec<Pair> {
        let mut pairs = self.copies.clone();
        pairs.extend(self.latest.iter().map(|(id, address)| (id.prefix(), address.pack())));
        pairs.sort_unstable();
        pairs
    }
}

/// What a lookup reads.
struct MapState {
    /// By slot.
    containers: SpillVec<Container>,
    runs: MapRuns,
    frozen: Arc<FreshEntries>,
    fresh: FreshEntries,
    /// What [`Map::count_sole_copies`] found. Any new entry voids it.
    sole_copies: Option<SpillVec<u32>>,
}

pub struct Map {
    /// It is never held for writing while a run is made.
    state: RwLock<MapState>,
    /// Whoever holds this may replace the runs. It is taken before `state`.
    writer: Mutex<RunWriter>,
}

impl Map {
    /// Loads the runs in `folder`. Also returns the slots of the `containers` that none covers.
    pub fn open(
        folder: Option<PathBuf>,
        containers: SpillVec<Container>,
        spill: Spill,
    ) -> (Self, SpillVec<u32>) {
        let writer = RunWriter { folder, spill };
        let (runs, uncovered) = writer.load(&containers);
        let fresh = FreshEntries::default();
        let state = MapState { containers, runs, frozen: Arc::default(), fresh, sole_copies: None };
        (Self { state: RwLock::new(state), writer: Mutex::new(writer) }, uncovered)
    }

    /// Goes over to the runs in `folder`, and gives a slot to each of the `listed` containers that has
    /// none. Returns the slots that those runs do not cover.
    pub fn reopen(&self, folder: Option<PathBuf>, listed: &[Container]) -> SpillVec<u32> {
        let mut writer = self.writer.lock();
        self.write_fresh(&writer);
        writer.folder = folder;
        let mut state = self.state.write();
        let known: IdSet = state.containers.iter().map(id_in_runs).collect();
        state
            .containers
            .extend(listed.iter().copied().filter(|container| !known.contains(&id_in_runs(container))));
        // What has been entered since is among the uncovered, and is entered again.
        state.fresh = FreshEntries::default();
        state.sole_copies = None;
        let (runs, uncovered) = writer.load(&state.containers);
        state.runs = runs;
        uncovered
    }

    pub fn slots(&self) -> u32 {
        self.state.read().containers.len() as u32
    }

    pub fn container(&self, slot: u32) -> Container {
        self.state.read().containers[slot as usize]
    }

    /// Gives a container the next slot.
    pub fn push(&self, container: Container) -> u32 {
        let containers = &mut self.state.write().containers;
        containers.push(container);
        containers.len() as u32 - 1
    }

    /// All entries but the fresh ones.
    pub fn runs(&self) -> MapRuns {
        self.state.read().runs.clone()
    }

    /// The addresses under a prefix, apart from fresh entries.
    pub fn with_prefix(&self, prefix: u64) -> Vec<Address> {
        self.state.read().runs.with_prefix(prefix).collect()
    }

    /// Adds the addresses at which the blob with this id may be.
    pub fn suggest(&self, id: &Id, found: &mut Vec<Address>) {
        let state = self.state.read();
        found.extend(state.runs.with_prefix(id.prefix()));
        found.extend(state.frozen.latest.get(id));
        found.extend(state.fresh.latest.get(id));
    }

    /// Whether the map has each of these rows of the container in `slot`, and no other place for its blob.
    pub fn has_only_here(&self, slot: u32, table: &Table, mut rows: Range<usize>) -> bool {
        let state = self.state.read();
        let sole_copies = state.sole_copies.as_ref().and_then(|counts| counts.get(slot as usize));
        if sole_copies.is_some_and(|&count| count as usize == table.rows.len()) {
            return true;
        }
        rows.all(|row| {
            let id = &table.rows[row].id;
            let fresh =
                [&*state.frozen, &state.fresh].into_iter().filter_map(|entries| entries.latest.get(id));
            state.runs.with_prefix(id.prefix()).chain(fresh.copied()).eq([Address { slot, row: row as u32 }])
        })
    }

    /// Counts for each slot the blobs that have no other place, in one pass over the runs. For a container
    /// that holds only such blobs, [`Self::has_only_here`] then needs no lookups.
    pub fn count_sole_copies(&self) {
        let writer = self.writer.lock();
        self.write_fresh(&writer);
        let mut counts = writer.spill.repeat(0, self.slots() as usize);
        let runs = self.runs();
        let mut addresses = runs.addresses().peekable();
        while let Some((key, address)) = addresses.next() {
            let mut is_sole = true;
            while addresses.next_if(|(next, _)| *next == key).is_some() {
                is_sole = false;
            }
            counts[address.slot as usize] += u32::from(is_sole);
        }
        let mut state = self.state.write();
        if state.fresh.slots.is_empty() {
            state.sole_copies = Some(counts);
        }
    }

    /// Enters the blobs of the container in `slot`. Lookups find them before this returns.
    pub fn add(&self, slot: u32, table: &Table) {
        if self.enter(slot, table.rows.iter().map(|row| row.id)) {
            let writer = self.writer.lock();
            // Another thread may have written them meanwhile.
            let is_still_full = self.state.read().fresh.is_full();
            if is_still_full {
                self.write_fresh(&writer);
            }
        }
    }

    /// Returns whether it is time for a run.
    fn enter(&self, slot: u32, ids: impl Iterator<Item = Id>) -> bool {
        let mut state = self.state.write();
        state.sole_copies = None;
        let fresh = &mut state.fresh;
        for (row, id) in (0..).zip(ids) {
            if let Some(earlier) = fresh.latest.insert(id, Address { slot, row }) {
                fresh.copies.push((id.prefix(), earlier.pack()));
            }
        }
        fresh.slots.push(slot);
        fresh.is_full()
    }

    /// Turns the fresh entries into a run.
    pub fn flush(&self) {
        self.write_fresh(&self.writer.lock());
    }

    fn write_fresh(&self, writer: &RunWriter) {
        self.replace_frozen(|frozen, runs| {
            writer.extend(runs, frozen, &|slot| id_in_runs(&self.container(slot)))
        });
    }

    /// Freezes the fresh entries, and has `extend` add them to the runs. The caller holds `writer`.
    fn replace_frozen(&self, extend: impl FnOnce(&FreshEntries, MapRuns) -> MapRuns) {
        let (frozen, runs) = {
            let mut state = self.state.write();
            if state.fresh.slots.is_empty() {
                return;
            }
            state.frozen = Arc::new(std::mem::take(&mut state.fresh));
            (state.frozen.clone(), state.runs.clone())
        };
        let extended = extend(&frozen, runs.clone());
        // Both change under one lock, so no lookup misses an entry. `frozen` and `runs` outlive the
        // lock, so that nobody waits while they are freed and unmapped.
        let mut state = self.state.write();
        state.runs = extended;
        state.frozen = Arc::default();
    }
}

/// What runs know a container by. Its own id will not do, since a file in another folder can have it too.
fn id_in_runs(container: &Container) -> Id {
    let mut hasher = blake3::Hasher::new();
    hasher
        .update(&container.id.0)
        .update(&container.section.to_le_bytes())
        .update(container.kind.folder().as_bytes());
    Id::from_digest(hasher.finalize().as_bytes())
}

/// Gives the [`id_in_runs`] of the container in a slot.
type IdOfSlot<'a> = &'a dyn Fn(u32) -> Id;

/// Keeps the runs in one folder of the cache.
struct RunWriter {
    folder: Option<PathBuf>,
    spill: Spill,
}

impl RunWriter {
    /// The runs that cover any of `containers`, and the slots that none covers.
    fn load(&self, containers: &[Container]) -> (MapRuns, SpillVec<u32>) {
        // A slot is taken out of this list by the first run that covers it.
        let mut unclaimed = self
            .spill
            .collect(containers.iter().zip(0..).map(|(container, slot)| (id_in_runs(container), Some(slot))));
        unclaimed.sort_unstable();
        let mut runs = Vec::new();
        for run in self.folder.as_deref().map(load_runs).unwrap_or_default() {
            let slots = self.spill.collect(run.containers().map(|id| {
                let index = unclaimed.binary_search_by_key(&id, |&(id, _)| id).ok()?;
                let (_, slot) = &mut unclaimed[index];
                slot.take()
            }));
            let (live, all) = (slots.iter().flatten().count(), slots.len());
            if live == 0 {
                run.discard();
                continue;
            }
            let mut mapped = Arc::new(MappedRun { run, slots });
            if live * 2 < all {
                mapped = self.merge(MapRuns(vec![mapped]), &|slot| id_in_runs(&containers[slot as usize]));
            }
            runs.push(mapped);
        }
        let mut uncovered = self.spill.collect(unclaimed.iter().filter_map(|&(_, slot)| slot));
        uncovered.sort_unstable();
        (MapRuns(runs), uncovered)
    }

    /// Adds a run of `entries`, and merges runs until each is far larger than the next.
    fn extend(&self, MapRuns(mut runs): MapRuns, entries: &FreshEntries, id_of: IdOfSlot) -> MapRuns {
        let pairs = entries.sorted();
        let newest = self.write(&entries.slots, id_of, || pairs.iter().copied());
        let first = run::unmerged(runs.iter().map(|older| older.run.size()), newest.run.size());
        runs.push(newest);
        if first + 1 < runs.len() {
            let merged = self.merge(MapRuns(runs.split_off(first)), id_of);
            runs.push(merged);
        }
        MapRuns(runs)
    }

    /// Makes one run of several, leaving out containers that are gone. Their files are deleted, which
    /// does not disturb the lookups that still read them.
    fn merge(&self, old: MapRuns, id_of: IdOfSlot) -> Arc<MappedRun> {
        let slots =
            self.spill.collect(old.0.iter().flat_map(|mapped| mapped.slots.iter().flatten().copied()));
        let merged =
            self.write(&slots, id_of, || old.addresses().map(|(key, address)| (key, address.pack())));
        for mapped in old.0 {
            mapped.run.discard();
        }
        merged
    }

    /// Slots differ from process to process, so a run numbers its containers itself.
    fn write<I: Iterator<Item = Pair>>(
        &self,
        slots: &[u32],
        id_of: IdOfSlot,
        pairs: impl Fn() -> I,
    ) -> Arc<MappedRun> {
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
        let ids = self.spill.collect(slots.iter().map(|&slot| id_of(slot)));
        let path = self.folder.as_ref().map(|folder| folder.join(base::random_id().to_string()));
        let run = Run::create(path, &ids, || pairs().map(renumber));
        Arc::new(MappedRun { run, slots: self.spill.collect(slots.iter().copied().map(Some)) })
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::container::{Kind, Row};

    const ROWS: u32 = 50;

    fn id(slot: u32, row: u32) -> Id {
        let mut id = Id::default();
        fastrand::Rng::with_seed(Address { slot, row }.pack()).fill(&mut id.0);
        id
    }

    fn assert_finds(map: &Map, slots: u32) {
        for (slot, row) in (0..slots).flat_map(|slot| (0..ROWS).map(move |row| (slot, row))) {
            let mut found = Vec::new();
            map.suggest(&id(slot, row), &mut found);
            assert!(found == [Address { slot, row }], "row {row} of {slot}");
        }
    }

    #[test]
    fn a_second_copy_is_noticed_before_and_after_the_count() {
        let folder = tempfile::tempdir().unwrap();
        let spill = Spill { limit: 1 << 20, folder: folder.path().into() };
        let (map, _) = Map::open(None, spill.vec(), spill);
        let add = |ids: Vec<Id>| {
            let container = Container { id: base::random_id(), kind: Kind::Content, section: 1, size: 0 };
            let rows =
                ids.into_iter().map(|id| Row { id, start: 0, len: 1, region: 0, marker: 0, is_cut: false });
            let table = Table { rows: rows.collect(), regions: Vec::new() };
            map.add(map.push(container), &table);
            table
        };
        let is_sole = |slot, table: &Table| map.has_only_here(slot, table, 0..table.rows.len());
        let first = add(vec![id(0, 0), id(0, 1)]);
        let second = add(vec![id(1, 0), id(1, 1)]);
        let third = add(vec![id(2, 0), id(0, 1)]);
        map.count_sole_copies();
        assert_eq!([is_sole(0, &first), is_sole(1, &second), is_sole(2, &third)], [false, true, false]);
        assert!(map.has_only_here(0, &first, 0..1));
        add(vec![id(1, 0)]);
        assert!(!is_sole(1, &second));
    }

    #[test]
    fn entries_are_found_and_added_while_runs_are_written_and_merged() {
        let folder = tempfile::tempdir().unwrap();
        let spill = Spill { limit: 1 << 20, folder: folder.path().into() };
        let (map, _) = Map::open(Some(folder.path().into()), spill.vec(), spill);
        let enter = |slot| map.enter(slot, (0..ROWS).map(|row| id(slot, row)));
        enter(0);
        for slot in 1..20 {
            let writer = map.writer.lock();
            map.replace_frozen(|frozen, runs| {
                assert!(!map.state.is_locked());
                assert_finds(&map, slot);
                enter(slot);
                let runs = writer.extend(runs, frozen, &|slot| id(slot, ROWS));
                // The files of the merged runs are gone by now.
                assert_finds(&map, slot + 1);
                runs
            });
            assert_finds(&map, slot + 1);
        }
        assert!(map.runs().0.len() <= 3);
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), map.runs().0.len());
    }
}
