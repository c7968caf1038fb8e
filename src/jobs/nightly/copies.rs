//! Sends a run's snapshot to another repository, with those that earlier runs failed to send.

use crate::base::{Error, Result};
use crate::format::Snapshot;
use crate::jobs::choose::WholeSnapshots;
use crate::jobs::{JobMonitor, Milestone, NightlyStep, copy};
use crate::maintain::forget::series;
use crate::maintain::policy::Policy;
use crate::storage::Access;
use crate::store::{Repo, SnapshotFilter, Snapshots};

pub struct CopyDestination<'a> {
    /// The profile that describes it.
    pub name: &'a str,
    /// Opens it without a lock.
    pub open: Box<dyn Fn() -> Result<Repo> + 'a>,
}

pub(super) fn send(
    source: &mut Repo,
    newest: &Snapshot,
    policy: &Policy,
    destination: &CopyDestination,
    monitor: &dyn JobMonitor,
) -> Result<()> {
    monitor.reached(Milestone::Began(NightlyStep::Copy))?;
    // Whatever the cause, the exit code must not suggest that the backup itself had no repository or key.
    try_send(source, newest, policy, destination, monitor).map_err(|e| {
        let name = destination.name;
        let advice = match e {
            Error::NoRepository(_) => format!("; check the location, or run `dedup init --profile {name}`"),
            _ => String::new(),
        };
        Error::Failed(format!("the snapshot is saved, but the copy to '{name}' failed: {e}{advice}"))
    })
}

fn try_send(
    source: &mut Repo,
    newest: &Snapshot,
    policy: &Policy,
    destination: &CopyDestination,
    monitor: &dyn JobMonitor,
) -> Result<()> {
    let name = destination.name;
    let mut target = (destination.open)()?;
    if source.config.encrypted && !target.config.encrypted {
        monitor.warn(&format!("the repository of '{name}' is not encrypted"));
    }
    // Indexing gives up the lock.
    source.lock(Access::Shared, monitor)?;
    target.lock(Access::Shared, monitor)?;

    // What is older than the last copy may have been forgotten there on purpose.
    let held = Snapshots::load(&target)?;
    let earlier = series(&held.readable, newest, policy);
    let last_copied = earlier.iter().map(|copy| copy.time).filter(|&time| time <= newest.time).max();
    let all = Snapshots::load(source)?;
    let mut names = Vec::new();
    for snapshot in series(&all.readable, newest, policy) {
        let is_missed = last_copied.is_none_or(|time| snapshot.time > time) && !snapshot.is_scrambled();
        if is_missed || snapshot.origin() == newest.origin() {
            names.push(snapshot.id.to_string());
        }
    }
    // With no name, all snapshots would be meant.
    if names.is_empty() {
        return Err(Error::Failed("the snapshot has gone meanwhile".into()));
    }

    let chosen =
        WholeSnapshots { filter: SnapshotFilter { names, ..Default::default() }, holding: Vec::new() };
    // A copy halves the memory budget, which later steps should have in full again.
    let resources = source.resources.clone();
    let outcome = copy::run(source, target, &chosen, monitor);
    source.resources = resources;
    let outcome = outcome?;
    if !outcome.findings.unrewritten.is_empty() {
        monitor.warn(&format!(
            "'{name}' still holds files that `rewrite` has removed here; `dedup copy` names them"
        ));
    }
    if outcome.is_complete {
        Ok(())
    } else {
        Err(Error::Failed("some snapshot is damaged; run `dedup check` on both repositories".into()))
    }
}
