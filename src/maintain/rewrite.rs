//! Removes paths from existing snapshots, by writing new snapshots and then deleting the old.

pub use super::change::Change;
pub use super::edit::RemovedPaths;
pub use super::path_removal::Removal;

use super::edit::{self, Edit};
use super::purge::Purger;
use super::purge_requests::PurgeRequests;
use super::{losses, signatures};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::store::{ReadFault, Repo, SnapshotFilter, Snapshots, Store};

pub struct Rewritten {
    pub changes: Vec<Change>,
    pub removed_paths: RemovedPaths,
}

/// Needs the exclusive lock. Edits the snapshots that `choice` selects.
pub fn run(
    repo: &Repo,
    choice: &SnapshotFilter,
    removal: &Removal,
    dry_run: bool,
    monitor: &dyn Monitor,
) -> Result<Rewritten> {
    let all = Snapshots::load(repo)?;
    if let Some((_, e)) = all.unreadable.first() {
        return Err(Error::Refused(format!("{e}; nothing was rewritten; run `dedup check`")));
    }
    all.require_certain_latest(choice)?;
    let chosen = all.select(choice)?;
    let store = Store::open_whole(repo, monitor)?;
    monitor.begin("rewriting");
    let mut purger = Purger::default();
    let purges = PurgeRequests::load(repo)?;
    // A run that was cut short may have deleted the last snapshot that shows what these are.
    for chunk in purges.chunks.iter().chain(&removal.chunks) {
        purger.condemn_chunk(&store, chunk);
    }
    let edit = Edit { removal, keeps_lost: false, dry_run };
    let (mut changes, removed_paths) = edit.run(&store, &chosen, &mut |_, reader, content, stays| {
        if !stays {
            purger.condemn(reader, content.recipe)?;
        }
        Ok(content.recipe)
    })?;
    changes.retain(Change::is_real);
    for change in &mut changes {
        if let Some(rules) = &mut change.new.exclusions {
            rules.is_rewritten = true;
        }
    }
    if dry_run || (changes.is_empty() && purges.chunks.is_empty() && removal.chunks.is_empty()) {
        return Ok(Rewritten { changes, removed_paths });
    }

    // Any snapshot may point into a chunk of a removed file, and so keep all of that chunk alive.
    let changed: IdSet = changes.iter().map(|change| change.old.id).collect();
    for old in all.readable.iter().filter(|snapshot| !changed.contains(&snapshot.id)) {
        changes.push(Change { old: old.clone(), new: old.clone(), removed_files: 0 });
    }
    detach(&store, &mut purger, &mut changes)?;
    // A directory that failed to read was taken as lost, and may hold chunks to purge.
    if let Some(ReadFault { why, .. }) = store.faults().pop() {
        return Err(Error::Refused(format!("{why}; nothing was rewritten; run `dedup repair`")));
    }
    changes.sort_by_key(|change| change.old.time);
    // Or a backup made before the prune could point into those chunks anew.
    signatures::keep_only(&store, &Vec::from_iter(changes.iter().map(|change| change.new.clone())))?;
    changes.retain(Change::is_real);

    purges.renew(repo, &purger.condemned)?;
    edit::replace(repo, &all.readable, &mut changes)?;
    Ok(Rewritten { changes, removed_paths })
}

/// Whether repair has set damaged files aside. No rewrite or prune reaches into them.
pub fn has_files_set_aside(repo: &Repo) -> Result<bool> {
    Ok(!repo.storage.list(losses::QUARANTINE)?.is_empty())
}

/// Edits the new snapshots once more, so that none points into a chunk of a removed file.
fn detach(store: &Store, purger: &mut Purger, changes: &mut [Change]) -> Result<()> {
    let survivors: Vec<&Snapshot> = changes.iter().map(|change| &change.new).collect();
    if !purger.is_needed(store, &survivors)? {
        return Ok(());
    }
    let edit = Edit { removal: &Removal::default(), keeps_lost: false, dry_run: false };
    let (detached, _) = edit.run(store, &survivors, &mut |packer, reader, content, _| {
        purger.detach(packer, reader, content.recipe, 0)
    })?;
    for (change, detached) in changes.iter_mut().zip(detached) {
        change.new = detached.new;
    }
    purger.finish();
    Ok(())
}
