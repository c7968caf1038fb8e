//! Walks many snapshots side by side, and gives each version of each path once.
//!
//! At each path, the snapshots that have the same tree there go down together, so a directory that
//! never changed is read once however many snapshots hold it. Paths come in a fixed order.

use super::{Item, Link, Reader, Snapshot, Tree, tree::check_depth};
use crate::base::{Error, Result, interrupt};
use crate::text::glob::{PathFilter, Position};
use crate::text::path;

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
    Walker { reader, filter, visitor }.directory(b"/", groups, &root, 0).map(drop)
}

struct Walker<'a, 's, V> {
    reader: &'a mut Reader<'s>,
    filter: &'a PathFilter,
    visitor: &'a mut V,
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
    fn directory(
        &mut self,
        path: &[u8],
        mut groups: Vec<Group>,
        position: &Position,
        depth: usize,
    ) -> Result<bool> {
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
        // Each tree is reduced to its entries of interest as it is read, so that a thousand versions
        // of a large directory are never in memory together.
        let mut names: std::collections::BTreeMap<Vec<u8>, Vec<(Item, Vec<u32>)>> = Default::default();
        for (link, snapshots) in &mut groups {
            snapshots.sort_unstable();
            match check_depth(depth).and_then(|()| self.reader.tree(*link)) {
                Ok(tree) => self.collect(&tree, snapshots, position, &mut names),
                Err(e) if e.is_local() => {
                    is_fruitful = true;
                    self.visitor.fail(&Version { path, item: &Item::Dir(*link), snapshots }, e)?;
                }
                Err(e) => return Err(e),
            }
        }
        for (name, holders) in names {
            is_fruitful |= self.name(&path::join(path, &name), &name, holders, position, depth)?;
        }
        if !is_fruitful {
            groups.iter().for_each(|(tree, _)| self.visitor.found_barren(*tree, position));
        }
        Ok(is_fruitful)
    }

    fn collect(
        &mut self,
        tree: &Tree,
        snapshots: &[u32],
        position: &Position,
        names: &mut std::collections::BTreeMap<Vec<u8>, Vec<(Item, Vec<u32>)>>,
    ) {
        for (name, item) in tree.iter() {
            let is_dir = matches!(item, Item::Dir(_));
            let wanted = is_dir || self.visitor.wants(item);
            let Some(inner) = wanted.then(|| self.filter.step(position, name, is_dir)).flatten() else {
                continue;
            };
            if let Item::Dir(link) = item
                && !self.visitor.enters(*link, &inner)
                && !(inner.is_selected && self.visitor.wants(item))
            {
                continue;
            }
            let holders = match names.get_mut(name) {
                Some(holders) => holders,
                None => names.entry(name.to_vec()).or_default(),
            };
            match holders.iter_mut().rev().take(8).find(|(held, _)| held == item) {
                Some((_, held_by)) => held_by.extend_from_slice(snapshots),
                None => holders.push((item.clone(), snapshots.to_vec())),
            }
        }
    }

    /// Visits the versions of one name, then what lies below it.
    fn name(
        &mut self,
        path: &[u8],
        name: &[u8],
        mut holders: Vec<(Item, Vec<u32>)>,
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
                versions.push((snapshots, item));
            }
        }
        versions.sort_unstable_by_key(|(snapshots, _)| snapshots[0]);
        let is_fruitful = !versions.is_empty();
        versions
            .iter()
            .try_for_each(|(snapshots, item)| self.visitor.visit(&Version { path, item, snapshots }))?;
        let trees = holders.into_iter().filter_map(|(item, snapshots)| match item {
            Item::Dir(tree) => Some((tree, snapshots)),
            _ => None,
        });
        let groups: Vec<Group> = trees.collect();
        match inner.filter(|_| !groups.is_empty()) {
            Some(position) => Ok(self.directory(path, groups, &position, depth + 1)? || is_fruitful),
            None => Ok(is_fruitful),
        }
    }
}
