//! Records each removal of a snapshot, and finds the snapshots that are gone with no such record.
//!
//! A snapshot names its predecessor, and a removal record names the predecessor and the replacement
//! of the snapshot that it stands for. Whatever is named has to exist, or to have a record.
//!
//! A record is written before its snapshot is deleted. So whoever loads the snapshots and then the
//! records never takes a removal in progress for a loss.
//! Format 1 has none, and there every function here does no more than delete snapshots.

use super::change::Change;
use super::reserve;
use crate::base::{self, Error, Id, IdMap, IdSet, Monitor, Result};
use crate::format::snapshot::removal::{self, DroppedRecords, RemovalRecord};
use crate::format::{Format, snapshot};
use crate::fs::Time;
use crate::store::{Repo, Seen, Snapshots};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::ErrorKind;

/// How many records prune keeps of snapshots that were the last of their chain. Nothing in the
/// repository names those, but they name the snapshots that came before them or took their place.
const MAX_CHAIN_ENDS: usize = 1000;

/// How many of the [`DroppedRecords`] are listed, at eight bytes each.
const MAX_DROPPED: usize = 100_000;

/// Removes the snapshots `ids`, which are among `all`. It works on storage that is full.
pub(super) fn forget(repo: &Repo, all: &Snapshots, ids: &IdSet, monitor: &dyn Monitor) -> Result<()> {
    let mut records = Vec::new();
    for snapshot in &all.readable {
        if ids.contains(&snapshot.id) {
            records.push(record_of(snapshot.id, snapshot.predecessor));
        }
    }
    for (id, _) in &all.unreadable {
        if ids.contains(id) {
            records.push(record_of(*id, None));
        }
    }
    let mut written = write(repo, &records);
    if lacks_room(repo, &written) {
        written = reserve::lend(repo, || write(repo, &records));
    }
    let names = records.iter().map(|record| snapshot::file_name(&record.snapshot));
    if !lacks_room(repo, &written) {
        written?;
        repo.remove_all(names)?;
        note_removed(repo, &records);
        return Ok(());
    }
    // Forgetting is how a full disk gets room again, so as a last resort the record comes second.
    repo.remove_all(names)?;
    if let Err(e) = write(repo, &records) {
        // Otherwise the prune that is to make room would take them for lost, and refuse.
        Seen::update(repo, |seen| seen.unstored_records.extend(removal::encode(&records)));
        monitor.warn(&format!(
            "the snapshots are removed, but that could not be recorded: {e}; \
             other machines may call them lost until this one has run `dedup prune`"
        ));
    }
    Ok(())
}

/// Removes the old form of each snapshot. The new ones are committed.
pub(super) fn supersede(repo: &Repo, changes: &[Change]) -> Result<()> {
    let mut records = Vec::new();
    for Change { old, new, .. } in changes {
        records.push(RemovalRecord { replacement: Some(new.id), ..record_of(old.id, old.predecessor) });
    }
    // A new form may come from a run that was killed, and the record must not outlive it.
    repo.storage.settle()?;
    write(repo, &records)?;
    repo.remove_all(changes.iter().map(|change| snapshot::file_name(&change.old.id)))?;
    note_removed(repo, &records);
    Ok(())
}

/// Lets this machine notice if the snapshots come back without their records.
fn note_removed(repo: &Repo, records: &[RemovalRecord]) {
    if repo.config.format == Format::Two {
        Seen::update(repo, |seen| {
            for record in records {
                seen.snapshots.remove(&record.snapshot);
                seen.removed.insert(record.snapshot);
            }
        });
    }
}

fn record_of(snapshot: Id, predecessor: Option<Id>) -> RemovalRecord {
    let time = Time { nanos: 0, ..Time::now() };
    RemovalRecord { snapshot, time, predecessor, ..RemovalRecord::default() }
}

