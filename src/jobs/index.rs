//! The life of the index: building it, keeping it in step with prune and repair, and deleting it.

use super::Opener;
use crate::base::{Error, Missing, Monitor, Result, heap, memory};
use crate::format::{Kind, snapshot};
use crate::index::build::{BuildOptions, Built};
use crate::index::document::{DocumentKey, Role};
use crate::index::terms::Splitting;
use crate::index::{IndexBuilder, Manifest, manifest, upkeep};
use crate::maintain::mark::LIVE;
use crate::maintain::prune::Survivors;
use crate::storage::Access;
use crate::store::Repo;
use crate::store::sections;
use std::io::ErrorKind;

/// Creates the index or adds what is new.
pub fn build(opener: &dyn Opener, options: BuildOptions, monitor: &dyn Monitor) -> Result<Built> {
    let mut repo = opener.open(Access::Shared)?;
    let built = if options.rebuild && Manifest::next_generation(&repo)?.is_none() {
        repo.lock(Access::Exclusive, monitor)?;
        rebuild(&repo, options, monitor)?
    } else {
        finish(builder_alone(&repo, options)?, monitor)?
    };
    sweep_if_alone(&mut repo)?;
    Ok(built)
}

/// Deletes the index, and returns the bytes that this freed.
pub fn delete(opener: &dyn Opener) -> Result<u64> {
    upkeep::sweep(&opener.open(Access::Exclusive)?, false)
}

fn builder_alone(repo: &Repo, options: BuildOptions) -> Result<IndexBuilder<'_>> {
    IndexBuilder::open(repo, options, memory::INDEX_SEGMENTS)
}

/// This builder leaves most of the memory budget to the backup.
pub(super) fn builder_beside_backup(repo: &Repo) -> Result<IndexBuilder<'_>> {
    IndexBuilder::open(repo, BuildOptions::default(), memory::INDEX_SEGMENTS_BESIDE_BACKUP)
}

/// Indexes all that the builder has not seen yet, and commits.
pub(super) fn finish(builder: IndexBuilder, monitor: &dyn Monitor) -> Result<Built> {
    // Only now does the allocator change its ways, which would slow a backup down.
    heap::release_large_blocks();
    builder.finish(monitor)
}

/// Deletes the files of earlier builds, unless another process may be using them. Gives up the lock.
pub(super) fn sweep_if_alone(repo: &mut Repo) -> Result<()> {
    if !repo.try_lock(Access::Exclusive)? {
        return Ok(());
    }
    match upkeep::sweep(repo, true) {
        // Credentials that may not delete leave this to the owner's prune.
        Err(Error::Unavailable { cause: ErrorKind::PermissionDenied, .. }) => Ok(()),
        swept => swept.map(drop),
    }
}

/// Needs the exclusive lock, to delete a manifest that no new one could sort after.
fn rebuild(repo: &Repo, options: BuildOptions, monitor: &dyn Monitor) -> Result<Built> {
    let builder = builder_alone(repo, options)?;
    if Manifest::next_generation(repo)?.is_none() {
        upkeep::sweep(repo, false)?;
    }
    finish(builder, monitor)
}

/// Builds the index afresh if there is any trace of one. Needs the exclusive lock.
pub(super) fn rebuild_if_present(repo: &Repo, monitor: &dyn Monitor) -> Result<()> {
    if !repo.list(manifest::FOLDER)?.is_empty() || !repo.list(manifest::PARTS)?.is_empty() {
        rebuild(repo, BuildOptions { rebuild: true, ..BuildOptions::default() }, monitor)?;
        upkeep::sweep(repo, true)?;
        monitor.note("built the index anew, which mends any damage in it; its files are not counted below");
    }
    Ok(())
}

/// Drops from the index what a prune has found dead. Needs the exclusive lock.
///
/// In a purge, an index that cannot be rewritten, being damaged or on a full disk, goes: it may hold
/// words of the removed files, and can be built again.
pub(super) fn prune(repo: &Repo, survivors: &Survivors, monitor: &dyn Monitor) -> Result<()> {
    match drop_dead(repo, survivors) {
        Ok(()) => {
            upkeep::sweep(repo, true)?;
        }
        Err(e @ (Error::Interrupted | Error::Locked(_) | Error::Unavailable { .. })) => return Err(e),
        Err(e) if survivors.is_purge => {
            monitor.warn(&format!(
                "the index could not be pruned ({e}), so it is deleted; run `dedup index build`"
            ));
            upkeep::sweep(repo, false)?;
        }
        Err(e) => {
            monitor.warn(&format!("the index was not pruned: {e}"));
            // What it wrote may have filled the disk again.
            if let Err(e) = upkeep::sweep(repo, true)
                && !e.affects_one_item()
            {
                return Err(e);
            }
        }
    }
    Ok(())
}

fn drop_dead(repo: &Repo, survivors: &Survivors) -> Result<()> {
    // Files that no index uses go first, to make room.
    upkeep::sweep(repo, true)?;
    upkeep::drop_dead(repo, survivors.tolerance, |key| is_live(key, survivors))
}

fn is_live(key: &DocumentKey, survivors: &Survivors) -> bool {
    match key.role {
        Role::Chunk => survivors.has(Kind::Content, &key.prefix, LIVE),
        Role::File => survivors.has_file(&key.prefix),
        Role::Tree => survivors.has(Kind::Log, &key.prefix, LIVE),
    }
}

/// The index, for work that cannot do without one.
pub fn require(repo: &Repo) -> Result<Manifest> {
    match Manifest::load(repo)? {
        Some((_, manifest)) => Ok(manifest),
        None => Err(Error::not_found(Missing::Index, "this repository has no index")),
    }
}

pub struct IndexStatus {
    pub index_bytes: u64,
    /// The size of the containers, for comparison.
    pub data_bytes: u64,
    pub chunks: u64,
    /// Files with the same content count once.
    pub files: u64,
    pub segments: usize,
    pub looks_inside: bool,
    /// Whether it finds the words of scripts without spaces.
    pub splits_unspaced: bool,
    pub snapshots_indexed: u64,
    pub snapshots_pending: u64,
}

/// `None` if there is no index.
pub fn status(repo: &Repo) -> Result<Option<IndexStatus>> {
    let Some((_, manifest)) = Manifest::load(repo)? else { return Ok(None) };
    manifest.check_parts(repo)?;
    let snapshots = repo.list(snapshot::FOLDER)?;
    let indexed = snapshots.iter().filter(|(id, _)| manifest.snapshots.binary_search(id).is_ok()).count();
    let mut chunks = 0;
    for segment in &manifest.segments {
        if !segment.is_map {
            chunks += u64::from(segment.documents);
        }
    }
    Ok(Some(IndexStatus {
        index_bytes: stored_bytes(repo)?,
        data_bytes: sections::list_all(repo, &Kind::ALL)?.iter().map(|container| container.size).sum(),
        chunks,
        files: manifest.contents,
        segments: manifest.segments.len(),
        looks_inside: manifest.extractor.is_some(),
        splits_unspaced: manifest.splitting == Splitting::Pairs,
        snapshots_indexed: indexed as u64,
        snapshots_pending: (snapshots.len() - indexed) as u64,
    }))
}

/// The bytes that the index takes, with the files of earlier builds.
pub fn stored_bytes(repo: &Repo) -> Result<u64> {
    let mut total = 0;
    for folder in [manifest::FOLDER, manifest::PARTS] {
        for (_, size) in repo.list(folder)? {
            total += size;
        }
    }
    Ok(total)
}
