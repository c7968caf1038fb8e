//! Repairs a repository, with the help of a copy if there is one, and then its index.

use super::index;
use crate::base::{Monitor, Result, memory};
use crate::copy::fetch;
use crate::maintain::repair::{self, Summary};
use crate::maintain::{continuity, vanished};
use crate::store::Repo;

pub struct RepairRequest {
    pub dry_run: bool,
    /// Give up the snapshots that are gone with no record.
    pub accepts_missing: bool,
    /// Another repository with the same snapshots, under a shared lock. It is only read.
    pub copy: Option<Repo>,
}

/// Needs the exclusive lock, unless it is a dry run.
pub fn run(mut repo: Repo, request: RepairRequest, monitor: &dyn Monitor) -> Result<Summary> {
    let RepairRequest { dry_run, accepts_missing, copy } = request;
    let mut copy = copy.filter(|_| !dry_run);
    let mut fetched = 0;
    if let Some(copy) = &mut copy {
        for each in [&mut repo, &mut *copy] {
            each.resources.memory = each.resources.share(memory::EACH_OF_TWO_REPOSITORIES);
        }
        fetched = fetch::lost_snapshots(&repo, copy, monitor)?;
    }
    if accepts_missing && !dry_run {
        continuity::accept(&repo, monitor)?;
        vanished::accept(&repo)?;
    }
    let mut summary = Summary { fetched_snapshots: fetched, ..repair::run(&repo, dry_run, monitor)? };
    if let Some(copy) = &copy
        && !summary.damage.snapshots.is_empty()
    {
        let fetched = fetch::lost_files(&repo, copy, monitor)?;
        summary.healed += fetched.healed;
        summary.damage = fetched.damage;
    }
    if !dry_run {
        // The index may be damaged too, and may describe files that are now known to be lost.
        index::rebuild_if_present(&repo, monitor)?;
    }
    if let Some(warning) = continuity::warning(&repo)? {
        monitor.warn(&warning);
    }
    Ok(summary)
}
