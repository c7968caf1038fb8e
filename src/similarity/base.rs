//! The base: the stored bytes that new data is compared with, and the pieces that they come from.

use crate::base::{Error, Id, IdMap, IdSet, Result};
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
    /// Apart from those, it leaves out nothing.
    pub has_whole_file: bool,
    pieces: Vec<BasePiece>,
    /// For each chunk left out, the offset in `bytes` at which it would have been.
    pub anchors: IdMap<u32>,
    /// The lists that name the base's chunks.
    pub dictionaries: Vec<BaseDictionary>,
    pub listed: IdMap<DictionaryChoice>,
}

/// Which dictionary a chunk belongs to. Of several that name it, it is the one whose patch has the longest
/// piece of the chunk: the others may have no more of it than a record that moved.
pub struct DictionaryChoice {
    pub dictionary: usize,
    longest_piece: u32,
}

pub struct BaseDictionary {
    pub id: Id,
    pub links: Vec<Link>,
    pub chunks: IdSet,
}

/// A piece, and the offset in the base's bytes at which it ends.
struct BasePiece {
    piece: Piece,
    end: u32,
}

impl BasePiece {
    fn start(&self) -> u32 {
        self.end - self.piece.len
    }
}

/// A piece, and the offset in the stored file at which it starts.
struct RecipePiece {
    piece: Piece,
    offset: u64,
}

/// Where in the new data its chunks lie that are stored already.
struct StoredChunkPlaces {
    by_id: IdMap<Range<u64>>,
    /// The length of all the new data.
    data_len: u64,
}

impl StoredChunkPlaces {
    fn new(chunks: &[Chunk]) -> Self {
        let mut by_id = IdMap::default();
        let mut offset = 0;
        for chunk in chunks {
            if chunk.is_stored {
                by_id.insert(chunk.id, offset..offset + chunk.len as u64);
            }
            offset += chunk.len as u64;
        }
        Self { by_id, data_len: offset }
    }

    /// The offset of `piece` in the new data, if it is the whole of one of these chunks.
    fn offset_of(&self, piece: &Piece) -> Option<u64> {
        let place = self.by_id.get(&piece.chunk)?;
        (place.end - place.start == u64::from(piece.len)).then_some(place.start)
    }

    /// The part of the stored file that is worth reading. Each chunk that both have suggests where
    /// the new data starts in that file. Without any, all of `pieces` are.
    fn likely_range(&self, pieces: &[RecipePiece], expected_start: i64) -> Range<u64> {
        let mut origins = pieces.iter().filter_map(|RecipePiece { piece, offset }| {
            let origin = *offset as i64 - self.offset_of(piece)? as i64;
            // A chunk that repeats says little about where it is, so only a plausible one counts.
            (origin.abs_diff(expected_start) < FAR).then_some(origin)
        });
        let Some(first) = origins.next() else { return 0..u64::MAX };
        let last = origins.next_back().unwrap_or(first);
        let earliest = first.min(expected_start).max(0) as u64;
        let latest = last.max(expected_start).max(0) as u64;
        earliest.saturating_sub(NEAR)..latest + self.data_len + NEAR
    }
}

