//! Restores the snapshot and the path that the user named.

use super::choose::{self, NamedSnapshot, ProfileSources, SnapshotReference};
use crate::base::{Error, Id, Missing, Monitor, Result};
use crate::browse::alias;
use crate::restore::{self, DeleteRequest, Options, Summary};
use crate::store::{Reader, Repo, SnapshotFilter, Store};
use crate::text::glob::PathFilter;
use std::path::PathBuf;

pub struct RestoreRequest {
    pub source: SnapshotReference,
    pub snapshots: SnapshotFilter,
    /// It chooses nothing, and serves only for a warning.
    pub profile: Option<ProfileSources>,
    /// `None` stands for a new folder in the current directory, named after the snapshot.
    pub target: Option<PathBuf>,
    pub paths: PathFilter,
    /// Whether `paths` asks for particular files, and does not only leave some out.
    pub has_includes: bool,
    pub overwrite: bool,
    pub delete: Option<DeleteRequest>,
    pub numeric_owner: bool,
    pub dry_run: bool,
}

pub struct RestoreOutcome {
    pub snapshot: Id,
    pub target: PathBuf,
    pub summary: Summary,
    /// Every file is there, and no unreadable snapshot might have been meant.
    pub is_complete: bool,
}

pub fn run(repo: &Repo, request: RestoreRequest, monitor: &dyn Monitor) -> Result<RestoreOutcome> {
    let choose = if request.delete.is_some() { choose::certain } else { choose::one };
    let NamedSnapshot { snapshot, has_doubts } = choose(repo, &request.source, request.snapshots, monitor)?;
    let mut delete = request.delete;
    if let Some(delete) = &mut delete {
        delete.in_use.extend(repo.storage.directory().map(PathBuf::from));
        delete.in_use.extend(repo.resources.cache.clone());
    }
    let options = Options {
        target: request.target.unwrap_or(format!("restored-{}", snapshot.id.short()).into()),
        filter: request.paths,
        overwrite: request.overwrite || delete.is_some(),
        delete,
        numeric_owner: request.numeric_owner,
        dry_run: request.dry_run,
    };
    let store = Store::open(repo, monitor)?;
    let typed = request.source.path_or_root().to_vec();
    let path = alias::stored_path(&mut Reader::new(&store), &snapshot, typed, monitor)?;
    if let Some(profile) = &request.profile {
        profile.warn_of_restore(&snapshot, &path, monitor);
    }
    let summary = restore::run(&store, &snapshot, &path, &options, monitor)?;
    // A mistyped glob must not pass for a restore that worked.
    if request.has_includes
        && summary.restored + summary.unchanged + summary.failed + summary.directories + summary.removed == 0
    {
        let message = format!("nothing in snapshot {} matches the globs", snapshot.id.short());
        return Err(Error::not_found(Missing::Other, message));
    }
    let is_complete = summary.failed == 0 && !has_doubts;
    Ok(RestoreOutcome { snapshot: snapshot.id, target: options.target, summary, is_complete })
}
