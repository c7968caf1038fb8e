//! A whole night's work: backup, index, forget and prune, in that order.
//!
//! Nobody watches it, so it removes only snapshots of its own making, and only after a complete backup.

use super::backup::{self, BackupRequest, SavedBackup};
use super::{JobMonitor, Milestone, NightlyStep, Opener, forget, prune};
use crate::base::{Error, Id, IdSet, Result};
use crate::format::snapshot::labels::Labels;
use crate::format::{Format, Snapshot};
use crate::maintain::forget::{lone_lists, series};
use crate::maintain::policy::Policy;
use crate::maintain::prune::Options;
use crate::storage::Access;
use crate::store::{Repo, Snapshots, labels};

#[derive(Clone)]
pub struct NightlyJob {
    /// If it is a dry run, so is every other step.
    pub backup: BackupRequest,
    /// With no rule, nothing is forgotten or pruned.
    pub policy: Policy,
    pub prunes: bool,
    /// The share of the repository that a prune may leave unused.
    pub max_unused: f64,
}

impl Default for NightlyJob {
    fn default() -> Self {
        Self {
            backup: BackupRequest::default(),
            policy: Policy::default(),
            prunes: true,
            max_unused: prune::DEFAULT_MAX_UNUSED,
        }
    }
}

pub struct NightlyOutcome {
    /// Whether the backup was complete and not scrambled. If not, it was the only step.
    pub is_complete: bool,
}

impl NightlyJob {
    pub fn run(&self, opener: &dyn Opener, monitor: &dyn JobMonitor) -> Result<NightlyOutcome> {
        if !self.policy.group_by.paths && self.backup.tags.is_empty() {
            let why = "or its rules would remove the snapshots of every other job on this host";
            return Err(Error::Usage(format!(
                "a profile whose group-by lacks paths needs tags of its own, {why}"
            )));
        }
        monitor.reached(Milestone::Began(NightlyStep::Backup))?;
        let SavedBackup { mut repo, snapshot, is_complete, scrambled } =
            backup::run(opener, &self.backup, monitor)?;
        if let Some(scrambled) = scrambled {
            pin_last_good(&mut repo, scrambled.last_good, monitor)?;
            return Ok(NightlyOutcome { is_complete: false });
        }
        if !self.policy.is_empty() {
            if is_complete {
                self.expire(&mut repo, &snapshot, monitor)?;
            } else {
                monitor.warn("the backup is incomplete, so no snapshot was forgotten");
            }
        }
        Ok(NightlyOutcome { is_complete })
    }

    /// Applies the rules to the series that `newest` belongs to, and then frees the space.
    fn expire(&self, repo: &mut Repo, newest: &Snapshot, monitor: &dyn JobMonitor) -> Result<()> {
        if repo.storage.is_append_only()? {
            monitor.note("the server is append-only, so forgetting and pruning are left to its owner");
            return Ok(());
        }
        // Indexing gives up the lock.
        repo.lock(Access::Shared, monitor)?;
        let all = Snapshots::load(repo)?;
        let series = series(&all.readable, newest, &self.policy);
        // This happens in a dry run before the first backup.
        if series.is_empty() {
            return Ok(());
        }
        self.warn_of_changing_list(&all, newest, monitor);
        monitor.reached(Milestone::Began(NightlyStep::Forget))?;
        let expired = forget::expired(repo, &all, &series, &self.policy, monitor)?;
        forget::remove(repo, &all, &expired, self.backup.dry_run, monitor)?;
        if self.prunes {
            self.prune(repo, expired, monitor)?;
        }
        Ok(())
    }

    fn prune(&self, repo: &mut Repo, forgotten: IdSet, monitor: &dyn JobMonitor) -> Result<()> {
        monitor.reached(Milestone::Began(NightlyStep::Prune))?;
        let dry_run = self.backup.dry_run;
        if !dry_run {
            repo.lock(Access::Exclusive, monitor)?;
        }
        let options = Options { max_unused: self.max_unused, dry_run, forgotten, allow_empty: false };
        prune::run_locked(repo, &options, monitor)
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
fn pin_last_good(repo: &mut Repo, id: Id, monitor: &dyn JobMonitor) -> Result<()> {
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
    monitor
        .warn(&format!("no snapshot was forgotten, and the last good one, {}, is pinned", good.id.short()));
    Ok(())
}
