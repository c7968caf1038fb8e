//! Makes edited forms of snapshots, and puts them in place of the old ones.

use super::removal::{Removal, Standing};
use crate::base::{Cache, Error, Id, IdSet, Result, interrupt, memory};
use crate::format::tree::check_depth;
use crate::format::{Content, Item, Link, Snapshot, snapshot};
use crate::store::{Packer, Reader, Repo, Store};
use crate::text::path;
use crate::walk::Entry;
use crate::walk::build::{DirWriter, put_root};
use std::collections::{BTreeMap, HashMap};

/// About what it takes to remember one edited directory.
const REMEMBERED_SIZE: usize = 400;

/// A snapshot in its two forms.
pub struct Change {
    pub old: Snapshot,
    pub new: Snapshot,
    /// Everything but directories.
    pub removed_files: u64,
}

impl Change {
    pub(super) fn is_real(&self) -> bool {
        self.new.tree != self.old.tree || self.new.attrs != self.old.attrs
    }
}

/// The paths that went, without what went along inside them, and whether each is a directory.
pub type RemovedPaths = BTreeMap<Vec<u8>, bool>;

pub(super) struct Edit<'a> {
    pub removal: &'a Removal,
    /// Leave a directory that cannot be read as it is. Otherwise it is an error, unless it goes.
    pub keeps_lost: bool,
    pub dry_run: bool,
}

/// Is given each file and whether it stays, and gives the recipe that it is to have.
type Visit<'a> = dyn FnMut(&Packer, &mut Reader, Content, bool) -> Result<Link> + 'a;

impl Edit<'_> {
    /// Stores the edited trees, but commits no snapshot.
    pub fn run(
        &self,
        store: &Store,
        snapshots: &[&Snapshot],
        visit: &mut Visit,
    ) -> Result<(Vec<Change>, RemovedPaths)> {
        let work = |packer: &Packer| {
            let mut editor = Editor {
                edit: self,
                packer,
                reader: Reader::new(store),
                visit,
                done: Cache::new(store.repo.resources.share(memory::VISITED_TREES)),
                path: b"/".to_vec(),
                removed_paths: RemovedPaths::new(),
            };
            let changes =
                snapshots.iter().map(|snapshot| editor.snapshot(snapshot)).collect::<Result<_>>()?;
            Ok((changes, editor.removed_paths))
        };
        let (edited, _) = if self.dry_run { Packer::pretend(store, work) } else { Packer::run(store, work) }?;
        Ok(edited)
    }
}

/// What an edit took out of a directory.
#[derive(Clone, Copy, Default)]
struct Removed {
    files: u64,
    bytes: u64,
}

#[derive(PartialEq, Eq, Hash)]
struct Unedited {
    tree: Link,
    attrs: Link,
    standing: Option<Standing>,
}

struct Edited {
    item: Item,
    attrs: Link,
    removed: Removed,
    /// A hash of the path under which what went from this directory has been named.
    named_under: Option<blake3::Hash>,
}

struct Editor<'a, 'v> {
    edit: &'a Edit<'a>,
    packer: &'a Packer<'a>,
    reader: Reader<'a>,
    visit: &'a mut Visit<'v>,
    done: Cache<Unedited, Edited>,
    /// Of the entry being edited.
    path: Vec<u8>,
    removed_paths: RemovedPaths,
}

impl Editor<'_, '_> {
    fn snapshot(&mut self, old: &Snapshot) -> Result<Change> {
        let mut root = match self.reader.require(old, b"/") {
            Err(e) if e.is_local() && self.edit.keeps_lost => {
                return Ok(Change { old: old.clone(), new: old.clone(), removed_files: 0 });
            }
            root => root?,
        };
        let Some(standing) = self.edit.removal.standing(b"/", true) else {
            return Err(Error::Usage("that would remove everything; use `dedup forget`".into()));
        };
        let removed = self.entry(&mut root, Some(standing), 0)?;
        let (tree, attrs) = put_root(&root, self.packer, &mut self.reader.finder)?;
        let mut new = Snapshot { tree, attrs, original: Some(old.origin()), ..old.clone() };
        new.files = old.files.saturating_sub(removed.files);
        new.bytes = old.bytes.saturating_sub(removed.bytes);
        new.problems.retain(|problem| self.edit.removal.standing(&problem.path, false).is_some());
        Ok(Change { old: old.clone(), new, removed_files: removed.files })
    }

