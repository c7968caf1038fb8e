//! Walks snapshots, and marks the one copy of each blob that they need.
//!
//! A sound subtree is walked once. A damaged one is walked wherever it occurs, so that each
//! snapshot and path that it affects gets named.

use crate::base::{Error, Id, IdSet, Result, interrupt};
use crate::repo::recipe::{Node, Target};
use crate::repo::tree::MAX_DEPTH;
use crate::repo::{Extent, Item, Link, Location, Reader, Snapshot, Store, Tree, attrs::AttrsReader};
use crate::text::path;
use std::collections::BTreeMap;

/// A blob's flags. It is needed; and it is needed by the newest snapshot of some source.
pub const LIVE: u8 = 1;
pub const HOT: u8 = 2;
/// All that it leads to is there, taken as a recipe node, as a tree, and as a list of attributes.
const SOUND_NODE: u8 = 4;
const SOUND_TREE: u8 = 8;
const SOUND_ATTRS: u8 = 16;
/// It is a node of a recipe, and not only a dictionary.
pub const NODE: u8 = 32;

/// The owner of a blob that several snapshots need.
pub const SHARED: u32 = u32::MAX;

/// Beyond this many, damaged paths are only counted.
const MAX_LISTED: usize = 100_000;

#[derive(Default)]
pub struct Damage {
    /// For each path: why it cannot be restored, and in which snapshots.
    pub paths: BTreeMap<Vec<u8>, (String, Vec<Id>)>,
    pub unlisted: u64,
    pub snapshots: IdSet,
    /// The blobs that are needed and cannot be read.
    pub blobs: IdSet,
    /// Some damage is not down to a lost blob.
    pub is_unexplained: bool,
}

/// What is known of one container's rows.
#[derive(Clone, Default)]
pub struct Rows {
    flags: Vec<u8>,
    /// The index of the one snapshot that needs each, if owners are tracked.
    pub owners: Vec<u32>,
    /// When the walk first came to it.
    pub rank: usize,
}

impl Rows {
    pub fn flags(&self, row: usize) -> u8 {
        self.flags.get(row).copied().unwrap_or(0)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Of several copies of a blob, take one that proves readable, as the others may be deleted.
    pub verify_copies: bool,
    /// Put each patch together, and compare it with its hash.
    pub verify_patches: bool,
    pub track_owners: bool,
}

pub struct Marks {
    /// By slot.
    pub containers: Vec<Rows>,
    pub damage: Damage,
}

struct Marker<'s> {
    reader: Reader<'s>,
    options: Options,
    marks: Marks,
    met: usize,
    /// The snapshot being walked, its index, and the flags that it gives.
    snapshot: (Id, u32, u8),
    /// The last two blobs marked, between which a patch goes back and forth.
    recent: [Option<Location>; 2],
    buffer: Vec<u8>,
}

/// `snapshots` are in order of time.
pub fn run(store: &Store, snapshots: &[Snapshot], options: Options) -> Result<Marks> {
    let marks =
        Marks { containers: vec![Rows::default(); store.containers().len()], damage: Damage::default() };
    let (snapshot, recent, buffer) = Default::default();
    let mut marker = Marker { reader: Reader::new(store), options, marks, met: 0, snapshot, recent, buffer };
    let mut sources = std::collections::HashSet::new();
    let mut order: Vec<_> = snapshots
        .iter()
        .zip(0..snapshots.len() as u32)
        .rev()
        .map(|(s, index)| (!sources.insert((&s.host, &s.paths)), s, index))
        .collect();
    order.sort_by_key(|(is_old, ..)| *is_old);
    for (is_old, snapshot, index) in order {
        marker.snapshot = (snapshot.id, index, if is_old { LIVE } else { LIVE | HOT });
        marker.recent = [None; 2];
        let root = marker
            .stream(snapshot.attrs)
            .and_then(|bytes| AttrsReader::new(bytes).next().ok_or_else(mismatch));
        let attrs = marker.noting(b"/", root)?.map(|root| root.children);
        marker.directory(b"/", snapshot.tree, attrs, 0)?;
    }
    Ok(marker.marks)
}

