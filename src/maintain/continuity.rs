//! Notices that snapshots were deleted behind our back, or that the repository was rolled back.
//!
//! There are two witnesses: the chain of [removals](super::removals) in the repository, and what
//! this machine has [`Seen`]. Their evidence stays until the files are back, or the user [accept]s it.
//! Format 1 has neither, and relies on [`vanished`](super::vanished) alone.

use super::removals::{self, MissingSnapshot, Removals};
use crate::base::{Error, Id, IdSet, Monitor, Result};
use crate::store::{ListedSnapshots, Repo, Seen, Snapshots, labels};
use crate::text::units::show_count;

pub const ADVICE: &str = "put back what is missing, or accept the loss with `dedup repair --accept-missing`";

/// What a repository should have, and has not.
#[derive(Default)]
pub struct Gaps {
    pub missing: Vec<MissingSnapshot>,
    /// The other signs that it is older than this machine last saw it, in words.
    pub rollbacks: Vec<String>,
}

impl Gaps {
    fn between(seen: &Seen, snapshots: &Snapshots, removals: &Removals) -> Self {
        let mut gaps = Self { missing: removals.missing(snapshots), rollbacks: Vec::new() };
        let named: IdSet = gaps.missing.iter().map(|missing| missing.id).collect();
        let present: IdSet = snapshots.ids().collect();
        let generations = labels::newest_generations(&snapshots.label_files);
        // After a great many removals, those that this machine has not seen are no longer all listed.
        let is_traceable = removals.dropped.unlisted_count() <= seen.dropped_count;
        for (id, &generation) in &seen.snapshots {
            if present.contains(id) {
                if generations.get(id).copied().unwrap_or(0) < generation {
                    gaps.add_rollback(&format!("a change to the tags or the pin of {} is gone", id.short()));
                }
            } else if is_traceable && !removals.accounts_for(id) && !named.contains(id) {
                gaps.missing.push(MissingSnapshot { id: *id, evidence: "was seen by this machine".into() });
            }
        }
        // A damaged file of records is reported as that.
        if removals.damaged.is_empty() {
            for id in seen.removed.intersection(&present) {
                if is_traceable && !removals.accounts_for(id) {
                    gaps.add_rollback(&format!("snapshot {} was removed, and is back", id.short()));
                }
            }
            if removals.dropped.count < seen.dropped_count {
                gaps.add_rollback("records of removed snapshots are gone");
            }
        }
        gaps.missing.sort_unstable_by_key(|missing| missing.id);
        gaps.rollbacks.sort_unstable();
        gaps
    }

    fn add_rollback(&mut self, sign: &str) {
        self.rollbacks.push(format!("the repository is older than this machine last saw it: {sign}"));
    }

    /// One sentence on all of them, with the next step. `None` if there are none.
    pub fn summary(&self) -> Option<String> {
        let Some(first) = self.missing.first() else {
            return Some(format!("{}; {ADVICE}", self.rollbacks.first()?));
        };
        Some(format!(
            "snapshots are missing, or the repository was rolled back: it lacks {} that nobody removed, \
             such as {}; {ADVICE}",
            show_count(self.missing.len() as u64, "snapshot"),
            first.id.short()
        ))
    }

    fn is_empty(&self) -> bool {
        self.missing.is_empty() && self.rollbacks.is_empty()
    }
}

/// Finds the gaps, under either lock. The `removals` were loaded after the `snapshots`.
pub(super) fn find(repo: &Repo, snapshots: &Snapshots, removals: &Removals) -> Result<Gaps> {
    let seen = Seen::load(repo);
    let suspected = Gaps::between(&seen, snapshots, removals);
    if suspected.is_empty() {
        catch_up(repo, snapshots, removals);
        return Ok(suspected);
    }
    // A snapshot may have been committed since the listing, and even be removed again by now.
    let snapshots = Snapshots::load(repo)?;
    let mut gaps = Gaps::between(&seen, &snapshots, &Removals::load(repo)?);
    let suspected: IdSet = suspected.missing.iter().map(|missing| missing.id).collect();
    gaps.missing.retain(|missing| suspected.contains(&missing.id));
    Ok(gaps)
}

