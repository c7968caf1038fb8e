//! What is remembered of the trees that were read, so that a later walk need not read them again.
//!
//! Trees and files are known by number here. The versions of one directory have most of their
//! entries in common, so they keep those in one pool, and each has only a list of indexes into it.

use crate::format::{Item, Tree, tree};

/// What an entry of a tree leads to, by its number.
#[derive(Clone, Copy)]
pub(super) enum Child {
    /// It has none if there was no room to remember it.
    File(Option<u32>),
    Tree(u32),
}

/// The entries that some versions of one directory have between them.
#[derive(Default)]
pub(super) struct EntryPool {
    entries: Vec<PooledEntry>,
    /// The entries one after another, as a tree encodes them.
    encoded: Vec<u8>,
}

struct PooledEntry {
    child: Child,
    /// Where it ends in the pool's encoding.
    end: u32,
}

impl EntryPool {
    /// Gives the entry's index.
    pub fn push(&mut self, name: &[u8], item: &Item, child: Child) -> u32 {
        tree::encode_entry(&mut self.encoded, name, item);
        self.entries.push(PooledEntry { child, end: self.encoded.len() as u32 });
        self.entries.len() as u32 - 1
    }

    pub fn child(&self, index: u32) -> Child {
        self.entries[index as usize].child
    }

    pub fn children_size(&self) -> usize {
        size_of_val(&*self.entries)
    }

    pub fn names_size(&self) -> usize {
        self.encoded.len()
    }

    /// The children stay, and still tell which trees are worth reading.
    pub fn forget_names(&mut self) {
        self.encoded.clear();
    }

    pub fn shrink_to_fit(&mut self) {
        self.encoded.shrink_to_fit();
        self.entries.shrink_to_fit();
    }

    /// `None` if the names were forgotten.
    fn encoded(&self, index: u32) -> Option<&[u8]> {
        let index = index as usize;
        let start = if index == 0 { 0 } else { self.entries[index - 1].end };
        self.encoded.get(start as usize..self.entries[index].end as usize)
    }
}

/// A tree, as the filter sees it in one position.
#[derive(Default)]
pub(super) struct RememberedTree {
    /// The number of its pool.
    pub pool: u32,
    /// Its entries in that pool. `None` if it could not be read, or there was no room for them.
    pub indexes: Option<Box<[u32]>>,
    /// The numbers of the trees in it.
    pub subtrees: Box<[u32]>,
    /// The size of the files directly in it.
    pub bytes: u64,
}

#[derive(Default)]
pub(super) struct RememberedTrees {
    pub pools: Vec<EntryPool>,
    /// By number.
    pub trees: Vec<RememberedTree>,
}

impl RememberedTrees {
    /// For each tree, its `own` value combined with those of all trees below it.
    pub fn fold<T: Copy>(&self, own: impl Fn(&RememberedTree) -> T, combine: impl Fn(T, T) -> T) -> Vec<T> {
        let mut values = vec![None; self.trees.len()];
        let mut stack: Vec<u32> = (0..self.trees.len() as u32).collect();
        while let Some(&number) = stack.last() {
            if values[number as usize].is_some() {
                stack.pop();
                continue;
            }
            // A tree stays on the stack until those in it have their values.
            let tree = &self.trees[number as usize];
            let height = stack.len();
            stack.extend(tree.subtrees.iter().filter(|&&subtree| values[subtree as usize].is_none()));
            if stack.len() == height {
                let below = tree.subtrees.iter().filter_map(|&subtree| values[subtree as usize]);
                values[number as usize] = Some(below.fold(own(tree), &combine));
            }
        }
        values.into_iter().flatten().collect()
    }

    /// Whether a tree may have a child that passes `test`.
    pub fn may_have(&self, tree: &RememberedTree, test: impl Fn(Child) -> bool) -> bool {
        let Some(indexes) = &tree.indexes else { return true };
        let pool = &self.pools[tree.pool as usize];
        indexes.iter().any(|&index| test(pool.child(index)))
    }

    /// A tree with only the children that pass `test`, if its names were kept.
    pub fn abridged(&self, number: u32, test: impl Fn(Child) -> bool) -> Option<Tree> {
        let tree = &self.trees[number as usize];
        let indexes = tree.indexes.as_ref()?;
        let pool = &self.pools[tree.pool as usize];
        let mut bytes = Vec::new();
        for &index in indexes {
            if test(pool.child(index)) {
                bytes.extend_from_slice(pool.encoded(index)?);
            }
        }
        Tree::decode(bytes).ok()
    }
}
