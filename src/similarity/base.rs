//! The base: the stored bytes that new data is compared with, and the pieces that they come from.

use crate::base::{Id, IdMap, Result};
use crate::chunker::{Chunk, Chunker};
use crate::content::gather;
use crate::format::{Link, Piece, Target};
use crate::store::{Extent, Extents, Reader};
use std::ops::Range;

/// How far the base reaches beyond the new data's expected place: where an identical chunk pins
/// that place down, and where nothing does.
const NEAR: u64 = 64 << 10;
const FAR: u64 = 512 << 10;

#[derive(Default)]
pub struct Base {
    /// Leaves out the chunks that the new data has too, as identity has dealt with those.
    pub bytes: Vec<u8>,
    /// Each piece with the offset in `bytes` at which it ends.
    pieces: Vec<(u32, Piece)>,
    /// For each chunk left out, the offset in `bytes` at which it would have been.
    pub anchors: IdMap<u32>,
    /// The lists that name the base's chunks, and which of them names each chunk.
    pub dictionaries: Vec<(Id, Vec<Link>)>,
    pub listed: IdMap<usize>,
}

impl Base {
    /// A base of `bytes` as if `chunker` had stored them, for measuring without a repository.
    pub fn unstored(bytes: Vec<u8>, chunker: &Chunker) -> Self {
        let (mut pieces, mut end) = (Vec::new(), 0);
        while end < bytes.len() {
            let len = chunker.cut(&bytes[end..]).unwrap_or(bytes.len() - end);
            let mut chunk = Id::default();
            chunk.0[..8].copy_from_slice(&(end as u64).to_le_bytes());
            end += len;
            pieces.push((end as u32, Piece { chunk, start: 0, len: len as u32 }));
        }
        Self { bytes, pieces, ..Self::default() }
    }

    /// Reads the part of `recipe` that may resemble `chunks`, which are expected at `start` in it.
    pub fn read(
        reader: &mut Reader,
        recipe: Link,
        start: i64,
        chunks: &[Chunk],
        buffer: Vec<u8>,
    ) -> Result<Self> {
        let mut base = Self { bytes: buffer, ..Self::default() };
        let (mut stored, mut len) = (IdMap::default(), 0);
        for chunk in chunks {
            if chunk.is_stored {
                stored.insert(chunk.id, len..len + chunk.len as u64);
            }
            len += chunk.len as u64;
        }
        let at = |offset: i64| start.saturating_add(offset).max(0) as u64;
        let pieces = base.list(reader, recipe, at(-(FAR as i64))..at((len + FAR) as i64))?;

        let place_of =
            |piece: &Piece| stored.get(&piece.chunk).filter(|p| p.end - p.start == u64::from(piece.len));
        // A chunk that repeats says little about where it is, so only a plausible one counts.
        let mut origins =
            pieces.iter().filter_map(|(offset, piece)| Some(*offset as i64 - place_of(piece)?.start as i64));
        let mut next_origin = |from_back: bool| {
            let is_plausible = |origin: &i64| origin.abs_diff(start) < FAR;
            if from_back { origins.rfind(is_plausible) } else { origins.find(is_plausible) }
        };
        let first = next_origin(false);
        let last = next_origin(true).or(first);
        let from = first.map_or(0, |origin| (origin.min(start).max(0) as u64).saturating_sub(NEAR));
        let to = last.map_or(u64::MAX, |origin| origin.max(start).max(0) as u64 + len + NEAR);

        let mut end = 0;
        for (_, piece) in
            pieces.iter().filter(|(offset, piece)| *offset < to && offset + u64::from(piece.len) > from)
        {
            if place_of(piece).is_some() {
                base.anchors.insert(piece.chunk, end);
            } else {
                end += piece.len;
                base.pieces.push((end, *piece));
            }
        }
        let mut loss = None;
        gather(reader, base.pieces.iter().map(|(_, piece)| piece), &mut base.bytes, |_, e| loss = Some(e));
        loss.map_or(Ok(base), Err)
    }

    /// The pieces that overlap `range`, with their offsets. Notes their dictionaries.
    fn list(&mut self, reader: &mut Reader, recipe: Link, range: Range<u64>) -> Result<Vec<(u64, Piece)>> {
        let (mut extents, mut pieces) = (Extents::from(recipe, range.start), Vec::new());
        while let Some((mut offset, extent)) = extents.next(reader)?.filter(|(offset, _)| *offset < range.end)
        {
            let list = if let Extent::Patch(patch) = &extent { patch.dictionary } else { extents.list() };
            if let Some(id) = list.filter(|id| self.dictionaries.iter().rev().all(|(known, _)| known != id)) {
                let links = reader.dictionary(&id)?;
                for link in &links {
                    if let Target::Chunk(chunk) = link.target {
                        self.listed.entry(chunk).or_insert(self.dictionaries.len());
                    }
                }
                self.dictionaries.push((id, links));
            }
            for piece in extent.pieces() {
                pieces.push((offset, *piece));
                offset += u64::from(piece.len);
            }
        }
        Ok(pieces)
    }

    /// The stored bytes behind a range of `bytes`. They are never another patch, so no chain forms.
    pub fn resolve(&self, range: Range<usize>) -> impl Iterator<Item = Piece> {
        let (from, to) = (range.start as u32, range.end as u32);
        let first = self.pieces.partition_point(|(end, _)| *end <= from);
        self.pieces[first..].iter().take_while(move |(end, piece)| end - piece.len < to).map(
            move |&(end, piece)| {
                let start = from.max(end - piece.len);
                Piece { start: piece.start + (start - (end - piece.len)), len: to.min(end) - start, ..piece }
            },
        )
    }
}
