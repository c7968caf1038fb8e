//! Expresses a file's terms through its chunks' terms.
//!
//! IDEA can add up chunks because each ends in whitespace and is used whole. Ours may end inside a
//! word, and a piece may use part of one. So a file is the chunks that it mostly uses, *plus* the
//! terms across its seams and in its small pieces, *minus* those in what it does not use of these
//! chunks. For most files both corrections are empty, and no content is read.

use super::binary::{abridged, readable, without_poison};
use super::terms::{Splitting, Terms, is_separator};
use crate::base::{Error, Id, IdMap, Result, Silent, interrupt};
use crate::extract::{
    FileInput, MemberChoice, TextForm, TextName, TextPosition, TextSink, Unpacker, is_packed,
    needs_closer_look, read_head, utf16,
};
use crate::format::{Link, Piece};
use crate::parsers::kind::HEAD_LEN;
use crate::store::{Extent, Extents, Reader};
use crate::text::fold::{is_unspaced, is_word};
use std::collections::hash_map::Entry;
use std::ops::Range;
use unicode_normalization::char::is_combining_mark;

/// No more than this of a run without a separator is held in memory.
const MAX_RUN: usize = 4 << 20;
/// A huge file is handed over in parts with about this many bytes of terms and names.
const PART_SIZE: usize = 1 << 20;

/// Bytes from inside a file are judged as text or binary in blocks of about a chunk's size.
const BLOCK_SIZE: usize = 8 << 10;

/// Whether the text of a file that starts with `chunk` may be something else than its stored bytes.
pub fn may_hide_text(chunk: &[u8], unpacker: Option<&Unpacker>) -> bool {
    utf16::may_start(chunk) || (unpacker.is_some() && (is_packed(chunk) || needs_closer_look(chunk)))
}

/// Whether a file is only the start of its one chunk. No backup makes such a file, and it must not be
/// indexed under the key that it shares with the real one.
pub fn is_cut_short(reader: &mut Reader, recipe: Link) -> Result<bool> {
    let crate::format::Target::Chunk(id) = recipe.target else { return Ok(false) };
    let location = crate::base::unless_damaged(reader.locate(&id))?;
    Ok(location.is_some_and(|location| recipe.size < location.row.len.into()))
}

/// A character near the end of `word` that is indexed in pairs, and that normalising joins to no neighbour.
fn last_pivot(word: &str) -> Option<Range<usize>> {
    let is_jamo = |c: char| ('\u{1100}'..='\u{11ff}').contains(&c);
    let stands_alone = |c: char| is_unspaced(c) && !is_combining_mark(c) && !is_jamo(c);
    let mut next_stands_alone = false;
    for (at, c) in word.char_indices().rev().take(MAX_RUN / 8) {
        if stands_alone(c) && next_stands_alone {
            return Some(at..at + c.len_utf8());
        }
        next_stands_alone = stands_alone(c);
    }
    None
}

/// The terms of a file, or of part of one: those of `chunks`, with `plus` and without `minus`.
#[derive(Default)]
pub struct DerivedTerms {
    /// A chunk is named as often as it counts.
    pub chunks: Vec<Id>,
    pub plus: Terms,
    pub minus: Terms,
    /// Some or all of the file could not be opened.
    pub is_unopened: bool,
}

impl DerivedTerms {
    fn size(&self) -> usize {
        self.chunks.len() * Id::LEN + self.plus.size() + self.minus.size()
    }
}

/// A chunk of which some pieces were read.
struct ReadChunk {
    /// As it is indexed.
    text: Vec<u8>,
    /// The parts whose terms count through the chunk, in order.
    used: Vec<Range<usize>>,
}

/// Goes through one file, and works out its [`DerivedTerms`].
pub struct TermDeriver<'a, 's> {
    reader: &'a mut Reader<'s>,
    unpacker: Option<&'a Unpacker>,
    splitting: Splitting,
    derived: DerivedTerms,
    /// The form of the text that is being fed, and its bytes that do not fill a block yet.
    form: TextForm,
    block: Vec<u8>,
    /// What came after the last separator.
    open: Vec<u8>,
    /// An extractor has come upon a lost piece, so the terms cannot be complete.
    has_gap: bool,
    /// Takes what it wants of the terms so far, whenever they have grown large.
    deliver: &'a mut dyn FnMut(&mut Reader, &mut DerivedTerms) -> Result<()>,
}

