//! Records each removal of a snapshot, and finds the snapshots that are gone with no such record.
//!
//! A snapshot names its predecessor, and a removal record names the predecessor and the replacement
//! of the snapshot that it stands for. Whatever is named has to exist, or to have a record.
//!
//! A record is written before its snapshot is deleted. So whoever loads the snapshots and then the
//! records never takes a removal in progress for a loss. Only check, repair and prune read records.
//! Format 1 has none, and there every function here does no more than delete snapshots.

use super::change::Change;
use super::reserve;
use crate::base::{self, Error, Id, IdMap, IdSet, Monitor, Result};
use crate::format::snapshot::removal::{self, RemovalRecord};
use crate::format::{Format, snapshot};
use crate::fs::Time;
use crate::store::{Repo, Snapshots, labels};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::ErrorKind;

/// How many records prune keeps of snapshots that were the last of their chain. Nothing in the
/// repository names those, but the machine that made one may remember it.
const MAX_CHAIN_ENDS: usize = 1000;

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
        return repo.remove_all(names);
    }
    // Forgetting is how a full disk gets room again, so as a last resort the record comes second.
    repo.remove_all(names)?;
    if let Err(e) = write(repo, &records) {
        monitor.warn(&format!(
            "the snapshots are removed, but that could not be recorded: {e}; \
             `dedup check` may call them lost until `dedup repair` has run"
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
    repo.remove_all(changes.iter().map(|change| snapshot::file_name(&change.old.id)))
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
    evidence: String,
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
        Ok(removals)
    }

    /// A command that was cut short and run again leaves two records of one snapshot.
    fn insert(&mut self, record: RemovalRecord) {
        if self.records.get(&record.snapshot).is_none_or(|other| other.time < record.time) {
            self.records.insert(record.snapshot, record);
        }
    }

    /// The snapshots that something names, and that are neither among `snapshots` nor removed.
    /// That is certain only under the exclusive lock; see [`find_missing`].
    fn missing(&self, snapshots: &Snapshots) -> Vec<MissingSnapshot> {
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

/// The snapshots that are lost, for one who holds only the shared lock.
pub(super) fn find_missing(
    repo: &Repo,
    snapshots: &Snapshots,
    removals: &Removals,
) -> Result<Vec<MissingSnapshot>> {
    let mut missing = removals.missing(snapshots);
    if !missing.is_empty() {
        // One may have been committed since the listing, and even be removed again by now.
        let listed: IdSet = repo.list(snapshot::FOLDER)?.into_iter().map(|(id, _)| id).collect();
        let removed = Removals::load(repo)?.records;
        missing.retain(|each| !listed.contains(&each.id) && !removed.contains_key(&each.id));
    }
    Ok(missing)
}

/// Records the snapshots that are missing as lost, so that check reports each only until then.
/// Needs the exclusive lock.
pub(super) fn accept_losses(repo: &Repo, snapshots: &Snapshots, monitor: &dyn Monitor) -> Result<()> {
    let mut records = Vec::new();
    for missing in Removals::load(repo)?.missing(snapshots) {
        monitor.warn(&format!("{}; it is now recorded as lost", missing.message()));
        records.push(RemovalRecord { was_lost: true, ..record_of(missing.id, None) });
    }
    write(repo, &records)
}

/// Deletes the labels that no longer count, and puts one short file in place of all the records.
/// Needs the exclusive lock: a running backup may be about to name a snapshot that was just removed.
pub(super) fn tidy(repo: &Repo, snapshots: &Snapshots) -> Result<()> {
    let removals = Removals::load(repo)?;
    let present: IdSet = snapshots.ids().collect();
    let newest = labels::newest_generations(&snapshots.label_files);
    let mut outdated = Vec::new();
    for file in &snapshots.label_files {
        let is_removed = !present.contains(&file.snapshot) && removals.records.contains_key(&file.snapshot);
        if is_removed || file.generation() < newest[&file.snapshot] {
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
    if removals.sound_files.len() <= 1 && kept.len() == removals.records.len() {
        return Ok(());
    }
    // Records from two files may name each other. If only one of those were left by a crash, the
    // other's snapshot would look lost. So one file takes in all of them before any is deleted.
    let mut old_files = removals.sound_files;
    if old_files.len() > 1 && kept.len() < removals.records.len() {
        let whole = removal::file_name(&base::random_id());
        repo.write_sealed(&whole, removal::encode(&Vec::from_iter(removals.records.into_values())))?;
        repo.remove_all(std::mem::replace(&mut old_files, vec![whole]))?;
    }
    write(repo, &kept)?;
    repo.remove_all(old_files)
}
