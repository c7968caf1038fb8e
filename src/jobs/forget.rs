//! Removes snapshots, by name or by the rules of retention, and on request frees their space.

use super::choose::{ProfileSources, WholeSnapshots};
use super::{JobMonitor, Milestone, Opener, prune};
use crate::base::{IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::maintain::forget;
use crate::maintain::policy::Policy;
use crate::maintain::prune::Options;
use crate::storage::Access;
use crate::store::{Repo, Snapshots};

/// So many backups in a row, each of other paths, look like a job and not like chance.
const DRIFTING: usize = 3;

pub struct ForgetRequest {
    /// If it names snapshots, those go. Otherwise it chooses the ones to which `policy` applies.
    pub snapshots: WholeSnapshots,
    pub policy: Policy,
    /// It chooses nothing, and serves only for a warning.
    pub profile: Option<ProfileSources>,
    pub prunes: bool,
    /// The share of the repository that the prune may leave unused.
    pub max_unused: f64,
    pub dry_run: bool,
}

pub fn run(opener: &dyn Opener, request: &ForgetRequest, monitor: &dyn JobMonitor) -> Result<()> {
    let ForgetRequest { ref policy, prunes, max_unused, dry_run, .. } = *request;
    // Removing a snapshot takes no data from under a running backup, so only a prune needs to be alone.
    let repo = if prunes { opener.open_to_delete(dry_run)? } else { opener.open(Access::Shared)? };
    if !dry_run {
        repo.require_removable()?;
    }
    let filter = request.snapshots.resolve(&repo, monitor)?;
    let all = Snapshots::load(&repo)?;
    let forgotten = if filter.names.is_empty() {
        let selected = all.select(&filter)?;
        let expired = expired(&repo, &all, &selected, policy, monitor)?;
        if policy.group_by.paths
            && let Some(newest) = selected.last()
        {
            warn_of_drifting_paths(&all, newest, monitor);
        }
        expired
    } else {
        let named = forget::named(&all, &filter)?;
        monitor.reached(Milestone::Named(&named))?;
        IdSet::from_iter(named)
    };
    let removed: Vec<_> = all.readable.iter().filter(|snapshot| forgotten.contains(&snapshot.id)).collect();
    for pinned in removed.iter().filter(|snapshot| snapshot.is_pinned) {
        let id = pinned.id.short();
        monitor
            .warn(&format!("snapshot {id} is pinned, but a pin does not keep one that you name for removal"));
    }
    if let Some(profile) = &request.profile {
        profile.warn_of_removal(&removed, monitor);
    }
    remove(&repo, &all, &forgotten, dry_run, monitor)?;
    if prunes {
        // The prune must not mistake the removal of the last snapshot for a loss.
        let allow_empty = !all.is_empty() && forgotten.len() == all.len();
        prune::run_locked(&repo, &Options { max_unused, dry_run, forgotten, allow_empty }, monitor)?;
    }
    Ok(())
}

/// Reports what the policy says of each of `selected`, and gives those that are to go.
pub(super) fn expired(
    repo: &Repo,
    all: &Snapshots,
    selected: &[&Snapshot],
    policy: &Policy,
    monitor: &dyn JobMonitor,
) -> Result<IdSet> {
    let groups = forget::plan(repo, all, selected, policy, monitor)?;
    monitor.reached(Milestone::RulesApplied { groups: &groups, group_by: policy.group_by })?;
    let mut expired = IdSet::default();
    for decision in groups.iter().flatten() {
        if !decision.stays() {
            expired.insert(decision.snapshot.id);
        }
    }
    Ok(expired)
}

/// Removes snapshots, which are among `all`.
pub(super) fn remove(
    repo: &Repo,
    all: &Snapshots,
    ids: &IdSet,
    dry_run: bool,
    monitor: &dyn JobMonitor,
) -> Result<()> {
    if !dry_run {
        forget::remove(repo, all, ids, monitor)?;
    }
    monitor.reached(Milestone::Forgot { removed: ids.len(), kept: all.len() - ids.len(), dry_run })
}

fn warn_of_drifting_paths(all: &Snapshots, newest: &Snapshot, monitor: &dyn Monitor) {
    let count = forget::lone_lists(&all.readable, newest);
    if count >= DRIFTING {
        let advice = "give that job's backups a tag, and use --tag TAG --group-by host,tags";
        monitor.warn(&format!("{}; {advice}", never_expire(count)));
    }
}

pub(super) fn never_expire(count: usize) -> String {
    format!(
        "the last {count} snapshots each have another list of paths, \
         and the rules apply to each list apart, so none of them will ever expire"
    )
}
