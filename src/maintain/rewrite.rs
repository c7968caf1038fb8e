//! Removes paths from existing snapshots, by writing new snapshots and then deleting the old.

use super::{ledger::Purges, purge::Purger, signatures};
use crate::base::{Cache, Error, Event, Monitor, Result, interrupt};
use crate::repo::entry::{DirWriter, put_root};
use crate::repo::tree::check_depth;
use crate::repo::{
    Content, Entry, Item, Link, Packer, Reader, Repo, Snapshot, SnapshotFilter, Snapshots, Store, snapshot,
};
use crate::text::glob::{PathFilter, Position};
use crate::text::path;
use std::collections::BTreeSet;

/// A snapshot that changes.
pub struct Change {
    pub old: Snapshot,
    pub new: Snapshot,
    /// Everything but directories.
    pub removed_files: u64,
}

/// What goes: the paths that `excludes` leaves out, as far as `within` selects them.
#[derive(Default)]
pub struct Removal {
    pub excludes: PathFilter,
    pub within: PathFilter,
}

/// A path's positions in the two filters of a [`Removal`].
type Place = (Option<Position>, Option<Position>);

impl Removal {
    /// `None` for a path that goes, with all that is in it.
    fn judge(place: Place) -> Option<Place> {
        let is_within = place.1.as_ref().is_some_and(|at| at.is_selected && at.is_final());
        (place.0.is_some() || !is_within).then_some(place)
    }

    /// Whether a directory is there only for the sake of what stays in it.
    fn is_shell(place: &Place) -> bool {
        place.0.is_none() && place.1.as_ref().is_some_and(|at| at.is_selected)
    }

    fn place(&self, path: &[u8], is_dir: bool) -> Option<Place> {
        Self::judge((self.excludes.position(path, is_dir), self.within.position(path, is_dir)))
    }

    fn step(&self, from: &Place, name: &[u8], is_dir: bool) -> Option<Place> {
        let step = |filter: &PathFilter, from: &Option<Position>| filter.step(from.as_ref()?, name, is_dir);
        Self::judge((step(&self.excludes, &from.0), step(&self.within, &from.1)))
    }
}

/// What an edit took out of a directory: files, and their bytes.
type Removed = (u64, u64);

/// A directory's new tree and attributes, and what was removed.
type Edited = (Item, Link, Removed);

/// About what it takes to remember one.
const DONE_SIZE: usize = 400;

/// Rebuilds a snapshot's directories, without what is to go and with recipes mapped.
struct Editor<'a> {
    packer: &'a Packer<'a>,
    reader: Reader<'a>,
    removal: &'a Removal,
    /// Is given each file, and whether it stays; gives its recipe.
    visit: &'a mut dyn FnMut(&mut Reader, Link, bool) -> Result<Link>,
    /// By tree and attributes.
    done: Cache<(Link, Link, Option<Place>), Edited>,
    removed_paths: BTreeSet<Vec<u8>>,
}

impl Editor<'_> {
    fn snapshot(&mut self, old: &Snapshot) -> Result<Change> {
        let mut root = self.reader.require(old, b"/")?;
        let position = self
            .removal
            .place(b"/", true)
            .ok_or_else(|| Error::Usage("that would remove everything; use `dedup forget`".into()))?;
        let (files, bytes) = self.entry(b"/", &mut root, Some(position), 0)?;
        let (tree, attrs) = put_root(&root, self.packer, &mut self.reader.finder)?;
        let mut new = Snapshot { tree, attrs, original: old.original.or(Some(old.id)), ..old.clone() };
        (new.files, new.bytes) = (old.files.saturating_sub(files), old.bytes.saturating_sub(bytes));
        new.problems.retain(|problem| self.removal.place(&problem.path, false).is_some());
        Ok(Change { old: old.clone(), new, removed_files: files })
    }

    /// Edits `entry` in place. With no `position` it goes, and is only counted.
    fn entry(
        &mut self,
        path: &[u8],
        entry: &mut Entry,
        position: Option<Place>,
        depth: usize,
    ) -> Result<Removed> {
        interrupt::check()?;
        let tree = match &mut entry.item {
            Item::Dir(tree) => check_depth(depth).map(|()| *tree)?,
            Item::File(Content { recipe, .. }) => {
                *recipe = (self.visit)(&mut self.reader, *recipe, position.is_some())?;
                return Ok(if position.is_some() { (0, 0) } else { (1, recipe.size) });
            }
            _ => return Ok((position.is_none().into(), 0)),
        };
        let key = (tree, entry.attrs.children, position);
        let done = if let Some(done) = self.done.get(&key) {
            done
        } else {
            let (mut writer, mut removed) = (DirWriter::default(), (0, 0));
            // A directory that is lost can still be removed, which is how to be rid of it.
            let children = self
                .reader
                .entries(entry)
                .or_else(|e| if key.2.is_none() && e.is_local() { Ok(Default::default()) } else { Err(e) })?;
            for child in children {
                let mut child = child?;
                let inner = key
                    .2
                    .as_ref()
                    .and_then(|at| self.removal.step(at, &child.name, matches!(child.item, Item::Dir(_))));
                let (path, stays) = (path::join(path, &child.name), inner.is_some());
                let is_shell = inner.as_ref().is_some_and(Removal::is_shell);
                let (files, bytes) = self.entry(&path, &mut child, inner, depth + 1)?;
                removed = (removed.0 + files, bytes.saturating_add(removed.1));
                if stays && !(is_shell && child.item == Item::Dir(Link::default())) {
                    writer.push(&child);
                } else if key.2.is_some() {
                    self.removed_paths.insert(path);
                }
            }
            let new = writer.finish(Vec::new(), Default::default(), self.packer, &mut self.reader.finder)?;
            self.packer.checkpoint()?;
            self.done.insert(key, (new.item, new.attrs.children, removed), DONE_SIZE)
        };
        let removed;
        (entry.item, entry.attrs.children, removed) = (*done).clone();
        Ok(removed)
    }
}

