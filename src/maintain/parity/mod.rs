//! Looks after a repository's parity: turns it on and off, keeps it valid, and mends files with it.

mod coverage;
pub(super) mod mend;
mod mirrors;
mod regroup;
mod status;
mod upkeep;

pub use status::{ParityStatus, status};
pub use upkeep::settle_debts;
pub(super) use upkeep::{remove_containers, tidy};

use super::migrate::replace_config;
use crate::base::{Monitor, Result};
use crate::format::parity::{self, ParityShare};
use crate::parity::mirror;
use crate::store::Repo;

/// Sets the share, and brings all parity to it. `None` deletes all parity. Needs the exclusive lock.
/// If it is cut short, the same call finishes the work, and so does a prune that finds parity on.
pub fn set(repo: &mut Repo, share: Option<ParityShare>, monitor: &dyn Monitor) -> Result<()> {
    repo.require_format_2("parity")?;
    match &repo.parity {
        // Mirrors from an earlier time would bring back the snapshots that were removed since.
        None => delete_all(repo)?,
        Some(parity) if share.is_none() => mend::require_nothing_lost(repo, parity, monitor)?,
        Some(_) => {}
    }
    let config = repo.config.with_parity(share)?;
    replace_config(repo, config)?;
    if share.is_some() { tidy(repo, 0.0, monitor).map(drop) } else { delete_all(repo) }
}

/// Deletes what is left of parity in a repository that no longer has any.
pub(super) fn delete_all(repo: &Repo) -> Result<()> {
    let mut folders = Vec::from(mirror::FOLDERS.map(mirror::name_of));
    folders.push(parity::FOLDER.into());
    for folder in folders {
        let files = repo.storage.list(&folder)?;
        repo.remove_all(files.iter().map(|file| format!("{folder}/{}", file.name)))?;
    }
    Ok(())
}

/// Mends the snapshots, keys and removal records from their mirrors, and the reverse. Gives their names.
pub(super) fn mend_mirrored_files(repo: &Repo, dry_run: bool) -> Result<Vec<String>> {
    let Some(parity) = &repo.parity else { return Ok(Vec::new()) };
    let mut names = Vec::new();
    for flaw in mirrors::find_flaws(repo, parity, true)? {
        if !dry_run {
            flaw.mend(repo, parity)?;
        }
        names.extend(flaw.damaged_file());
    }
    Ok(names)
}
