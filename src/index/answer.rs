//! The versions that a query found. There may be more than fit in memory, so they are read in turn.

use crate::base::Result;
use crate::extract::Unpacker;
use crate::format::{Content, Item, Link, record};
use crate::store::Resources;
use crate::store::sorter::{self, Sortable, Sorted};
use crate::store::spool::{self, Spool, Ticket};
use crate::walk::versions::{OwnedVersion, Version};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Keeps the paths and snapshots of versions, so that sorting moves only a [`VersionHandle`] for each.
pub(super) struct VersionSpool {
    spool: Spool,
    count: u64,
}

/// A version in [`VersionSpool`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct VersionHandle {
    /// Counts up in order of path.
    number: u64,
    is_dir: bool,
    /// The recipe of the file or tree.
    pub link: Link,
    ticket: Ticket,
}

impl VersionSpool {
    pub fn new(resources: &Resources) -> Self {
        Self { spool: Spool::new(resources.spill_folder(), sorter::share(resources)), count: 0 }
    }

    pub fn keep(&mut self, version: &Version) -> VersionHandle {
        let link = match version.item {
            Item::File(content) => content.recipe,
            Item::Dir(tree) => *tree,
            _ => Link::default(),
        };
        let ticket = self.spool.keep(&record::encode(&(version.path, version.snapshots)));
        self.count += 1;
        VersionHandle { number: self.count, is_dir: version.item.is_dir(), link, ticket }
    }

    fn get(&self, handle: &VersionHandle) -> Result<OwnedVersion> {
        let (path, snapshots) = record::decode(spool::NAME, &self.spool.get(handle.ticket)?)?;
        let item =
            if handle.is_dir { Item::Dir(handle.link) } else { Item::File(Content::plain(handle.link)) };
        Ok(OwnedVersion { path, item, snapshots })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Scored {
    pub score: f64,
    pub handle: VersionHandle,
}

impl Sortable for Scored {
    type Order = (std::cmp::Reverse<i64>, u64);

    /// The best first, and equal scores in order of path.
    fn order(&self) -> Self::Order {
        // The bits of a float sort as its magnitude does.
        let magnitude = self.score.abs().to_bits() as i64;
        (std::cmp::Reverse(if self.score < 0.0 { -magnitude } else { magnitude }), self.handle.number)
    }
}

/// A file or directory that could not be read.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct UnreadableVersion {
    pub why: String,
    pub handle: VersionHandle,
}

impl Sortable for UnreadableVersion {
    type Order = (bool, u64);

    /// Directories first.
    fn order(&self) -> Self::Order {
        (!self.handle.is_dir, self.handle.number)
    }

    fn heap_size(&self) -> usize {
        self.why.len()
    }
}

pub struct Answer {
    pub(super) spool: VersionSpool,
    pub(super) ranked: Sorted<Scored>,
    pub(super) failures: Sorted<UnreadableVersion>,
    /// How many versions match.
    pub versions: u64,
    /// How often they hold what is wanted.
    pub matches: u64,
    pub scanned_bytes: u64,
    /// How many contents of the whole index could not be opened in full.
    pub unopened: u64,
    /// Present if the index looks inside files.
    pub unpacker: Option<Arc<Unpacker>>,
}

impl Answer {
    /// The versions that match, with their scores, the best first.
    pub fn ranked(&self) -> impl Iterator<Item = Result<(f64, OwnedVersion)>> {
        self.ranked.cursor().map(|scored| {
            let Scored { score, handle } = scored?;
            Ok((score, self.spool.get(&handle)?))
        })
    }

    /// The versions that could not be read, and why.
    pub fn failures(&self) -> impl Iterator<Item = Result<(OwnedVersion, String)>> {
        self.failures.cursor().map(|failure| {
            let UnreadableVersion { why, handle } = failure?;
            Ok((self.spool.get(&handle)?, why))
        })
    }
}
