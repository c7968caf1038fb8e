//! Keeps the index small: merges segments, drops dead documents, and deletes unused files.

use super::document::{DocumentKey, DocumentRecord, Role};
use super::manifest::{self, Manifest, SegmentFiles};
use super::part_store::PartStore;
use super::task::MergeSource;
use super::{segment, worker};
use crate::base::{IdSet, Result};
use crate::store::Repo;
use rayon::prelude::*;
use std::sync::Arc;

/// Segments of up to 2 MiB before compression are one class, and those of up to 16 MiB the next.
/// Some of a class are merged when there are this many.
const MERGE_COUNTS: [usize; 2] = [6, 24];

/// In the middle of a merge, damage could not be told from a failure to write.
fn merge_verified(part_store: &Arc<PartStore>, sources: Vec<MergeSource>) -> Result<SegmentFiles> {
    for source in &sources {
        part_store.verify(&source.files).map_err(manifest::broken)?;
    }
    worker::merge(part_store, sources)
}

/// The place in [`MERGE_COUNTS`] of a segment's class. Each class is eight times the size of the last.
fn class_of(segment: &SegmentFiles) -> usize {
    ((segment.plain_size() >> 18).max(1).ilog2() / 3) as usize
}

/// Merges segments wherever there are too many of one kind and class.
pub(super) fn merge_small(part_store: &Arc<PartStore>, manifest: &mut Manifest) -> Result<()> {
    for is_map in [false, true] {
        for (class, count) in MERGE_COUNTS.into_iter().enumerate() {
            let is_member = |segment: &SegmentFiles| segment.is_map == is_map && class_of(segment) == class;
            while manifest.segments.iter().filter(|segment| is_member(segment)).count() >= count {
                merge_some(part_store, &mut manifest.segments, is_member)?;
            }
        }
    }
    Ok(())
}

/// Replaces as many members as fit one segment by that segment.
fn merge_some(
    part_store: &Arc<PartStore>,
    segments: &mut Vec<SegmentFiles>,
    is_member: impl Fn(&SegmentFiles) -> bool,
) -> Result<()> {
    let mut room = segment::MAX_SIZE as u64;
    let mut inputs = Vec::new();
    for files in std::mem::take(segments) {
        if is_member(&files) && files.plain_size() <= room {
            room -= files.plain_size();
            inputs.push(MergeSource { files, keep: None });
        } else {
            segments.push(files);
        }
    }
    segments.push(merge_verified(part_store, inputs)?);
    Ok(())
}

/// Which documents of one segment are still needed.
struct LiveDocuments {
    keep: Vec<bool>,
    /// How many file contents are not.
    dead_files: u64,
}

impl LiveDocuments {
    fn of(records: &[DocumentRecord], is_live: &impl Fn(&DocumentKey) -> bool) -> Self {
        let mut live = Self { keep: Vec::new(), dead_files: 0 };
        for record in records {
            let keep = is_live(&record.key);
            live.keep.push(keep);
            // Of a huge file's documents, only the last has facts.
            if !keep && record.key.role == Role::File && record.facts.is_some() {
                live.dead_files += 1;
            }
        }
        live
    }
}

/// Drops the documents that are not `is_live`, if they are more than `tolerated` of all.
///
/// It is all of them or none: a file's document is only right while its chunks' documents exist.
pub fn drop_dead(repo: &Repo, tolerated: f64, is_live: impl Fn(&DocumentKey) -> bool + Sync) -> Result<()> {
    let Some((_, mut manifest)) = Manifest::load(repo)? else { return Ok(()) };
    let part_store = PartStore::new(repo);
    let judge = |files: &SegmentFiles| Ok(LiveDocuments::of(&worker::records(&part_store, files)?, &is_live));
    let judged: Vec<_> = manifest.segments.par_iter().map(judge).collect::<Result<_>>()?;
    let mut documents = 0;
    let mut dead = 0;
    for live in &judged {
        documents += live.keep.len();
        dead += live.keep.iter().filter(|keep| !**keep).count();
    }
    if dead as f64 <= tolerated * documents as f64 {
        return Ok(());
    }
    // One at a time, to stay within the memory budget.
    for (files, LiveDocuments { keep, dead_files }) in
        std::mem::take(&mut manifest.segments).into_iter().zip(judged)
    {
        manifest.contents = manifest.contents.saturating_sub(dead_files);
        if !keep.contains(&true) {
            continue;
        }
        if keep.contains(&false) {
            let source = MergeSource { files, keep: Some(keep) };
            manifest.segments.push(merge_verified(&part_store, vec![source])?);
        } else {
            manifest.segments.push(files);
        }
    }
    manifest.commit(repo)
}

/// Deletes the files that the current index does not use; with `keep` false, that index too.
/// Needs the exclusive lock, because a running query or build may use them. Returns their size.
pub fn sweep(repo: &Repo, keep: bool) -> Result<u64> {
    let mut used = IdSet::default();
    if keep && let Some((id, manifest)) = Manifest::load(repo)? {
        used.insert(id);
        used.extend(manifest.parts());
    }
    let mut freed = 0;
    // Manifests go first, the oldest first, so that the last one left always has its parts.
    for folder in [manifest::FOLDER, manifest::PARTS] {
        let unused: Vec<_> = repo.list(folder)?.into_iter().filter(|(id, _)| !used.contains(id)).collect();
        freed += unused.iter().map(|(_, size)| size).sum::<u64>();
        repo.remove_all(unused.iter().map(|(id, _)| format!("{folder}/{id}")))?;
    }
    Ok(freed)
}

/// Checks that the index, if there is one, is all there; with `read_data`, every byte of it.
pub fn verify(repo: &Repo, read_data: bool) -> Result<()> {
    let Some((_, manifest)) = Manifest::load(repo)? else { return Ok(()) };
    manifest.check_parts(repo)?;
    if !read_data {
        return Ok(());
    }
    let part_store = PartStore::new(repo);
    manifest.segments.par_iter().try_for_each(|files| part_store.verify(files).map_err(manifest::broken))
}
