//! Expresses a file's terms through its chunks' terms.
//!
//! IDEA can add up chunks because each ends in whitespace and is used whole. Ours may end inside a
//! word, and a piece may use part of one. So a file is the chunks that it mostly uses, *plus* the
//! terms across its seams and in its small pieces, *minus* those in what it does not use of these
//! chunks. For most files both corrections are empty, and no content is read.

use super::terms::{Terms, is_separator, readable};
use crate::base::{Error, Id, IdMap, Result, interrupt};
use crate::content::{FileReader, Windows, read_intact};
use crate::format::{Link, Piece};
use crate::store::{Extent, Extents, Reader};
use crate::text::encoding::Utf16;
use crate::text::fold::is_word;
use std::borrow::Cow;
use std::ops::Range;

/// No more than this of a run without a separator is held in memory.
const MAX_RUN: usize = 4 << 20;
/// A huge file is handed over in parts with about this many bytes of terms and names.
const PART_SIZE: usize = 1 << 20;

#[derive(Default)]
pub struct DerivedTerms {
    /// A chunk is named as often as it counts.
    pub chunks: Vec<Id>,
    pub plus: Terms,
    pub minus: Terms,
}

impl DerivedTerms {
    fn size(&self) -> usize {
        self.chunks.len() * Id::LEN + self.plus.size() + self.minus.size()
    }
}

