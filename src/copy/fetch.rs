//! Fetches what a repository has lost from a copy of it, and nothing else.

use super::SnapshotOutcome;
use super::heal::{OpenRepository, heal_from};
use super::origins::SnapshotsByOrigin;
use crate::base::{Id, IdMap, Monitor, Result};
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
    let mut twins = Vec::new();
    for lost in continuity::lost_snapshots(repo, &ours)? {
        // Of several forms, the one with the fewest files brings back nothing that was purged.
        let forms = theirs.iter().filter(|form| form.id == lost || form.origin() == lost);
        twins.extend(forms.min_by_key(|form| form.files).map(|twin| (lost, twin)));
    }
    // A run that was cut short may have fetched some already.
    let is_wanted = |snapshot: &&Snapshot| {
        held.forms_of(snapshot).is_empty() && twins.iter().any(|(_, twin)| twin.id == snapshot.id)
    };
    let wanted: Vec<_> = theirs.iter().filter(is_wanted).collect();
    let new_ids = fetch_snapshots(repo, copy, &theirs, &wanted, monitor)?;

    let mut replacements = Vec::new();
    for (lost, twin) in twins {
        let known = held.forms_of(twin).first().map(|form| form.id);
        if let Some(new) = known.or(new_ids.get(&twin.id).copied()) {
            replacements.push(Replacement { lost, new });
        }
    }
    carry_over(repo, &replacements, monitor)?;
    Ok(replacements.len() as u64)
}

struct Replacement {
    lost: Id,
    new: Id,
}

/// Gives each new snapshot the time of arrival, the tags and the pin of the lost one, and records that it
/// has taken its place.
fn carry_over(repo: &Repo, replacements: &[Replacement], monitor: &dyn Monitor) -> Result<()> {
    if replacements.is_empty() {
        return Ok(());
    }
    let arrivals = Arrivals::load(repo)?;
    for Replacement { lost, new } in replacements {
        arrivals.pass_on(repo, lost, new)?;
    }
    let mut all = Snapshots::load(repo)?;
    for &Replacement { lost, new } in replacements {
        if let Some(twin) = all.readable.iter_mut().find(|snapshot| snapshot.id == new) {
            labels::inherit(repo, &all.label_files, lost, twin)?;
        }
        removals::record_replacement(repo, lost, new)?;
        monitor.warn(&format!(
            "the lost snapshot {} is back as {}, with all the files that it has in the copy; \
             run any `dedup rewrite` again that was made while it was gone",
            lost.short(),
            new.short()
        ));
    }
    Ok(())
}

/// Copies those that are `wanted` among `all` of the copy's snapshots. Gives their new ids, by their ids there.
fn fetch_snapshots(
    repo: &Repo,
    copy: &Repo,
    all: &[Snapshot],
    wanted: &[&Snapshot],
    monitor: &dyn Monitor,
) -> Result<IdMap<Id>> {
    let mut new_ids = IdMap::default();
    let note = |twin: &Snapshot, outcome| {
        match outcome {
            SnapshotOutcome::Copied { id, .. } => _ = new_ids.insert(twin.id, id),
            SnapshotOutcome::Failed(e) => monitor.warn(&format!("in the copy, {e}; run `dedup check` there")),
            SnapshotOutcome::Present => {}
        }
        Ok(())
    };
    if !wanted.is_empty() {
        super::run((copy, repo), all, wanted, note, monitor)?;
    }
    Ok(new_ids)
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