fn write(repo: &Repo, records: &[RemovalRecord]) -> Result<()> {
    if repo.config.format == Format::Two && !records.is_empty() {
        repo.confirm_lock()?;
        repo.write_sealed(&removal::file_name(&base::random_id()), removal::encode(records))?;
    }
    Ok(())
}

/// Whether a write may have failed for want of room. Servers have no common way to say so.
pub(super) fn lacks_room<T>(repo: &Repo, written: &Result<T>) -> bool {
    let cause = match written {
        Err(Error::Io { source, .. }) => source.kind(),
        Err(Error::Unavailable { cause, .. }) => *cause,
        _ => return false,
    };
    matches!(cause, ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        || (cause == ErrorKind::Other && repo.storage.is_remote())
}

/// A snapshot that is gone, though nobody removed it.
#[derive(Debug, PartialEq, Eq)]
pub struct MissingSnapshot {
    pub id: Id,
    /// What shows that it existed, in words that follow "it".
    pub(super) evidence: String,
}

impl MissingSnapshot {
    pub fn message(&self) -> String {
        format!("snapshot {} is gone with no record of its removal; it {}", self.id, self.evidence)
    }
}

/// A file of records that cannot be read, and so excuses nothing.
pub struct DamagedRemovals {
    pub name: String,
    pub error: Error,
}

/// All the removal records of a repository.
#[derive(Default)]
pub struct Removals {
    /// By the snapshot that was removed.
    pub records: IdMap<RemovalRecord>,
    pub damaged: Vec<DamagedRemovals>,
    pub dropped: DroppedRecords,
    /// The prefixes in `dropped`, and in any older list that a crash has left.
    dropped_prefixes: HashSet<u64>,
    /// Some of the records are only on this machine.
    has_unstored: bool,
    sound_files: Vec<String>,
}

impl Removals {
    /// The snapshots have to be loaded before.
    pub fn load(repo: &Repo) -> Result<Self> {
        let mut removals = Self::default();
        if repo.config.format == Format::One {
            return Ok(removals);
        }
        let names: Vec<_> =
            repo.list(removal::FOLDER)?.iter().map(|(id, _)| removal::file_name(id)).collect();
        let outcomes = repo.storage.overlap(&names, |name| read(repo, name));
        for (name, outcome) in names.into_iter().zip(outcomes) {
            match outcome {
                Ok(records) => {
                    for record in records {
                        removals.insert(record);
                    }
                    removals.sound_files.push(name);
                }
                Err(error) if error.affects_one_item() => {
                    removals.damaged.push(DamagedRemovals { name, error })
                }
                Err(error) => return Err(error),
            }
        }
        for record in removal::decode(&Seen::load(repo).unstored_records).unwrap_or_default() {
            removals.has_unstored = true;
            removals.insert(record);
        }
        Ok(removals)
    }

    /// A command that was cut short and run again leaves two records of one snapshot. One that says what
    /// became of the snapshot counts before one that calls it lost.
    fn insert(&mut self, record: RemovalRecord) {
        if record.snapshot == Id::default() {
            self.dropped_prefixes.extend(&record.dropped.prefixes);
            if record.dropped.count > self.dropped.count {
                self.dropped = record.dropped;
            }
        } else if self
            .records
            .get(&record.snapshot)
            .is_none_or(|other| (!other.was_lost, other.time) < (!record.was_lost, record.time))
        {
            self.records.insert(record.snapshot, record);
        }
    }

    /// Whether the snapshot has a record, or had one until prune dropped it.
    pub(super) fn accounts_for(&self, id: &Id) -> bool {
        self.records.contains_key(id) || self.dropped_prefixes.contains(&id.prefix())
    }

    /// The dropped records, once all but `kept` have joined them.
    fn dropped_without(&self, kept: &[RemovalRecord]) -> DroppedRecords {
        let mut known: HashSet<u64> = self.dropped.prefixes.iter().copied().collect();
        known.extend(kept.iter().map(|record| record.snapshot.prefix()));
        let mut dropped = self.dropped.clone();
        for prefix in self.records.keys().map(Id::prefix) {
            if known.insert(prefix) {
                dropped.prefixes.push(prefix);
                dropped.count = dropped.count.saturating_add(1);
            }
        }
        dropped.prefixes.drain(..dropped.prefixes.len().saturating_sub(MAX_DROPPED));
        dropped
    }

    /// The snapshots that something names, and that are neither among `snapshots` nor removed.
    /// That is certain only under the exclusive lock.
    pub(super) fn missing(&self, snapshots: &Snapshots) -> Vec<MissingSnapshot> {
        let present: IdSet = snapshots.ids().collect();
        let mut missing = BTreeMap::new();
        let mut expect = |id: Option<Id>, relation: &str, witness: Id| {
            if let Some(id) = id
                && !present.contains(&id)
                && !self.records.contains_key(&id)
            {
                let evidence = format!("{relation} {}", witness.short());
                missing.insert(id, MissingSnapshot { id, evidence });
            }
        };
        for file in &snapshots.label_files {
            expect(Some(file.snapshot), "has tags or a pin, under the name", file.snapshot);
        }
        for record in self.records.values() {
            expect(record.predecessor, "came before the removed snapshot", record.snapshot);
            expect(record.replacement, "took the place of", record.snapshot);
        }
        for snapshot in &snapshots.readable {
            expect(snapshot.predecessor, "came before", snapshot.id);
        }
        missing.into_values().collect()
    }

    /// As few records as account for all that `snapshots` name, and still show each loss.
    fn compacted(&self, snapshots: &Snapshots) -> Vec<RemovalRecord> {
        let present: IdSet = snapshots.ids().collect();
        // The record of a snapshot that exists is left from a removal that was cut short.
        let mut gone = self.records.clone();
        gone.retain(|id, _| !present.contains(id));

        let mut needed: IdSet = snapshots.readable.iter().filter_map(|each| each.predecessor).collect();
        let mut named = needed.clone();
        named.extend(gone.values().flat_map(RemovalRecord::named_snapshots));
        let mut chain_ends: Vec<_> =
            gone.values().filter(|record| !named.contains(&record.snapshot)).collect();
        chain_ends.sort_unstable_by_key(|record| (Reverse(record.time), record.snapshot));
        needed.extend(chain_ends.iter().take(MAX_CHAIN_ENDS).map(|record| record.snapshot));

        let mut predecessors = Shortcuts::new(&gone, |record| record.replacement.or(record.predecessor));
        let mut replacements = Shortcuts::new(&gone, |record| record.replacement);
        let mut shortened = |record: &RemovalRecord| RemovalRecord {
            predecessor: predecessors.follow(record.predecessor),
            replacement: replacements.follow(record.replacement),
            ..record.clone()
        };
        let mut kept: Vec<_> = needed.iter().filter_map(|id| gone.get(id)).map(&mut shortened).collect();

        // Each lost snapshot needs one witness, which mostly is among those already.
        let mut witnessed: IdSet = kept.iter().flat_map(RemovalRecord::named_snapshots).collect();
        for record in gone.values() {
            let is_unwitnessed_loss =
                |id: Id| !present.contains(&id) && !gone.contains_key(&id) && !witnessed.contains(&id);
            if record.named_snapshots().any(is_unwitnessed_loss) {
                witnessed.extend(record.named_snapshots());
                kept.push(shortened(record));
            }
        }
        kept.sort_unstable_by_key(|record| record.snapshot);
        kept
    }
}

fn read(repo: &Repo, name: &str) -> Result<Vec<RemovalRecord>> {
    removal::decode(&repo.read_sealed(name)?).ok_or_else(|| Error::damaged(name, "it does not decode"))
}

/// Follows records to the first snapshot that has none, and passes through each record once.
struct Shortcuts<'a> {
    records: &'a IdMap<RemovalRecord>,
    next: fn(&RemovalRecord) -> Option<Id>,
    ends: IdMap<Option<Id>>,
}

