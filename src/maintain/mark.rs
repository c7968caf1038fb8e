//! Marks the one copy of each blob that snapshots need, in rounds of a [walk](super::marker) and an audit.
//!
//! The walk is first tried on all cores. There a subtree is flagged as sound in advance, by the one
//! thread that is then bound to walk it. That holds only if nothing at all is damaged, so at the first
//! damage those marks are dropped, and one thread walks again. Every report of damage thus comes from
//! one thread, in one order.

pub use super::marker::Options;
pub use super::rows::{HOT, LIVE, NODE};

use super::damage::Damage;
use super::marker::{Branch, Marker, Round};
use super::rows::{Audit, RowMarks};
use super::team::walk_together;
use crate::base::{Result, unless_damaged, wire};
use crate::format::{Kind, Snapshot};
use crate::store::{MapRuns, Store};
use parking_lot::Mutex;
use std::collections::HashSet;

pub struct Marks {
    pub(super) rows: RowMarks,
    pub damage: Damage,
    map: MapRuns,
}

impl Marks {
    /// Whether the container in `slot` can be deleted as it is.
    pub(super) fn is_unused(&self, slot: u32) -> bool {
        self.rows.container(slot).live_bytes == Some(0)
    }

    /// Whether a blob of this kind whose id starts with `prefix` has any of `flags`. In rare cases
    /// it says yes of a dead blob, never no of a live one.
    pub fn has(&self, store: &Store, kind: Kind, prefix: &[u8], flags: u8) -> bool {
        self.map.with_prefix(wire::word(prefix).swap_bytes()).any(|address| {
            self.rows.flags(address.into()) & flags != 0 && store.container(address.slot).kind == kind
        })
    }
}

/// The memory of two full tables.
const TABLES_OF_ONE_THREAD: usize = 1 << 20;

/// `snapshots` are in order of time. Every mark in the result is confirmed by a container's table.
pub fn run(store: &Store, snapshots: &[Snapshot], options: Options) -> Result<Marks> {
    store.widen()?;
    let mut doubted =
        store.repo.resources.spill().collect((0..store.slots()).map(|slot| store.is_faulty(slot)));
    // Threads that push each other's tables out of the cache would read them again and again.
    let threads = rayon::current_num_threads();
    let has_room = store.repo.resources.share(crate::base::memory::TABLES) >= threads * TABLES_OF_ONE_THREAD;
    // Owners are found by walking a shared subtree for one snapshot after the other.
    let mut is_together = threads > 1 && has_room && !options.track_owners;
    // Each round knows more faults or doubts more containers than the one before, so this ends.
    loop {
        let faults_before = store.fault_count();
        let round = Round {
            store,
            snapshots,
            options,
            doubted: &doubted,
            map: store.map_runs(),
            rows: RowMarks::new(store, options.track_owners),
            proven: Mutex::default(),
        };
        let outcome =
            if is_together { unless_damaged(round.walk_together())? } else { Some(round.walk_alone()?) };
        let Some(damage) = outcome else {
            is_together = false;
            continue;
        };
        // What was marked before a fault showed may lie in it, and that depends on the order of the walk.
        let has_new_faults = store.fault_count() > faults_before;
        let Round { mut rows, map, .. } = round;
        rows.audit(store, &map)?;
        let is_map_wrong = rows.containers().any(|container| container.audit == Audit::MapIsWrong);
        let mut has_new_doubts = false;
        for (is_doubted, container) in doubted.iter_mut().zip(rows.containers()) {
            if !*is_doubted && (is_map_wrong || container.audit == Audit::Doubtful) {
                *is_doubted = true;
                has_new_doubts = true;
            }
        }
        if !has_new_doubts && !has_new_faults {
            return Ok(Marks { rows, damage, map });
        }
    }
}

impl Round<'_> {
    /// The indices of the snapshots in two groups, each with the flags that it gives. The newest of each
    /// source come first. The rest go source by source, each close to the last.
    fn groups(&self) -> [(Vec<usize>, u8); 2] {
        let source_of = |index: &usize| (&self.snapshots[*index].host, &self.snapshots[*index].paths);
        let mut sources = HashSet::new();
        let (mut newest, mut older): (Vec<_>, Vec<_>) =
            (0..self.snapshots.len()).rev().partition(|index| sources.insert(source_of(index)));
        newest.sort_by_key(source_of);
        older.sort_by_key(source_of);
        [(newest, LIVE | HOT), (older, LIVE)]
    }

    fn walk_alone(&self) -> Result<Damage> {
        let mut marker = Marker::new(self, None, 0);
        for (indices, flags) in self.groups() {
            marker.flags = flags;
            marker.branch(Branch::Snapshots(indices))?;
        }
        Ok(marker.damage)
    }

    /// Fails at any damage. One group ends before the next begins, so all that is hot is marked as hot.
    fn walk_together(&self) -> Result<Damage> {
        for (indices, flags) in self.groups() {
            walk_together(Branch::Snapshots(indices), &|branch, team| {
                Marker::new(self, Some(team), flags).walk_to_the_end(branch)
            })?;
        }
        Ok(Damage::default())
    }
}
