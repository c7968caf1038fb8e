//! What the snapshots hold at one path, and how that is merged into versions.
//!
//! Snapshots are known by their indexes in the walk, so a higher one is newer.

use crate::base::Result;
use crate::content::same_bytes;
use crate::format::{Item, Link, Tree};
use crate::fs::Special;
use crate::store::Reader;
use std::collections::BTreeMap;

/// How many earlier items of a name an entry is compared with. A bound keeps the time linear in the
/// versions of a file that changes every night.
const COMPARED_VERSIONS: usize = 8;

/// A tree, and the snapshots that have it at the current path.
pub(super) struct SharedTree {
    pub link: Link,
    pub snapshots: Vec<u32>,
}

/// An item, and the snapshots that have it at the current path.
pub(super) struct SharedItem {
    pub item: Item,
    pub snapshots: Vec<u32>,
}

/// Makes one of equal trees, and puts them in the order of their first appearance.
pub(super) fn merge_trees(mut trees: Vec<SharedTree>) -> Vec<SharedTree> {
    trees.sort_by_key(|tree| tree.link);
    let mut merged: Vec<SharedTree> = Vec::new();
    for mut tree in trees {
        match merged.last_mut() {
            Some(last) if last.link == tree.link => last.snapshots.append(&mut tree.snapshots),
            _ => merged.push(tree),
        }
    }
    for tree in &mut merged {
        tree.snapshots.sort_unstable();
    }
    merged.sort_unstable_by_key(|tree| tree.snapshots[0]);
    merged
}

/// The entries of interest in the trees of one directory.
///
/// Each tree is reduced to those as it is added, so that a thousand versions of a large directory
/// are never in memory together.
#[derive(Default)]
pub(super) struct GatheredEntries {
    items: Vec<SharedItem>,
    /// For each name, its indexes in `items`.
    names: BTreeMap<Vec<u8>, Vec<usize>>,
    last_tree: Tree,
    /// For each entry of the last tree, its index in `items` if it was of interest.
    last_indexes: Vec<Option<usize>>,
}

impl GatheredEntries {
    /// Adds a tree that `snapshots` hold. An entry that the tree before had too is not judged again.
    pub fn add(
        &mut self,
        tree: Tree,
        snapshots: &[u32],
        mut is_of_interest: impl FnMut(&[u8], &Item) -> bool,
    ) {
        let last_tree = std::mem::take(&mut self.last_tree);
        let mut indexes = Vec::with_capacity(tree.iter().len());
        for (name, item, place_in_last) in tree.beside(&last_tree) {
            let index = match place_in_last {
                Some(place) => self.last_indexes[place],
                None if is_of_interest(name, item) => Some(self.index_of(name, item)),
                None => None,
            };
            if let Some(index) = index {
                self.items[index].snapshots.extend(snapshots);
            }
            indexes.push(index);
        }
        self.last_tree = tree;
        self.last_indexes = indexes;
    }

    /// An item that comes back after long gets a second index, until [`merge_by_identity`] joins the two.
    fn index_of(&mut self, name: &[u8], item: &Item) -> usize {
        let indexes = self.names.entry(name.into()).or_default();
        for &index in indexes.iter().rev().take(COMPARED_VERSIONS) {
            if self.items[index].item == *item {
                return index;
            }
        }
        indexes.push(self.items.len());
        self.items.push(SharedItem { item: item.clone(), snapshots: Vec::new() });
        self.items.len() - 1
    }

    /// Each name with its items, in the order of the names.
    pub fn into_names(self) -> impl Iterator<Item = (Vec<u8>, Vec<SharedItem>)> {
        let Self { mut items, names, .. } = self;
        names.into_iter().map(move |(name, indexes)| {
            let mut own = Vec::with_capacity(indexes.len());
            for index in indexes {
                let SharedItem { item, snapshots } = &mut items[index];
                own.push(SharedItem { item: item.clone(), snapshots: std::mem::take(snapshots) });
            }
            (name, own)
        })
    }
}

/// What tells the versions of a path apart.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum VersionKey<'a> {
    File { identity: Link },
    Dir,
    Symlink(&'a [u8]),
    Special(Special),
}

impl SharedItem {
    fn key(&self) -> VersionKey<'_> {
        match &self.item {
            Item::File(content) => VersionKey::File { identity: content.identity },
            Item::Dir(_) => VersionKey::Dir,
            Item::Symlink(target) => VersionKey::Symlink(target),
            Item::Special(special) => VersionKey::Special(*special),
        }
    }

    fn newest(&self) -> Option<&u32> {
        self.snapshots.iter().max()
    }
}

/// The versions among the `items` of one name, in the order of their first appearance. Each has
/// the item of its newest snapshot.
pub(super) fn merge_by_identity(items: &mut [SharedItem]) -> Vec<SharedItem> {
    items.sort_by(|a, b| (a.key(), a.newest()).cmp(&(b.key(), b.newest())));
    let mut versions = Vec::new();
    for same in items.chunk_by(|a, b| a.key() == b.key()) {
        let mut snapshots = Vec::new();
        for held in same {
            snapshots.extend_from_slice(&held.snapshots);
        }
        snapshots.sort_unstable();
        versions.push(SharedItem { item: same[same.len() - 1].item.clone(), snapshots });
    }
    versions.sort_unstable_by_key(|version| version.snapshots[0]);
    versions
}

/// Makes one version of files that differ only in which of their zeros are holes.
pub(super) fn merge_by_bytes(reader: &mut Reader, versions: Vec<SharedItem>) -> Result<Vec<SharedItem>> {
    if versions.len() < 2 {
        return Ok(versions);
    }
    let mut merged: Vec<SharedItem> = Vec::new();
    // For each size, the indexes in `merged` of the files that have it.
    let mut by_size: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
    'versions: for version in versions {
        if let Item::File(content) = version.item {
            let peers = by_size.entry(content.size()).or_default();
            for &peer in peers.iter().rev().take(COMPARED_VERSIONS) {
                let peer = &mut merged[peer];
                if let Item::File(earlier) = &peer.item
                    && same_bytes(reader, earlier, &content)?
                {
                    if version.snapshots.last() > peer.snapshots.last() {
                        peer.item = version.item;
                    }
                    peer.snapshots.extend(version.snapshots);
                    peer.snapshots.sort();
                    continue 'versions;
                }
            }
            peers.push(merged.len());
        }
        merged.push(version);
    }
    Ok(merged)
}