impl<'a, 's> TermDeriver<'a, 's> {
    pub fn new(
        reader: &'a mut Reader<'s>,
        unpacker: Option<&'a Unpacker>,
        splitting: Splitting,
        deliver: &'a mut dyn FnMut(&mut Reader, &mut DerivedTerms) -> Result<()>,
    ) -> Self {
        Self {
            reader,
            unpacker,
            splitting,
            derived: DerivedTerms::default(),
            form: TextForm::Stored,
            block: Vec::new(),
            open: Vec::new(),
            has_gap: false,
            deliver,
        }
    }

    /// Goes through a file, and gives the last part of its terms. `is_flagged` gives what
    /// [`may_hide_text`] says of a chunk, which a build knows without reading it.
    pub fn run(
        mut self,
        recipe: Link,
        is_flagged: impl FnOnce(&mut Reader, &Id) -> Result<bool>,
    ) -> Result<DerivedTerms> {
        let looks_inside = self.unpacker.is_some();
        let may_extract = match Extents::new(recipe).next(self.reader)? {
            Some((_, Extent::Chunk(first))) => {
                let is_short = u64::from(first.len) < recipe.size.min(HEAD_LEN as u64);
                is_flagged(self.reader, &first.chunk)? || (looks_inside && is_short)
            }
            Some((_, Extent::Patch(patch))) => {
                looks_inside || utf16::may_start(&self.reader.piece(&patch.pieces[0])?)
            }
            Some((_, Extent::Hole(_))) => looks_inside,
            None => false,
        };
        let is_extracted = may_extract && self.extract(recipe)?;
        self.end_text();
        if !is_extracted {
            self.walk(recipe)?;
        }
        self.close();
        Ok(self.derived)
    }

    /// Takes the texts that are not the file's stored bytes. All of their terms are a correction.
    /// Returns whether they are all that counts, so that the file's chunks mean nothing.
    fn extract(&mut self, recipe: Link) -> Result<bool> {
        // Our own reader has to stay free for `deliver`.
        let mut reader = Reader::new(self.reader.store);
        if let Some(unpacker) = self.unpacker
            && let Some(unpacked) = unpacker.unpack(&mut reader, recipe, MemberChoice::All, self, &Silent)?
        {
            if let Some(loss) = unpacked.loss {
                return Err(loss);
            }
            self.derived.is_unopened = !unpacked.unopened.is_empty();
            if !unpacked.wants_source {
                return Ok(true);
            }
        }
        if !utf16::may_start(&read_head(&mut reader, recipe)?) {
            return Ok(false);
        }
        let mut file = FileInput::open(&mut reader, recipe)?;
        let is_decoded = utf16::extract(&mut file, &TextName::default(), self)?;
        match file.take_loss() {
            Some(loss) => Err(loss),
            None => Ok(is_decoded),
        }
    }

    fn add_block(&mut self) {
        let mut block = std::mem::take(&mut self.block);
        self.add_text(&abridged(&block));
        block.clear();
        self.block = block;
    }

