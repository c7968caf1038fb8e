//! Keeps the index small: merges segments, drops dead documents, and deletes unused files.

use super::document::{DocumentKey, Role};
use super::manifest::{self, Manifest, SegmentFiles};
use super::part_store::PartStore;
use super::segment::{self, Segment};
use crate::base::{IdSet, Result};
use crate::store::Repo;
use rayon::prelude::*;
use std::sync::Arc;

/// Segments of up to 2 MiB before compression are one class, and those of up to 16 MiB the next.
/// Some of a class are merged when there are this many.
const MERGE_COUNTS: [usize; 2] = [6, 24];

/// In the middle of a merge, damage could not be told from a failure to write.
fn open_verified(part_store: &Arc<PartStore>, files: &SegmentFiles) -> Result<Segment> {
    part_store.verify(files).map_err(manifest::broken)?;
    Segment::open(part_store, files)
}

pub(super) fn merge_small(part_store: &Arc<PartStore>, manifest: &mut Manifest) -> Result<()> {
    let class_of = |segment: &SegmentFiles| ((segment.plain_size() >> 18).max(1).ilog2() / 3) as usize;
    for (is_map, (class, count)) in [false, true]
        .into_iter()
        .flat_map(|is_map| MERGE_COUNTS.into_iter().enumerate().map(move |c| (is_map, c)))
    {
        let is_member = |segment: &SegmentFiles| segment.is_map == is_map && class_of(segment) == class;
        while manifest.segments.iter().filter(|segment| is_member(segment)).count() >= count {
            let mut room = segment::MAX_SIZE as u64;
            let mut fits = |size: u64| room.checked_sub(size).map(|left| room = left).is_some();
            let members: Vec<_> = manifest
                .segments
                .extract_if(.., |segment| is_member(segment) && fits(segment.plain_size()))
                .collect();
            let opened =
                members.iter().map(|files| open_verified(part_store, files)).collect::<Result<Vec<_>>>()?;
            let inputs: Vec<_> =
                opened.iter().map(|segment| (segment, vec![true; segment.documents().len()])).collect();
            manifest.segments.push(segment::merge(part_store, &inputs)?);
        }
    }
    Ok(())
}

/// Drops the documents that are not `is_live`, if they are more than `tolerated` of all.
///
/// It is all of them or none: a file's document is only right while its chunks' documents exist.
pub fn drop_dead(repo: &Repo, tolerated: f64, is_live: impl Fn(&DocumentKey) -> bool + Sync) -> Result<()> {
    let Some((_, mut manifest)) = Manifest::load(repo)? else { return Ok(()) };
    let part_store = PartStore::new(repo);
    let judge = |files: &SegmentFiles| {
        let (segment, mut keep, mut dead_files) = (Segment::open(&part_store, files)?, Vec::new(), 0);
        for document in segment.documents() {
            let record = segment.record(document)?;
            keep.push(is_live(&record.key));
            dead_files +=
                u64::from(record.key.role == Role::File && record.facts.is_some() && !keep[keep.len() - 1]);
        }
        Ok((keep, dead_files))
    };
    let judged: Vec<_> = manifest.segments.par_iter().map(judge).collect::<Result<_>>()?;
    let flags = || judged.iter().flat_map(|(keep, _)| keep);
    if flags().filter(|keep| !**keep).count() as f64 <= tolerated * flags().count() as f64 {
        return Ok(());
    }
    manifest.contents -= judged.iter().map(|(_, dead_files)| dead_files).sum::<u64>();
    let rewrite = |(files, (keep, _)): (SegmentFiles, (Vec<bool>, u64))| match (
        keep.contains(&true),
        keep.contains(&false),
    ) {
        (false, _) => None,
        (true, false) => Some(Ok(files)),
        (true, true) => Some(
            open_verified(&part_store, &files)
                .and_then(|segment| segment::merge(&part_store, &[(&segment, keep)])),
        ),
    };
    // One at a time, to stay within the memory budget.
    manifest.segments =
        manifest.segments.into_iter().zip(judged).filter_map(rewrite).collect::<Result<_>>()?;
    manifest.commit(repo)
}

/// Deletes the files that the current index does not use; with `keep` false, that index too.
/// Needs the exclusive lock, because a running query or build may use them. Returns their size.
pub fn sweep(repo: &Repo, keep: bool) -> Result<u64> {
    let current = if keep { Manifest::load(repo)? } else { None };
    let used: IdSet =
        current.iter().flat_map(|(id, manifest)| manifest.parts().chain([id])).copied().collect();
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
    let part_store = PartStore::new(repo);
    manifest
        .segments
        .par_iter()
        .filter(|_| read_data)
        .try_for_each(|files| part_store.verify(files).map_err(manifest::broken))
}
