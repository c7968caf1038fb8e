//! Finds a text in the bytes that patches keep stored and do not use.
//!
//! The version that held a secret may have been forgotten, while the next one still points at the rest of
//! its chunk. No file matches then, and prune would keep that chunk for good.
//!
//! Such a chunk is searched by itself, since its file is gone. That cannot show a text which was packed,
//! or which ran on into the next chunk, so the unused bytes that stay are counted for the user.

use crate::base::{Id, IdMap, Result, unless_damaged};
use crate::format::{Piece, Snapshot};
use crate::search::Matcher;
use crate::store::{Extent, Extents, Reader, Store};
use crate::text::encoding::Utf16;
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use parking_lot::Mutex;
use std::ops::Range;

#[derive(Default)]
pub struct Leftovers {
    /// The chunks that match, though no piece does that a file takes from them.
    pub matching: Vec<Id>,
    /// How many bytes of the other chunks no file uses.
    pub unused_bytes: u64,
}

/// A chunk from which some patch takes a part.
struct PartlyUsedChunk {
    /// The ranges that no piece has taken so far.
    unused: Vec<Range<u32>>,
    /// How it matches, as long as no piece is known to match in the same way.
    hidden_match: Option<MatchedAs>,
}

impl PartlyUsedChunk {
    fn take(&mut self, piece: &Piece) {
        let first = self.unused.partition_point(|range| range.end <= piece.start);
        let end = self.unused.partition_point(|range| range.start < piece.end());
        if first < end {
            let rests = [self.unused[first].start..piece.start, piece.end()..self.unused[end - 1].end];
            self.unused.splice(first..end, rests.into_iter().filter(|rest| !rest.is_empty()));
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum MatchedAs {
    Stored,
    Utf16,
}

/// The BOM is far away and a cut may fall inside a unit, so both byte orders and alignments are tried.
fn matched_as(matcher: &Matcher, bytes: &[u8]) -> Option<MatchedAs> {
    if matcher.is_match(bytes) {
        return Some(MatchedAs::Stored);
    }
    if matcher.is_binary {
        return None;
    }
    for order in [Utf16::Little, Utf16::Big] {
        for units in [bytes, bytes.get(1..).unwrap_or_default()] {
            let (text, _) = order.encoding().decode_without_bom_handling(units);
            if matcher.is_match(text.as_bytes()) {
                return Some(MatchedAs::Utf16);
            }
        }
    }
    None
}

/// Damage is passed over, since the search of the files has reported it.
pub(super) fn find(store: &Store, snapshots: &[&Snapshot], matcher: &Matcher) -> Result<Leftovers> {
    let chunks = Mutex::new(search_partly_used(store, snapshots, matcher)?);
    if chunks.lock().is_empty() {
        return Ok(Leftovers::default());
    }
    for_each_piece(store, snapshots, |reader, _, piece| {
        let hidden_match = match chunks.lock().get_mut(&piece.chunk) {
            Some(chunk) => {
                chunk.take(piece);
                chunk.hidden_match
            }
            None => None,
        };
        if hidden_match.is_some()
            && matched_as(matcher, &reader.piece(piece)?) == hidden_match
            && let Some(chunk) = chunks.lock().get_mut(&piece.chunk)
        {
            chunk.hidden_match = None;
        }
        Ok(())
    })?;

    let mut leftovers = Leftovers::default();
    for (id, chunk) in chunks.into_inner() {
        if chunk.hidden_match.is_some() {
            leftovers.matching.push(id);
        } else {
            leftovers.unused_bytes += chunk.unused.iter().map(|range| range.len() as u64).sum::<u64>();
        }
    }
    Ok(leftovers)
}

/// Searches each such chunk once. All of its bytes still count as unused.
fn search_partly_used(
    store: &Store,
    snapshots: &[&Snapshot],
    matcher: &Matcher,
) -> Result<IdMap<PartlyUsedChunk>> {
    let chunks = Mutex::new(IdMap::default());
    for_each_piece(store, snapshots, |reader, extent, piece| {
        if !matches!(extent, Extent::Patch(_)) || chunks.lock().contains_key(&piece.chunk) {
            return Ok(());
        }
        let whole = 0..reader.locate(&piece.chunk)?.row.len;
        if piece.len != whole.end {
            let hidden_match = matched_as(matcher, &reader.blob(&piece.chunk)?);
            chunks.lock().insert(piece.chunk, PartlyUsedChunk { unused: vec![whole], hidden_match });
        }
        Ok(())
    })?;
    Ok(chunks.into_inner())
}

fn for_each_piece(
    store: &Store,
    snapshots: &[&Snapshot],
    visit: impl Fn(&mut Reader, &Extent, &Piece) -> Result<()> + Sync,
) -> Result<()> {
    DistinctFiles::run(store, snapshots, &PathFilter::default(), |reader, recipe, is_new| {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next_readable(reader, &mut *is_new)? {
            for piece in extent.pieces() {
                unless_damaged(visit(reader, &extent, piece))?;
            }
        }
        Ok(())
    })?;
    Ok(())
}
