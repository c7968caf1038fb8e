//! A backup with all that belongs to it: healing older snapshots, the index, the reserve and a verdict.
//!
//! Once the snapshot is saved, trouble with any of the rest is only a warning.

mod changes;
mod request;

pub use request::{BackupRequest, this_host};

use super::{JobMonitor, Milestone, Opener, create, index};
use crate::backup::{self, Options, Scrambled, Summary};
use crate::base::{Error, Id, Monitor, Result};
use crate::format::Snapshot;
use crate::maintain::{continuity, heal, parity, reserve, vanished};
use crate::source::Sources;
use crate::storage::Access;
use crate::store::{Observer, Repo};
use std::time::Instant;

pub struct SavedBackup {
    /// It may no longer be locked.
    pub repo: Repo,
    pub snapshot: Snapshot,
    /// Every file was read, and no source looks emptied.
    pub is_complete: bool,
    pub scrambled: Option<Scrambled>,
}

pub fn run(opener: &dyn Opener, request: &BackupRequest, monitor: &dyn JobMonitor) -> Result<SavedBackup> {
    let began = Instant::now();
    let options = request.options()?;
    let sources = request.sources(monitor)?;
    // A mistyped source must not leave a repository behind.
    let check_sources = || sources.check(&options.excludes);
    let mut repo = create::open_or_create(opener, options.dry_run, check_sources, monitor)?;

    let summary = if request.dry_run {
        backup::run(&repo, &sources, &options, monitor)?
    } else if request.updates_index {
        save_and_index(&mut repo, &sources, &options, monitor)?
    } else {
        let summary = save_and_heal(&repo, &sources, &options, None, monitor)?;
        warn_of_losses(&repo, &summary, monitor);
        summary
    };
    if !request.dry_run {
        // The snapshot is saved, which matters more than a disk with no room for the reserve.
        let _ = reserve::keep(&repo);
    }
    let elapsed = began.elapsed();
    let is_verbose = request.is_verbose;
    if is_verbose && !request.dry_run {
        // Indexing gives up the lock.
        let locked = if request.updates_index { repo.lock(Access::Shared, monitor) } else { Ok(()) };
        let listed = locked.and_then(|()| changes::report(&repo, &summary, monitor));
        warn_if_failed(listed, "its changes are not listed", monitor)?;
    }
    monitor.reached(Milestone::BackedUp {
        is_verbose,
        summary: &summary,
        elapsed,
        dry_run: request.dry_run,
    })?;
    let is_complete = !summary.shrinkage.is_suspect && summary.snapshot.error_count == 0;
    Ok(SavedBackup { repo, snapshot: summary.snapshot, is_complete, scrambled: summary.scrambled })
}

fn save_and_heal(
    repo: &Repo,
    sources: &Sources,
    options: &Options,
    observer: Option<Observer>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let summary = backup::run_observed(repo, sources, options, observer, monitor)?;
    warn_if_failed(heal::recorded_losses(repo, monitor), "older ones were not healed", monitor)?;
    warn_if_failed(parity::settle_debts(repo, monitor), "older data still lacks parity", monitor)?;
    Ok(summary)
}

/// Trouble with the index is no reason to go without a backup. Gives up the lock.
fn save_and_index(
    repo: &mut Repo,
    sources: &Sources,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let builder = index::builder_beside_backup(repo);
    let observe = |id: &Id, bytes: &[u8]| {
        if let Ok(builder) = &builder {
            builder.observe(id, bytes);
        }
    };
    let summary = save_and_heal(repo, sources, options, Some(&observe), monitor)?;
    let built = builder.and_then(|builder| index::finish(builder, monitor));
    warn_of_losses(repo, &summary, monitor);
    let indexed = built.and_then(|_| index::sweep_if_alone(repo));
    warn_if_failed(indexed, "not indexed", monitor)?;
    Ok(summary)
}

/// For work that follows the commit, where only an interrupt is still an error.
fn warn_if_failed(outcome: Result<()>, consequence: &str, monitor: &dyn Monitor) -> Result<()> {
    match outcome {
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        Err(e) => monitor.warn(&format!("the snapshot is saved, but {consequence}: {e}")),
        Ok(()) => {}
    }
    Ok(())
}

/// Warns of emptied and scrambled sources, and of missing snapshots.
fn warn_of_losses(repo: &Repo, summary: &Summary, monitor: &dyn Monitor) {
    for emptied in &summary.shrinkage.emptied {
        monitor.warn(&format!(
            "{emptied}; is its disk mounted, and did its program work? \
             If the change is meant, back up once with --allow-empty"
        ));
    }
    if let Some(scrambled) = &summary.scrambled {
        monitor.warn(&format!(
            "{scrambled}, which may be the work of ransomware; restore them from that snapshot, \
             or if the change is meant, back up once with --allow-scrambled"
        ));
    }
    let saved = summary.snapshot.id;
    let warning = match vanished::after_backup(repo, saved, summary.found) {
        Ok(None) => continuity::warning_for_backup(repo, &summary.listed, saved),
        other => other,
    };
    match warning {
        Ok(None) => {}
        Ok(Some(warning)) => monitor.warn(&warning),
        Err(e) => monitor.warn(&format!("the snapshot is saved, but the earlier ones may be gone: {e}")),
    }
}
