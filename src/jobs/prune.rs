//! Frees the space that no snapshot needs, in the containers and then in the index and the cache of texts.

use super::{JobMonitor, Milestone, Opener, index};
use crate::base::Result;
use crate::extract;
use crate::maintain::prune::{self, Options, Survivors};
use crate::store::Repo;

/// The share of the repository that may stay unused, unless the user gives another.
pub const DEFAULT_MAX_UNUSED: f64 = 0.05;

pub fn run(opener: &dyn Opener, options: &Options, monitor: &dyn JobMonitor) -> Result<()> {
    run_locked(&opener.open_to_delete(options.dry_run)?, options, monitor)
}

/// Needs the exclusive lock, unless it is a dry run.
pub fn run_locked(repo: &Repo, options: &Options, monitor: &dyn JobMonitor) -> Result<()> {
    let tidy = |survivors: &Survivors| {
        index::prune(repo, survivors, monitor)?;
        match extract::cache::drop_dead(repo, |recipe| survivors.has_file(&recipe.0)) {
            Err(error) if !survivors.is_purge => monitor.warn(&format!("the cache was not pruned: {error}")),
            dropped => dropped?,
        }
        Ok(())
    };
    let summary = prune::run(repo, options, tidy, monitor)?;
    monitor.reached(Milestone::Pruned { summary: &summary, dry_run: options.dry_run })
}
