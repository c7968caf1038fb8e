//! Walks many snapshots side by side, and gives each version of each path once.
//!
//! At each path, the snapshots that have the same tree there go down together, so a directory that
//! never changed is read once however many snapshots hold it. Paths come in a fixed order.

use crate::base::{Error, Result, interrupt};
use crate::content::same_bytes;
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use std::collections::BTreeMap;

/// How many earlier versions of the same size a file is compared with, to see whether only its
/// holes differ. A bound keeps the time linear in the versions of a disk image.
const COMPARED_VERSIONS: usize = 8;

/// One path with one content. All the trees of a directory count as one version.
pub struct Version<'a> {
    pub path: &'a [u8],
    /// As the newest of the snapshots has it.
    pub item: &'a Item,
    /// Indexes into the walk's snapshots, ascending.
    pub snapshots: &'a [u32],
}

pub trait Visitor {
    /// Whether to read a tree.
    fn enters(&mut self, tree: Link, position: &Position) -> bool;
    /// A tree that has lost no entry of interest, if one is at hand.
    fn abridged(&mut self, _tree: Link, _position: &Position) -> Option<Tree> {
        None
    }
    /// Whether an entry that the filter selects is of interest.
    fn wants(&mut self, item: &Item) -> bool;
    /// Receives the versions of one path from the oldest to the newest.
    fn visit(&mut self, version: &Version) -> Result<()>;
    /// Receives a directory that cannot be read.
    fn fail(&mut self, directory: &Version, error: Error) -> Result<()>;
    /// Tells that nothing in a tree was of interest, so that it need not be entered elsewhere.
    fn found_barren(&mut self, _tree: Link, _position: &Position) {}
}

/// The snapshots that have one tree at the current path.
type Group = (Link, Vec<u32>);

pub fn walk(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    visitor: &mut impl Visitor,
) -> Result<()> {
    let Some(root) = filter.root() else { return Ok(()) };
    let groups = (0..).zip(snapshots).map(|(index, snapshot)| (snapshot.tree, vec![index])).collect();
    Walker { reader, filter, visitor, path: b"/".to_vec() }.directory(groups, &root, 0).map(drop)
}

struct Walker<'a, 's, V> {
    reader: &'a mut Reader<'s>,
    filter: &'a PathFilter,
    visitor: &'a mut V,
    /// The current path. A copy for each level would take memory by the square of the depth.
    path: Vec<u8>,
}

/// An item, and the snapshots that have it at the current path.
type Holder = (Item, Vec<u32>);

/// The entries of interest in the versions of one directory.
#[derive(Default)]
struct Gathered {
    holders: Vec<Holder>,
    /// The places of each name's holders.
    names: BTreeMap<Vec<u8>, Vec<usize>>,
}

impl Gathered {
    /// The place of an entry. An item that comes back after long may get a second one.
    fn place(&mut self, name: &[u8], item: &Item) -> usize {
        let places = self.names.entry(name.into()).or_default();
        let known = places.iter().rev().take(8).copied().find(|&place| self.holders[place].0 == *item);
        known.unwrap_or_else(|| {
            places.push(self.holders.len());
            self.holders.push((item.clone(), Vec::new()));
            self.holders.len() - 1
        })
    }

    fn into_names(mut self) -> impl Iterator<Item = (Vec<u8>, Vec<Holder>)> {
        let mut take = move |place: usize| {
            let (item, snapshots) = &mut self.holders[place];
            (item.clone(), std::mem::take(snapshots))
        };
        self.names.into_iter().map(move |(name, places)| (name, places.into_iter().map(&mut take).collect()))
    }
}

/// What tells the versions of a path apart.
fn identity(item: &Item) -> (u8, Link, &[u8], Option<crate::fs::Special>) {
    match item {
        Item::File(content) => (0, content.identity, b"", None),
        Item::Dir(_) => (1, Link::default(), b"", None),
        Item::Symlink(target) => (2, Link::default(), target, None),
        Item::Special(special) => (3, Link::default(), b"", Some(*special)),
    }
}

