//! The `reserve` file, which prune deletes to have room to work on a full disk.

use crate::base::Result;
use crate::format::Kind;
use crate::store::{Repo, sections};

const NAME: &str = "reserve";
const LARGEST: u64 = 16 << 20;
const AMPLE_ROOM: u64 = 8 << 30;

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
    // On a roomy disk, growing would only add to each night's cost. It catches up as the disk fills.
    if size > 0 && repo.storage.free_space().is_some_and(|free| free > AMPLE_ROOM) {
        return Ok(());
    }
    let stored: u64 =
        sections::list_all(repo, &[Kind::Content])?.iter().map(|container| container.size).sum();
    // The largest holds a whole container.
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

/// Gives up the reserve while `work` writes a small file, and then takes back as much as fits, so
/// that the prune which follows still has it.
pub(super) fn lend(repo: &Repo, work: impl FnOnce() -> Result<()>) -> Result<()> {
    const STEP: usize = 16 << 10;
    let filler = match repo.storage.read(NAME) {
        Ok(filler) => filler,
        Err(e) if e.affects_one_item() => Vec::new(),
        Err(e) => return Err(e),
    };
    release(repo)?;
    let outcome = work();
    for len in [filler.len(), filler.len().saturating_sub(STEP), filler.len() / 2] {
        if len == 0 || repo.storage.write(NAME, &filler[..len]).is_ok() {
            break;
        }
    }
    outcome
}
