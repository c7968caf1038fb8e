//! Walks snapshots, and marks the one copy of each blob that they need.
//!
//! A sound subtree is walked once. A damaged one is walked wherever it occurs, so that each
//! snapshot and path that it affects gets named.

pub use super::rows::{HOT, LIVE, NODE};

use super::damage::Damage;
use super::rows::{Audit, RowId, RowMarks, SOUND_ATTRS, SOUND_NODE, SOUND_TREE};
use crate::base::{Error, Id, Result, interrupt, wire};
use crate::content::read_intact;
use crate::format::attrs::AttrsReader;
use crate::format::recipe::Node;
use crate::format::tree::{MAX_DEPTH, check_depth};
use crate::format::{Item, Kind, Link, Snapshot, Target, Tree};
use crate::store::{Extent, Location, Reader, RegionId, Store};
use crate::text::path;
use std::collections::HashSet;

/// No table has this many rows, whatever the map may say.
const MAX_ROWS: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Of several copies of a blob, take one that proves readable, as the others may be deleted.
    pub verify_copies: bool,
    /// Put each patch together, and compare it with its hash.
    pub verify_patches: bool,
    pub track_owners: bool,
}

pub struct Marks {
    pub(super) rows: RowMarks,
    pub damage: Damage,
}

impl Marks {
    /// Whether a blob of this kind whose id starts with `prefix` has any of `flags`. In rare cases
    /// it says yes of a dead blob, never no of a live one.
    pub fn has(&self, store: &Store, kind: Kind, prefix: &[u8], flags: u8) -> bool {
        let places = store.with_prefix(wire::word(prefix).swap_bytes());
        places.into_iter().any(|(slot, row)| {
            self.rows.flags(RowId { slot, row }) & flags != 0 && store.container(slot).kind == kind
        })
    }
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

struct Marker<'s> {
    reader: Reader<'s>,
    options: Options,
    marks: Marks,
    /// By slot, whether the map's word for it is not enough.
    doubted: &'s [bool],
    /// The index of the snapshot being walked, and the flags that it gives.
    owner: u32,
    flags: u8,
    /// The last two blobs marked, between which a patch goes back and forth.
    recent: [Option<Marked>; 2],
    /// The regions that were read to choose among copies.
    proven: HashSet<RegionId>,
    buffer: Vec<u8>,
    /// Of the entry being walked.
    path: Vec<u8>,
}

/// `snapshots` are in order of time. Every mark in the result is confirmed by a container's table.
pub fn run(store: &Store, snapshots: &[Snapshot], options: Options) -> Result<Marks> {
    store.widen()?;
    let mut doubted =
        store.repo.resources.spill().collect((0..store.slots()).map(|slot| store.is_faulty(slot)));
    // Each round doubts more containers than the one before, so this ends.
    loop {
        let mut marks = walk(store, snapshots, options, &doubted)?;
        marks.rows.audit(store)?;
        let is_map_wrong = marks.rows.containers.iter().any(|container| container.audit == Audit::MapIsWrong);
        let mut has_new_doubts = false;
        for (is_doubted, container) in doubted.iter_mut().zip(marks.rows.containers.iter()) {
            if !*is_doubted && (is_map_wrong || container.audit == Audit::Doubtful) {
                *is_doubted = true;
                has_new_doubts = true;
            }
        }
        if !has_new_doubts {
            return Ok(marks);
        }
    }
}

fn walk(store: &Store, snapshots: &[Snapshot], options: Options, doubted: &[bool]) -> Result<Marks> {
    let mut marker = Marker {
        reader: Reader::new(store),
        options,
        marks: Marks { rows: RowMarks::new(store, options.track_owners), damage: Damage::default() },
        doubted,
        owner: 0,
        flags: 0,
        recent: [None; 2],
        proven: HashSet::new(),
        buffer: Vec::new(),
        path: b"/".to_vec(),
    };
    // The newest of each source comes first. The rest go source by source, each close to the last.
    let source_of = |index: &usize| (&snapshots[*index].host, &snapshots[*index].paths);
    let mut sources = HashSet::new();
    let (mut newest, mut older): (Vec<_>, Vec<_>) =
        (0..snapshots.len()).rev().partition(|index| sources.insert(source_of(index)));
    newest.sort_by_key(source_of);
    older.sort_by_key(source_of);
    for (indices, flags) in [(newest, LIVE | HOT), (older, LIVE)] {
        for index in indices {
            marker.snapshot(&snapshots[index], index as u32, flags)?;
        }
    }
    Ok(marker.marks)
}

