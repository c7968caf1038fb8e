//! Fetches what a repository has lost from a copy of it, and nothing else.

use super::SnapshotOutcome;
use super::heal::{OpenRepository, heal_from};
use super::origins::SnapshotsByOrigin;
use crate::base::{Id, Monitor, Result};
use crate::format::Snapshot;
use crate::maintain::damage::Damage;
use crate::maintain::{continuity, removals};
use crate::store::arrivals::Arrivals;
use crate::store::{Repo, Snapshots, Store, labels};

/// Brings back the snapshots whose own files are missing or unreadable, under new ids, and gives
/// their number. One that was forgotten stays so. `repo` needs the exclusive lock.
pub fn lost_snapshots(repo: &Repo, copy: &Repo, monitor: &dyn Monitor) -> Result<u64> {
    let ours = Snapshots::load(repo)?;
    let theirs = Snapshots::load(copy)?.readable;
    let held = SnapshotsByOrigin::new(&ours.readable);
    let mut fetched = 0;
    for lost in continuity::lost_snapshots(repo, &ours)? {
        // Of several forms, the one with the fewest files brings back nothing that was purged.
        let forms = theirs.iter().filter(|form| form.id == lost || form.origin() == lost);
        let Some(twin) = forms.min_by_key(|form| form.files) else { continue };
        // A run that was cut short may have fetched it already.
        let known = held.forms_of(twin).first().map(|form| form.id);
        let found = match known {
            Some(id) => Some(id),
            None => fetch_snapshot(repo, copy, &theirs, twin, monitor)?,
        };
        if let Some(new) = found {
            carry_over(repo, lost, new)?;
            monitor.warn(&format!(
                "the lost snapshot {} is back as {}, with all the files that it has in the copy; \
                 run any `dedup rewrite` again that was made while it was gone",
                lost.short(),
                new.short()
            ));
            fetched += 1;
        }
    }
    Ok(fetched)
}

/// Gives `new` the time of arrival, the tags and the pin of `lost`, and records that it has taken its place.
fn carry_over(repo: &Repo, lost: Id, new: Id) -> Result<()> {
    Arrivals::load(repo)?.pass_on(repo, &lost, &new)?;
    let mut all = Snapshots::load(repo)?;
    if let Some(twin) = all.readable.iter_mut().find(|snapshot| snapshot.id == new) {
        labels::inherit(repo, &all.label_files, lost, twin)?;
    }
    removals::record_replacement(repo, lost, new)
}

fn fetch_snapshot(
    repo: &Repo,
    copy: &Repo,
    all: &[Snapshot],
    twin: &Snapshot,
    monitor: &dyn Monitor,
) -> Result<Option<Id>> {
    let mut new = None;
    let note = |_: &Snapshot, outcome| {
        match outcome {
            SnapshotOutcome::Copied { id, .. } => new = Some(id),
            SnapshotOutcome::Failed(e) => monitor.warn(&format!("in the copy, {e}; run `dedup check` there")),
            SnapshotOutcome::Present => {}
        }
        Ok(())
    };
    super::run((copy, repo), all, &[twin], note, monitor)?;
    Ok(new)
}

pub struct FetchedFiles {
    /// The snapshots that are whole again.
    pub healed: u64,
    /// What the copy lacks too.
    pub damage: Damage,
}

/// Heals the damaged files and directories of `repo`, whose damaged containers repair has set aside.
pub fn lost_files(repo: &Repo, copy: &Repo, monitor: &dyn Monitor) -> Result<FetchedFiles> {
    let (ours, theirs) = (Snapshots::load(repo)?, Snapshots::load(copy)?);
    let (store, other) = (Store::open_whole(repo, monitor)?, Store::open(copy, monitor)?);
    monitor.begin("fetching what is lost");
    let target = OpenRepository { store: &store, snapshots: &ours.readable };
    let (healer, healed) =
        heal_from(target, OpenRepository { store: &other, snapshots: &theirs.readable }, monitor)?;
    Ok(FetchedFiles { healed, damage: healer.damage })
}
