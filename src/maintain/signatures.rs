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
    let repo = store.repo;
    let files = repo.list(index::FOLDER)?;
    let is_live =
        |signed: &Signed| signed.recipe.id().is_some_and(|Id(id)| marks.has(store, Kind::Log, id, NODE));
    let is_clean = |(id, _): &(Id, u64)| index::read(repo, id).is_ok_and(|all| all.iter().all(is_live));
    if files.len() < MERGE_COUNT && files.iter().all(is_clean) {
        return Ok(());
    }
    let mut live = Vec::new();
    let mut held = 0;
    for (id, _) in &files {
        let mut all = match index::read(repo, id) {
            // The index only makes backups smaller, so what is lost of it can go.
            Err(e) if e.affects_one_item() => continue,
            all => all?,
        };
        all.retain(is_live);
        for signed in all {
            held += signed.signatures.len();
            live.push(signed);
        }
        if held >= HELD {
            index::save(repo, &std::mem::take(&mut live))?;
            held = 0;
        }
    }
    index::save(repo, &live)?;
    repo.remove_all(files.iter().map(|(id, _)| index::file_name(id)))
}

/// Signs the large files of each source's newest snapshot, which the next backup will resemble.
pub(super) fn rebuild(store: &Store, snapshots: &[Snapshot], monitor: &dyn Monitor) -> Result<()> {
    let old = store.repo.list(index::FOLDER)?;
    let mut sources = HashSet::new();
    let mut newest = Vec::new();
    for snapshot in snapshots.iter().rev() {
        if sources.insert((&snapshot.host, &snapshot.paths)) {
            newest.push(snapshot);
        }
    }
    let signer = Signer::new(&store.repo.master);
    let signed = Mutex::new(Vec::new());
    DistinctFiles::run(store, &newest, &PathFilter::default(), |reader, recipe, _| {
        if recipe.size > LARGE_CHUNK as u64 {
            let file = sign(reader, &signer, recipe, monitor)?;
            if !file.signatures.is_empty() {
                signed.lock().push(file);
            }
        }
        Ok(())
    })?;
    index::save(store.repo, &signed.into_inner())?;
    store.repo.remove_all(old.iter().map(|(id, _)| index::file_name(id)))
}

/// Signs each window of a file that is intact.
fn sign(reader: &mut Reader, signer: &Signer, recipe: Link, monitor: &dyn Monitor) -> Result<Signed> {
    let mut windows = Windows::new(recipe);
    let mut bytes = Vec::new();
    let mut signatures = Vec::new();
    while let Some(window) = windows.next(reader)? {
        if read_extents(reader, &window.extents, &mut bytes)?.is_empty() {
            let chunker = &reader.store.repo.chunker;
            let mut rest = &bytes[..];
            let lengths = std::iter::from_fn(|| rest.split_off(..chunker.cut(rest)?).map(<[u8]>::len));
            signatures
                .extend(signer.sign_block(chunker, &bytes, lengths, window.offset).into_iter().take(STORED));
        }
        monitor.advance(bytes.len() as u64);
    }
    Ok(Signed { recipe, signatures })
}
