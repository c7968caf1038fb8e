//! Says which files came through an append-only server, and when.

use super::Repo;
use crate::base::{Id, Result};
use crate::format::arrival::{FOLDER, Stamp};
use crate::format::snapshot;
use crate::fs::Time;
use std::collections::{HashMap, HashSet};

/// A stamp is made before its file has a name, so one that is younger than this may yet get a file.
const GRACE_SECONDS: i64 = 3600;

/// The earliest stamp of each file. List the files first: each then has its stamp already.
#[derive(Default)]
pub struct Arrivals {
    earliest: HashMap<String, Time>,
}

impl Arrivals {
    pub fn load(repo: &Repo) -> Result<Self> {
        let mut earliest = HashMap::new();
        for stamp in list(repo)? {
            earliest.entry(stamp.file).or_insert(stamp.time);
        }
        Ok(Self { earliest })
    }

    /// `None` for a file that someone with full access wrote.
    pub fn of_file(&self, name: &str) -> Option<Time> {
        self.earliest.get(name).copied()
    }

    /// Gives `new`, which is to be a form or a copy of the snapshot `old` in `repo`, the same time of arrival.
    pub fn pass_on(&self, repo: &Repo, old: &Id, new: &Id) -> Result<()> {
        let Some(time) = self.of_file(&snapshot::file_name(old)) else { return Ok(()) };
        // Such a server takes no stamp from a client, and makes a later one itself.
        if repo.storage.is_append_only()? {
            return Ok(());
        }
        repo.storage.write(&Stamp { time, file: snapshot::file_name(new) }.name(), &[])
    }
}

/// All the stamps, earliest first.
fn list(repo: &Repo) -> Result<Vec<Stamp>> {
    let mut stamps: Vec<_> =
        repo.storage.list(FOLDER)?.iter().filter_map(|file| Stamp::parse(&file.name)).collect();
    stamps.sort_unstable();
    Ok(stamps)
}

/// Deletes all but the earliest stamp of each file that exists. Needs the exclusive lock.
pub fn tidy(repo: &Repo) -> Result<()> {
    let stamps = list(repo)?;
    if stamps.is_empty() {
        return Ok(());
    }
    let now = now(repo)?;
    let mut present = HashSet::new();
    for folder in [snapshot::FOLDER, snapshot::removal::FOLDER, "lost", "purge"] {
        present.extend(repo.storage.list(folder)?.iter().map(|file| format!("{folder}/{}", file.name)));
    }
    let mut stamped = HashSet::new();
    let mut needless = Vec::new();
    for stamp in &stamps {
        let is_earliest = stamped.insert(&stamp.file);
        let is_awaited = now.seconds - stamp.time.seconds < GRACE_SECONDS;
        if !is_earliest || !(is_awaited || present.contains(&stamp.file)) {
            needless.push(stamp.name());
        }
    }
    repo.remove_all(needless)
}

/// The time by the clock that makes the stamps.
pub fn now(repo: &Repo) -> Result<Time> {
    // A clock beyond the calendar counts as 1970, which ends no quarantine.
    Ok(jiff::Timestamp::try_from(repo.storage.now()?).unwrap_or_default().into())
}
