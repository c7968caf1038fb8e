//! What repair and rewrite leave for later commands: the blobs known to be lost, and the wish for
//! a prune that leaves no dead byte.

use crate::base::{Id, IdSet, Result};
use crate::crypto;
use crate::repo::{Repo, record};

const LOST: &str = "lost";
const PURGE: &str = "purge";

/// Where repair keeps the damaged files that it took out of use.
pub const QUARANTINE: &str = "damaged";

fn names(repo: &Repo, folder: &str) -> Result<Vec<String>> {
    Ok(repo.list(folder)?.iter().map(|(id, _)| format!("{folder}/{id}")).collect())
}

/// A record that cannot be read excuses nothing.
pub fn lost_blobs(repo: &Repo) -> Result<IdSet> {
    let read = |name: &String| record::decode::<Vec<Id>>(name, &repo.read_sealed(name)?);
    Ok(names(repo, LOST)?.iter().flat_map(read).flatten().collect())
}

pub fn set_lost_blobs(repo: &Repo, blobs: &IdSet) -> Result<()> {
    let old = names(repo, LOST)?;
    for part in blobs.iter().collect::<Vec<_>>().chunks(1 << 20) {
        repo.write_sealed(&format!("{LOST}/{}", crypto::random_id()), record::encode(&part))?;
    }
    repo.remove_all(old)
}

pub fn ask_for_purge(repo: &Repo) -> Result<()> {
    repo.write_sealed(&format!("{PURGE}/{}", crypto::random_id()), Vec::new()).map(drop)
}

/// The names of the requests, to be removed once they are met.
pub fn purge_requests(repo: &Repo) -> Result<Vec<String>> {
    names(repo, PURGE)
}