fn mismatch() -> Error {
    Error::damaged("a list of attributes", "it does not match its tree")
}

impl Marker<'_> {
    /// Records damage at `path`, and passes on any other error.
    fn noting<T>(&mut self, path: &[u8], outcome: Result<T>) -> Result<Option<T>> {
        let error = match outcome {
            Err(e) if e.is_local() => e,
            other => return other.map(Some),
        };
        let (damage, id) = (&mut self.marks.damage, self.snapshot.0);
        damage.snapshots.insert(id);
        damage.is_unexplained |= !matches!(error, Error::Lost { .. });
        if damage.paths.len() < MAX_LISTED || damage.paths.contains_key(path) {
            let (_, snapshots) =
                damage.paths.entry(path.to_vec()).or_insert_with(|| (error.to_string(), Vec::new()));
            snapshots.extend((snapshots.last() != Some(&id)).then_some(id));
        } else {
            damage.unlisted += 1;
        }
        Ok(None)
    }

    fn flags(&mut self, location: &Location) -> &mut u8 {
        &mut self.marks.containers[location.slot as usize].flags[location.index as usize]
    }

    /// Marks a blob as needed. A record of the log is read first, so the copy marked is a good one.
    fn touch(&mut self, id: &Id, is_record: bool) -> Result<Location> {
        if let Some(location) = self.recent.into_iter().flatten().find(|location| location.row.id == *id) {
            return Ok(location);
        }
        let location = loop {
            let mut copies = self.reader.finder.copies(id);
            let (first, has_others) = (copies.next(), copies.next().is_some());
            drop(copies);
            let Some(first) = first else {
                self.marks.damage.blobs.insert(*id);
                return Err(self.reader.finder.missing(id));
            };
            let is_marked = self.marks.containers[first.slot as usize].flags(first.index as usize) != 0;
            let is_doubted = !is_marked && (is_record || (has_others && self.options.verify_copies));
            match is_doubted.then(|| self.reader.store.region(first.region())) {
                // The store has noted the fault, so the next round gives another copy.
                Some(Err(e)) if e.is_local() => {}
                Some(Err(e)) => return Err(e),
                _ => break first,
            }
        };
        let (rows, row, (_, owner, flags)) =
            (&mut self.marks.containers[location.slot as usize], location.index as usize, self.snapshot);
        if rows.flags.is_empty() {
            self.met += 1;
            rows.rank = self.met;
            rows.flags = vec![0; self.reader.store.table(location.slot)?.rows.len()];
            rows.owners = vec![0; if self.options.track_owners { rows.flags.len() } else { 0 }];
        }
        match rows.owners.get_mut(row) {
            Some(first) if rows.flags[row] == 0 => *first = owner,
            // What it leads to is shared too, so it has to be walked once more.
            Some(other) if ![owner, SHARED].contains(other) => {
                (*other, rows.flags[row]) = (SHARED, rows.flags[row] & HOT)
            }
            _ => {}
        }
        rows.flags[row] |= flags;
        self.recent = [Some(location), self.recent[0]];
        Ok(location)
    }

    /// Marks all of a recipe that can be reached, and gives the first loss.
    fn recipe(&mut self, link: Link, is_log: bool, depth: usize) -> Result<()> {
        let (id, location) = match link.target {
            Target::Hole => return Ok(()),
            Target::Chunk(id) => return self.piece(&id, link.size, is_log),
            Target::Node(id) => (id, self.touch(&id, true)?),
        };
        if *self.flags(&location) & SOUND_NODE != 0 {
            return Ok(());
        }
        interrupt::check()?;
        *self.flags(&location) |= NODE;
        if depth > 64 {
            return Err(Error::damaged("a recipe", "it is nested too deeply"));
        }
        // A dictionary is kept for its names alone, so it is not walked.
        if let Some(dictionary) = crate::repo::patch::Patch::dictionary_of(&self.reader.blob(&id)?) {
            self.touch(&dictionary, true)?;
        }
        let first_loss = |first: Result<()>, next: Result<()>| match next {
            Err(e) if !e.is_local() => Err(e),
            next => first.and(next),
        };
        match self.reader.node(&id, link.size)? {
            Node::List(links) => {
                links.iter().map(|&link| self.recipe(link, is_log, depth + 1)).fold(Ok(()), first_loss)?
            }
            Node::Patch(patch) => {
                patch
                    .pieces
                    .iter()
                    .map(|piece| self.piece(&piece.chunk, piece.end().into(), false))
                    .fold(Ok(()), first_loss)?;
                if self.options.verify_patches {
                    let failures = self.reader.read_extents(&[Extent::Patch(patch.into())], &mut self.buffer);
                    failures.into_iter().try_for_each(|(_, e)| Err(e))?;
                }
            }
        }
        *self.flags(&location) |= SOUND_NODE;
        Ok(())
    }

    fn piece(&mut self, chunk: &Id, end: u64, is_log: bool) -> Result<()> {
        match u64::from(self.touch(chunk, is_log)?.row.len) >= end {
            true => Ok(()),
            false => Err(Error::damaged("a recipe", "it reaches beyond a chunk")),
        }
    }

    fn stream(&mut self, link: Link) -> Result<Vec<u8>> {
        self.recipe(link, true, 0)?;
        self.reader.log_stream(link)
    }

    /// Tests a flag of the blob at the top of `link`, after setting it if `set`.
    fn flag(&mut self, link: Link, flag: u8, set: bool) -> bool {
        link.id().is_none_or(|id| {
            self.touch(id, true).is_ok_and(|location| {
                *self.flags(&location) |= if set { flag } else { 0 };
                *self.flags(&location) & flag != 0
            })
        })
    }

    /// Returns whether the trees, and whether the attributes, are sound from here down.
    fn directory(
        &mut self,
        path: &[u8],
        link: Link,
        attrs: Option<Link>,
        depth: usize,
    ) -> Result<(bool, bool)> {
        interrupt::check()?;
        let is_walked = self.flag(link, SOUND_TREE, false);
        if is_walked && attrs.is_none_or(|attrs| self.flag(attrs, SOUND_ATTRS, false)) {
            return Ok((true, attrs.is_some()));
        }
        let tree = self.stream(link).and_then(|bytes| match Tree::decode(bytes) {
            _ if depth > MAX_DEPTH => Err(Error::damaged("a tree", "it is nested too deeply")),
            decoded => decoded.map_err(|why| Error::damaged("a tree", why)),
        });
        let records = attrs.map(|attrs| self.stream(attrs)).transpose();
        let tree = self.noting(path, tree)?;
        let mut records = self.noting(path, records)?.flatten().map(AttrsReader::new);
        let Some(tree) = tree else {
            // They are kept for the day that a backup brings the tree back.
            records.into_iter().flatten().try_for_each(|record| self.orphans(record.children, depth))?;
            return Ok((false, false));
        };
        let mut sound = (true, records.is_some());
        for (name, item) in tree.iter() {
            let record = records.as_mut().map(|records| records.next().ok_or_else(mismatch)).transpose();
            let record = self.noting(path, record)?.flatten();
            sound.1 &= record.is_some();
            match item {
                Item::Dir(child) => {
                    let below = self.directory(
                        &path::join(path, name),
                        *child,
                        record.map(|record| record.children),
                        depth + 1,
                    )?;
                    sound = (sound.0 && below.0, sound.1 && below.1);
                }
                Item::File(content) if !is_walked => {
                    if let Err(e) = self.recipe(content.recipe, false, 0) {
                        sound.0 = false;
                        self.noting::<()>(&path::join(path, name), Err(e))?;
                    }
                }
                _ => {}
            }
        }
        self.flag(link, SOUND_TREE, sound.0);
        attrs.map(|attrs| self.flag(attrs, SOUND_ATTRS, sound.1));
        Ok(sound)
    }

    /// Marks attributes whose tree is lost.
    fn orphans(&mut self, attrs: Link, depth: usize) -> Result<()> {
        match self.stream(attrs) {
            Ok(bytes) if depth <= MAX_DEPTH => {
                AttrsReader::new(bytes).try_for_each(|record| self.orphans(record.children, depth + 1))
            }
            Err(e) if !e.is_local() => Err(e),
            _ => Ok(()),
        }
    }
}
