//! Visits each distinct tree and recipe of some snapshots once, on all cores.
//!
//! It keeps the shape of what it saw, so that a later walk can skip every subtree that holds no
//! file of interest without reading it again.

use super::{Item, Link, Reader, Snapshot, Store, tree::check_depth};
use crate::base::{Error, Id, IdMap, IdSet, Result, interrupt};
use crate::text::glob::{PathFilter, Position};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

const SHARDS: usize = 64;

/// What is done with each distinct recipe. The last argument tells whether a node is met for the
/// first time. An error that concerns only this file is ignored.
pub trait Visit: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync {}

impl<F: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync> Visit for F {}

/// A tree, as the filter sees it in one position.
#[derive(Default)]
struct Folder {
    /// Numbers of recipes and of folders.
    files: Vec<u32>,
    folders: Vec<u32>,
    bytes: u64,
    /// It could not be read, or not all of its files could be remembered.
    is_open_ended: bool,
}

#[derive(Default)]
struct Shard {
    folders: HashMap<(Link, Position), u32, foldhash::fast::RandomState>,
    /// Each recipe's number.
    files: IdMap<u32>,
    nodes: IdSet,
}

fn shard_of(id: Option<&Id>) -> usize {
    id.map_or(0, |id| usize::from(id.0[8]) % SHARDS)
}

struct Surveyor<'a, V> {
    store: &'a Store<'a>,
    filter: &'a PathFilter,
    visit: V,
    shards: Vec<Mutex<Shard>>,
    folder_count: AtomicU32,
    folders: Mutex<Vec<(u32, Folder)>>,
    recipes: Mutex<Vec<Link>>,
    /// Bytes left of the budget. Once it is spent, recipes are visited whenever they are met.
    room: AtomicUsize,
    failure: Mutex<Option<Error>>,
}

pub struct Survey {
    shards: Vec<Shard>,
    folders: Vec<Folder>,
    /// The distinct recipes that were remembered, by number.
    pub recipes: Vec<Link>,
    /// The size of the selected files, summed over the snapshots.
    pub logical_bytes: u64,
}

impl<'a, V: Visit> Surveyor<'a, V> {
    fn spend(&self, bytes: usize) -> bool {
        self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(bytes)).is_ok()
    }

    /// The folder's number. The first to ask has it read.
    fn folder<'s>(&'s self, scope: &rayon::Scope<'s>, tree: Link, position: Position, depth: usize) -> u32 {
        let mut shard = self.shards[shard_of(tree.id())].lock();
        *shard.folders.entry((tree, position)).or_insert_with_key(|(_, position)| {
            let (number, position) = (self.folder_count.fetch_add(1, Relaxed), position.clone());
            scope.spawn(move |scope| {
                let mut folder = Folder::default();
                if let Err(e) = self.read(scope, tree, &position, depth, &mut folder) {
                    folder.is_open_ended = true;
                    self.note(e);
                }
                self.folders.lock().push((number, folder));
            });
            number
        })
    }

    fn note(&self, error: Error) {
        if !error.is_local() {
            self.failure.lock().get_or_insert(error);
        }
    }

    fn read<'s>(
        &'s self,
        scope: &rayon::Scope<'s>,
        tree: Link,
        at: &Position,
        depth: usize,
        folder: &mut Folder,
    ) -> Result<()> {
        interrupt::check()?;
        check_depth(depth)?;
        let mut reader = Reader::new(self.store);
        let tree = reader.tree(tree)?;
        folder.is_open_ended = !self.spend(4 * tree.iter().len());
        for (name, item) in tree.iter() {
            let Some(position) = self.filter.step(at, name, matches!(item, Item::Dir(_))) else { continue };
            match item {
                Item::Dir(tree) => folder.folders.push(self.folder(scope, *tree, position, depth + 1)),
                Item::File(content) if content.size() > 0 => {
                    folder.bytes = folder.bytes.saturating_add(content.size());
                    match self.file(&mut reader, content.recipe) {
                        Some(number) if !folder.is_open_ended => folder.files.push(number),
                        _ => folder.is_open_ended = true,
                    }
                }
                _ => {}
            }
        }
        folder.files.shrink_to_fit();
        Ok(())
    }

    /// The recipe's number, unless it cannot be remembered.
    fn file(&self, reader: &mut Reader, recipe: Link) -> Option<u32> {
        let id = recipe.id()?;
        let mut shard = self.shards[shard_of(Some(id))].lock();
        if let Some(&number) = shard.files.get(id) {
            return Some(number);
        }
        let number = self.spend(80).then(|| {
            let mut recipes = self.recipes.lock();
            recipes.push(recipe);
            *shard.files.entry(*id).or_insert(recipes.len() as u32 - 1)
        });
        drop(shard);
        let mut is_new = |node: &Id| {
            node == id || {
                let nodes = &mut self.shards[shard_of(Some(node))].lock().nodes;
                !nodes.contains(node) && (!self.spend(40) || nodes.insert(*node))
            }
        };
        (self.visit)(reader, recipe, &mut is_new).unwrap_or_else(|e| self.note(e));
        number
    }
}

