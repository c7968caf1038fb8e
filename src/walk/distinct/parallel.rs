//! Reads the distinct trees on the pool.
//!
//! One task reads versions of the same directory one after another, so that an entry which the
//! version before had too is not looked up again. It then starts tasks for the directories below.

use super::remembered::{Child, EntryPool, RememberedTree, RememberedTrees};
use super::{DistinctFiles, SHARDS, Shard, VisitRecipe, shard_of};
use crate::base::{Budget, Error, Id, Result, interrupt, memory};
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::text::glob::{PathFilter, Position};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// One task reads at most this many versions of a directory.
const VERSIONS_PER_TASK: usize = 64;
/// About what it takes to remember a recipe, and a node inside one.
const BYTES_PER_RECIPE: usize = 80;
const BYTES_PER_NODE: usize = 40;

/// Versions of one directory that have a number, and are yet to be read.
struct DueTrees {
    position: Position,
    trees: Vec<NumberedTree>,
}

#[derive(Clone, Copy)]
struct NumberedTree {
    number: u32,
    link: Link,
}

/// What all tasks share.
struct DistinctWalk<'a, V> {
    store: &'a Store<'a>,
    filter: &'a PathFilter,
    visit: V,
    shards: Vec<Mutex<Shard>>,
    tree_count: AtomicU32,
    remembered: Mutex<RememberedTrees>,
    recipes: Mutex<Vec<Link>>,
    /// Bytes left of the budget. Once it is spent, recipes are visited whenever they are met.
    room: Budget,
    /// Bytes left for names. Without them, a later walk reads the tree.
    name_room: Budget,
    /// The size of names at which a task starts a new pool.
    pool_limit: usize,
    /// The first error that was no mere damage.
    failure: Mutex<Option<Error>>,
}

pub(super) fn run(
    store: &Store,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    visit: impl VisitRecipe,
) -> Result<DistinctFiles> {
    let walk = DistinctWalk {
        store,
        filter,
        visit,
        shards: std::iter::repeat_with(Mutex::default).take(SHARDS).collect(),
        tree_count: AtomicU32::new(0),
        remembered: Mutex::default(),
        recipes: Mutex::default(),
        room: Budget::new(store.repo.resources.share(memory::DISTINCT_FILES)),
        name_room: Budget::new(store.repo.resources.share(memory::DISTINCT_NAMES)),
        pool_limit: store.repo.resources.share(memory::DISTINCT_NAMES_OF_ONE_DIRECTORY),
        failure: Mutex::default(),
    };
    let whole_room = walk.room.left() + walk.name_room.left();
    let mut roots = Vec::new();
    if let Some(position) = filter.root() {
        let mut due = DueTrees { position, trees: Vec::new() };
        for snapshot in snapshots {
            roots.push(walk.number_tree(snapshot.tree, &mut due));
        }
        rayon::scope(|scope| walk.start_tasks(scope, due, 0));
    }
    if let Some(error) = walk.failure.into_inner() {
        return Err(error);
    }
    let mut remembered = walk.remembered.into_inner();
    // A tree that could not be read has a number too.
    remembered.trees.resize_with(walk.tree_count.into_inner() as usize, RememberedTree::default);
    let sizes = remembered.fold(|tree| tree.bytes, u64::saturating_add);
    Ok(DistinctFiles {
        heap_size: whole_room - walk.room.left() - walk.name_room.left(),
        shards: walk.shards.into_iter().map(Mutex::into_inner).collect(),
        remembered,
        recipes: walk.recipes.into_inner(),
        logical_bytes: roots.iter().map(|&root| sizes[root as usize]).fold(0, u64::saturating_add),
    })
}

impl<V: VisitRecipe> DistinctWalk<'_, V> {
    fn start_tasks<'s>(&'s self, scope: &rayon::Scope<'s>, due: DueTrees, depth: usize) {
        for trees in due.trees.chunks(VERSIONS_PER_TASK) {
            let part = DueTrees { position: due.position.clone(), trees: trees.into() };
            scope.spawn(move |scope| {
                for below in DirectoryTask::run(self, part, depth).into_values() {
                    self.start_tasks(scope, below, depth + 1);
                }
            });
        }
    }

    /// Damage is left for a walk that knows the paths to report.
    fn note(&self, error: Error) {
        if !error.affects_one_item() {
            self.failure.lock().get_or_insert(error);
        }
    }

    /// The number of a version of a directory. The first to ask has to read it, and finds it in `due`.
    fn number_tree(&self, link: Link, due: &mut DueTrees) -> u32 {
        let mut shard = self.shards[shard_of(link.id())].lock();
        *shard.trees.entry((link, due.position.clone())).or_insert_with(|| {
            let number = self.tree_count.fetch_add(1, Relaxed);
            due.trees.push(NumberedTree { number, link });
            number
        })
    }

    /// Visits a recipe unless it is known. Gives its number, if there is room to remember it.
    fn number_file(&self, reader: &mut Reader, recipe: Link) -> Option<u32> {
        let id = recipe.id()?;
        let mut shard = self.shards[shard_of(Some(id))].lock();
        if let Some(&number) = shard.files.get(id) {
            return Some(number);
        }
        let mut number = None;
        if self.room.take(BYTES_PER_RECIPE) {
            let mut recipes = self.recipes.lock();
            shard.files.insert(*id, *number.insert(recipes.len() as u32));
            recipes.push(recipe);
        }
        drop(shard);
        if let Err(e) = (self.visit)(reader, recipe, &mut |node| node == id || self.is_new_node(node)) {
            self.note(e);
        }
        number
    }

    /// A node that there is no room to remember is new each time.
    fn is_new_node(&self, node: &Id) -> bool {
        let nodes = &mut self.shards[shard_of(Some(node))].lock().nodes;
        if nodes.contains(node) {
            return false;
        }
        if self.room.take(BYTES_PER_NODE) {
            nodes.insert(*node);
        }
        true
    }
}