impl<'a> Shortcuts<'a> {
    fn new(records: &'a IdMap<RemovalRecord>, next: fn(&RemovalRecord) -> Option<Id>) -> Self {
        Self { records, next, ends: IdMap::default() }
    }

    fn follow(&mut self, mut at: Option<Id>) -> Option<Id> {
        let mut passed = Vec::new();
        while let Some(id) = at {
            let Some(record) = self.records.get(&id) else { break };
            if let Some(end) = self.ends.get(&id) {
                at = *end;
                break;
            }
            // Until its end is known it leads nowhere, which also ends a circle.
            self.ends.insert(id, None);
            passed.push(id);
            at = (self.next)(record);
        }
        for id in passed {
            self.ends.insert(id, at);
        }
        at
    }
}

/// Records that the user has given up these snapshots, which nobody removed. Needs the exclusive lock.
pub(super) fn record_as_lost(repo: &Repo, ids: impl IntoIterator<Item = Id>) -> Result<()> {
    let lost = ids.into_iter().map(|id| RemovalRecord { was_lost: true, ..record_of(id, None) });
    let records = Vec::from_iter(lost);
    let written = write(repo, &records);
    // Until this is done, prune cannot make room.
    if lacks_room(repo, &written) { reserve::lend(repo, || write(repo, &records)) } else { written }
}

