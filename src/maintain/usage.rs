//! Measures where a repository's space goes, and what each way of saving it has saved.

use super::mark;
use super::rows::{RowId, SHARED, weigh};
use crate::base::{IdMap, Result, unless_damaged};
use crate::format::patch::Patch;
use crate::format::{Kind, Snapshot};
use crate::store::{Extent, Extents, Reader, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Usage {
    /// The files of all snapshots.
    pub logical_bytes: u64,
    /// The chunks in use, before and after compression.
    pub unique_bytes: u64,
    pub content_bytes: u64,
    /// What distinct patches take from chunks in part, beyond the new bytes that they brought.
    pub similar_bytes: u64,
    /// The recipes, trees and attributes in use.
    pub log_bytes: u64,
    /// What prune could free.
    pub unused_bytes: u64,
    /// For each snapshot, the stored bytes that no other needs.
    pub exclusive_bytes: Vec<u64>,
    pub is_damaged: bool,
}

pub fn measure(store: &Store, snapshots: &[Snapshot]) -> Result<Usage> {
    let marks = mark::run(store, snapshots, mark::Options { track_owners: true, ..Default::default() })?;
    let mut usage = Usage {
        exclusive_bytes: vec![0; snapshots.len()],
        is_damaged: !marks.damage.snapshots.is_empty(),
        ..Usage::default()
    };
    usage.logical_bytes = snapshots.iter().map(|snapshot| snapshot.bytes).fold(0, u64::saturating_add);
    for (slot, container) in (0..).zip(store.containers()) {
        let Some(table) = unless_damaged(store.table(slot))? else { continue };
        let is_live = |row: usize| marks.rows.is_live(RowId { slot, row });
        let owner_of = |row: usize| marks.rows.owner(RowId { slot, row });
        let live = weigh(&container, &table, is_live);
        usage.unused_bytes += container.size.saturating_sub(live);
        if container.kind == Kind::Content {
            usage.content_bytes += live;
            for (index, row) in table.rows.iter().enumerate() {
                if is_live(index) {
                    usage.unique_bytes += u64::from(row.len);
                }
            }
        } else {
            usage.log_bytes += live;
        }
        let mut owners: BTreeSet<_> = (0..table.rows.len()).filter_map(owner_of).collect();
        owners.remove(&SHARED);
        for owner in owners {
            usage.exclusive_bytes[owner as usize] +=
                weigh(&container, &table, |row| owner_of(row) == Some(owner));
        }
    }
    // It is an estimate, and must not claim more than was saved in all.
    usage.similar_bytes =
        similar_bytes(store, snapshots)?.min(usage.logical_bytes.saturating_sub(usage.unique_bytes));
    Ok(usage)
}

fn similar_bytes(store: &Store, snapshots: &[Snapshot]) -> Result<u64> {
    let total = AtomicU64::new(0);
    let snapshots = Vec::from_iter(snapshots);
    DistinctFiles::run(store, &snapshots, &PathFilter::default(), |reader, recipe, is_new| {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next_where(reader, &mut *is_new)? {
            if let Extent::Patch(patch) = extent {
                total.fetch_add(borrowed_bytes(reader, &patch), Relaxed);
            }
        }
        Ok(())
    })?;
    Ok(total.into_inner())
}

/// What a patch takes from chunks in part. A chunk that it uses all of was either found by its
/// fingerprint, or holds the patch's new bytes.
fn borrowed_bytes(reader: &mut Reader, patch: &Patch) -> u64 {
    let mut shares = IdMap::<u32>::default();
    for piece in &patch.pieces {
        *shares.entry(piece.chunk).or_default() += piece.len;
    }
    let mut borrowed = 0;
    for (chunk, share) in shares {
        if let Some(location) = reader.finder.find(&chunk)
            && location.row.len != share
        {
            borrowed += u64::from(share);
        }
    }
    borrowed
}