/// The reading of some versions of one directory.
struct DirectoryTask<'a, V> {
    walk: &'a DistinctWalk<'a, V>,
    reader: Reader<'a>,
    position: Position,
    pool: EntryPool,
    /// The trees whose entries are in the pool, each after its number.
    trees: Vec<(u32, RememberedTree)>,
    last_tree: Tree,
    /// For each entry of the last tree, its index in the pool if it holds selected content.
    last_indexes: Vec<Option<u32>>,
    /// The new trees of each subdirectory, by its name.
    below: BTreeMap<Vec<u8>, DueTrees>,
}

impl<'a, V: VisitRecipe> DirectoryTask<'a, V> {
    /// Reads what is `due`, and gives what is due below it.
    fn run(walk: &'a DistinctWalk<'a, V>, due: DueTrees, depth: usize) -> BTreeMap<Vec<u8>, DueTrees> {
        let mut task = Self {
            walk,
            reader: Reader::new(walk.store),
            position: due.position,
            pool: EntryPool::default(),
            trees: Vec::new(),
            last_tree: Tree::default(),
            last_indexes: Vec::new(),
            below: BTreeMap::new(),
        };
        for tree in due.trees {
            // Each further read of storage that is out of reach would wait for its own retries.
            if walk.failure.lock().is_some() {
                break;
            }
            if let Err(e) = task.read(tree, depth) {
                walk.note(e);
            }
        }
        task.hand_over_pool();
        task.below
    }

    fn read(&mut self, NumberedTree { number, link }: NumberedTree, depth: usize) -> Result<()> {
        interrupt::check()?;
        check_depth(depth)?;
        let tree = self.reader.tree(link)?;
        // Versions with little in common would pile up without bound.
        if self.pool.names_size() > self.walk.pool_limit {
            self.hand_over_pool();
        }
        let last_tree = std::mem::take(&mut self.last_tree);
        let mut indexes = Vec::with_capacity(tree.iter().len());
        let mut subtrees = Vec::new();
        let mut bytes = 0u64;
        for (name, item, place_in_last) in tree.beside(&last_tree) {
            let index = match place_in_last {
                Some(place) => self.last_indexes[place],
                None => self.add_entry(name, item),
            };
            if let Some(index) = index {
                bytes = bytes.saturating_add(item.size());
                if let Child::Tree(subtree) = self.pool.child(index) {
                    subtrees.push(subtree);
                }
            }
            indexes.push(index);
        }
        let mut remembered = RememberedTree { subtrees: subtrees.into(), bytes, ..RememberedTree::default() };
        if self.walk.room.take(size_of::<u32>() * indexes.len()) {
            remembered.indexes = Some(indexes.iter().flatten().copied().collect());
        }
        self.trees.push((number, remembered));
        self.last_tree = tree;
        self.last_indexes = indexes;
        Ok(())
    }

    /// Gives the entry's index in the pool, or `None` if it holds no selected content.
    fn add_entry(&mut self, name: &[u8], item: &Item) -> Option<u32> {
        let position = self.walk.filter.step(&self.position, name, item.is_dir())?;
        let child = match item {
            Item::Dir(tree) => {
                let due = self.below.entry(name.into()).or_insert(DueTrees { position, trees: Vec::new() });
                Child::Tree(self.walk.number_tree(*tree, due))
            }
            Item::File(content) if content.size() > 0 => {
                Child::File(self.walk.number_file(&mut self.reader, content.recipe))
            }
            _ => return None,
        };
        Some(self.pool.push(name, item, child))
    }

    /// Adds the trees read so far to those remembered, with as much of their pool as there is room for.
    fn hand_over_pool(&mut self) {
        let mut pool = std::mem::take(&mut self.pool);
        // Its indexes lead into the pool that goes.
        self.last_tree = Tree::default();
        let is_used = self.trees.iter().any(|(_, tree)| tree.indexes.is_some());
        let is_kept = is_used && self.walk.room.take(pool.children_size());
        if !is_kept || !self.walk.name_room.take(pool.names_size()) {
            pool.forget_names();
        }
        pool.shrink_to_fit();

        let remembered = &mut *self.walk.remembered.lock();
        for (number, mut tree) in self.trees.drain(..) {
            let number = number as usize;
            tree.pool = remembered.pools.len() as u32;
            if !is_kept {
                tree.indexes = None;
            }
            if remembered.trees.len() <= number {
                remembered.trees.resize_with(number + 1, RememberedTree::default);
            }
            remembered.trees[number] = tree;
        }
        if is_kept {
            remembered.pools.push(pool);
        }
    }
}
