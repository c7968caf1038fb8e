//! The walk of one round of [marking](super::mark): from snapshots through trees and recipes to chunks.
//! This file shares the work out among threads. [`directories`] and [`recipes`] have the steps of the walk.
//!
//! A sound subtree is walked once. A damaged one is walked wherever it occurs, so that each
//! snapshot and path that it affects gets named.
//!
//! Snapshots share those flags of soundness, and any of them may be junk. So a flag is set only where it
//! holds however another snapshot may come to that blob.

mod directories;
mod recipes;

use super::damage::Damage;
use super::rows::{RowId, RowMarks};
use super::team::Team;
use crate::base::Result;
use crate::format::{Link, Snapshot};
use crate::store::{MapRuns, Reader, RegionId, Store};
use parking_lot::Mutex;
use recipes::Marked;
use std::collections::HashSet;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Of several copies of a blob, prove the one taken on the storage itself, as the others may be deleted.
    pub verify_copies: bool,
    /// Put each patch together, and compare it with its hash.
    pub verify_patches: bool,
    pub track_owners: bool,
}

/// A directory that has to be walked.
#[derive(Clone, Copy)]
pub(super) struct Directory {
    tree: Link,
    /// `None` where they are lost.
    attrs: Option<Link>,
    depth: usize,
    /// Its files need no walk, because the tree has been met with other attributes.
    is_walked: bool,
}

/// Recipes of content, or parts of them, each with its depth.
#[derive(Default)]
pub(super) struct RecipeBatch {
    links: Vec<(Link, usize)>,
    bytes: u64,
}

/// A part of the walk that one thread can hand to another.
pub(super) enum Branch {
    /// By their indices.
    Snapshots(Vec<usize>),
    Directory(Directory),
    Recipes(RecipeBatch),
}

/// One walk of all snapshots: what its threads have in common.
pub(super) struct Round<'s> {
    pub store: &'s Store<'s>,
    pub snapshots: &'s [Snapshot],
    pub options: Options,
    /// By slot, whether the map's word for it is not enough.
    pub doubted: &'s [bool],
    pub map: MapRuns,
    pub rows: RowMarks,
    /// The regions that were read to choose among copies. One is entered before it is read, which is
    /// safe because a failed read voids the round.
    pub proven: Mutex<HashSet<RegionId>>,
}

impl Round<'_> {
    /// Says yes once for each region, to the thread that has to prove it.
    fn is_unproven(&self, region: RegionId) -> bool {
        self.proven.lock().insert(region)
    }
}

/// One thread's part in a [`Round`].
pub(super) struct Marker<'s> {
    round: &'s Round<'s>,
    /// `None` for a thread that walks alone.
    team: Option<&'s dyn Team<Branch>>,
    reader: Reader<'s>,
    pub damage: Damage,
    /// The index of the snapshot being walked, and the flags that it gives.
    owner: u32,
    pub flags: u8,
    /// The last two blobs marked, between which a patch goes back and forth.
    recent: [Option<Marked>; 2],
    /// In a team, the recipes that were met and are still to be walked.
    batch: RecipeBatch,
    buffer: Vec<u8>,
    /// Of the entry being walked.
    path: Vec<u8>,
}

impl<'s> Marker<'s> {
    pub fn new(round: &'s Round<'s>, team: Option<&'s dyn Team<Branch>>, flags: u8) -> Self {
        let mut reader = Reader::new(round.store);
        // Which copies are read, and so which faults show, must not depend on what a thread did before.
        reader.finder = round.store.finder().without_trails();
        Self {
            round,
            team,
            reader,
            damage: Damage::default(),
            owner: 0,
            flags,
            recent: [None; 2],
            batch: RecipeBatch::default(),
            buffer: Vec::new(),
            path: b"/".to_vec(),
        }
    }

    /// Walks a branch, and then the recipes that it has left in the batch.
    pub fn walk_to_the_end(mut self, branch: Branch) -> Result<()> {
        self.branch(branch)?;
        while !self.batch.links.is_empty() {
            let rest = std::mem::take(&mut self.batch);
            self.branch(Branch::Recipes(rest))?;
        }
        Ok(())
    }

    pub fn branch(&mut self, branch: Branch) -> Result<()> {
        match branch {
            Branch::Snapshots(indices) => indices.into_iter().try_for_each(|index| self.snapshot(index)),
            Branch::Directory(directory) => self.entries(directory).map(drop),
            Branch::Recipes(batch) => {
                batch.links.into_iter().try_for_each(|(link, depth)| self.recipe(link, false, depth))
            }
        }
    }

    /// Hands a branch to another thread, or else walks it.
    fn share(&mut self, team: &dyn Team<Branch>, branch: Branch) -> Result<()> {
        match team.offer(branch) {
            Some(kept) => self.branch(kept),
            None => Ok(()),
        }
    }

    /// Whether a marked blob needs no walk, going by one of the flags of soundness. In a team, a thread
    /// that is told no has set the flag, and must see to the walk.
    fn is_covered(&self, row: RowId, flag: u8) -> bool {
        match self.team {
            Some(team) => team.has_failed() || !self.round.rows.add(row, flag),
            None => self.round.rows.flags(row) & flag != 0,
        }
    }
}
