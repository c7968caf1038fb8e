//! Visits each distinct tree and recipe of some snapshots once, on all cores.
//!
//! The versions of one directory are read one after another, and an entry that the version before
//! had too is not looked up again. What is read goes into an [`outline`], as far as memory allows.

mod outline;

use crate::base::{Budget, Error, Id, IdMap, IdSet, Result, interrupt, memory};
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::text::glob::{PathFilter, Position};
use outline::{Child, Entries, Folder, Outline};
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const SHARDS: usize = 64;
/// One thread reads at most this many versions of a directory in a row.
const VERSIONS_PER_TASK: usize = 64;

/// What is done with each distinct recipe. The last argument tells whether a node is met for the
/// first time. An error that concerns only this file is ignored.
pub trait Visit: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync {}

impl<F: Fn(&mut Reader, Link, &mut dyn FnMut(&Id) -> bool) -> Result<()> + Sync> Visit for F {}

/// The versions of one directory that have a number, and are yet to be read.
struct Due {
    position: Position,
    trees: Vec<(u32, Link)>,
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
    outline: Mutex<Outline>,
    recipes: Mutex<Vec<Link>>,
    /// Bytes left of the budget. Once it is spent, recipes are visited whenever they are met.
    room: Budget,
    /// Bytes left for names. Without them, a later walk reads the tree.
    name_room: Budget,
    failure: Mutex<Option<Error>>,
}

pub struct Survey {
    shards: Vec<Shard>,
    outline: Outline,
    /// The distinct recipes that were remembered, by number.
    pub recipes: Vec<Link>,
    /// The size of the selected files, summed over the snapshots.
    pub logical_bytes: u64,
    /// How much of its shares of the memory it has taken.
    pub heap_size: usize,
}

impl<'a, V: Visit> Surveyor<'a, V> {
    /// The number of a version of a directory. The first to ask has to read it.
    fn folder(&self, tree: Link, due: &mut Due) -> u32 {
        let mut shard = self.shards[shard_of(tree.id())].lock();
        *shard.folders.entry((tree, due.position.clone())).or_insert_with(|| {
            let number = self.folder_count.fetch_add(1, Relaxed);
            due.trees.push((number, tree));
            number
        })
    }

