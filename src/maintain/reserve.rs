//! The `reserve` file, which prune deletes to have room to work on a full disk.

use crate::base::Result;
use crate::store::Repo;

const NAME: &str = "reserve";

/// Makes it the right size for the repository. Only a local disk fills up like that.
pub fn keep(repo: &Repo) -> Result<()> {
    if repo.storage.directory().is_none() {
        return Ok(());
    }
    let stored: u64 = repo.list(crate::format::Kind::Content.folder())?.iter().map(|(_, size)| size).sum();
    // The largest holds a whole container. It grows in steps too small to show in one night's growth.
    let wanted = (stored / 64).clamp(64 << 10, 16 << 20) as usize;
    if repo.storage.list("")?.iter().any(|file| file.name == NAME && file.size >= wanted as u64 / 16 * 15) {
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
