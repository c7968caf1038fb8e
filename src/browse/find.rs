//! Finds the versions of the paths that a filter names, in many snapshots at once.

use crate::base::{Error, Result, memory};
use crate::format::{Item, Link, Snapshot};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::walk::versions::{self, Version, VersionVisitor};
use std::collections::HashSet;

/// What remembering one tree costs, with the room that a hash table leaves.
const BYTES_PER_TREE: usize = 200;

/// Takes every version that the filter selects, and that is wanted.
struct NameSearch<'a, F> {
    is_wanted: &'a dyn Fn(&Item) -> bool,
    found: F,
    /// Trees that hold no match, wherever they turn up again.
    without_match: HashSet<(Link, Position), foldhash::fast::RandomState>,
    /// How many of those are remembered.
    limit: usize,
}

/// Calls `found` for each version, and with an error for each directory that cannot be read.
pub fn run(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    found: impl FnMut(&Version, Option<Error>) -> Result<()>,
) -> Result<()> {
    run_where(reader, snapshots, filter, &|_| true, found)
}

/// As [`run`], for the versions whose item is wanted.
pub fn run_where(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    is_wanted: &dyn Fn(&Item) -> bool,
    found: impl FnMut(&Version, Option<Error>) -> Result<()>,
) -> Result<()> {
    let limit = reader.store.repo.resources.share(memory::VISITED_TREES) / BYTES_PER_TREE;
    versions::walk(
        reader,
        snapshots,
        filter,
        &mut NameSearch { is_wanted, found, without_match: HashSet::default(), limit },
    )
}

impl<F: FnMut(&Version, Option<Error>) -> Result<()>> VersionVisitor for NameSearch<'_, F> {
    fn enters(&mut self, tree: Link, position: &Position) -> bool {
        !position.is_final() && !self.without_match.contains(&(tree, position.clone()))
    }

    fn wants(&mut self, item: &Item) -> bool {
        (self.is_wanted)(item)
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        (self.found)(version, None)
    }

    fn fail(&mut self, directory: &Version, error: Error) -> Result<()> {
        (self.found)(directory, Some(error))
    }

    fn found_nothing_in(&mut self, tree: Link, position: &Position) {
        if self.without_match.len() < self.limit {
            self.without_match.insert((tree, position.clone()));
        }
    }
}