impl Survey {
    pub fn run(
        store: &Store,
        snapshots: &[&Snapshot],
        filter: &PathFilter,
        visit: impl Visit,
    ) -> Result<Self> {
        let surveyor = Surveyor {
            store,
            filter,
            visit,
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            folder_count: AtomicU32::new(0),
            folders: Mutex::default(),
            recipes: Mutex::default(),
            room: AtomicUsize::new(store.repo.resources.memory / 4),
            failure: Mutex::default(),
        };
        let roots: Vec<u32> = rayon::scope(|scope| {
            let root = |snapshot: &&Snapshot| Some(surveyor.folder(scope, snapshot.tree, filter.root()?, 0));
            snapshots.iter().filter_map(root).collect()
        });
        surveyor.failure.into_inner().map_or(Ok(()), Err)?;
        let mut folders = surveyor.folders.into_inner();
        folders.sort_unstable_by_key(|(number, _)| *number);
        let mut survey = Self {
            shards: surveyor.shards.into_iter().map(Mutex::into_inner).collect(),
            folders: folders.into_iter().map(|(_, folder)| folder).collect(),
            recipes: surveyor.recipes.into_inner(),
            logical_bytes: 0,
        };
        let sizes = survey.fold(|folder| folder.bytes, u64::saturating_add);
        survey.logical_bytes = roots.iter().map(|&root| sizes[root as usize]).fold(0, u64::saturating_add);
        Ok(survey)
    }

    /// For each folder, its `own` value combined with those of all folders below it.
    fn fold<T: Copy>(&self, own: impl Fn(&Folder) -> T, combine: impl Fn(T, T) -> T) -> Vec<T> {
        let mut values = vec![None; self.folders.len()];
        let mut stack: Vec<u32> = (0..self.folders.len() as u32).collect();
        while let Some(&number) = stack.last() {
            let (folder, height) = (&self.folders[number as usize], stack.len());
            if values[number as usize].is_none() {
                stack.extend(folder.folders.iter().filter(|&&child| values[child as usize].is_none()));
            }
            if stack.len() == height {
                let below = folder.folders.iter().filter_map(|&child| values[child as usize]);
                values[number as usize] =
                    values[number as usize].or_else(|| Some(below.fold(own(folder), &combine)));
                stack.pop();
            }
        }
        values.into_iter().flatten().collect()
    }

    pub fn number_of(&self, recipe: &Link) -> Option<usize> {
        Some(*self.shards[shard_of(recipe.id())].files.get(recipe.id()?)? as usize)
    }

    /// A test for trees: whether one may hold a recipe, by number, that `is_wanted`.
    pub fn holds(&self, is_wanted: impl Fn(usize) -> bool) -> impl Fn(Link, &Position) -> bool {
        let own = |folder: &Folder| {
            folder.is_open_ended || folder.files.iter().any(|&file| is_wanted(file as usize))
        };
        let holds = self.fold(own, |a, b| a || b);
        move |tree, position| {
            let number = self.shards[shard_of(tree.id())].folders.get(&(tree, position.clone()));
            number.is_none_or(|&number| holds[number as usize])
        }
    }
}