/// Takes the removals into this machine's record, once it is clear that there are no gaps.
fn catch_up(repo: &Repo, snapshots: &Snapshots, removals: &Removals) {
    if !removals.damaged.is_empty() {
        return;
    }
    let present: IdSet = snapshots.ids().collect();
    Seen::update(repo, |seen| {
        let is_traceable = removals.dropped.unlisted_count() <= seen.dropped_count;
        seen.snapshots.retain(|id, _| present.contains(id) || (is_traceable && !removals.accounts_for(id)));
        seen.removed = removals.records.keys().copied().collect();
        seen.dropped_count = seen.dropped_count.max(removals.dropped.count);
    });
}

/// The warning for a backup, if one is due. It reads no record unless a snapshot has come or gone unexplained.
pub fn warning_for_backup(repo: &Repo, listed: &ListedSnapshots, saved: Id) -> Result<Option<String>> {
    let seen = Seen::load(repo);
    let is_as_listed = |(id, generation): (&Id, &u64)| {
        *id == saved || listed.label_generations.get(id).is_some_and(|listed| listed >= generation)
    };
    let is_known = |id: &Id| listed.label_generations.contains_key(id) || seen.removed.contains(id);
    let is_back = |id: &Id| listed.label_generations.contains_key(id);
    if seen.snapshots.iter().all(is_as_listed)
        && listed.predecessors.iter().all(is_known)
        && !seen.removed.iter().any(is_back)
    {
        return Ok(None);
    }
    warning(repo)
}

/// What is wrong, and what to do about it, if there are gaps.
pub fn warning(repo: &Repo) -> Result<Option<String>> {
    let snapshots = Snapshots::load(repo)?;
    Ok(find(repo, &snapshots, &Removals::load(repo)?)?.summary())
}

/// The snapshots that are missing, unreadable, or recorded as lost.
pub fn lost_snapshots(repo: &Repo, snapshots: &Snapshots) -> Result<Vec<Id>> {
    let removals = Removals::load(repo)?;
    let mut lost: Vec<_> =
        find(repo, snapshots, &removals)?.missing.iter().map(|missing| missing.id).collect();
    lost.extend(snapshots.unreadable.iter().map(|(id, _)| *id));
    lost.extend(removals.records.values().filter(|record| record.was_lost).map(|record| record.snapshot));
    lost.sort_unstable();
    lost.dedup();
    Ok(lost)
}

/// Stops a command that would delete the data of missing snapshots.
pub(super) fn refuse(repo: &Repo, snapshots: &Snapshots) -> Result<()> {
    match find(repo, snapshots, &Removals::load(repo)?)?.summary() {
        Some(why) => Err(Error::Refused(format!("nothing was deleted: {why}"))),
        None => Ok(()),
    }
}

/// Takes the repository as it is. The missing snapshots are recorded as lost, which other machines
/// then see too. Needs the exclusive lock.
pub fn accept(repo: &Repo, monitor: &dyn Monitor) -> Result<()> {
    let snapshots = Snapshots::load(repo)?;
    let removals = Removals::load(repo)?;
    let gaps = Gaps::between(&Seen::load(repo), &snapshots, &removals);
    for missing in &gaps.missing {
        monitor.warn(&format!("{}; it is now recorded as lost", missing.message()));
    }
    for rollback in &gaps.rollbacks {
        monitor.warn(&format!("{rollback}; that is now accepted"));
    }
    removals::record_as_lost(repo, gaps.missing.iter().map(|missing| missing.id))?;
    Seen::update(repo, |seen| {
        seen.snapshots.clear();
        seen.removed.clear();
        seen.dropped_count = removals.dropped.count;
    });
    Seen::note(repo, snapshots.listed().label_generations);
    Ok(())
}
