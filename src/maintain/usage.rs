//! Measures where a repository's space goes, and what each way of saving it has saved.

use super::mark;
use super::rows::{RowId, SHARED, weigh};
use crate::base::Result;
use crate::format::{Kind, Link, Snapshot};
use crate::store::{Extent, Extents, Reader, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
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
        let table = match store.table(slot) {
            Err(e) if e.is_local() => continue,
            table => table?,
        };
        let is_live = |row: usize| marks.rows.is_live(RowId { slot, row });
        let owner_of = |row: usize| marks.rows.owner(RowId { slot, row });
        let live = weigh(&container, &table, is_live);
        usage.unused_bytes += container.size - live;
        if container.kind == Kind::Content {
            usage.content_bytes += live;
            usage.unique_bytes += table
                .rows
                .iter()
                .enumerate()
                .filter(|(row, _)| is_live(*row))
                .map(|(_, row)| u64::from(row.len))
                .sum::<u64>();
        } else {
            usage.log_bytes += live;
        }
        let owners: std::collections::BTreeSet<_> = (0..table.rows.len()).filter_map(owner_of).collect();
        for owner in owners.into_iter().filter(|&owner| owner != SHARED) {
            usage.exclusive_bytes[owner as usize] +=
                weigh(&container, &table, |row| owner_of(row) == Some(owner));
        }
    }
    usage.similar_bytes =
        similar_bytes(store, snapshots)?.min(usage.logical_bytes.saturating_sub(usage.unique_bytes));
    Ok(usage)
}

fn similar_bytes(store: &Store, snapshots: &[Snapshot]) -> Result<u64> {
    let total = AtomicU64::new(0);
    DistinctFiles::run(
        store,
        &snapshots.iter().collect::<Vec<_>>(),
        &PathFilter::default(),
        |reader: &mut Reader, recipe: Link, is_new: &mut dyn FnMut(&_) -> bool| {
            let mut extents = Extents::new(recipe);
            while let Some((_, extent)) = extents.next_where(reader, &mut *is_new)? {
                let Extent::Patch(patch) = extent else { continue };
                // A chunk that a patch uses all of is one that identity found, or the patch's new bytes.
                let mut shares = crate::base::IdMap::<u32>::default();
                patch.pieces.iter().for_each(|piece| *shares.entry(piece.chunk).or_default() += piece.len);
                let is_partial =
                    |(id, share): &(_, u32)| reader.finder.find(id).is_some_and(|at| at.row.len != *share);
                total.fetch_add(
                    shares.into_iter().filter(is_partial).map(|(_, share)| u64::from(share)).sum(),
                    Relaxed,
                );
            }
            Ok(())
        },
    )?;
    Ok(total.into_inner())
}
