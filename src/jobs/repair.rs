//! Repairs a repository, and then its index.

use super::{Opener, index};
use crate::base::{Monitor, Result};
use crate::maintain::repair::{self, Summary};
use crate::maintain::{continuity, vanished};

/// Only if it `accepts_missing` does it give up the snapshots that are gone with no record.
pub fn run(
    opener: &dyn Opener,
    dry_run: bool,
    accepts_missing: bool,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let repo = opener.open_to_delete(dry_run)?;
    if accepts_missing && !dry_run {
        continuity::accept(&repo, monitor)?;
        vanished::accept(&repo)?;
    }
    let summary = repair::run(&repo, dry_run, monitor)?;
    if !dry_run {
        // The index may be damaged too, and may describe files that are now known to be lost.
        index::rebuild_if_present(&repo, monitor)?;
    }
    if let Some(warning) = continuity::warning(&repo)? {
        monitor.warn(&warning);
    }
    Ok(summary)
}
