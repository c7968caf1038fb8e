//! Tells what the parts of one snapshot cost: the stored bytes that no earlier snapshot needs.
//!
//! All that the earlier snapshots need is [marked](super::mark) first. Each blob that is still unmarked
//! is then charged to the first file or directory that leads to it, and marked in turn. So a renamed
//! file costs nothing, a patch costs its pointers and its new bytes, and a shared chunk counts once.

use super::mark::{self, LIVE, Marks, NODE};
use super::rows::RowId;
use crate::base::{Id, Result, interrupt};
use crate::format::patch::Patch;
use crate::format::recipe::{Node, check_depth};
use crate::format::{Item, Link, Snapshot, Target};
use crate::store::{Location, Reader, Store};
use crate::walk::Entry;

pub struct CostMeter<'s> {
    reader: Reader<'s>,
    marks: Marks,
    /// What was charged since it was last taken.
    charged_bytes: u64,
}

impl<'s> CostMeter<'s> {
    /// `all` are in order of time.
    pub fn new(store: &'s Store<'s>, all: &[Snapshot], snapshot: &Snapshot) -> Result<Self> {
        // A backup pays for what it stores first, whatever date the user gave it.
        let turn = |each: &Snapshot| (each.started, each.order());
        let earlier: Vec<_> = all.iter().filter(|other| turn(other) < turn(snapshot)).cloned().collect();
        let marks = mark::run(store, &earlier, mark::Options::default())?;
        Ok(Self { reader: Reader::new(store), marks, charged_bytes: 0 })
    }

    /// Whether part of an earlier snapshot is lost, so that what it needs may be charged again.
    pub fn is_unsure(&self) -> bool {
        !self.marks.damage.snapshots.is_empty()
    }

    /// The cost of a file's content, or of a directory's own lists of names and attributes.
    pub fn charge(&mut self, entry: &Entry) -> Result<u64> {
        match entry.item {
            Item::File(content) => self.recipe(content.recipe, 0)?,
            Item::Dir(tree) => {
                self.recipe(tree, 0)?;
                self.recipe(entry.attrs.children, 0)?;
            }
            _ => {}
        }
        Ok(std::mem::take(&mut self.charged_bytes))
    }

    /// The cost of the record with the attributes of `/`, which no directory holds.
    pub fn charge_root_record(&mut self, snapshot: &Snapshot) -> Result<u64> {
        self.recipe(snapshot.attrs, 0)?;
        Ok(std::mem::take(&mut self.charged_bytes))
    }

    fn recipe(&mut self, link: Link, depth: usize) -> Result<()> {
        let Some(id) = link.id() else { return Ok(()) };
        let row = self.blob(id)?;
        // A node that is marked only as a patch's dictionary has not been walked.
        if !matches!(link.target, Target::Node(_)) || !self.marks.rows.add(row, NODE) {
            return Ok(());
        }
        interrupt::check()?;
        if let Some(dictionary) = Patch::dictionary_of(&self.reader.blob(id)?) {
            self.blob(&dictionary)?;
        }
        match self.reader.node(id, link.size)? {
            Node::List(links) => {
                check_depth(depth)?;
                for link in links {
                    self.recipe(link, depth + 1)?;
                }
            }
            Node::Patch(patch) => {
                for piece in &patch.pieces {
                    self.blob(&piece.chunk)?;
                }
            }
        }
        Ok(())
    }

    /// Charges a blob unless one of its copies is marked. Gives the row of the marked copy.
    fn blob(&mut self, id: &Id) -> Result<RowId> {
        let row_of = |location: Location| RowId { slot: location.slot, row: location.index as usize };
        if let Some(row) = self.reader.finder.copies(id).map(row_of).find(|&row| self.marks.rows.is_live(row))
        {
            return Ok(row);
        }
        let location = self.reader.finder.require(id)?;
        self.marks.rows.mark(row_of(location), id, LIVE, 0);
        self.charged_bytes += stored_bytes(self.reader.store, &location)?;
        Ok(row_of(location))
    }
}

/// A blob's share of its compressed region and of its container's table. The shares of all the blobs
/// of a container add up to its size.
fn stored_bytes(store: &Store, location: &Location) -> Result<u64> {
    let Location { slot, index, row } = *location;
    let table = store.table(slot)?;
    let region = &table.regions[usize::from(row.region)];
    let regions_bytes: u64 = table.regions.iter().map(|region| u64::from(region.sealed_len)).sum();
    let table_bytes = store.container(slot).size.saturating_sub(regions_bytes);
    let in_region = share(region.sealed_len.into(), row.start.into(), row.len.into(), region.raw_len.into());
    Ok(in_region + share(table_bytes, index.into(), 1, table.rows.len() as u64))
}

/// What falls to `len` parts from `start` on, when `bytes` are spread over `parts`. Rounding loses none.
fn share(bytes: u64, start: u64, len: u64, parts: u64) -> u64 {
    let up_to = |end: u64| u128::from(bytes) * u128::from(end) / u128::from(parts.max(1));
    (up_to(start + len) - up_to(start)) as u64
}
