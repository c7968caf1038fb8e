//! Which paths of which snapshots cannot be restored, in bounded memory however much is lost.

use crate::base::{Error, Id, IdSet};
use crate::format::Content;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

/// Beyond this many, damaged paths are only counted.
const MAX_PATHS: usize = 100_000;
/// A loss of more blobs than this is not recorded, so prune refuses until it is healed or forgotten.
const MAX_BLOBS: usize = 900_000;

struct PathRecord {
    why: String,
    /// The snapshots that lack it, as ranges of [`Damage::walked`].
    stretches: Vec<Range<usize>>,
}

/// A path that cannot be restored.
#[derive(Debug)]
pub struct DamagedPath<'a> {
    pub path: &'a [u8],
    pub why: &'a str,
    /// Those from which it cannot be restored.
    pub snapshots: Vec<Id>,
}

#[derive(Default)]
pub struct Damage {
    paths: BTreeMap<Vec<u8>, PathRecord>,
    /// The snapshots so far, the current one last.
    walked: Vec<Id>,
    /// The most paths of one snapshot that are not listed, and those of the current one.
    pub unlisted: u64,
    unlisted_here: u64,
    pub snapshots: IdSet,
    /// The blobs that are needed and cannot be read.
    pub blobs: IdSet,
    /// The files that cannot be read, up to as many as there are listed paths.
    pub(super) contents: HashSet<Content>,
    /// Some damage is not down to one of those blobs.
    pub is_unexplained: bool,
}

impl Damage {
    /// Those that are listed, in order.
    pub fn paths(&self) -> impl Iterator<Item = DamagedPath<'_>> {
        self.paths.iter().map(|(path, PathRecord { why, stretches })| {
            let snapshots = stretches.iter().flat_map(|stretch| &self.walked[stretch.clone()]);
            DamagedPath { path, why, snapshots: snapshots.copied().collect() }
        })
    }

    /// At least this many paths are damaged.
    pub fn path_count(&self) -> u64 {
        self.paths.len() as u64 + self.unlisted
    }

    /// What is noted from now on concerns this snapshot.
    pub(super) fn enter(&mut self, snapshot: Id) {
        self.walked.push(snapshot);
        self.unlisted_here = 0;
    }

    pub(super) fn note_path(&mut self, path: &[u8], error: &Error) {
        let current = self.walked.len() - 1;
        self.snapshots.insert(self.walked[current]);
        self.is_unexplained |= !matches!(error, Error::Lost { .. });
        if self.paths.len() >= MAX_PATHS && !self.paths.contains_key(path) {
            self.unlisted_here += 1;
            self.unlisted = self.unlisted.max(self.unlisted_here);
            return;
        }
        let new = || PathRecord { why: error.to_string(), stretches: Vec::new() };
        let stretches = &mut self.paths.entry(path.into()).or_insert_with(new).stretches;
        match stretches.last_mut() {
            Some(last) if last.end >= current => last.end = current + 1,
            _ => stretches.push(current..current + 1),
        }
    }

    pub(super) fn note_content(&mut self, content: Content) {
        if self.contents.len() < MAX_PATHS {
            self.contents.insert(content);
        }
    }

    pub(super) fn note_blob(&mut self, id: &Id) {
        if self.blobs.len() < MAX_BLOBS {
            self.blobs.insert(*id);
        }
        self.is_unexplained |= !self.blobs.contains(id);
    }
}
