//! Walks snapshots, and marks the one copy of each blob that they need.
//!
//! A sound subtree is walked once. A damaged one is walked wherever it occurs, so that each
//! snapshot and path that it affects gets named.

pub use super::rows::{HOT, LIVE, NODE};

use super::damage::Damage;
use super::rows::{Rows, SOUND_ATTRS, SOUND_NODE, SOUND_TREE, Verdict};
use crate::base::{Error, Id, Result, interrupt, wire};
use crate::content::read_intact;
use crate::format::attrs::AttrsReader;
use crate::format::recipe::Node;
use crate::format::tree::{MAX_DEPTH, check_depth};
use crate::format::{Item, Kind, Link, Snapshot, Target, Tree};
use crate::store::{Extent, Location, Reader, Store};
use crate::text::path;
use rayon::prelude::*;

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
    /// By slot.
    pub(super) containers: Vec<Rows>,
    pub damage: Damage,
}

impl Marks {
    /// Whether a blob of this kind whose id starts with `prefix` has any of `flags`. In rare cases
    /// it says yes of a dead blob, never no of a live one.
    pub fn has(&self, store: &Store, kind: Kind, prefix: &[u8], flags: u8) -> bool {
        store.with_prefix(wire::word(prefix).swap_bytes()).into_iter().any(|(slot, row)| {
            self.containers.get(slot as usize).is_some_and(|rows| rows.flags(row) & flags != 0)
                && store.container(slot).kind == kind
        })
    }
}

/// Where a blob is marked. Its length is known if the table was read.
#[derive(Clone, Copy)]
struct Place {
    slot: usize,
    row: usize,
    len: Option<u32>,
}

struct Marker<'s> {
    reader: Reader<'s>,
    options: Options,
    marks: Marks,
    /// By slot, whether the map's word for it is not enough.
    doubted: &'s [bool],
    met: usize,
    /// The index of the snapshot being walked, and the flags that it gives.
    snapshot: (u32, u8),
    /// The last two blobs marked, between which a patch goes back and forth.
    recent: [Option<(Id, Place)>; 2],
    buffer: Vec<u8>,
    /// Of the entry being walked.
    path: Vec<u8>,
}

/// `snapshots` are in order of time. Every mark in the result is confirmed by a container's table.
pub fn run(store: &Store, snapshots: &[Snapshot], options: Options) -> Result<Marks> {
    let mut doubted: Vec<_> =
        (0..store.containers().len() as u32).map(|slot| store.is_faulty(slot)).collect();
    loop {
        let mut marks = walk(store, snapshots, options, &doubted)?;
        let audits = marks.containers.par_iter_mut().enumerate();
        let verdicts =
            audits.map(|(slot, rows)| rows.audit(store, slot as u32)).collect::<Result<Vec<_>>>()?;
        let is_map_wrong = verdicts.contains(&Verdict::MapIsWrong);
        let doubts = doubted.iter().zip(verdicts);
        let now: Vec<_> = doubts.map(|(&was, is)| was || is_map_wrong || is == Verdict::Doubtful).collect();
        if now == doubted {
            return Ok(marks);
        }
        doubted = now;
    }
}

fn walk(store: &Store, snapshots: &[Snapshot], options: Options, doubted: &[bool]) -> Result<Marks> {
    let marks = Marks { containers: vec![Rows::default(); doubted.len()], damage: Damage::default() };
    let (reader, (snapshot, recent, buffer)) = (Reader::new(store), Default::default());
    let path = b"/".to_vec();
    let mut marker = Marker { reader, options, marks, doubted, met: 0, snapshot, recent, buffer, path };
    // The newest of each source comes first. The rest go source by source, each close to the last.
    let mut sources = std::collections::HashSet::new();
    let newest_first = snapshots.iter().zip(0..snapshots.len() as u32).rev();
    let mut order: Vec<_> =
        newest_first.map(|(s, at)| (!sources.insert((&s.host, &s.paths)), s, at)).collect();
    order.sort_by_key(|&(is_old, snapshot, _)| (is_old, &snapshot.host, &snapshot.paths));
    for (is_old, snapshot, index) in order {
        marker.marks.damage.enter(snapshot.id);
        marker.snapshot = (index, if is_old { LIVE } else { LIVE | HOT });
        marker.recent = [None; 2];
        let root = marker
            .stream(snapshot.attrs)
            .and_then(|bytes| AttrsReader::new(bytes).next().ok_or_else(mismatch));
        let attrs = marker.noting(root)?.map(|root| root.children);
        marker.directory(snapshot.tree, attrs, 0)?;
    }
    Ok(marker.marks)
}

fn mismatch() -> Error {
    Error::damaged("a list of attributes", "it does not match its tree")
}

