//! Finds a text in the bytes that patches keep stored and do not use.
//!
//! The version that held a secret may have been forgotten, while the next one still points at the rest of
//! its chunk. No file matches then, and prune would keep that chunk for good.

use crate::base::{Id, IdSet, Result, unless_damaged};
use crate::format::{Piece, Snapshot};
use crate::search::Matcher;
use crate::store::{Extent, Extents, Reader, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use parking_lot::Mutex;

/// The chunks that match, though no piece does that `snapshots` take from them. Damage is passed over,
/// since the search of the files has reported it.
pub(super) fn find(store: &Store, snapshots: &[&Snapshot], matcher: &Matcher) -> Result<Vec<Id>> {
    let seen = Mutex::new(IdSet::default());
    let matching = Mutex::new(IdSet::default());
    for_each_piece(store, snapshots, |reader, extent, piece| {
        let is_part = matches!(extent, Extent::Patch(_)) && reader.locate(&piece.chunk)?.row.len != piece.len;
        if !is_part || !seen.lock().insert(piece.chunk) {
            return Ok(());
        }
        if matcher.is_match(&reader.blob(&piece.chunk)?) {
            matching.lock().insert(piece.chunk);
        }
        Ok(())
    })?;
    if matching.lock().is_empty() {
        return Ok(Vec::new());
    }
    for_each_piece(store, snapshots, |reader, _, piece| {
        let is_suspect = matching.lock().contains(&piece.chunk);
        if is_suspect && matcher.is_match(&reader.piece(piece)?) {
            matching.lock().remove(&piece.chunk);
        }
        Ok(())
    })?;
    Ok(matching.into_inner().into_iter().collect())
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
