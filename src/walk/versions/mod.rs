//! Walks many snapshots side by side, and gives each version of each path once.
//!
//! At each path, the snapshots that have the same tree there go down together, so a directory that
//! never changed is read once however many snapshots hold it. Paths come in a fixed order.

mod held;

use crate::base::{Error, Result, interrupt};
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::path;
use held::{GatheredEntries, SharedItem, SharedTree};

/// One path with one content. All the trees of a directory count as one version.
pub struct Version<'a> {
    pub path: &'a [u8],
    /// As the newest of the snapshots has it.
    pub item: &'a Item,
    /// Indexes into the walk's snapshots, ascending.
    pub snapshots: &'a [u32],
}

/// A [`Version`] that outlasts its walk.
#[derive(Clone)]
pub struct OwnedVersion {
    pub path: Vec<u8>,
    pub item: Item,
    pub snapshots: Vec<u32>,
}

impl OwnedVersion {
    pub fn of(version: &Version) -> Self {
        Self { path: version.path.into(), item: version.item.clone(), snapshots: version.snapshots.into() }
    }

    pub fn borrowed(&self) -> Version<'_> {
        Version { path: &self.path, item: &self.item, snapshots: &self.snapshots }
    }

    /// Empty for all but regular files.
    pub fn recipe(&self) -> Link {
        if let Item::File(content) = self.item { content.recipe } else { Link::default() }
    }

    /// What tells it from the other versions among the same snapshots.
    pub fn key(&self) -> (Vec<u8>, u32) {
        (self.path.clone(), self.snapshots[0])
    }
}

pub trait VersionVisitor {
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
    fn found_nothing_in(&mut self, _tree: Link, _position: &Position) {}
}

pub fn walk(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    visitor: &mut impl VersionVisitor,
) -> Result<()> {
    let Some(root) = filter.root() else { return Ok(()) };
    let mut trees = Vec::new();
    for (index, snapshot) in (0..).zip(snapshots) {
        trees.push(SharedTree { link: snapshot.tree, snapshots: vec![index] });
    }
    VersionWalk { reader, filter, visitor, path: b"/".to_vec() }.directory(trees, &root, 0)?;
    Ok(())
}

struct VersionWalk<'a, 's, V> {
    reader: &'a mut Reader<'s>,
    filter: &'a PathFilter,
    visitor: &'a mut V,
    /// The current path. A copy for each level would take memory by the square of the depth.
    path: Vec<u8>,
}

impl<V: VersionVisitor> VersionWalk<'_, '_, V> {
    /// Walks the `trees` that the snapshots have at the current path. Returns whether anything in
    /// them was of interest.
    fn directory(&mut self, trees: Vec<SharedTree>, position: &Position, depth: usize) -> Result<bool> {
        interrupt::check()?;
        let mut trees = held::merge_trees(trees);
        trees.retain(|tree| self.visitor.enters(tree.link, position));

        let mut has_found = false;
        let mut gathered = GatheredEntries::default();
        for held in &trees {
            match self.read(held.link, position, depth) {
                Ok(tree) => {
                    gathered
                        .add(tree, &held.snapshots, |name, item| self.is_of_interest(name, item, position));
                }
                Err(e) if e.affects_one_item() => {
                    // The loss has to be reported wherever else the tree turns up.
                    has_found = true;
                    let item = &Item::Dir(held.link);
                    self.visitor.fail(&Version { path: &self.path, item, snapshots: &held.snapshots }, e)?;
                }
                Err(e) => return Err(e),
            }
        }
        for (name, items) in gathered.into_names() {
            let parent_len = path::push(&mut self.path, &name);
            has_found |= self.name(&name, items, position, depth)?;
            self.path.truncate(parent_len);
        }
        if !has_found {
            for tree in &trees {
                self.visitor.found_nothing_in(tree.link, position);
            }
        }
        Ok(has_found)
    }

    fn read(&mut self, link: Link, position: &Position, depth: usize) -> Result<Tree> {
        check_depth(depth)?;
        match self.visitor.abridged(link, position) {
            Some(tree) => Ok(tree),
            None => self.reader.tree(link),
        }
    }

    /// Whether an entry is wanted itself, or may hold something that is.
    fn is_of_interest(&mut self, name: &[u8], item: &Item, parent: &Position) -> bool {
        let Item::Dir(link) = item else {
            return self.visitor.wants(item) && self.filter.step(parent, name, false).is_some();
        };
        let Some(inner) = self.filter.step(parent, name, true) else { return false };
        self.visitor.enters(*link, &inner) || (inner.is_selected && self.visitor.wants(item))
    }

    /// Visits the versions of one name, then what lies below it. Returns whether any was of interest.
    fn name(
        &mut self,
        name: &[u8],
        mut items: Vec<SharedItem>,
        parent: &Position,
        depth: usize,
    ) -> Result<bool> {
        let inner = self.filter.step(parent, name, true);
        let selects_directory = inner.as_ref().is_some_and(|inner| inner.is_selected);
        let mut versions = held::merge_by_identity(&mut items);
        versions.retain(|held| (selects_directory || !held.item.is_dir()) && self.visitor.wants(&held.item));
        let mut has_found = !versions.is_empty();
        for SharedItem { item, snapshots } in held::merge_by_bytes(self.reader, versions)? {
            self.visitor.visit(&Version { path: &self.path, item: &item, snapshots: &snapshots })?;
        }

        let mut trees = Vec::new();
        for SharedItem { item, snapshots } in items {
            if let Item::Dir(link) = item {
                trees.push(SharedTree { link, snapshots });
            }
        }
        if let Some(position) = inner
            && !trees.is_empty()
        {
            has_found |= self.directory(trees, &position, depth + 1)?;
        }
        Ok(has_found)
    }
}
