//! The walk of one round of [marking](super::mark): from snapshots through trees and recipes to chunks.
//!
//! A sound subtree is walked once. A damaged one is walked wherever it occurs, so that each
//! snapshot and path that it affects gets named.
//!
//! Snapshots share those flags of soundness, and any of them may be junk. So a flag is set only where it
//! holds however another snapshot may come to that blob.

use super::damage::Damage;
use super::rows::{NODE, RowId, RowMarks, SOUND_ATTRS, SOUND_LONG_DIRECTORY, SOUND_NODE, SOUND_TREE};
use super::team::Team;
use crate::base::{Error, Id, Result, interrupt};
use crate::content::read_intact;
use crate::format::attrs::{Attrs, AttrsReader};
use crate::format::recipe::Node;
use crate::format::tree::{MAX_DEPTH, check_depth};
use crate::format::{Item, Link, Snapshot, Target, Tree};
use crate::store::{Extent, Location, MapRuns, Reader, RegionId, Store};
use crate::text::path;
use parking_lot::Mutex;
use std::collections::HashSet;

/// No table has this many rows, whatever the map may say.
const MAX_ROWS: usize = 1 << 20;
/// Recipes are offered to other threads in batches of this many, or of this many bytes of content.
const BATCH_LINKS: usize = 256;
const BATCH_BYTES: u64 = 8 << 20;
/// Directories with more bytes of names and attributes are walked one at a time, to bound the memory.
const LARGE_DIRECTORY: u64 = 1 << 20;
/// The pool's threads have smaller stacks, so their walk starts afresh at each multiple of this depth.
const DEPTH_OF_ONE_STACK: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Of several copies of a blob, prove the one taken on the storage itself, as the others may be deleted.
    pub verify_copies: bool,
    /// Put each patch together, and compare it with its hash.
    pub verify_patches: bool,
    pub track_owners: bool,
}

/// A blob that is marked.
#[derive(Clone, Copy)]
struct Marked {
    id: Id,
    row: RowId,
    /// Known if the table was read.
    len: Option<u32>,
}

/// Whether all from a directory down is there.
#[derive(Clone, Copy)]
struct Soundness {
    trees: bool,
    attrs: bool,
}

/// A directory that has to be walked.
#[derive(Clone, Copy)]
pub(super) struct Directory {
    tree: Link,
    /// `None` where they are lost.
    attrs: Option<Link>,
    depth: usize,
    /// Its files need no walk, because the tree has been met with other attributes.
    is_walked: bool,
}

/// Recipes of content, or parts of them, each with its depth.
#[derive(Default)]
pub(super) struct RecipeBatch {
    links: Vec<(Link, usize)>,
    bytes: u64,
}

/// A part of the walk that one thread can hand to another.
pub(super) enum Branch {
    /// By their indices.
    Snapshots(Vec<usize>),
    Directory(Directory),
    Recipes(RecipeBatch),
}

/// One walk of all snapshots: what its threads have in common.
pub(super) struct Round<'s> {
    pub store: &'s Store<'s>,
    pub snapshots: &'s [Snapshot],
    pub options: Options,
    /// By slot, whether the map's word for it is not enough.
    pub doubted: &'s [bool],
    pub map: MapRuns,
    pub rows: RowMarks,
    /// The regions that were read to choose among copies. One is entered before it is read, which is
    /// safe because a failed read voids the round.
    pub proven: Mutex<HashSet<RegionId>>,
}

impl Round<'_> {
    /// Says yes once for each region, to the thread that has to prove it.
    fn is_unproven(&self, region: RegionId) -> bool {
        self.proven.lock().insert(region)
    }
}

/// One thread's part in a [`Round`].
pub(super) struct Marker<'s> {
    round: &'s Round<'s>,
    /// `None` for a thread that walks alone.
    team: Option<&'s dyn Team<Branch>>,
    reader: Reader<'s>,
    pub damage: Damage,
    /// The index of the snapshot being walked, and the flags that it gives.
    owner: u32,
    pub flags: u8,
    /// The last two blobs marked, between which a patch goes back and forth.
    recent: [Option<Marked>; 2],
    /// In a team, the recipes that were met and are still to be walked.
    batch: RecipeBatch,
    buffer: Vec<u8>,
    /// Of the entry being walked.
    path: Vec<u8>,
}

