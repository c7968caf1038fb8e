//! Makes edited forms of snapshots, and puts them in place of the old ones.

use super::change::Change;
use super::path_removal::{Removal, RemovalPosition};
use crate::base::{self, Cache, Error, Id, IdSet, Result, interrupt, memory};
use crate::format::attrs::Attrs;
use crate::format::tree::check_depth;
use crate::format::{Content, Item, Link, Snapshot};
use crate::fs::Time;
use crate::store::arrivals::Arrivals;
use crate::store::{Packer, Reader, Repo, Store, labels};
use crate::text::path;
use crate::walk::Entry;
use crate::walk::build::{RootLinks, TreeBuilder};
use std::collections::{BTreeMap, HashMap};

/// About what it takes to remember one edited directory.
const REMEMBERED_SIZE: usize = 400;

/// The paths that went, without what went along inside them, and whether each is a directory.
pub type RemovedPaths = BTreeMap<Vec<u8>, bool>;

/// What to take out of snapshots. The recipes of the files that stay can be replaced as well.
pub(super) struct Edit<'a> {
    pub removal: &'a Removal,
    /// Leave a directory that cannot be read as it is. Otherwise it is an error, unless it goes.
    pub keeps_lost: bool,
    pub dry_run: bool,
}

/// Is given each file and whether it stays, and gives the recipe that it is to have.
type RecipeChooser<'a> = dyn FnMut(&Packer, &mut Reader, Content, bool) -> Result<Link> + 'a;

impl Edit<'_> {
    /// Stores the edited trees, but commits no snapshot.
    pub fn run(
        &self,
        store: &Store,
        snapshots: &[&Snapshot],
        choose_recipe: &mut RecipeChooser,
    ) -> Result<(Vec<Change>, RemovedPaths)> {
        let work = |packer: &Packer| {
            packer.prove_stored_copies();
            let mut editor = TreeEditor {
                edit: self,
                packer,
                reader: Reader::new(store),
                trees: TreeBuilder::new(packer),
                choose_recipe,
                done: Cache::new(store.repo.resources.share(memory::VISITED_TREES)),
                path: b"/".to_vec(),
                removed_paths: RemovedPaths::new(),
            };
            let mut changes = Vec::new();
            for snapshot in snapshots {
                changes.push(editor.snapshot(snapshot)?);
            }
            Ok((changes, editor.removed_paths))
        };
        let (edited, _) = if self.dry_run { Packer::pretend(store, work) } else { Packer::run(store, work) }?;
        Ok(edited)
    }
}

/// What an edit took out of a directory.
#[derive(Clone, Copy, Default)]
struct RemovedCounts {
    files: u64,
    bytes: u64,
}

/// All that the outcome for a directory depends on.
#[derive(PartialEq, Eq, Hash)]
struct UneditedDirectory {
    tree: Link,
    attrs: Link,
    position: Option<RemovalPosition>,
}

struct EditedDirectory {
    item: Item,
    attrs: Link,
    removed: RemovedCounts,
    /// A hash of the path under which what went from this directory has been named.
    named_under: Option<blake3::Hash>,
}

struct TreeEditor<'a, 'v> {
    edit: &'a Edit<'a>,
    packer: &'a Packer<'a>,
    reader: Reader<'a>,
    trees: TreeBuilder<'a>,
    choose_recipe: &'a mut RecipeChooser<'v>,
    /// Snapshots share most of their directories, and each is edited once while memory lasts.
    done: Cache<UneditedDirectory, EditedDirectory>,
    /// The path of the entry that is being edited.
    path: Vec<u8>,
    removed_paths: RemovedPaths,
}

impl TreeEditor<'_, '_> {
    fn snapshot(&mut self, old: &Snapshot) -> Result<Change> {
        let mut root = match self.reader.require(old, b"/") {
            Err(e) if e.affects_one_item() && self.edit.keeps_lost => {
                return Ok(Change { old: old.clone(), new: old.clone(), removed_files: 0 });
            }
            root => root?,
        };
        let Some(position) = self.edit.removal.root() else {
            return Err(Error::Usage("that would remove everything; use `dedup forget`".into()));
        };
        let removed = self.entry(&mut root, Some(position), 0)?;
        self.trees.add(&root)?;
        let RootLinks { tree, attrs } = self.trees.finish()?;
        let mut new = Snapshot { tree, attrs, original: Some(old.origin()), ..old.clone() };
        new.files = old.files.saturating_sub(removed.files);
        new.bytes = old.bytes.saturating_sub(removed.bytes);
        new.problems.retain(|problem| !self.edit.removal.takes(&problem.path));
        if let Some(rules) = &mut new.exclusions {
            rules.left_out.retain(|path| !self.edit.removal.takes(path));
        }
        Ok(Change { old: old.clone(), new, removed_files: removed.files })
    }