impl Marker<'_> {
    /// Records damage at the current path, and passes on any other error.
    fn noting<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(e) if e.is_local() => {
                self.marks.damage.note_path(&self.path, &e);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Tests a flag of a marked blob, after setting it if `set`.
    fn flag_at(&mut self, Place { slot, row, .. }: Place, flag: u8, set: bool) -> bool {
        let rows = &mut self.marks.containers[slot];
        rows.add(row, if set { flag } else { 0 });
        rows.flags(row) & flag != 0
    }

    /// Marks a blob as needed. A record of the log is read first, so the copy marked is a good one.
    fn touch(&mut self, id: &Id, is_record: bool) -> Result<Place> {
        if let Some((_, place)) = self.recent.iter().flatten().find(|(known, _)| known == id) {
            return Ok(*place);
        }
        let suggested = self.reader.store.with_prefix(id.prefix());
        let place = match suggested[..] {
            [(slot, row)]
                if row < MAX_ROWS
                    && !self.doubted[slot as usize]
                    && (!is_record || self.marks.containers[slot as usize].is_live(row)) =>
            {
                Place { slot: slot as usize, row, len: None }
            }
            _ => {
                let found =
                    self.find(id, is_record || (suggested.len() > 1 && self.options.verify_copies))?;
                Place { slot: found.slot as usize, row: found.index as usize, len: Some(found.row.len) }
            }
        };
        let (rows, (owner, flags)) = (&mut self.marks.containers[place.slot], self.snapshot);
        if rows.rank == 0 {
            self.met += 1;
            rows.rank = self.met;
        }
        rows.mark(place.row, id, flags, self.options.track_owners.then_some(owner));
        self.recent = [Some((*id, place)), self.recent[0]];
        Ok(place)
    }

    /// The first copy that a table confirms; with `must_read`, the first whose region opens.
    fn find(&mut self, id: &Id, must_read: bool) -> Result<Location> {
        loop {
            interrupt::check()?;
            let Some(first) = self.reader.finder.find_first(id) else {
                self.marks.damage.note_blob(id);
                return Err(self.reader.finder.missing(id));
            };
            let is_marked = self.marks.containers[first.slot as usize].is_live(first.index as usize);
            match (must_read && !is_marked).then(|| self.reader.store.region(first.region())) {
                // The store has noted the fault, so the next round gives another copy.
                Some(Err(e)) if e.is_local() => {}
                Some(Err(e)) => return Err(e),
                _ => return Ok(first),
            }
        }
    }

    /// Marks all of a recipe that can be reached, and gives the first loss.
    fn recipe(&mut self, link: Link, is_log: bool, depth: usize) -> Result<()> {
        let (id, place) = match link.target {
            Target::Hole => return Ok(()),
            Target::Chunk(id) => {
                let place = self.piece(&id, link.size, is_log)?;
                self.marks.containers[place.slot].expect_len(place.row, &id, link.size);
                return Ok(());
            }
            Target::Node(id) => (id, self.touch(&id, true)?),
        };
        if self.flag_at(place, SOUND_NODE, false) {
            return Ok(());
        }
        interrupt::check()?;
        self.flag_at(place, NODE, true);
        // A dictionary is kept for its names alone, so it is not walked.
        if let Some(dictionary) = crate::format::patch::Patch::dictionary_of(&self.reader.blob(&id)?) {
            self.touch(&dictionary, true)?;
        }
        let first_loss = |first: Result<()>, next: Result<()>| match next {
            Err(e) if !e.is_local() => Err(e),
            next => first.and(next),
        };
        match self.reader.node(&id, link.size)? {
            Node::List(links) => {
                crate::format::recipe::check_depth(depth)?;
                links.iter().map(|&link| self.recipe(link, is_log, depth + 1)).fold(Ok(()), first_loss)?
            }
            Node::Patch(patch) => {
                patch
                    .pieces
                    .iter()
                    .map(|piece| self.piece(&piece.chunk, piece.end().into(), false).map(drop))
                    .fold(Ok(()), first_loss)?;
                if self.options.verify_patches {
                    read_intact(&mut self.reader, &[Extent::Patch(patch.into())], &mut self.buffer)?;
                }
            }
        }
        self.flag_at(place, SOUND_NODE, true);
        Ok(())
    }

    fn piece(&mut self, chunk: &Id, end: u64, is_log: bool) -> Result<Place> {
        let is_inside = |place: &Place| place.len.is_none_or(|len| u64::from(len) >= end);
        let place = Some(self.touch(chunk, is_log)?).filter(is_inside);
        place.ok_or_else(|| Error::damaged("a recipe", "it reaches beyond a chunk"))
    }

    fn stream(&mut self, link: Link) -> Result<Vec<u8>> {
        self.recipe(link, true, 0)?;
        self.reader.log_stream(link)
    }

    /// Tests a flag of the blob at the top of `link`, after setting it if `set`.
    fn flag(&mut self, link: Link, flag: u8, set: bool) -> bool {
        link.id().is_none_or(|id| self.touch(id, true).is_ok_and(|place| self.flag_at(place, flag, set)))
    }

    /// Returns whether the trees, and whether the attributes, are sound from here down.
    fn directory(&mut self, link: Link, attrs: Option<Link>, depth: usize) -> Result<(bool, bool)> {
        interrupt::check()?;
        let is_walked = self.flag(link, SOUND_TREE, false);
        if is_walked && attrs.is_none_or(|attrs| self.flag(attrs, SOUND_ATTRS, false)) {
            return Ok((true, attrs.is_some()));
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
            records.into_iter().flatten().try_for_each(|record| self.orphans(record.children, depth))?;
            return Ok((false, false));
        };
        let mut sound = (true, records.is_some());
        for (name, item) in tree.iter() {
            let record = records.as_mut().map(|records| records.next().ok_or_else(mismatch)).transpose();
            let record = self.noting(record)?.flatten();
            sound.1 &= record.is_some();
            let parent_len = path::push(&mut self.path, name);
            match item {
                Item::Dir(child) => {
                    let below = self.directory(*child, record.map(|record| record.children), depth + 1)?;
                    sound = (sound.0 && below.0, sound.1 && below.1);
                }
                Item::File(content) if !is_walked => {
                    if let Err(e) = self.recipe(content.recipe, false, 0) {
                        sound.0 = false;
                        self.noting::<()>(Err(e))?;
                        self.marks.damage.note_content(*content);
                    }
                }
                _ => {}
            }
            self.path.truncate(parent_len);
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