impl Base {
    /// A base of `bytes` as if `chunker` had stored them, for measuring without a repository.
    pub fn unstored(bytes: Vec<u8>, chunker: &Chunker) -> Self {
        let mut pieces = Vec::new();
        let mut end = 0;
        while end < bytes.len() {
            let len = chunker.cut(&bytes[end..]).unwrap_or(bytes.len() - end);
            // Any distinct ids serve.
            let mut chunk = Id::default();
            chunk.0[..8].copy_from_slice(&(end as u64).to_le_bytes());
            end += len;
            pieces.push(BasePiece { piece: Piece { chunk, start: 0, len: len as u32 }, end: end as u32 });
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
        let stored = StoredChunkPlaces::new(chunks);
        let from = start.saturating_sub(FAR as i64).max(0) as u64;
        let to = start.saturating_add((stored.data_len + FAR) as i64).max(0) as u64;
        let pieces = base.list(reader, recipe, from..to)?;

        let likely = stored.likely_range(&pieces, start);
        base.has_whole_file = from.max(likely.start) == 0 && to.min(likely.end) >= recipe.size;
        let mut end = 0;
        for RecipePiece { piece, offset } in pieces {
            if offset >= likely.end || offset + u64::from(piece.len) <= likely.start {
                continue;
            }
            if stored.offset_of(&piece).is_some() {
                base.anchors.insert(piece.chunk, end);
            } else {
                end += piece.len;
                base.pieces.push(BasePiece { piece, end });
            }
        }
        // Damage only costs the comparison, so it must not take the place of a graver error.
        let mut failure: Option<Error> = None;
        gather(reader, base.pieces.iter().map(|known| &known.piece), &mut base.bytes, |_, error| {
            if failure.as_ref().is_none_or(Error::affects_one_item) {
                failure = Some(error);
            }
        });
        match failure {
            Some(error) => Err(error),
            None => Ok(base),
        }
    }

    /// The pieces that overlap `range`. Notes their dictionaries.
    fn list(&mut self, reader: &mut Reader, recipe: Link, range: Range<u64>) -> Result<Vec<RecipePiece>> {
        let mut extents = Extents::from(recipe, range.start);
        let mut pieces = Vec::new();
        while let Some((mut offset, extent)) = extents.next(reader)?
            && offset < range.end
        {
            // The list that holds a whole chunk can serve as a dictionary too.
            let list = if let Extent::Patch(patch) = &extent { patch.dictionary } else { extents.list() };
            if let Some(id) = list {
                let dictionary = self.note_dictionary(reader, id)?;
                self.note_pieces(dictionary, extent.pieces());
            }
            for &piece in extent.pieces() {
                pieces.push(RecipePiece { piece, offset });
                offset += u64::from(piece.len);
            }
        }
        Ok(pieces)
    }

    /// Gives the place of the list among the dictionaries.
    fn note_dictionary(&mut self, reader: &mut Reader, id: Id) -> Result<usize> {
        // It is nearly always the last one.
        if let Some(dictionary) = self.dictionaries.iter().rposition(|known| known.id == id) {
            return Ok(dictionary);
        }
        let dictionary = self.dictionaries.len();
        let links = reader.dictionary(&id)?;
        let mut chunks = IdSet::default();
        for link in &links {
            if let Target::Chunk(chunk) = link.target {
                chunks.insert(chunk);
                self.listed.entry(chunk).or_insert(DictionaryChoice { dictionary, longest_piece: 0 });
            }
        }
        self.dictionaries.push(BaseDictionary { id, links, chunks });
        Ok(dictionary)
    }

    /// Notes that `pieces` were stored with `dictionary`.
    fn note_pieces(&mut self, dictionary: usize, pieces: &[Piece]) {
        for piece in pieces {
            if let Some(listing) = self.listed.get_mut(&piece.chunk)
                && piece.len > listing.longest_piece
                && self.dictionaries[dictionary].chunks.contains(&piece.chunk)
            {
                *listing = DictionaryChoice { dictionary, longest_piece: piece.len };
            }
        }
    }

    /// Adds the bytes of `pieces` at the end.
    pub fn extend(&mut self, reader: &mut Reader, pieces: &[Piece]) -> Result<()> {
        self.bytes.reserve_exact(pieces.iter().map(|piece| piece.len as usize).sum());
        for &piece in pieces {
            self.bytes.extend_from_slice(&reader.piece(&piece)?);
            self.pieces.push(BasePiece { piece, end: self.bytes.len() as u32 });
        }
        Ok(())
    }

    /// The pieces that `bytes` consists of.
    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        self.pieces.iter().map(|known| known.piece)
    }

    pub fn resolver(&self) -> Resolver<'_> {
        Resolver { pieces: &self.pieces, last: 0 }
    }
}

/// Turns ranges of a base's bytes into pieces.
pub struct Resolver<'a> {
    pieces: &'a [BasePiece],
    /// The piece in which the last range started. The next one mostly starts there too.
    last: usize,
}

impl Resolver<'_> {
    /// The stored bytes behind `range`. They are never another patch, so no chain forms.
    pub fn resolve(&mut self, range: Range<usize>) -> impl Iterator<Item = Piece> {
        let from = range.start as u32;
        let to = range.end as u32;
        if !self.pieces.get(self.last).is_some_and(|known| (known.start()..known.end).contains(&from)) {
            self.last = self.pieces.partition_point(|known| known.end <= from);
        }
        let overlapping = self.pieces[self.last..].iter().take_while(move |known| known.start() < to);
        overlapping.map(move |known| {
            let skipped = from.saturating_sub(known.start());
            let len = to.min(known.end) - (known.start() + skipped);
            Piece { start: known.piece.start + skipped, len, ..known.piece }
        })
    }
}