    /// Edits `entry` in place. With no `position` it goes, and is only counted.
    fn entry(
        &mut self,
        entry: &mut Entry,
        position: Option<RemovalPosition>,
        depth: usize,
    ) -> Result<RemovedCounts> {
        interrupt::check()?;
        let stays = position.is_some();
        let tree = match &mut entry.item {
            Item::Dir(tree) => *tree,
            item => {
                if let Item::File(content) = item {
                    content.recipe = (self.choose_recipe)(self.packer, &mut self.reader, *content, stays)?;
                }
                return Ok(if stays {
                    RemovedCounts::default()
                } else {
                    RemovedCounts { files: 1, bytes: item.size() }
                });
            }
        };
        check_depth(depth)?;
        let key = UneditedDirectory { tree, attrs: entry.attrs.children, position };
        let done = match self.done.get(&key) {
            // A directory that was renamed loses the same files, but under other paths.
            Some(done) if done.named_under.is_none_or(|hash| hash == blake3::hash(&self.path)) => done,
            _ => {
                let edited = self.directory(entry, key.position.as_ref(), depth)?;
                self.done.insert(key, edited, REMEMBERED_SIZE)
            }
        };
        entry.item = done.item.clone();
        entry.attrs.children = done.attrs;
        Ok(done.removed)
    }

    fn directory(
        &mut self,
        dir: &Entry,
        position: Option<&RemovalPosition>,
        depth: usize,
    ) -> Result<EditedDirectory> {
        let mut removed = RemovedCounts::default();
        let children = match self.reader.entries(dir) {
            // A directory that is lost can still be removed, which is how to be rid of it.
            Err(e) if e.affects_one_item() && (position.is_none() || self.edit.keeps_lost) => {
                return Ok(EditedDirectory {
                    item: dir.item.clone(),
                    attrs: dir.attrs.children,
                    removed,
                    named_under: None,
                });
            }
            children => children?,
        };
        // The outcome is shared by directories of any name, so it has no name or attributes of its own.
        self.trees.enter(Vec::new(), Attrs::default())?;
        for child in children {
            let mut child = child?;
            let inner = match position {
                Some(at) => self.edit.removal.step(at, &child, &mut self.reader)?,
                None => None,
            };
            let stays = inner.is_some();
            let is_shell = inner.as_ref().is_some_and(RemovalPosition::is_shell);
            let parent_len = path::push(&mut self.path, &child.name);
            let below = self.entry(&mut child, inner, depth + 1)?;
            removed.files = removed.files.saturating_add(below.files);
            removed.bytes = removed.bytes.saturating_add(below.bytes);
            let is_empty_shell = is_shell && child.item == Item::Dir(Link::default());
            if stays && !is_empty_shell {
                self.trees.add(&child)?;
            } else if position.is_some() {
                self.removed_paths.insert(self.path.clone(), child.item.is_dir());
            }
            self.path.truncate(parent_len);
        }
        let new = self.trees.leave_detached()?;
        self.packer.checkpoint()?;
        let has_named_paths = position.is_some() && removed.files > 0;
        let named_under = if has_named_paths { Some(blake3::hash(&self.path)) } else { None };
        Ok(EditedDirectory { item: new.item, attrs: new.attrs.children, removed, named_under })
    }
}

/// What two snapshots share if they are the same edited form of one backup.
#[derive(PartialEq, Eq, Hash)]
struct SnapshotForm {
    original: Option<Id>,
    tree: Link,
    attrs: Link,
    /// Or an added snapshot with the same trees could take the place of a real one.
    time: Time,
    host: String,
    paths: Vec<Vec<u8>>,
    is_incomplete: bool,
    error_count: u64,
}

impl SnapshotForm {
    fn of(snapshot: &Snapshot) -> Self {
        let Snapshot { original, tree, attrs, time, is_incomplete, error_count, .. } = *snapshot;
        Self {
            original,
            tree,
            attrs,
            time,
            host: snapshot.host.clone(),
            paths: snapshot.paths.clone(),
            is_incomplete,
            error_count,
        }
    }
}

/// Commits the new form of each snapshot, and then removes the old. `all` are those that exist.
pub(super) fn replace(repo: &Repo, all: &[Snapshot], changes: &mut [Change]) -> Result<()> {
    let going: IdSet = changes.iter().map(|change| change.old.id).collect();
    let arrivals = Arrivals::load(repo)?;
    let mut present = HashMap::new();
    for snapshot in all {
        if !going.contains(&snapshot.id) {
            present.insert(SnapshotForm::of(snapshot), snapshot.clone());
        }
    }
    for Change { old, new, .. } in changes.iter_mut() {
        // A run that was cut short may have written it already.
        match present.get_mut(&SnapshotForm::of(new)) {
            Some(twin) => {
                new.id = twin.id;
                labels::pass_on(repo, old, twin)?;
            }
            None => {
                // The stamp comes first, or a crash could let a snapshot out of its quarantine.
                let id = base::random_id();
                arrivals.pass_on(repo, &old.id, &id)?;
                new.commit_as(repo, id)?;
                present.insert(SnapshotForm::of(new), new.clone());
            }
        }
    }
    super::removals::supersede(repo, changes)
}
