//! Notices that all snapshots are gone though nobody removed them, as when `snapshots/` was moved.
//!
//! To prune, all data would then look unused. Removing the last snapshot on purpose leaves a note
//! in the repository, so one that has a recipe log, no snapshot and no such note looks wrong. The
//! next backup would hide that sign, so it first leaves a reminder in this machine's cache.
//!
//! This is all that format 1 can show. For format 2, [`continuity`](super::continuity) finds each single loss.

use super::purge_requests::PurgeRequests;
use crate::base::{Error, Id, Result};
use crate::format::snapshot;
use crate::store::{Occupants, Repo, Snapshots};

/// Files in the cache, each with the id of a snapshot that this machine saved: its latest, and
/// the latest before all were found gone.
const LAST_SAVED: &str = "last-saved";
const MISSING: &str = "missing";

const ADVICE: &str = "put back the files of the repository's folder snapshots/, \
                      or if they are gone for good, run `dedup prune --allow-empty`";

fn recall(repo: &Repo, name: &str) -> Option<Id> {
    Id::parse(&std::fs::read_to_string(repo.cache_dir()?.join(name)).ok()?)
}

/// The cache may be absent or full, and then the reminder is all that is lost.
fn remember(repo: &Repo, name: &str, id: Id) {
    if let Some(folder) = repo.cache_dir() {
        let _ = std::fs::write(folder.join(name), id.to_string());
    }
}

fn erase(repo: &Repo, name: &str) {
    if let Some(folder) = repo.cache_dir() {
        let _ = std::fs::remove_file(folder.join(name));
    }
}

/// Notes that the last snapshot is about to be removed on purpose. That has to work on a full disk
/// too, where prune will then ask for `--allow-empty`.
pub(super) fn expect_none(repo: &Repo) {
    let _ = PurgeRequests::note_all_forgotten(repo);
}

/// Call it once a repository that had no snapshot has one again. Returns whether the last one had
/// been removed on purpose, and takes back the note of that, which would excuse a later loss.
pub fn after_first_snapshot(repo: &Repo) -> Result<bool> {
    let requests = PurgeRequests::load(repo)?;
    let was_meant = requests.are_all_forgotten;
    if was_meant {
        // Credentials for backups alone cannot delete, and then the next prune does it.
        let _ = requests.drop_note(repo);
    }
    Ok(was_meant)
}

/// Call it after each backup. Gives a warning if the repository had lost all its snapshots.
pub fn after_backup(repo: &Repo, saved: Id, found: Occupants) -> Result<Option<String>> {
    let before = recall(repo, LAST_SAVED);
    remember(repo, LAST_SAVED, saved);
    if found == Occupants::Snapshots || after_first_snapshot(repo)? || found == Occupants::Nothing {
        return Ok(None);
    }
    let Some(before) = before else { return Ok(None) };
    remember(repo, MISSING, before);
    Ok(Some(format!("the earlier snapshots are gone, such as {}; {ADVICE}", before.short())))
}

/// Tells the cache that a prune has taken `snapshots` for all that there are.
pub(super) fn after_prune(repo: &Repo, snapshots: &Snapshots) {
    erase(repo, MISSING);
    if snapshots.is_empty() {
        erase(repo, LAST_SAVED);
    }
}

/// Gives up the snapshots that have vanished, if any have.
pub fn accept(repo: &Repo) -> Result<()> {
    let snapshots = &Snapshots::load(repo)?;
    after_prune(repo, snapshots);
    if sign(repo, snapshots)?.is_some() {
        PurgeRequests::note_all_forgotten(repo)?;
    }
    Ok(())
}

/// The snapshot that the reminder names, unless it is back, which ends the reminder.
pub(super) fn still_missing(repo: &Repo, snapshots: &Snapshots) -> Option<Id> {
    let missing = recall(repo, MISSING)?;
    if snapshots.ids().all(|id| id != missing) {
        return Some(missing);
    }
    erase(repo, MISSING);
    None
}

/// Why the repository looks as if its snapshots had vanished, if it does.
pub fn sign(repo: &Repo, snapshots: &Snapshots) -> Result<Option<String>> {
    if let Some(missing) = still_missing(repo, snapshots) {
        return Ok(Some(format!("earlier snapshots are missing, such as {}; {ADVICE}", missing.short())));
    }
    // The second listing is for a first backup that has just ended.
    if Occupants::of(repo, snapshots)? == Occupants::DataAlone
        && repo.list(snapshot::FOLDER)?.is_empty()
        && !PurgeRequests::load(repo)?.are_all_forgotten
    {
        let what = "the repository holds the data of backups, but its snapshots are missing";
        return Ok(Some(format!("{what}, unless its first backup has not finished; {ADVICE}")));
    }
    Ok(None)
}

/// Stops a command that would act on what the snapshots need.
pub(super) fn refuse(repo: &Repo, snapshots: &Snapshots) -> Result<()> {
    match sign(repo, snapshots)? {
        Some(why) => Err(Error::Refused(format!("nothing was changed: {why}"))),
        None => Ok(()),
    }
}
