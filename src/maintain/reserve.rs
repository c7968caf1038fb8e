//! The `reserve` file, which prune deletes to have room to work on a full disk.

use crate::base::Result;
use crate::repo::Repo;

const NAME: &str = "reserve";

/// Makes it the right size for the repository. Only a local disk fills up like that.
pub fn keep(repo: &Repo) -> Result<()> {
    if repo.storage.directory().is_none() {
        return Ok(());
    }
    let stored: u64 = repo.list(crate::repo::Kind::Content.folder())?.iter().map(|(_, size)| size).sum();
    // The largest holds a whole container. The steps are few, so it is rarely written again.
    let wanted: usize = match stored >> 20 {
        ..64 => 64 << 10,
        64..1024 => 1 << 20,
        _ => 16 << 20,
    };
    if repo.storage.list("")?.iter().any(|file| file.name == NAME && file.size >= wanted as u64) {
        return Ok(());
    }
    // Zeros would take no room on a file system that compresses.
    let mut bytes = vec![0; wanted];
    blake3::Hasher::new().update(&repo.config.id.0).finalize_xof().fill(&mut bytes);
    repo.storage.write(NAME, &bytes)
}

pub(super) fn release(repo: &Repo) -> Result<()> {
    repo.storage.remove(NAME)
}
