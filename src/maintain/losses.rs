//! What repair leaves for later commands: the blobs that are known to be lost, and the damaged files.

use super::id_records;
use crate::base::{IdSet, Result};
use crate::store::Repo;

const FOLDER: &str = "lost";

/// Where repair keeps the damaged files that it took out of use.
pub const QUARANTINE: &str = "damaged";

/// A record that is damaged excuses nothing.
pub fn lost_blobs(repo: &Repo) -> Result<IdSet> {
    id_records::read_all(repo, &id_records::names(repo, FOLDER)?)
}

/// The new records are written before the old ones go.
pub fn set_lost_blobs(repo: &Repo, blobs: &IdSet) -> Result<()> {
    let old = id_records::names(repo, FOLDER)?;
    if !blobs.is_empty() {
        id_records::write(repo, FOLDER, &Vec::from_iter(blobs))?;
    }
    repo.remove_all(old)
}

/// Keeps the bytes of the damaged file `name` where nothing reads them.
pub fn keep_aside(repo: &Repo, name: &str, bytes: &[u8]) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    repo.storage.write(&format!("{QUARANTINE}/{}", name.replace('/', "-")), bytes)
}