    fn end_text(&mut self) {
        self.add_block();
        self.close();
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
        let mut bytes_used = IdMap::<u32>::default();
        for piece in pieces {
            *bytes_used.entry(piece.chunk).or_default() += piece.len;
        }
        let mut read = IdMap::<ReadChunk>::default();
        for (index, piece) in pieces.iter().enumerate() {
            let row = self.reader.locate(&piece.chunk)?.row;
            let ends_cleanly = is_separator(&row.marker) || (ends_file && index + 1 == pieces.len());
            if piece.len == row.len && self.open.is_empty() && ends_cleanly {
                self.derived.chunks.push(piece.chunk);
                continue;
            }
            if piece.len == row.len && bytes_used[&piece.chunk] == row.len {
                self.add_whole_chunk(piece.chunk)?;
                continue;
            }
            let ReadChunk { text, used } = match read.entry(piece.chunk) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let text = readable(&self.reader.blob(&piece.chunk)?).into_owned();
                    entry.insert(ReadChunk { text, used: Vec::new() })
                }
            };
            let bytes = text
                .get(piece.range())
                .ok_or_else(|| Error::damaged("a recipe", "it reaches beyond a chunk"))?;
            // Of a chunk that is mostly used, the whole words of a piece count through the chunk.
            // No part of it may count twice that way.
            let start = piece.start as usize;
            if bytes_used[&piece.chunk] * 2 > row.len
                && let Some(first) = bytes.iter().position(is_separator)
                && let Some(last) = bytes.iter().rposition(is_separator)
                && used.last().is_none_or(|earlier| earlier.end <= start + first)
            {
                self.add_text(&bytes[..=first]);
                self.add_text(&bytes[last..]);
                used.push(start + first..start + last);
            } else {
                self.add_text(bytes);
            }
        }
        for (id, ReadChunk { text, used }) in read {
            if used.is_empty() {
                continue;
            }
            self.derived.chunks.push(id);
            let mut unused_from = 0;
            for range in used {
                self.derived.minus.add(&text[unused_from..range.start], self.splitting);
                unused_from = range.end;
            }
            self.derived.minus.add(&text[unused_from..], self.splitting);
        }
        Ok(())
    }

    /// Adds a chunk whose first or last word may go on in its neighbour. Only those need a correction.
    fn add_whole_chunk(&mut self, id: Id) -> Result<()> {
        let blob = self.reader.blob(&id)?;
        let text = abridged(&blob);
        if let Some(first) = text.iter().position(is_separator)
            && let Some(last) = text.iter().rposition(is_separator)
        {
            self.derived.chunks.push(id);
            for end in [&text[..=first], &text[last..]] {
                self.add_text(end);
                self.derived.minus.add(end, self.splitting);
            }
        } else {
            self.add_text(&text);
        }
        Ok(())
    }

    /// Adds bytes that count by themselves, not through a chunk.
    fn add_text(&mut self, bytes: &[u8]) {
        let mut rest = bytes;
        if let Some(separator) = bytes.iter().rposition(is_separator) {
            self.open.extend_from_slice(&bytes[..separator]);
            self.close();
            rest = &bytes[separator + 1..];
        }
        self.open.extend_from_slice(rest);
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
        if self.splitting == Splitting::Pairs
            && let Some(pivot) = last_pivot(word)
        {
            // The pivot ends one pair and starts the next. It does not end a run, though it seems to.
            let start = end - word.len() + pivot.start;
            let counted = &self.open[..start + pivot.len()];
            self.derived.plus.add(counted, self.splitting);
            self.derived.minus.add(&counted[start..], self.splitting);
            self.open.drain(..start);
            return;
        }
        let kept = (0..=word.len().min(MAX_RUN / 2)).rfind(|&at| word.is_char_boundary(at)).unwrap_or(0);
        let start = end - word.len();
        self.derived.plus.add(&self.open[..start], self.splitting);
        self.open.drain(start + kept..end);
        self.open.drain(..start);
    }

    /// Counts the open run, which a separator has ended.
    fn close(&mut self) {
        self.derived.plus.add(&self.open, self.splitting);
        self.open.clear();
    }
}

impl TextSink for TermDeriver<'_, '_> {
    fn begin(&mut self, name: TextName, _: TextPosition) -> Result<()> {
        self.end_text();
        self.form = name.form;
        Ok(())
    }

    fn feed(&mut self, mut text: &[u8]) -> Result<()> {
        if self.form.is_decoded() {
            self.add_text(&without_poison(text));
            return self.deliver_if_full();
        }
        while !text.is_empty() {
            let part;
            (part, text) = text.split_at(text.len().min(BLOCK_SIZE - self.block.len()));
            self.block.extend_from_slice(part);
            if self.block.len() == BLOCK_SIZE {
                self.add_block();
            }
        }
        self.deliver_if_full()
    }

    fn wants_source(&mut self, _: u64) -> Result<bool> {
        Ok(true)
    }

    fn skip_to(&mut self, _: u64) -> Result<()> {
        self.has_gap = true;
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.has_gap
    }
}
