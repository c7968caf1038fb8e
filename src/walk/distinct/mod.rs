//! Visits each distinct tree and recipe of some snapshots once, on all cores.
//!
//! The [walk](parallel) knows no paths. It numbers what it meets, and [remembers](remembered) the trees
//! as far as memory allows. A [`Guide`] can then lead a walk of the [versions](super::versions) to
//! the files that proved of interest, without reading a tree again.

mod parallel;
mod remembered;

use crate::base::{Id, IdMap, IdSet, Result};
use crate::format::{Link, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::text::glob::{PathFilter, Position};
use remembered::{Child, RememberedTrees};
use std::collections::HashMap;

/// What has been met is kept in this many parts, so that threads seldom wait for the same lock.
const SHARDS: usize = 64;

/// What is done with each distinct recipe. The last argument tells whether a node is met for the
/// first time. An error that concerns only this file is ignored.
pub trait VisitRecipe: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync {}

impl<F: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync> VisitRecipe for F {}

/// One part of what has been met.
#[derive(Default)]
struct Shard {
    /// Each tree's number. The filter may select other entries of the same tree at another position.
    trees: HashMap<(Link, Position), u32, foldhash::fast::RandomState>,
    /// Each recipe's number.
    files: IdMap<u32>,
    /// The nodes inside recipes.
    nodes: IdSet,
}

fn shard_of(id: Option<&Id>) -> usize {
    match id {
        Some(Id(bytes)) => usize::from(bytes[8]) % SHARDS,
        None => 0,
    }
}

/// The distinct files of some snapshots, and the trees that lead to them.
pub struct DistinctFiles {
    shards: Vec<Shard>,
    remembered: RememberedTrees,
    /// The recipes that there was room to remember, by number.
    pub recipes: Vec<Link>,
    /// The size of the selected files, summed over the snapshots.
    pub logical_bytes: u64,
    /// How much of its shares of the memory it has taken.
    pub heap_size: usize,
}

impl DistinctFiles {
    /// Calls `visit` for each selected file that is not empty. Once memory runs short, it may be
    /// called more than once for the same recipe.
    pub fn run(
        store: &Store,
        snapshots: &[&Snapshot],
        filter: &PathFilter,
        visit: impl VisitRecipe,
    ) -> Result<Self> {
        parallel::run(store, snapshots, filter, visit)
    }

    pub fn number_of(&self, recipe: &Link) -> Option<usize> {
        Some(*self.shards[shard_of(recipe.id())].files.get(recipe.id()?)? as usize)
    }

    /// The way to the recipes that are `wanted`, by number.
    pub fn guide(&self, wanted: Vec<bool>) -> Guide<'_> {
        let remembered = &self.remembered;
        // While no tree counts as leading on, each is judged by its own files alone.
        let mut guide = Guide { distinct: self, files: wanted, trees: vec![false; remembered.trees.len()] };
        guide.trees =
            remembered.fold(|tree| remembered.may_have(tree, |child| guide.leads_on(child)), |a, b| a || b);
        guide
    }
}

/// Leads a walk to the files of interest. Where nothing was remembered, everything is of interest.
pub struct Guide<'a> {
    distinct: &'a DistinctFiles,
    /// By number, whether each file is of interest.
    files: Vec<bool>,
    /// By number, whether each tree has such a file somewhere below it.
    trees: Vec<bool>,
}

impl Guide<'_> {
    pub fn enters(&self, tree: Link, position: &Position) -> bool {
        match self.number_of(tree, position) {
            Some(number) => self.trees[number as usize],
            None => true,
        }
    }

    /// A tree with only its entries of interest, if that is known without reading it.
    pub fn abridged(&self, tree: Link, position: &Position) -> Option<Tree> {
        self.distinct.remembered.abridged(self.number_of(tree, position)?, |child| self.leads_on(child))
    }

    fn leads_on(&self, child: Child) -> bool {
        match child {
            Child::File(Some(number)) => self.files[number as usize],
            Child::File(None) => true,
            Child::Tree(number) => self.trees[number as usize],
        }
    }

    fn number_of(&self, tree: Link, position: &Position) -> Option<u32> {
        self.distinct.shards[shard_of(tree.id())].trees.get(&(tree, position.clone())).copied()
    }
}
