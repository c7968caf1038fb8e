//! What rewrite leaves for the next prune: the request that it leave no dead byte.

use super::id_records;
use crate::base::{Id, IdSet, Result};
use crate::store::Repo;

const FOLDER: &str = "purge";

/// In a request for a purge, this id of no chunk says that the last snapshot was removed on purpose.
const ALL_FORGOTTEN: Id = Id([0; Id::LEN]);

/// The requests for a purge that no prune has met yet.
pub struct PurgeRequests {
    names: Vec<String>,
    /// The chunks of removed files that other files used in part.
    pub chunks: IdSet,
    /// The last snapshot was removed on purpose, so an empty `snapshots/` is no sign of a loss.
    pub are_all_forgotten: bool,
}

impl PurgeRequests {
    pub fn load(repo: &Repo) -> Result<Self> {
        let names = id_records::names(repo, FOLDER)?;
        let mut chunks = id_records::read_all(repo, &names)?;
        Ok(Self { are_all_forgotten: chunks.remove(&ALL_FORGOTTEN), chunks, names })
    }

    pub fn note_all_forgotten(repo: &Repo) -> Result<()> {
        id_records::write(repo, FOLDER, &[&ALL_FORGOTTEN])
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Replaces the requests with one for `chunks`.
    pub fn renew(self, repo: &Repo, chunks: &IdSet) -> Result<()> {
        id_records::write(repo, FOLDER, &Vec::from_iter(chunks))?;
        self.close(repo)
    }

    /// Takes back the note that all were forgotten. Each is a record of its own, so the requests stay.
    pub fn drop_note(self, repo: &Repo) -> Result<()> {
        let mut notes = Vec::new();
        for name in self.names {
            if id_records::read_all(repo, std::slice::from_ref(&name))?.contains(&ALL_FORGOTTEN) {
                notes.push(name);
            }
        }
        repo.remove_all(notes)
    }

    /// Removes the requests, which have been met.
    pub fn close(self, repo: &Repo) -> Result<()> {
        repo.remove_all(self.names)
    }
}
