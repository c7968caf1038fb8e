//! The nightly run's forgetting and pruning.
//!
//! Nobody watches it, so it removes only snapshots of its own making, and only after a complete backup.

use super::NightlyJob;
use crate::base::{Error, Id, IdSet, Result};
use crate::format::snapshot::labels::Labels;
use crate::format::{Format, Snapshot};
use crate::jobs::{JobMonitor, Milestone, NightlyStep, forget, prune};
use crate::maintain::forget::{lone_lists, series};
use crate::maintain::prune::Options;
use crate::storage::Access;
use crate::store::{Repo, Snapshots, labels};

#[derive(PartialEq)]
pub(super) enum Retention {
    Done,
    /// Another process held the lock.
    PutOff,
}

/// Takes the lock for `work` that the next run can do just as well. If it returns false, no lock is held.
pub(super) fn lock_or_put_off(
    repo: &mut Repo,
    access: Access,
    work: &str,
    monitor: &dyn JobMonitor,
) -> Result<bool> {
    match repo.lock(access, monitor) {
        Ok(()) => Ok(true),
        Err(Error::Locked(why)) => {
            monitor.warn(&format!("the snapshot is saved, but {work} is put off until the next run: {why}"));
            Ok(false)
        }
        Err(e) => Err(e),
    }
}

impl NightlyJob {
    /// Applies the rules to the series that `newest` belongs to, and then frees the space.
    pub(super) fn expire(
        &self,
        repo: &mut Repo,
        newest: &Snapshot,
        monitor: &dyn JobMonitor,
    ) -> Result<Retention> {
        if repo.storage.is_append_only()? {
            monitor.note("the server is append-only, so forgetting and pruning are left to its owner");
            return Ok(Retention::Done);
        }
        // Indexing gives up the lock.
        if !lock_or_put_off(repo, Access::Shared, "forgetting", monitor)? {
            return Ok(Retention::PutOff);
        }
        let all = Snapshots::load(repo)?;
        let series = series(&all.readable, newest, &self.policy);
        // This happens in a dry run before the first backup.
        if series.is_empty() {
            return Ok(Retention::Done);
        }
        self.warn_of_changing_list(&all, newest, monitor);
        monitor.reached(Milestone::Began(NightlyStep::Forget))?;
        let expired = forget::expired(repo, &all, &series, &self.policy, monitor)?;
        forget::remove(repo, &all, &expired, self.backup.dry_run, monitor)?;
        if self.prunes { self.prune(repo, expired, monitor) } else { Ok(Retention::Done) }
    }

    fn prune(&self, repo: &mut Repo, forgotten: IdSet, monitor: &dyn JobMonitor) -> Result<Retention> {
        monitor.reached(Milestone::Began(NightlyStep::Prune))?;
        let dry_run = self.backup.dry_run;
        if !dry_run && !lock_or_put_off(repo, Access::Exclusive, "the prune", monitor)? {
            return Ok(Retention::PutOff);
        }
        let options = Options { max_unused: self.max_unused, dry_run, forgotten, allow_empty: false };
        prune::run_locked(repo, &options, monitor)?;
        Ok(Retention::Done)
    }

    /// A list that gives other paths each night makes each snapshot a group of its own.
    fn warn_of_changing_list(&self, all: &Snapshots, newest: &Snapshot, monitor: &dyn JobMonitor) {
        if self.backup.files_from.is_empty() || !self.policy.group_by.paths {
            return;
        }
        let count = lone_lists(&all.readable, newest);
        if count >= 2 {
            let advice =
                "as files-from changes, give this profile tags of its own and group-by = \"host,tags\"";
            monitor.warn(&format!("{}; {advice}", forget::never_expire(count)));
        }
    }
}

/// Keeps the snapshot from before the files were scrambled out of the reach of every rule.
pub(super) fn pin_last_good(repo: &mut Repo, id: Id, monitor: &dyn JobMonitor) -> Result<()> {
    let name = id.short();
    if repo.config.format == Format::One {
        monitor.warn(&format!(
            "no snapshot was forgotten; format 1 has no pins, so {name} is not pinned, \
             but no scrambled snapshot takes its place"
        ));
        return Ok(());
    }
    // Indexing gives up the lock.
    repo.lock(Access::Shared, monitor)?;
    let mut all = Snapshots::load(repo)?;
    // Healing may just have given it a new id.
    let Some(good) = all.readable.iter_mut().find(|each| each.id == id || each.original == Some(id)) else {
        monitor.warn(&format!("no snapshot was forgotten; {name} has gone meanwhile, so it is not pinned"));
        return Ok(());
    };
    if !good.is_pinned {
        labels::write(repo, good, Labels { is_pinned: true, ..good.labels() })?;
    }
    let name = good.id.short();
    monitor.warn(&format!(
        "no snapshot was forgotten, and the last good one, {name}, is pinned; \
         once you no longer need it, run `dedup tag {name} --unpin`"
    ));
    Ok(())
}
