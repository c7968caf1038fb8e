//! Finds the versions of the paths that a filter names, in many snapshots at once.

use crate::base::{Error, Result, memory};
use crate::format::{Item, Link, Snapshot};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::walk::versions::{self, Version, Visitor};
use std::collections::HashSet;

/// What remembering one tree costs, with the room that a hash table leaves.
const BYTES_PER_TREE: usize = 200;

struct Finder<F> {
    found: F,
    /// Trees that hold no match, wherever they turn up again.
    barren: HashSet<(Link, Position), foldhash::fast::RandomState>,
    limit: usize,
}

/// Calls `found` for each version, and with an error for each directory that cannot be read.
pub fn run(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    found: impl FnMut(&Version, Option<Error>) -> Result<()>,
) -> Result<()> {
    let limit = reader.store.repo.resources.share(memory::VISITED_TREES) / BYTES_PER_TREE;
    versions::walk(reader, snapshots, filter, &mut Finder { found, barren: HashSet::default(), limit })
}

impl<F: FnMut(&Version, Option<Error>) -> Result<()>> Visitor for Finder<F> {
    fn enters(&mut self, tree: Link, position: &Position) -> bool {
        !position.is_final() && !self.barren.contains(&(tree, position.clone()))
    }

    fn wants(&mut self, _: &Item) -> bool {
        true
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        (self.found)(version, None)
    }

    fn fail(&mut self, directory: &Version, error: Error) -> Result<()> {
        (self.found)(directory, Some(error))
    }

    fn found_barren(&mut self, tree: Link, position: &Position) {
        if self.barren.len() < self.limit {
            self.barren.insert((tree, position.clone()));
        }
    }
}
