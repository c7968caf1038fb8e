//! Keeps the signature index in step with the snapshots.

use super::mark::{self, Marks, NODE};
use crate::base::{Id, Monitor, Result};
use crate::content::{Windows, read_extents};
use crate::format::{Kind, Link, Snapshot};
use crate::similarity::signature::{STORED, Signer};
use crate::similarity::{LARGE_CHUNK, Signed, index};
use crate::store::{Reader, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use parking_lot::Mutex;
use std::collections::HashSet;

/// A backup of large files adds a file. They are merged once there are this many.
const MERGE_COUNT: usize = 32;
/// How many signatures are held before they are written.
const HELD: usize = 1 << 19;

/// Keeps backups from finding, and so pointing into, any file that `snapshots` do not hold.
pub(super) fn keep_only(store: &Store, snapshots: &[Snapshot]) -> Result<()> {
    if store.repo.list(index::FOLDER)?.is_empty() {
        return Ok(());
    }
    drop_dead(store, &mark::run(store, snapshots, Default::default())?)
}

/// Writes the index again, without the recipes that are not marked, if that is worth it.
pub(super) fn drop_dead(store: &Store, marks: &Marks) -> Result<()> {
    let (repo, files) = (store.repo, store.repo.list(index::FOLDER)?);
    let is_live =
        |signed: &Signed| signed.recipe.id().is_some_and(|id| marks.has(store, Kind::Log, &id.0, NODE));
    let is_clean = |(id, _): &(Id, u64)| index::read(repo, id).is_ok_and(|all| all.iter().all(is_live));
    if files.len() < MERGE_COUNT && files.iter().all(is_clean) {
        return Ok(());
    }
    let mut live = Vec::new();
    for (id, _) in &files {
        match index::read(repo, id) {
            Err(e) if !e.is_local() => return Err(e),
            read => live.extend(read.into_iter().flatten().filter(is_live)),
        }
        if live.iter().map(|signed| signed.signatures.len()).sum::<usize>() >= HELD {
            index::save(repo, &std::mem::take(&mut live))?;
        }
    }
    index::save(repo, &live)?;
    repo.remove_all(files.iter().map(|(id, _)| index::file_name(id)))
}

/// Signs the large files of each source's newest snapshot, which the next backup will resemble.
pub(super) fn rebuild(store: &Store, snapshots: &[Snapshot], monitor: &dyn Monitor) -> Result<()> {
    let (old, mut sources) = (store.repo.list(index::FOLDER)?, HashSet::new());
    let newest: Vec<_> = snapshots.iter().rev().filter(|s| sources.insert((&s.host, &s.paths))).collect();
    let (signer, signed) = (Signer::new(&store.repo.master), Mutex::new(Vec::new()));
    let sign = |reader: &mut Reader, recipe: Link, _: &mut dyn FnMut(&_) -> bool| {
        let mut windows = Windows::new(recipe);
        let (mut bytes, mut signatures) = (Vec::new(), Vec::new());
        while recipe.size > LARGE_CHUNK as u64
            && let Some(window) = windows.next(reader)?
        {
            if read_extents(reader, &window.extents, &mut bytes)?.is_empty() {
                signatures.extend(signer.sign(&bytes, window.offset).into_iter().take(STORED));
            }
            monitor.advance(bytes.len() as u64);
        }
        signed.lock().extend((!signatures.is_empty()).then_some(Signed { recipe, signatures }));
        Ok(())
    };
    DistinctFiles::run(store, &newest, &PathFilter::default(), sign)?;
    index::save(store.repo, &signed.into_inner())?;
    store.repo.remove_all(old.iter().map(|(id, _)| index::file_name(id)))
}