fn mismatch() -> Error {
    Error::damaged("a list of attributes", "it does not match its tree")
}

/// The bytes of a node may also be taken for a short tree or list, which says nothing about what it leads to.
fn flag_for(directory: Link, flag: u8) -> u8 {
    if matches!(directory.target, Target::Node(_)) { SOUND_LONG_DIRECTORY } else { flag }
}

/// The first loss, unless some error ends the whole walk. Each of `outcomes` is taken, so that all is marked.
fn first_loss(outcomes: impl Iterator<Item = Result<()>>) -> Result<()> {
    let mut first = Ok(());
    for outcome in outcomes {
        match outcome {
            Err(e) if !e.affects_one_item() => return Err(e),
            outcome => first = first.and(outcome),
        }
    }
    first
}

impl<'s> Marker<'s> {
    pub fn new(round: &'s Round<'s>, team: Option<&'s dyn Team<Branch>>, flags: u8) -> Self {
        let mut reader = Reader::new(round.store);
        // Which copies are read, and so which faults show, must not depend on what a thread did before.
        reader.finder = round.store.finder().without_trails();
        Self {
            round,
            team,
            reader,
            damage: Damage::default(),
            owner: 0,
            flags,
            recent: [None; 2],
            batch: RecipeBatch::default(),
            buffer: Vec::new(),
            path: b"/".to_vec(),
        }
    }

    /// Walks a branch, and then the recipes that it has left in the batch.
    pub fn walk_to_the_end(mut self, branch: Branch) -> Result<()> {
        self.branch(branch)?;
        while !self.batch.links.is_empty() {
            let rest = std::mem::take(&mut self.batch);
            self.branch(Branch::Recipes(rest))?;
        }
        Ok(())
    }

    pub fn branch(&mut self, branch: Branch) -> Result<()> {
        match branch {
            Branch::Snapshots(indices) => indices.into_iter().try_for_each(|index| self.snapshot(index)),
            Branch::Directory(directory) => self.entries(directory).map(drop),
            Branch::Recipes(batch) => {
                batch.links.into_iter().try_for_each(|(link, depth)| self.recipe(link, false, depth))
            }
        }
    }

    /// Hands a branch to another thread, or else walks it.
    fn share(&mut self, team: &dyn Team<Branch>, branch: Branch) -> Result<()> {
        match team.offer(branch) {
            Some(kept) => self.branch(kept),
            None => Ok(()),
        }
    }

    /// Whether a marked blob needs no walk, going by one of the flags of soundness. In a team, a thread
    /// that is told no has set the flag, and must see to the walk.
    fn is_covered(&self, row: RowId, flag: u8) -> bool {
        match self.team {
            Some(team) => team.has_failed() || !self.round.rows.add(row, flag),
            None => self.round.rows.flags(row) & flag != 0,
        }
    }

    fn snapshot(&mut self, index: usize) -> Result<()> {
        let snapshot = &self.round.snapshots[index];
        self.damage.enter(snapshot.id);
        self.owner = index as u32;
        self.recent = [None; 2];
        let root =
            self.stream(snapshot.attrs).and_then(|bytes| AttrsReader::new(bytes).next().ok_or_else(mismatch));
        let attrs = self.noting(root)?.map(|root| root.children);
        self.directory(snapshot.tree, attrs, 0).map(drop)
    }