/// Edits `snapshots`. Also gives the paths that were removed, without what went along inside them.
fn edit(
    store: &Store,
    snapshots: &[&Snapshot],
    removal: &Removal,
    dry_run: bool,
    mut visit: impl FnMut(&Packer, &mut Reader, Link, bool) -> Result<Link>,
) -> Result<(Vec<Change>, BTreeSet<Vec<u8>>)> {
    let work = |packer: &Packer| {
        let visit = &mut |reader: &mut Reader, recipe, stays| visit(packer, reader, recipe, stays);
        let mut editor = Editor {
            packer,
            reader: Reader::new(store),
            removal,
            visit,
            done: Cache::new(store.repo.resources.memory / 4),
            removed_paths: BTreeSet::new(),
        };
        Ok((
            snapshots.iter().map(|snapshot| editor.snapshot(snapshot)).collect::<Result<_>>()?,
            editor.removed_paths,
        ))
    };
    Ok(if dry_run { Packer::pretend(store, work) } else { Packer::run(store, work) }?.0)
}

/// Needs the exclusive lock. Edits the snapshots that `choice` selects.
pub fn run(
    repo: &Repo,
    choice: &SnapshotFilter,
    removal: &Removal,
    dry_run: bool,
    monitor: &dyn Monitor,
) -> Result<Vec<Change>> {
    let all = Snapshots::load(repo)?;
    if let Some((_, e)) = all.unreadable.first() {
        return Err(Error::Failed(format!("{e}; nothing was rewritten; run `dedup check`")));
    }
    let (chosen, store) = (all.select(choice)?, Store::open(repo, monitor)?);
    monitor.begin("rewriting");
    let (mut purger, purges) = (Purger::default(), Purges::load(repo)?);
    // A run that was cut short may have deleted the last snapshot that shows what these are.
    purges.chunks.iter().for_each(|chunk| purger.condemn_chunk(&store, chunk));
    let (mut changes, paths) = edit(&store, &chosen, removal, dry_run, |_, reader, recipe, stays| {
        if stays { Ok(recipe) } else { purger.condemn(reader, recipe).map(|()| recipe) }
    })?;
    changes.retain(|change| change.new.tree != change.old.tree);
    if dry_run {
        paths.iter().for_each(|path| monitor.event(Event::Planned { action: "remove", path, reason: None }));
    }
    if dry_run || (changes.is_empty() && purges.chunks.is_empty()) {
        return Ok(changes);
    }

    // Any snapshot may point into a chunk of a removed file, and so keep all of that chunk alive.
    let untouched =
        all.readable.iter().filter(|snapshot| changes.iter().all(|change| change.old.id != snapshot.id));
    changes.extend(
        untouched
            .map(|old| Change { old: old.clone(), new: old.clone(), removed_files: 0 })
            .collect::<Vec<_>>(),
    );
    let survivors: Vec<_> = changes.iter().map(|change| &change.new).collect();
    if purger.is_needed(&store, &survivors)? {
        let (purged, _) =
            edit(&store, &survivors, &Removal::default(), false, |packer, reader, recipe, _| {
                purger.detach(packer, reader, recipe, 0)
            })?;
        changes.iter_mut().zip(purged).for_each(|(change, purged)| change.new = purged.new);
    }
    // A directory that failed to read was taken as lost, and may hold chunks to purge.
    if let Some((.., why)) = store.faults().pop() {
        return Err(Error::Failed(format!("{why}; nothing was rewritten; run `dedup repair`")));
    }
    changes.sort_by_key(|change| change.old.time);
    // Or a backup made before the prune could point into those chunks anew.
    signatures::keep_only(&store, &Vec::from_iter(changes.iter().map(|change| change.new.clone())))?;
    changes.retain(|change| change.new.tree != change.old.tree);

    purges.renew(repo, &purger.condemned)?;
    let stays = |snapshot: &&Snapshot| changes.iter().all(|change| change.old.id != snapshot.id);
    let mut present: Vec<_> =
        all.readable.iter().filter(stays).map(|s| ((s.original, s.tree), s.id)).collect();
    for Change { old, new, .. } in &mut changes {
        // A run that was cut short may have written it already.
        match present.iter().find(|(likeness, _)| *likeness == (new.original, new.tree)) {
            Some((_, id)) => new.id = *id,
            None => {
                new.commit(repo)?;
                present.push(((new.original, new.tree), new.id));
            }
        }
        repo.remove_all([snapshot::file_name(&old.id)])?;
    }
    Ok(changes)
}
