//! Marks single blobs, choosing among their copies, and whole recipes.

use super::{Branch, Marker};
use crate::base::{Error, Id, Result, interrupt};
use crate::content::read_intact;
use crate::format::recipe::Node;
use crate::format::{Link, Target};
use crate::maintain::rows::{NODE, RowId, SOUND_NODE};
use crate::store::{Extent, Location};

/// No table has this many rows, whatever the map may say.
const MAX_ROWS: usize = 1 << 20;
/// Recipes are offered to other threads in batches of this many, or of this many bytes of content.
const BATCH_LINKS: usize = 256;
const BATCH_BYTES: u64 = 8 << 20;

/// A blob that is marked.
#[derive(Clone, Copy)]
pub(super) struct Marked {
    id: Id,
    pub row: RowId,
    /// Known if the table was read.
    len: Option<u32>,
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
    /// Marks a blob as needed. A record of the log is read first, so the copy marked is a good one.
    pub(super) fn touch(&mut self, id: &Id, is_record: bool) -> Result<Marked> {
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
    pub(super) fn recipe(&mut self, link: Link, is_log: bool, depth: usize) -> Result<()> {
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
    pub(super) fn content(&mut self, link: Link, depth: usize) -> Result<()> {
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

    pub(super) fn stream(&mut self, link: Link) -> Result<Vec<u8>> {
        self.recipe(link, true, 0)?;
        self.reader.log_stream(link)
    }
}
