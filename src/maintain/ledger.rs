//! What repair and rewrite leave for later commands: the blobs known to be lost, and the wish for
//! a prune that leaves no dead byte.

use crate::base::{self, Error, Id, IdSet, Result};
use crate::format::record;
use crate::store::Repo;

const LOST: &str = "lost";
const PURGE: &str = "purge";

/// In a request for a purge, this id of no chunk says that the last snapshot was removed on purpose.
const ALL_FORGOTTEN: Id = Id([0; Id::LEN]);

/// Where repair keeps the damaged files that it took out of use.
pub const QUARANTINE: &str = "damaged";

fn names(repo: &Repo, folder: &str) -> Result<Vec<String>> {
    Ok(repo.list(folder)?.iter().map(|(id, _)| format!("{folder}/{id}")).collect())
}

fn read(repo: &Repo, name: &str) -> Result<Vec<Id>> {
    record::decode(name, &repo.read_sealed(name)?)
}

/// The ids in those of the records that are sound.
fn read_all(repo: &Repo, names: &[String]) -> Result<IdSet> {
    let mut ids = IdSet::default();
    for name in names {
        match read(repo, name) {
            Err(Error::Damaged { .. }) => {}
            // Another backup has healed all that it listed.
            Err(e) if e.is_not_found() => {}
            listed => ids.extend(listed?),
        }
    }
    Ok(ids)
}

/// Writes `ids` to `folder`, in records of a size that can be read back.
fn write(repo: &Repo, folder: &str, ids: &[&Id]) -> Result<()> {
    let mut records =
        ids.chunks(1 << 20).chain(ids.is_empty().then_some(ids)).map(|ids| record::encode(&ids));
    records
        .try_for_each(|bytes| repo.write_sealed(&format!("{folder}/{}", base::random_id()), bytes).map(drop))
}

/// A record that is damaged excuses nothing.
pub fn lost_blobs(repo: &Repo) -> Result<IdSet> {
    read_all(repo, &names(repo, LOST)?)
}

pub fn set_lost_blobs(repo: &Repo, blobs: &IdSet) -> Result<()> {
    let old = names(repo, LOST)?;
    if !blobs.is_empty() {
        write(repo, LOST, &Vec::from_iter(blobs))?;
    }
    repo.remove_all(old)
}

/// The requests for a purge that no prune has met yet.
pub struct Purges {
    names: Vec<String>,
    /// The chunks of removed files that other files used in part.
    pub chunks: IdSet,
    pub are_all_forgotten: bool,
}

impl Purges {
    pub fn load(repo: &Repo) -> Result<Self> {
        let names = names(repo, PURGE)?;
        let mut chunks = read_all(repo, &names)?;
        Ok(Self { are_all_forgotten: chunks.remove(&ALL_FORGOTTEN), chunks, names })
    }

    pub fn note_all_forgotten(repo: &Repo) -> Result<()> {
        write(repo, PURGE, &[&ALL_FORGOTTEN])
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Replaces the requests with one for `chunks`.
    pub fn renew(self, repo: &Repo, chunks: &IdSet) -> Result<()> {
        write(repo, PURGE, &Vec::from_iter(chunks))?;
        self.close(repo)
    }

    pub fn close(self, repo: &Repo) -> Result<()> {
        repo.remove_all(self.names)
    }
}