/// Whether a file that starts with this chunk might be UTF-16.
pub fn may_start_utf16(chunk: &[u8]) -> bool {
    matches!(chunk, [0xff] | [0xfe] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
}

pub struct TermDeriver<'a, 's> {
    reader: &'a mut Reader<'s>,
    derived: DerivedTerms,
    /// What came after the last separator.
    open: Vec<u8>,
    /// Takes what it wants from the derived, which goes on.
    deliver: &'a mut dyn FnMut(&mut Reader, &mut DerivedTerms) -> Result<()>,
}

impl<'a, 's> TermDeriver<'a, 's> {
    pub fn new(
        reader: &'a mut Reader<'s>,
        deliver: &'a mut dyn FnMut(&mut Reader, &mut DerivedTerms) -> Result<()>,
    ) -> Self {
        Self { reader, derived: DerivedTerms::default(), open: Vec::new(), deliver }
    }

    /// Goes through a file, and gives the last part of its derived. `is_suspect` tells whether
    /// [`may_start_utf16`] holds for a chunk.
    pub fn run(
        mut self,
        recipe: Link,
        is_suspect: impl FnOnce(&mut Reader, &Id) -> Result<bool>,
    ) -> Result<DerivedTerms> {
        let order = match Extents::new(recipe).next(self.reader)? {
            Some((_, Extent::Chunk(first))) if !is_suspect(self.reader, &first.chunk)? => None,
            Some((_, Extent::Patch(patch))) if !may_start_utf16(&self.reader.piece(&patch.pieces[0])?) => {
                None
            }
            Some((_, Extent::Hole(_))) | None => None,
            _ => self.byte_order(recipe)?,
        };
        match order {
            Some(order) => self.decode(recipe, order)?,
            None => self.walk(recipe)?,
        }
        self.close();
        Ok(self.derived)
    }

    fn byte_order(&mut self, recipe: Link) -> Result<Option<Utf16>> {
        let mut start = Vec::new();
        if let Some(window) = Windows::new(recipe).next(self.reader)? {
            read_intact(self.reader, &window.extents, &mut start)?;
        }
        Ok(Utf16::detect(&start))
    }

    /// UTF-16 means nothing chunk by chunk, so all of its terms are a correction.
    fn decode(&mut self, recipe: Link, order: Utf16) -> Result<()> {
        let mut decoder = order.encoding().new_decoder_with_bom_removal();
        FileReader::new(&mut Reader::new(self.reader.store), recipe).stream(|bytes| {
            let mut text =
                String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
            let _ = decoder.decode_to_string(bytes, &mut text, false);
            self.add_text(text.replace('\x7f', " ").as_bytes());
            self.deliver_if_full()
        })
    }

    fn walk(&mut self, recipe: Link) -> Result<()> {
        let mut extents = Extents::new(recipe);
        while let Some((offset, extent)) = extents.next(self.reader)? {
            interrupt::check()?;
            match &extent {
                Extent::Hole(_) => self.close(),
                _ => self.add_pieces(extent.pieces(), offset + extent.size() == recipe.size)?,
            }
            self.deliver_if_full()?;
        }
        Ok(())
    }

    fn deliver_if_full(&mut self) -> Result<()> {
        if self.derived.size() < PART_SIZE { Ok(()) } else { (self.deliver)(self.reader, &mut self.derived) }
    }

    fn add_pieces(&mut self, pieces: &[Piece], ends_file: bool) -> Result<()> {
        let mut shares = IdMap::<u32>::default();
        pieces.iter().for_each(|piece| *shares.entry(piece.chunk).or_default() += piece.len);
        // For each chunk that was read: its text, and the parts that count through the chunk.
        let mut read = IdMap::<(Vec<u8>, Vec<Range<usize>>)>::default();
        for (index, piece) in pieces.iter().enumerate() {
            let row = self.reader.finder.require(&piece.chunk)?.row;
            let ends_cleanly = is_separator(&row.marker) || (ends_file && index + 1 == pieces.len());
            if piece.len == row.len && self.open.is_empty() && ends_cleanly {
                self.derived.chunks.push(piece.chunk);
                continue;
            }
            let (text, used) = match read.entry(piece.chunk) {
                std::collections::hash_map::Entry::Occupied(entry) => entry.into_mut(),
                vacant => vacant
                    .or_insert((Cow::into_owned(readable(&self.reader.blob(&piece.chunk)?)), Vec::new())),
            };
            let bytes = text
                .get(piece.range())
                .ok_or_else(|| Error::damaged("a recipe", "it reaches beyond a chunk"))?;
            let is_major = shares[&piece.chunk] * 2 > row.len;
            let first = bytes.iter().position(is_separator).filter(|_| is_major);
            match first.zip(bytes.iter().rposition(is_separator)) {
                Some((first, last))
                    if used.last().is_none_or(|used| used.end <= piece.start as usize + first) =>
                {
                    self.add_text(&bytes[..=first]);
                    self.add_text(&bytes[last..]);
                    used.push(piece.start as usize + first..piece.start as usize + last);
                }
                _ => self.add_text(bytes),
            }
        }
        for (chunk, (text, used)) in read.into_iter().filter(|(_, (_, used))| !used.is_empty()) {
            self.derived.chunks.push(chunk);
            let mut from = 0;
            for range in used.into_iter().chain(std::iter::once(text.len()..text.len())) {
                self.derived.minus.add(&text[std::mem::replace(&mut from, range.end)..range.start]);
            }
        }
        Ok(())
    }

    /// Adds bytes that count by themselves, not through a chunk.
    fn add_text(&mut self, bytes: &[u8]) {
        let (whole, rest) = bytes.split_at(bytes.iter().rposition(is_separator).unwrap_or(0));
        if rest.first().is_some_and(is_separator) {
            self.open.extend_from_slice(whole);
            self.close();
        }
        self.open.extend_from_slice(&rest[usize::from(rest.first().is_some_and(is_separator))..]);
        if self.open.len() > MAX_RUN {
            self.shorten();
        }
    }

    /// Counts the open run up to its last word, and cuts the middle out of that if it is longer than
    /// any keyword can be.
    fn shorten(&mut self) {
        // The last character may be unfinished.
        let is_lead = |at: &usize| self.open[*at] & 0xc0 != 0x80;
        let end = (self.open.len() - 4..self.open.len()).rfind(is_lead).unwrap_or(self.open.len());
        let last = self.open[..end].utf8_chunks().last().filter(|part| part.invalid().is_empty());
        let word = last.and_then(|part| part.valid().rsplit(|c| !is_word(c)).next()).unwrap_or_default();
        let kept = (0..=word.len().min(MAX_RUN / 2)).rfind(|&at| word.is_char_boundary(at)).unwrap_or(0);
        let start = end - word.len();
        self.derived.plus.add(&self.open[..start]);
        self.open.drain(start + kept..end);
        self.open.drain(..start);
    }

    fn close(&mut self) {
        self.derived.plus.add(&self.open);
        self.open.clear();
    }
}