impl<V: Visitor> Walker<'_, '_, V> {
    /// Returns whether anything in it was of interest.
    fn directory(&mut self, mut groups: Vec<Group>, position: &Position, depth: usize) -> Result<bool> {
        interrupt::check()?;
        groups.sort_by_key(|(tree, _)| *tree);
        groups.dedup_by(|later, first| {
            later.0 == first.0 && {
                first.1.append(&mut later.1);
                true
            }
        });
        groups.retain(|(tree, _)| self.visitor.enters(*tree, position));
        let mut is_fruitful = false;
        groups.iter_mut().for_each(|(_, snapshots)| snapshots.sort_unstable());
        groups.sort_unstable_by_key(|(_, snapshots)| snapshots[0]);
        // Each tree is reduced to its entries of interest as it is read, so that a thousand versions
        // of a large directory are never in memory together.
        let (mut gathered, mut last_tree, mut last_places) =
            (Gathered::default(), Tree::default(), Vec::new());
        for (link, snapshots) in &groups {
            let abridged = self.visitor.abridged(*link, position);
            match check_depth(depth).and_then(|()| abridged.map_or_else(|| self.reader.tree(*link), Ok)) {
                Ok(tree) => {
                    // An entry that the version before had too is not judged again.
                    let place = |(name, item, same): (_, _, Option<usize>)| match same {
                        Some(index) => last_places[index],
                        None => self.is_of_interest(name, item, position).then(|| gathered.place(name, item)),
                    };
                    (last_places, last_tree) = (tree.beside(&last_tree).map(place).collect(), tree);
                    last_places
                        .iter()
                        .flatten()
                        .for_each(|&place| gathered.holders[place].1.extend(snapshots));
                }
                Err(e) if e.is_local() => {
                    is_fruitful = true;
                    self.visitor
                        .fail(&Version { path: &self.path, item: &Item::Dir(*link), snapshots }, e)?;
                }
                Err(e) => return Err(e),
            }
        }
        drop((last_tree, last_places));
        for (name, holders) in gathered.into_names() {
            let folder_len = self.path.len();
            if depth > 0 {
                self.path.push(b'/');
            }
            self.path.extend_from_slice(&name);
            is_fruitful |= self.name(&name, holders, position, depth)?;
            self.path.truncate(folder_len);
        }
        if !is_fruitful {
            groups.iter().for_each(|(tree, _)| self.visitor.found_barren(*tree, position));
        }
        Ok(is_fruitful)
    }

    fn is_of_interest(&mut self, name: &[u8], item: &Item, position: &Position) -> bool {
        let wanted = item.is_dir() || self.visitor.wants(item);
        match (wanted.then(|| self.filter.step(position, name, item.is_dir())).flatten(), item) {
            (Some(inner), Item::Dir(link)) => {
                self.visitor.enters(*link, &inner) || (inner.is_selected && self.visitor.wants(item))
            }
            (inner, _) => inner.is_some(),
        }
    }

    /// Makes one version of files that differ only in which of their zeros are holes.
    fn join_equal_files<'i>(
        &mut self,
        versions: Vec<(&'i Item, Vec<u32>)>,
    ) -> Result<Vec<(&'i Item, Vec<u32>)>> {
        if versions.len() < 2 {
            return Ok(versions);
        }
        let mut joined: Vec<(&Item, Vec<u32>)> = Vec::new();
        let mut by_size: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
        'versions: for (item, snapshots) in versions {
            if let Item::File(content) = item {
                let peers = by_size.entry(content.size()).or_default();
                for &peer in peers.iter().rev().take(COMPARED_VERSIONS) {
                    let (peer_item, peer_snapshots) = &mut joined[peer];
                    if let Item::File(earlier) = peer_item
                        && same_bytes(self.reader, earlier, content)?
                    {
                        if snapshots.last() > peer_snapshots.last() {
                            *peer_item = item;
                        }
                        peer_snapshots.extend(snapshots);
                        peer_snapshots.sort();
                        continue 'versions;
                    }
                }
                peers.push(joined.len());
            }
            joined.push((item, snapshots));
        }
        Ok(joined)
    }

    /// Visits the versions of one name, then what lies below it.
    fn name(
        &mut self,
        name: &[u8],
        mut holders: Vec<Holder>,
        parent: &Position,
        depth: usize,
    ) -> Result<bool> {
        let inner = self.filter.step(parent, name, true);
        let is_selected =
            |item: &Item| !matches!(item, Item::Dir(_)) || inner.as_ref().is_some_and(|at| at.is_selected);
        let newest = |snapshots: &[u32]| snapshots.iter().copied().max();
        holders.sort_by(|a, b| (identity(&a.0), newest(&a.1)).cmp(&(identity(&b.0), newest(&b.1))));
        let mut versions = Vec::new();
        for same in holders.chunk_by(|a, b| identity(&a.0) == identity(&b.0)) {
            let item = &same[same.len() - 1].0;
            if is_selected(item) && self.visitor.wants(item) {
                let mut snapshots: Vec<u32> =
                    same.iter().flat_map(|(_, snapshots)| snapshots).copied().collect();
                snapshots.sort_unstable();
                versions.push((item, snapshots));
            }
        }
        versions.sort_unstable_by_key(|(_, snapshots)| snapshots[0]);
        let is_fruitful = !versions.is_empty();
        for (item, snapshots) in self.join_equal_files(versions)? {
            self.visitor.visit(&Version { path: &self.path, item, snapshots: &snapshots })?;
        }
        let trees = holders.into_iter().filter_map(|(item, snapshots)| match item {
            Item::Dir(tree) => Some((tree, snapshots)),
            _ => None,
        });
        let groups: Vec<Group> = trees.collect();
        match inner.filter(|_| !groups.is_empty()) {
            Some(position) => Ok(self.directory(groups, &position, depth + 1)? || is_fruitful),
            None => Ok(is_fruitful),
        }
    }
}
