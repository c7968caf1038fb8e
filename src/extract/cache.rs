//! Keeps what was slow to extract in the cache folder, so that the next search need not do it again.
//!
//! Each [entry](super::cache_entry) is named by what it was made from, and by the version of the code
//! that made it. It also knows its *owner*, the stored file in which that was met, and goes when its
//! owner does. Like all of the cache it is never needed, so no failure here is an error.

use super::cache_entry::{self, DISK_BLOCK, EntryReader, EntryWriter};
use crate::base::{Budget, Id, IdSet, IoContext, Result};
use crate::crypto::MasterKey;
use crate::format::{Snapshot, record};
use crate::fs::private;
use crate::store::{Repo, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

const FOLDER: &str = "texts";
/// Beside that folder: the ids of the snapshots that there were when it was last used.
const SNAPSHOT_LIST: &str = "texts-snapshots";

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// An entry that has not been used for so long makes room for others. A search goes through its files
/// in turn, so dropping the least recently used entry would always drop the one that is needed next.
const STALE_AGE: Duration = DAY.saturating_mul(30);

pub(super) struct TextCache {
    /// `None` if there is no cache.
    folder: Option<PathBuf>,
    master: MasterKey,
    limit: usize,
    /// Whether the list of snapshots has all those from which entries are made.
    is_listed: bool,
    /// Measured when the first entry is to be written.
    room: OnceLock<Budget>,
}

fn folder_of(repo: &Repo) -> Option<PathBuf> {
    Some(repo.cache_dir()?.join(FOLDER))
}

fn age(metadata: &fs::Metadata) -> Duration {
    metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default()
}

impl TextCache {
    pub fn new(repo: &Repo) -> Self {
        let limit = repo.resources.text_cache;
        let folder = if limit > 0 { folder_of(repo) } else { None };
        Self { folder, master: repo.master.clone(), limit, is_listed: false, room: OnceLock::new() }
    }

    /// See [`follow_removals`].
    pub fn follow_removals(&mut self, store: &Store, snapshots: &[Snapshot]) -> Result<()> {
        self.is_listed = true;
        follow_removals(store, snapshots)
    }

    /// The name of the entry for `subject`, which says what was extracted and how.
    pub fn name(&self, subject: &[u8]) -> Id {
        // A worker inherits these, and what it cannot do under a tight one it may do without.
        let limits =
            [Resource::As, Resource::Data, Resource::Cpu].map(|resource| getrlimit(resource).maximum);
        let labelled = record::encode(&(super::VERSION, limits, subject));
        Id::from_digest(&*self.master.derive("text cache name", &labelled))
    }

    pub fn get(&self, name: &Id) -> Option<EntryReader> {
        let file = File::open(self.folder.as_ref()?.join(name.to_string())).ok()?;
        let metadata = file.metadata().ok()?;
        if age(&metadata) > DAY {
            let _ = file.set_modified(SystemTime::now());
        }
        EntryReader::open(file, metadata.len(), &self.master, name).ok()
    }

    /// `None` if the cache is full. No entry may take over a quarter of it.
    pub fn put(&self, name: &Id, owner: &Id) -> Option<EntryWriter<'_>> {
        let folder = self.folder.as_ref()?;
        let room = self.room.get_or_init(|| Budget::new(self.make_room(folder).unwrap_or(0)));
        if room.left() < DISK_BLOCK {
            return None;
        }
        Some(EntryWriter::new(folder, &self.master, name, owner, room, self.limit / 4))
    }

    /// Deletes stale entries and those beyond the limit, and returns how many bytes may be added.
    fn make_room(&self, folder: &Path) -> io::Result<usize> {
        private::create_folder(folder)?;
        if !self.is_listed {
            // Without a list, the next search examines every entry.
            let _ = fs::remove_file(folder.with_file_name(SNAPSHOT_LIST));
        }
        let mut room = self.limit;
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            // Another search may have renamed its draft.
            let Ok(metadata) = entry.metadata() else { continue };
            let size = (metadata.len() as usize).next_multiple_of(DISK_BLOCK);
            if age(&metadata) > STALE_AGE || size > room {
                let _ = fs::remove_file(entry.path());
            } else {
                room -= size;
            }
        }
        // Backups need the rest of the cache more.
        let disk = rustix::fs::statvfs(folder)?;
        Ok(room.min((disk.f_bavail.saturating_mul(disk.f_frsize) / 2) as usize))
    }
}

/// The paths of all files in the folder.
fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Ok(entries) => entries.map(|entry| Ok(entry?.path())).collect(),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(Vec::new())
        }
        Err(error) => Err(error),
    }
}

/// Deletes the texts of the files whose recipes are not `is_live`. Fails if one of them stays.
pub fn drop_dead(repo: &Repo, is_live: impl Fn(&Id) -> bool) -> Result<()> {
    let Some(folder) = folder_of(repo) else { return Ok(()) };
    for path in list(&folder).during("list", folder.display())? {
        if cache_entry::owner(&path).is_ok_and(|owner| is_live(&owner)) {
            continue;
        }
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed.during("delete", path.display())?,
        }
    }
    Ok(())
}

/// If a snapshot has gone since the last call, deletes the texts of the files that `snapshots` lack.
/// So a purge that was made on another machine reaches this machine's cache too.
fn follow_removals(store: &Store, snapshots: &[Snapshot]) -> Result<()> {
    let Some(folder) = folder_of(store.repo) else { return Ok(()) };
    let list_path = folder.with_file_name(SNAPSHOT_LIST);
    let current: IdSet = snapshots.iter().map(|snapshot| snapshot.id).collect();
    if let Ok(listed) = fs::read(&list_path)
        && !listed.is_empty()
        && listed.as_chunks().0.iter().all(|&id| current.contains(&Id(id)))
    {
        if listed.len() == current.len() * Id::LEN {
            return Ok(());
        }
    } else {
        let paths = list(&folder).unwrap_or_default();
        let dead =
            Mutex::new(paths.iter().filter_map(|path| cache_entry::owner(path).ok()).collect::<IdSet>());
        if !paths.is_empty() {
            DistinctFiles::run(store, &Vec::from_iter(snapshots), &PathFilter::default(), |_, recipe, _| {
                if let Some(id) = recipe.id() {
                    dead.lock().remove(id);
                }
                Ok(())
            })?;
        }
        let dead = dead.into_inner();
        if drop_dead(store.repo, |owner| !dead.contains(owner)).is_err() {
            // With the list as it was, the next search tries again.
            return Ok(());
        }
    }
    let _ = fs::write(list_path, current.iter().flat_map(|id| id.0).collect::<Vec<u8>>());
    Ok(())
}
