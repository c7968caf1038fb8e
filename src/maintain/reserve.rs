//! The `reserve` file, which prune deletes to have room to work on a full disk.

use crate::base::Result;
use crate::format::Kind;
use crate::store::{Repo, sections};

const NAME: &str = "reserve";
const LARGEST: u64 = 16 << 20;

/// Makes it the right size for the repository. Only a local disk fills up like that.
pub fn keep(repo: &Repo) -> Result<()> {
    if repo.storage.directory().is_none() {
        return Ok(());
    }
    let files = repo.storage.list("")?;
    let size = files.iter().find(|file| file.name == NAME).map_or(0, |file| file.size);
    // At its largest it stays, which spares a large repository the listing.
    if size >= LARGEST / 16 * 15 {
        return Ok(());
    }
    let stored: u64 =
        sections::list_all(repo, &[Kind::Content])?.iter().map(|container| container.size).sum();
    // The largest holds a whole container. It grows in steps too small to show in one night's growth.
    let wanted = (stored / 64).clamp(64 << 10, LARGEST) as usize;
    if size >= wanted as u64 / 16 * 15 {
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