    fn start<'s>(&'s self, scope: &rayon::Scope<'s>, due: Due, depth: usize) {
        for trees in due.trees.chunks(VERSIONS_PER_TASK) {
            let part = Due { position: due.position.clone(), trees: trees.into() };
            scope.spawn(move |scope| {
                self.read(part, depth).into_values().for_each(|due| self.start(scope, due, depth + 1));
            });
        }
    }

    fn note(&self, error: Error) {
        if !error.is_local() {
            self.failure.lock().get_or_insert(error);
        }
    }

    /// Reads versions of a directory, and gives what is due below it, by name.
    fn read(&self, due: Due, depth: usize) -> BTreeMap<Vec<u8>, Due> {
        let (mut reader, mut below) = (Reader::new(self.store), BTreeMap::new());
        let (mut entries, mut folders) = (Entries::default(), Vec::new());
        let (mut last_tree, mut last_indexes) = (Tree::default(), Vec::new());
        for (number, link) in due.trees {
            // Each further read of storage that is out of reach would wait for its own retries.
            if self.failure.lock().is_some() {
                break;
            }
            let read = interrupt::check().and(check_depth(depth)).and_then(|()| reader.tree(link));
            let Ok(tree) = read.map_err(|e| self.note(e)) else { continue };
            // Versions with little in common would pile up without bound.
            if entries.names_size() > self.store.repo.resources.share(memory::SURVEY_NAMES_OF_ONE_DIRECTORY) {
                self.keep(std::mem::take(&mut entries), std::mem::take(&mut folders));
                last_tree = Tree::default();
            }
            let mut bytes = 0u64;
            let index = |(name, item, same): (_, &Item, Option<usize>)| {
                let index = match same {
                    Some(at) => last_indexes[at]?,
                    None => entries.push(
                        name,
                        item,
                        self.child(&mut reader, &due.position, name, item, &mut below)?,
                    ),
                };
                bytes = bytes.saturating_add(item.size());
                Some(index)
            };
            (last_indexes, last_tree) = (tree.beside(&last_tree).map(index).collect(), tree);
            let indexes = || last_indexes.iter().flatten().copied();
            let folder =
                |index| if let Child::Folder(number) = entries.child(index) { Some(number) } else { None };
            let own = self.room.take(4 * last_indexes.len()).then(|| (0, indexes().collect()));
            folders.push((
                number,
                Folder { entries: own, folders: indexes().filter_map(folder).collect(), bytes },
            ));
        }
        self.keep(entries, folders);
        below
    }

    /// Adds numbered folders to the outline, with the entries that they have.
    fn keep(&self, mut entries: Entries, folders: Vec<(u32, Folder)>) {
        let is_used = folders.iter().any(|(_, folder)| folder.entries.is_some());
        let is_kept = is_used && self.room.take(entries.children_size());
        entries.shrink(is_kept && self.name_room.take(entries.names_size()));
        let outline = &mut *self.outline.lock();
        for (number, folder) in folders {
            let own = folder
                .entries
                .filter(|_| is_kept)
                .map(|(_, indexes)| (outline.entries.len() as u32, indexes));
            outline.folders.resize_with(outline.folders.len().max(number as usize + 1), Folder::default);
            outline.folders[number as usize] = Folder { entries: own, ..folder };
        }
        outline.entries.extend(is_kept.then_some(entries));
    }

    /// `None` for an entry that holds no selected content.
    fn child(
        &self,
        reader: &mut Reader,
        at: &Position,
        name: &[u8],
        item: &Item,
        below: &mut BTreeMap<Vec<u8>, Due>,
    ) -> Option<Child> {
        let position = self.filter.step(at, name, item.is_dir())?;
        match item {
            Item::Dir(tree) => {
                let due = below.entry(name.into()).or_insert(Due { position, trees: Vec::new() });
                Some(Child::Folder(self.folder(*tree, due)))
            }
            Item::File(content) if content.size() > 0 => Some(Child::File(self.file(reader, content.recipe))),
            _ => None,
        }
    }

    /// The recipe's number, unless it cannot be remembered.
    fn file(&self, reader: &mut Reader, recipe: Link) -> Option<u32> {
        let id = recipe.id()?;
        let mut shard = self.shards[shard_of(Some(id))].lock();
        if let Some(&number) = shard.files.get(id) {
            return Some(number);
        }
        let number = self.room.take(80).then(|| {
            let mut recipes = self.recipes.lock();
            recipes.push(recipe);
            *shard.files.entry(*id).or_insert(recipes.len() as u32 - 1)
        });
        drop(shard);
        let mut is_new = |node: &Id| {
            node == id || {
                let nodes = &mut self.shards[shard_of(Some(node))].lock().nodes;
                !nodes.contains(node) && (!self.room.take(40) || nodes.insert(*node))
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
            outline: Mutex::default(),
            recipes: Mutex::default(),
            room: Budget::new(store.repo.resources.share(memory::SURVEY)),
            name_room: Budget::new(store.repo.resources.share(memory::SURVEY_NAMES)),
            failure: Mutex::default(),
        };
        let mut roots = Vec::new();
        if let Some(position) = filter.root() {
            let mut due = Due { position, trees: Vec::new() };
            roots.extend(snapshots.iter().map(|snapshot| surveyor.folder(snapshot.tree, &mut due)));
            rayon::scope(|scope| surveyor.start(scope, due, 0));
        }
        surveyor.failure.into_inner().map_or(Ok(()), Err)?;
        let mut outline = surveyor.outline.into_inner();
        outline.folders.resize_with(surveyor.folder_count.into_inner() as usize, Folder::default);
        let sizes = outline.fold(|folder| folder.bytes, u64::saturating_add);
        let resources = &store.repo.resources;
        let limit = resources.share(memory::SURVEY) + resources.share(memory::SURVEY_NAMES);
        Ok(Self {
            heap_size: limit - surveyor.room.left() - surveyor.name_room.left(),
            shards: surveyor.shards.into_iter().map(Mutex::into_inner).collect(),
            outline,
            recipes: surveyor.recipes.into_inner(),
            logical_bytes: roots.iter().map(|&root| sizes[root as usize]).fold(0, u64::saturating_add),
        })
    }

    pub fn number_of(&self, recipe: &Link) -> Option<usize> {
        Some(*self.shards[shard_of(recipe.id())].files.get(recipe.id()?)? as usize)
    }

    /// The way to the recipes that are `wanted`, by number.
    pub fn guide(&self, wanted: Vec<bool>) -> Guide<'_> {
        let mut guide =
            Guide { survey: self, files: wanted, folders: vec![false; self.outline.folders.len()] };
        let own = |folder: &Folder| self.outline.may_have(folder, |child| guide.leads_on(child));
        guide.folders = self.outline.fold(own, |a, b| a || b);
        guide
    }
}

/// Leads a walk to the files of interest. Where the survey has no answer, everything is of interest.
pub struct Guide<'a> {
    survey: &'a Survey,
    /// By number, whether each is or holds such a file.
    files: Vec<bool>,
    folders: Vec<bool>,
}

impl Guide<'_> {
    fn leads_on(&self, child: Child) -> bool {
        match child {
            Child::File(number) => number.is_none_or(|number| self.files[number as usize]),
            Child::Folder(number) => self.folders[number as usize],
        }
    }

    fn number_of(&self, tree: Link, position: &Position) -> Option<u32> {
        self.survey.shards[shard_of(tree.id())].folders.get(&(tree, position.clone())).copied()
    }

    pub fn enters(&self, tree: Link, position: &Position) -> bool {
        self.number_of(tree, position).is_none_or(|number| self.folders[number as usize])
    }

    /// A tree with only its entries of interest, if that is known without reading it.
    pub fn abridged(&self, tree: Link, position: &Position) -> Option<Tree> {
        self.survey.outline.abridged(self.number_of(tree, position)?, |child| self.leads_on(child))
    }
}
