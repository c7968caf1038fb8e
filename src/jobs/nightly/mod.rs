//! A whole night's work: backup and index between two hooks, then copies, retention and a share of the check.
//!
//! This file has the order of the steps, and says which of them go on after another has failed.
//! `watch` sees to it that the last hooks run and the monitors are told, however the run ends.

mod copies;
pub mod hooks;
mod metrics;
pub mod ping;
mod report;
mod retention;
mod state;
mod watch;

pub use copies::CopyDestination;
pub use report::{RunReport, RunStatus};
pub use state::ProfileIdentity;
pub use watch::Watchers;

use super::backup::{self, BackupRequest, SavedBackup, this_host};
use super::{JobMonitor, Milestone, NightlyStep, Opener, check, prune};
use crate::base::{Error, Result, interrupt};
use crate::maintain::policy::Policy;
use crate::storage::Access;
use crate::store::Repo;
use hooks::Hooks;
use state::{CheckTurn, RunLock};
use watch::WatchedRun;

#[derive(Clone)]
pub struct NightlyJob {
    /// If it is a dry run, so is every other step.
    pub backup: BackupRequest,
    /// With no rule, nothing is forgotten or pruned.
    pub policy: Policy,
    pub prunes: bool,
    /// The share of the repository that a prune may leave unused.
    pub max_unused: f64,
    /// The share of the content that each run verifies.
    pub check_share: Option<f64>,
    pub hooks: Hooks,
    pub watchers: Watchers,
}

impl Default for NightlyJob {
    fn default() -> Self {
        Self {
            backup: BackupRequest::default(),
            policy: Policy::default(),
            prunes: true,
            max_unused: prune::DEFAULT_MAX_UNUSED,
            check_share: None,
            hooks: Hooks::default(),
            watchers: Watchers::default(),
        }
    }
}

/// What a job works on.
pub struct RunSetting<'a> {
    pub profile: ProfileIdentity,
    pub opener: &'a dyn Opener,
    pub destinations: Vec<CopyDestination<'a>>,
}

impl NightlyJob {
    /// Refuses rules that would reach beyond this job's own snapshots.
    pub fn check_rules(&self) -> Result<()> {
        if !self.policy.group_by.paths && self.backup.tags.is_empty() {
            let why = "or its rules would remove the snapshots of every other job on this host";
            return Err(Error::Usage(format!(
                "a profile whose group-by lacks paths needs tags of its own, {why}"
            )));
        }
        Ok(())
    }

    /// An error means that the run did not start. What went wrong later is in the report.
    pub fn run(&self, setting: &RunSetting, monitor: &dyn JobMonitor) -> Result<RunReport> {
        self.check_rules()?;
        let host = self.backup.host.clone().unwrap_or_else(this_host);
        let report = RunReport::new(&setting.profile.name, host);
        if self.backup.dry_run {
            self.describe_skipped_steps(setting, monitor);
            let (hooks, watchers) = (Hooks::default(), Watchers::default());
            return Ok(watch::run(&hooks, &watchers, report, monitor, |run| {
                self.steps(setting, run, monitor)
            }));
        }
        let _lock = RunLock::take(&setting.profile, monitor)?;
        Ok(watch::run(&self.hooks, &self.watchers, report, monitor, |run| {
            self.steps(setting, run, monitor);
            // Output that cannot be written fails the command, so the hooks and the monitors have to know.
            if interrupt::check().is_ok() {
                run.step("output", || monitor.reached(Milestone::RunEnding));
            }
        }))
    }

    fn steps(&self, setting: &RunSetting, run: &WatchedRun, monitor: &dyn JobMonitor) {
        let saved = if run.before() { self.back_up(setting, run, monitor) } else { None };
        // Services should not stay down while copies travel.
        run.after();
        let Some(SavedBackup { mut repo, snapshot, is_complete, scrambled }) = saved else { return };
        if let Some(scrambled) = scrambled {
            run.step("pin", || retention::pin_last_good(&mut repo, scrambled.last_good, monitor));
            return;
        }

        let mut is_copied = true;
        if !self.backup.dry_run {
            for destination in &setting.destinations {
                let copy = || copies::send(&mut repo, &snapshot, &self.policy, destination, monitor);
                is_copied &= run.step("copy", copy).is_some();
            }
        }
        if !self.policy.is_empty() && interrupt::check().is_ok() {
            if !is_complete {
                monitor.warn("the backup is incomplete, so no snapshot was forgotten");
            } else if !is_copied {
                monitor.warn("a copy has failed, so no snapshot was forgotten");
            } else if let Some(progress) =
                run.step("retention", || self.expire(&mut repo, &snapshot, monitor))
            {
                run.update(|report| report.is_prune_put_off = progress == retention::Retention::PutOff);
            }
        }
        if let Some(share) = self.check_share
            && !self.backup.dry_run
        {
            let turn = CheckTurn::load(&setting.profile, &repo, &snapshot.host, share);
            run.step("check", || check_in_turn(&mut repo, turn, monitor));
        }
    }

    fn back_up(
        &self,
        setting: &RunSetting,
        run: &WatchedRun,
        monitor: &dyn JobMonitor,
    ) -> Option<SavedBackup> {
        let saved = run.step("backup", || {
            monitor.reached(Milestone::Began(NightlyStep::Backup))?;
            backup::run(setting.opener, &self.backup, monitor)
        })?;
        run.update(|report| {
            report.snapshot = (!self.backup.dry_run).then(|| saved.snapshot.clone());
            report.is_complete = saved.is_complete && saved.scrambled.is_none();
        });
        Some(saved)
    }

    fn describe_skipped_steps(&self, setting: &RunSetting, monitor: &dyn JobMonitor) {
        for (key, commands) in [("before", &self.hooks.before), ("after", &self.hooks.after)] {
            for command in commands {
                monitor.note(&format!("would run {} {key} the backup", command.program.display()));
            }
        }
        for destination in &setting.destinations {
            monitor.note(&format!("would copy the snapshot to '{}'", destination.name));
        }
        if let Some(share) = self.check_share {
            monitor.note(&format!("would check {:.1}% of the content", share * 100.0));
        }
    }
}

fn check_in_turn(repo: &mut Repo, turn: CheckTurn, monitor: &dyn JobMonitor) -> Result<()> {
    if !retention::lock_or_put_off(repo, Access::Shared, "the check", monitor)? {
        return Ok(());
    }
    monitor.reached(Milestone::Began(NightlyStep::Check))?;
    let outcome = check::run(repo, turn.sample, monitor)?;
    // The alarm must not fall silent tomorrow, just because another share is read then.
    turn.save(outcome.report.damaged_containers == 0, monitor);
    monitor.reached(Milestone::Checked(&outcome))?;
    if outcome.is_sound() {
        return Ok(());
    }
    Err(Error::Failed(
        "the check found damage or missing snapshots; `dedup check --read-data` lists all of it".into(),
    ))
}