/// Records that the snapshot `new` stands for one that was lost. Needs the exclusive lock.
pub fn record_replacement(repo: &Repo, lost: Id, new: Id) -> Result<()> {
    repo.storage.settle()?;
    write(repo, &[RemovalRecord { replacement: Some(new), ..record_of(lost, None) }])
}

/// Deletes the labels that no longer count, and puts one short file in place of all the records.
/// Needs the exclusive lock: a running backup may be about to name a snapshot that was just removed.
pub(super) fn tidy(repo: &Repo, snapshots: &Snapshots) -> Result<()> {
    let removals = Removals::load(repo)?;
    let present: IdSet = snapshots.ids().collect();
    let in_force = BTreeSet::from_iter(&snapshots.labels_in_force);
    let mut outdated = Vec::new();
    for file in &snapshots.label_files {
        let is_removed = !present.contains(&file.snapshot) && removals.records.contains_key(&file.snapshot);
        if is_removed || !in_force.contains(file) {
            outdated.push(file.name());
        }
    }
    // These go first, because labels with neither a snapshot nor a record are the sign of a loss.
    repo.remove_all(outdated)?;

    // A damaged file may hold links of a chain, and is left for repair.
    if !removals.damaged.is_empty() {
        return Ok(());
    }
    let kept = removals.compacted(snapshots);
    if !removals.has_unstored && removals.sound_files.len() <= 1 && kept.len() == removals.records.len() {
        return Ok(());
    }
    // Records from two files may name each other. If only one of those were left by a crash, the
    // other's snapshot would look lost. So one file takes in all of them before any is deleted.
    let dropped = removals.dropped_without(&kept);
    let mut old_files = removals.sound_files;
    if old_files.len() > 1 && kept.len() < removals.records.len() {
        let whole = removal::file_name(&base::random_id());
        let all = with_dropped(removals.records.into_values().collect(), removals.dropped);
        repo.write_sealed(&whole, removal::encode(&all))?;
        repo.remove_all(std::mem::replace(&mut old_files, vec![whole]))?;
    }
    let dropped_count = dropped.count;
    write(repo, &with_dropped(kept, dropped))?;
    repo.remove_all(old_files)?;
    Seen::update(repo, |seen| {
        seen.dropped_count = dropped_count;
        seen.unstored_records.clear();
    });
    Ok(())
}

fn with_dropped(mut records: Vec<RemovalRecord>, dropped: DroppedRecords) -> Vec<RemovalRecord> {
    if dropped.count > 0 {
        records.push(RemovalRecord { dropped, ..RemovalRecord::default() });
    }
    records
}
