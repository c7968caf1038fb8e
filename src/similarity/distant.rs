//! Finds bytes that came from a part of the stored file which the base leaves out.
//!
//! The base is the neighbourhood of the new data, without the chunks that identity found. A record that
//! moved further, or was copied from such a chunk, is not in it. So the bytes that the comparison
//! left over go into a table, and the rest of the stored file is looked up in that.

use super::base::Base;
use super::compare::Match;
use super::windows::{WINDOW, WindowPlace, WindowTable};
use crate::base::{IdSet, Result};
use crate::format::{Link, Piece};
use crate::store::{Extents, Reader};
use std::ops::Range;

/// Each large chunk may read this much of its stored file, and so may its restore. A file of this size
/// stays in the region cache meanwhile. A larger one would be decoded anew for each large chunk.
const MAX_FILE: u64 = 28 << 20;
/// It takes so many left-over bytes, and one in so many of the large chunk's, to be worth the search.
const MIN_LEFT_OVER: usize = 256;
const LEFT_OVER_ODDS: usize = 512;
/// Data with gaps that lie closer than this has changed throughout, as a program does when it is compiled again.
const MIN_GAP_DISTANCE: usize = 192;
/// Fewer new bytes in a row are a changed field, and no record.
const MIN_GAP: usize = 12;
/// About the most windows that the table holds.
const MAX_WINDOWS: usize = 256 << 10;
/// A shorter match is likely to be markup that all records have.
const MIN_MATCH: usize = 48;
/// A patch has to name each chunk that it uses, which costs as much as so many new bytes.
const NAMING_COST: usize = 64;

/// The pieces of `recipe` outside `base` that hold bytes of `gaps`, which are ranges of `data`.
/// Empty if they are not worth another comparison.
pub fn find(
    reader: &mut Reader,
    recipe: Link,
    base: &Base,
    data: &[u8],
    mut gaps: Vec<Range<usize>>,
) -> Result<Vec<Piece>> {
    if gaps.len() > data.len() / MIN_GAP_DISTANCE {
        return Ok(Vec::new());
    }
    gaps.retain(|gap| gap.len() >= MIN_GAP);
    let left_over: usize = gaps.iter().map(Range::len).sum();
    // Where much is left over, the data is new rather than rearranged.
    let worth_seeking = MIN_LEFT_OVER.max(data.len() / LEFT_OVER_ODDS)..data.len() / 4;
    // Holes can make the large chunks of a file tiny, and each of them would scan all of it.
    let is_within_reach = recipe.size <= MAX_FILE.min(64 * data.len() as u64);
    // A base that is most of the file has little left to find.
    let is_mostly_in_base = base.bytes.len() as u64 > recipe.size / 4 * 3 && base.has_whole_file;
    if !is_within_reach || is_mostly_in_base || !worth_seeking.contains(&left_over) {
        return Ok(Vec::new());
    }
    let mut seen: IdSet = base.pieces().map(|piece| piece.chunk).collect();
    let mut search = None;
    let mut scanned = 0;
    let mut extents = Extents::new(recipe);
    while scanned < MAX_FILE
        && let Some((_, extent)) = extents.next(reader)?
    {
        for piece in extent.pieces() {
            if seen.insert(piece.chunk) {
                let bytes = reader.blob(&piece.chunk)?;
                search.get_or_insert_with(|| GapSearch::new(data, &gaps, left_over)).scan(piece, &bytes);
                scanned += bytes.len() as u64;
            }
        }
    }
    match search {
        Some(search) if search.found_bytes >= left_over / 16 => Ok(search.pieces),
        _ => Ok(Vec::new()),
    }
}

struct GapSearch<'a> {
    data: &'a [u8],
    table: WindowTable,
    /// For each byte of the data, whether it is still sought.
    is_sought: Vec<bool>,
    pieces: Vec<Piece>,
    /// How many of the sought bytes the pieces hold.
    found_bytes: usize,
}

impl<'a> GapSearch<'a> {
    fn new(data: &'a [u8], gaps: &[Range<usize>], left_over: usize) -> Self {
        // An odd stride meets every alignment of the stored windows, in a match that is long enough.
        let stride = (left_over / MAX_WINDOWS) | 1;
        let mut table = WindowTable::new(left_over / stride + gaps.len(), data.len());
        let mut is_sought = vec![false; data.len()];
        for gap in gaps {
            is_sought[gap.clone()].fill(true);
            // Each of these windows has its middle in the gap.
            for at in gap.clone().step_by(stride) {
                let start = at.saturating_sub(WINDOW / 2);
                if let Some(window) = data[start..].first_chunk() {
                    table.insert(window, start);
                }
            }
        }
        Self { data, table, is_sought, pieces: Vec::new(), found_bytes: 0 }
    }

    /// Looks for sought bytes in `bytes`, which are all those of the chunk that `piece` lies in.
    fn scan(&mut self, piece: &Piece, bytes: &[u8]) {
        let pieces_before = self.pieces.len();
        let mut found_bytes = 0;
        // The bytes before this offset are in a match already.
        let mut done = 0;
        let mut at = 0;
        while let Some(window) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
            let Some(place) = self.table.look_up(window).filter(|place| self.is_sought_at(place)) else {
                at += WINDOW;
                continue;
            };
            // The chunk is on the side of the new bytes here, since it is the one that is passed through.
            let found = Match::through(bytes, at, self.data, place.offset, done);
            at = found.new_end().max(at + WINDOW);
            if found.len < MIN_MATCH {
                continue;
            }
            done = found.new_end();
            let is_sought = &mut self.is_sought[found.old..found.old_end()];
            let count = is_sought.iter().filter(|is_sought| **is_sought).count();
            if count >= 2 * MIN_GAP {
                is_sought.fill(false);
                found_bytes += count;
                self.pieces.push(Piece { start: found.new as u32, len: found.len as u32, ..*piece });
            }
        }
        if found_bytes >= NAMING_COST {
            self.found_bytes += found_bytes;
        } else {
            self.pieces.truncate(pieces_before);
        }
    }

    fn is_sought_at(&self, place: &WindowPlace) -> bool {
        !place.is_repeated && self.is_sought.get(place.offset + WINDOW / 2) == Some(&true)
    }
}
