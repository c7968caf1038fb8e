//! What this machine has seen of the snapshots of one repository at one location.
//!
//! Nothing in a repository can show that its newest snapshot was deleted, or that all of it was put
//! back to an earlier state. This record can, so it is kept apart from the cache. It holds only ids,
//! times and counts. Failing to read or write it costs that evidence, and never stops a command.

use super::Repo;
use crate::base::{Id, IdMap, IdSet};
use crate::format::{Format, record};
use crate::fs::private;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    /// The snapshots that are not known to be removed, each with the newest generation of its labels.
    pub snapshots: IdMap<u64>,
    /// The snapshots that had a record of their removal.
    pub removed: IdSet,
    /// How many such records prune had dropped.
    pub dropped_count: u64,
    /// Encoded records of removals for which the storage had no room. This machine's next prune stores them.
    pub unstored_records: Vec<u8>,
}

impl Seen {
    pub fn load(repo: &Repo) -> Self {
        file(repo).and_then(|file| read(&file)).unwrap_or_default()
    }

    /// Changes the record, in turn with the other processes of this machine.
    pub fn update(repo: &Repo, change: impl FnOnce(&mut Self)) {
        if let Some(file) = file(repo) {
            let _ = update(&file, change);
        }
    }

    /// Notes snapshots that exist, each with the generation of its labels.
    pub fn note(repo: &Repo, snapshots: impl IntoIterator<Item = (Id, u64)>) {
        // A removal leaves no record in format 1, so each one by another machine would look like a loss.
        if repo.config.format == Format::One {
            return;
        }
        Self::update(repo, |seen| {
            for (id, generation) in snapshots {
                let known = seen.snapshots.entry(id).or_default();
                *known = generation.max(*known);
            }
        });
    }
}

fn file(repo: &Repo) -> Option<PathBuf> {
    Some(repo.resources.seen_folder.as_ref()?.join(repo.config.id.to_string()))
}

fn read(file: &Path) -> Option<Seen> {
    let bytes = std::fs::read(file).ok()?;
    let (hash, body) = bytes.split_first_chunk()?;
    // A damaged id would accuse the repository of losing a snapshot that it never had.
    if blake3::hash(body).as_bytes() != hash {
        return None;
    }
    record::decode("seen", body).ok()
}

fn update(file: &Path, change: impl FnOnce(&mut Seen)) -> io::Result<()> {
    let folder = file.parent().unwrap_or(file);
    private::create_folder(folder)?;
    let turn = File::create(folder.join("lock"))?;
    turn.lock()?;
    let before = read(file).unwrap_or_default();
    let mut seen = before.clone();
    change(&mut seen);
    if seen == before {
        return Ok(());
    }
    let body = record::encode(&seen);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(&[blake3::hash(&body).as_bytes(), &body[..]].concat())?;
    draft.as_file().sync_all()?;
    draft.persist(file)?;
    Ok(())
}