fn mismatch() -> Error {
    Error::damaged("a list of attributes", "it does not match its tree")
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

impl Marker<'_> {
    fn snapshot(&mut self, snapshot: &Snapshot, index: u32, flags: u8) -> Result<()> {
        self.marks.damage.enter(snapshot.id);
        self.owner = index;
        self.flags = flags;
        self.recent = [None; 2];
        let root =
            self.stream(snapshot.attrs).and_then(|bytes| AttrsReader::new(bytes).next().ok_or_else(mismatch));
        let attrs = self.noting(root)?.map(|root| root.children);
        self.directory(snapshot.tree, attrs, 0).map(drop)
    }

    /// Records damage at the current path, and passes on any other error.
    fn noting<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(e) if e.affects_one_item() => {
                self.marks.damage.note_path(&self.path, &e);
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
        let suggested = self.reader.store.with_prefix(id.prefix());
        let marked = match suggested[..] {
            [(slot, row)]
                if row < MAX_ROWS
                    && !self.doubted[slot as usize]
                    && (!is_record || self.marks.rows.is_live(RowId { slot, row })) =>
            {
                Marked { id: *id, row: RowId { slot, row }, len: None }
            }
            _ => {
                let found = self.find(id, is_record, suggested.len() > 1 && self.options.verify_copies)?;
                Marked {
                    id: *id,
                    row: RowId { slot: found.slot, row: found.index as usize },
                    len: Some(found.row.len),
                }
            }
        };
        self.marks.rows.mark(marked.row, id, self.flags, self.owner);
        self.recent = [Some(marked), self.recent[0]];
        Ok(marked)
    }

    /// The first copy that a table confirms, and whose region opens if it `must_read`. If it `must_prove`
    /// itself, because the other copies may be deleted, not even the cache can stand in for it.
    fn find(&mut self, id: &Id, must_read: bool, must_prove: bool) -> Result<Location> {
        loop {
            interrupt::check()?;
            let Some(first) = self.reader.finder.find_first(id) else {
                self.marks.damage.note_blob(id);
                return Err(self.reader.finder.missing(id));
            };
            let (store, region) = (self.reader.store, first.region());
            let outcome = if self.marks.rows.is_live(RowId { slot: first.slot, row: first.index as usize }) {
                Ok(())
            } else if must_prove && self.proven.insert(region) {
                store.verify_original(region)
            } else if must_read {
                store.region(region).map(drop)
            } else {
                Ok(())
            };
            match outcome {
                // The store has noted the fault, so the next round gives another copy.
                Err(e) if e.affects_one_item() => self.reader.finder = store.finder(),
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
                self.marks.rows.expect_len(chunk.row, &id, link.size);
                return Ok(());
            }
            Target::Node(id) => self.touch(&id, true)?,
        };
        if self.marks.rows.flags(node.row) & SOUND_NODE != 0 {
            return Ok(());
        }
        interrupt::check()?;
        self.marks.rows.add(node.row, NODE);
        // A dictionary is kept for its names alone, so it is not walked.
        if let Some(dictionary) = crate::format::patch::Patch::dictionary_of(&self.reader.blob(&node.id)?) {
            self.touch(&dictionary, true)?;
        }
        match self.reader.node(&node.id, link.size)? {
            Node::List(links) => {
                crate::format::recipe::check_depth(depth)?;
                first_loss(links.iter().map(|&link| self.recipe(link, is_log, depth + 1)))?;
            }
            Node::Patch(patch) => {
                first_loss(
                    patch
                        .pieces
                        .iter()
                        .map(|piece| self.piece(&piece.chunk, piece.end().into(), false).map(drop)),
                )?;
                if self.options.verify_patches {
                    read_intact(&mut self.reader, &[Extent::Patch(patch.into())], &mut self.buffer)?;
                }
            }
        }
        self.marks.rows.add(node.row, SOUND_NODE);
        Ok(())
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

    /// Whether the blob at the top of `link` has `flag`. An empty link has all.
    fn has_flag(&mut self, link: Link, flag: u8) -> bool {
        let Some(id) = link.id() else { return true };
        self.touch(id, true).is_ok_and(|marked| self.marks.rows.flags(marked.row) & flag != 0)
    }

    fn set_flag(&mut self, link: Link, flag: u8) {
        if let Some(id) = link.id()
            && let Ok(marked) = self.touch(id, true)
        {
            self.marks.rows.add(marked.row, flag);
        }
    }

    /// `attrs` is `None` where they are lost.
    fn directory(&mut self, link: Link, attrs: Option<Link>, depth: usize) -> Result<Soundness> {
        interrupt::check()?;
        let is_walked = self.has_flag(link, SOUND_TREE);
        if is_walked && attrs.is_none_or(|attrs| self.has_flag(attrs, SOUND_ATTRS)) {
            return Ok(Soundness { trees: true, attrs: attrs.is_some() });
        }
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
            let record = records.as_mut().map(|records| records.next().ok_or_else(mismatch)).transpose();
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
                    if let Err(e) = self.recipe(content.recipe, false, 0) {
                        sound.trees = false;
                        self.noting::<()>(Err(e))?;
                        self.marks.damage.note_content(*content);
                    }
                }
                _ => {}
            }
            self.path.truncate(parent_len);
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