    /// Records damage at the current path, and passes on any other error. A team passes on damage too.
    fn noting<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(e) if e.affects_one_item() && self.team.is_none() => {
                self.damage.note_path(&self.path, &e);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Marks a blob as needed. A record of the log is read first, so the copy marked is a good one.
    fn touch(&mut self, id: &Id, is_record: bool) -> Result<Marked> {
        if let Some(marked) = self.recent.iter().flatten().find(|marked| marked.id == *id) {
            return Ok(*marked);
        }
        let round = self.round;
        let mut suggested = round.map.with_prefix(id.prefix()).map(RowId::from);
        let first = suggested.next();
        let has_copies = suggested.next().is_some();
        let marked = match first {
            Some(row)
                if !has_copies
                    && row.row < MAX_ROWS
                    && !round.doubted[row.slot as usize]
                    && (!is_record || round.rows.is_live(row)) =>
            {
                Marked { id: *id, row, len: None }
            }
            _ => {
                let found = self.find(id, is_record, has_copies)?;
                Marked {
                    id: *id,
                    row: RowId { slot: found.slot, row: found.index as usize },
                    len: Some(found.row.len),
                }
            }
        };
        self.round.rows.mark(marked.row, id, self.flags, self.owner);
        self.recent = [Some(marked), self.recent[0]];
        Ok(marked)
    }

    /// The first copy that a table confirms, whose region opens if it `must_read`, and whose bytes are true
    /// if it `must_prove` itself.
    fn find(&mut self, id: &Id, must_read: bool, must_prove: bool) -> Result<Location> {
        loop {
            interrupt::check()?;
            let Some(first) = self.reader.finder.find_first(id) else {
                self.damage.note_blob(id);
                return Err(self.reader.finder.missing(id));
            };
            let (store, region) = (self.reader.store, first.region());
            let outcome = if self.round.rows.is_live(RowId { slot: first.slot, row: first.index as usize }) {
                Ok(())
            } else if must_prove && self.round.is_unproven(region) {
                if self.round.options.verify_copies {
                    store.prove_original(region)
                } else {
                    store.prove(region).map(drop)
                }
            } else if must_read {
                store.region(region).map(drop)
            } else {
                Ok(())
            };
            match outcome {
                // The store has noted the fault, so the next round gives another copy.
                Err(e) if e.affects_one_item() => self.reader.finder = store.finder().without_trails(),
                other => return other.map(|()| first),
            }
        }
    }

    /// Marks all of a recipe that can be reached, and gives the first loss.
    fn recipe(&mut self, link: Link, is_log: bool, depth: usize) -> Result<()> {
        let node = match link.target {
            Target::Hole => return Ok(()),
            Target::Chunk(id) => {
                let chunk = self.piece(&id, link.size, is_log)?;
                self.round.rows.expect_len(chunk.row, &id, link.size);
                return Ok(());
            }
            Target::Node(id) => self.touch(&id, true)?,
        };
        if self.is_covered(node.row, SOUND_NODE) {
            return Ok(());
        }
        interrupt::check()?;
        self.round.rows.add(node.row, NODE);
        // A dictionary is kept for its names alone, so it is not walked.
        if let Some(dictionary) =
            crate::format::patch::Patch::dictionary_of(&self.reader.unvetted_blob(&node.id)?)
        {
            self.touch(&dictionary, true)?;
        }
        match self.reader.node(&node.id, link.size)? {
            Node::List(links) => {
                crate::format::recipe::check_depth(depth)?;
                first_loss(links.iter().map(|&link| match link.target {
                    Target::Node(_) if !is_log => self.content(link, depth + 1),
                    _ => self.recipe(link, is_log, depth + 1),
                }))?;
            }
            Node::Patch(patch) => {
                first_loss(
                    patch
                        .pieces
                        .iter()
                        .map(|piece| self.piece(&piece.chunk, piece.end().into(), false).map(drop)),
                )?;
                if self.round.options.verify_patches {
                    read_intact(&mut self.reader, &[Extent::Patch(patch.into())], &mut self.buffer)?;
                }
            }
        }
        self.round.rows.add(node.row, SOUND_NODE);
        Ok(())
    }

    /// Marks a recipe of content. In a team that may happen later, and on another thread.
    fn content(&mut self, link: Link, depth: usize) -> Result<()> {
        let Some(team) = self.team else { return self.recipe(link, false, depth) };
        self.batch.links.push((link, depth));
        self.batch.bytes = self.batch.bytes.saturating_add(link.size);
        if self.batch.links.len() < BATCH_LINKS && self.batch.bytes < BATCH_BYTES {
            return Ok(());
        }
        let full = std::mem::take(&mut self.batch);
        self.share(team, Branch::Recipes(full))
    }

    /// Marks a chunk of which the bytes up to `end` are needed.
    fn piece(&mut self, chunk: &Id, end: u64, is_log: bool) -> Result<Marked> {
        let marked = self.touch(chunk, is_log)?;
        if marked.len.is_some_and(|len| u64::from(len) < end) {
            return Err(Error::damaged("a recipe", "it reaches beyond a chunk"));
        }
        Ok(marked)
    }

    fn stream(&mut self, link: Link) -> Result<Vec<u8>> {
        self.recipe(link, true, 0)?;
        self.reader.log_stream(link)
    }

    /// Whether the blob at the top of `link` [is covered](Self::is_covered). An empty link is.
    fn is_link_covered(&mut self, link: Link, flag: u8) -> bool {
        let Some(id) = link.id() else { return true };
        self.touch(id, true).is_ok_and(|marked| self.is_covered(marked.row, flag_for(link, flag)))
    }

    fn set_flag(&mut self, link: Link, flag: u8) {
        if let Some(id) = link.id()
            && let Ok(marked) = self.touch(id, true)
        {
            self.round.rows.add(marked.row, flag_for(link, flag));
        }
    }

    /// `attrs` is `None` where they are lost.
    fn directory(&mut self, tree: Link, attrs: Option<Link>, depth: usize) -> Result<Soundness> {
        interrupt::check()?;
        let is_walked = self.is_link_covered(tree, SOUND_TREE);
        let are_attrs_walked = attrs.is_none_or(|attrs| self.is_link_covered(attrs, SOUND_ATTRS));
        if !is_walked || !are_attrs_walked {
            let directory = Directory { tree, attrs, depth, is_walked };
            let Some(team) = self.team else { return self.entries(directory) };
            let size = tree.size.saturating_add(attrs.map_or(0, |attrs| attrs.size));
            if size > LARGE_DIRECTORY || (depth + 1).is_multiple_of(DEPTH_OF_ONE_STACK) {
                team.put_off(Branch::Directory(directory));
            } else {
                self.share(team, Branch::Directory(directory))?;
            }
        }
        Ok(Soundness { trees: true, attrs: attrs.is_some() })
    }

    fn entries(&mut self, Directory { tree: link, attrs, depth, is_walked }: Directory) -> Result<Soundness> {
        let tree = self.stream(link).and_then(|bytes| {
            check_depth(depth)?;
            Tree::decode(bytes).map_err(|why| Error::damaged("a tree", why))
        });
        let records = attrs.map(|attrs| self.stream(attrs)).transpose();
        let tree = self.noting(tree)?;
        let mut records = self.noting(records)?.flatten().map(AttrsReader::new);
        let Some(tree) = tree else {
            // They are kept for the day that a backup brings the tree back.
            for record in records.into_iter().flatten() {
                self.orphans(record.children, depth)?;
            }
            return Ok(Soundness { trees: false, attrs: false });
        };
        let mut sound = Soundness { trees: true, attrs: records.is_some() };
        for (name, item) in tree.iter() {
            // Only the attributes below a directory are walked, so nothing else may have any.
            let fits = |record: &Attrs| item.is_dir() || record.children.id().is_none();
            let record =
                records.as_mut().map(|records| records.next().filter(fits).ok_or_else(mismatch)).transpose();
            let record = self.noting(record)?.flatten();
            sound.attrs &= record.is_some();
            let parent_len = path::push(&mut self.path, name);
            match item {
                Item::Dir(child) => {
                    let below = self.directory(*child, record.map(|record| record.children), depth + 1)?;
                    sound.trees &= below.trees;
                    sound.attrs &= below.attrs;
                }
                Item::File(content) if !is_walked => {
                    if let Err(e) = self.content(content.recipe, 0) {
                        sound.trees = false;
                        self.noting::<()>(Err(e))?;
                        self.damage.note_content(*content);
                    }
                }
                _ => {}
            }
            self.path.truncate(parent_len);
        }
        if records.is_some_and(|mut records| records.next().is_some()) {
            sound.attrs = false;
            self.noting::<()>(Err(mismatch()))?;
        }
        if sound.trees {
            self.set_flag(link, SOUND_TREE);
        }
        if let Some(attrs) = attrs.filter(|_| sound.attrs) {
            self.set_flag(attrs, SOUND_ATTRS);
        }
        Ok(sound)
    }

    /// Marks attributes whose tree is lost.
    fn orphans(&mut self, attrs: Link, depth: usize) -> Result<()> {
        match self.stream(attrs) {
            Ok(bytes) if depth <= MAX_DEPTH => {
                AttrsReader::new(bytes).try_for_each(|record| self.orphans(record.children, depth + 1))
            }
            Err(e) if !e.affects_one_item() => Err(e),
            _ => Ok(()),
        }
    }
}