    /// Edits `entry` in place. With no `standing` it goes, and is only counted.
    fn entry(&mut self, entry: &mut Entry, standing: Option<Standing>, depth: usize) -> Result<Removed> {
        interrupt::check()?;
        let stays = standing.is_some();
        let tree = match &mut entry.item {
            Item::Dir(tree) => *tree,
            item => {
                if let Item::File(content) = item {
                    content.recipe = (self.visit)(self.packer, &mut self.reader, *content, stays)?;
                }
                return Ok(if stays { Removed::default() } else { Removed { files: 1, bytes: item.size() } });
            }
        };
        check_depth(depth)?;
        let key = Unedited { tree, attrs: entry.attrs.children, standing };
        // A directory that was renamed loses the same files, but under other paths.
        let is_named = |done: &Edited| done.named_under.is_none_or(|hash| hash == blake3::hash(&self.path));
        let done = match self.done.get(&key) {
            Some(done) if is_named(&done) => done,
            _ => {
                let edited = self.directory(entry, key.standing.as_ref(), depth)?;
                self.done.insert(key, edited, REMEMBERED_SIZE)
            }
        };
        entry.item = done.item.clone();
        entry.attrs.children = done.attrs;
        Ok(done.removed)
    }

    fn directory(&mut self, dir: &Entry, standing: Option<&Standing>, depth: usize) -> Result<Edited> {
        let (mut writer, mut removed) = (DirWriter::default(), Removed::default());
        let children = match self.reader.entries(dir) {
            // A directory that is lost can still be removed, which is how to be rid of it.
            Err(e) if e.is_local() && (standing.is_none() || self.edit.keeps_lost) => {
                return Ok(Edited {
                    item: dir.item.clone(),
                    attrs: dir.attrs.children,
                    removed,
                    named_under: None,
                });
            }
            children => children?,
        };
        for child in children {
            let mut child = child?;
            let inner = standing.and_then(|at| self.edit.removal.step(at, &child.name, child.item.is_dir()));
            let (stays, is_shell) = (inner.is_some(), inner.as_ref().is_some_and(Standing::is_shell));
            let parent_len = path::push(&mut self.path, &child.name);
            let below = self.entry(&mut child, inner, depth + 1)?;
            removed.files = removed.files.saturating_add(below.files);
            removed.bytes = removed.bytes.saturating_add(below.bytes);
            if stays && !(is_shell && child.item == Item::Dir(Link::default())) {
                writer.push(&child);
            } else if standing.is_some() {
                self.removed_paths.insert(self.path.clone(), child.item.is_dir());
            }
            self.path.truncate(parent_len);
        }
        let new = writer.finish(Vec::new(), Default::default(), self.packer, &mut self.reader.finder)?;
        self.packer.checkpoint()?;
        let named_under = (standing.is_some() && removed.files > 0).then(|| blake3::hash(&self.path));
        Ok(Edited { item: new.item, attrs: new.attrs.children, removed, named_under })
    }
}

/// Commits the new form of each snapshot, and then removes the old. `all` are those that exist.
pub(super) fn replace(repo: &Repo, all: &[Snapshot], changes: &mut [Change]) -> Result<()> {
    let going: IdSet = changes.iter().map(|change| change.old.id).collect();
    let likeness = |snapshot: &Snapshot| (snapshot.original, snapshot.tree, snapshot.attrs);
    let staying = all.iter().filter(|snapshot| !going.contains(&snapshot.id));
    let mut present: HashMap<_, Id> = staying.map(|snapshot| (likeness(snapshot), snapshot.id)).collect();
    for Change { old, new, .. } in changes {
        // A run that was cut short may have written it already.
        match present.get(&likeness(new)) {
            Some(id) => new.id = *id,
            None => {
                new.commit(repo)?;
                present.insert(likeness(new), new.id);
            }
        }
        repo.remove_all([snapshot::file_name(&old.id)])?;
    }
    Ok(())
}
