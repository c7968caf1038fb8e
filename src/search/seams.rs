//! Finds the lines in which a match may cross a seam, from the few bytes kept at the edges of pieces.

use super::SearchContext;
use super::candidates::CandidateLines;
use super::matcher::SearchPattern;
use super::scanner::count_lines;
use crate::text::encoding::UTF8_BOM;

/// A line across seams is put together from edges up to this length, and read if it is longer.
const MAX_JOINED: usize = 64 << 10;

/// What is known of a piece without reading it.
pub(super) struct PieceEdges<'a> {
    /// Its first and last bytes. They stop at a newline, unless a match can hold one.
    pub head: &'a [u8],
    pub tail: &'a [u8],
    pub len: u64,
    pub newlines: u64,
}

/// Goes through a file piece by piece, and carries the text that runs up to the next seam.
pub(super) struct SeamJoiner<'a> {
    context: &'a SearchContext<'a>,
    pub candidates: CandidateLines,
    /// The line in which the next piece starts, counted from 0.
    pub line: u64,
    /// If matches are short, the last bytes; otherwise the line so far.
    carry: Vec<u8>,
    /// Part of the line so far is missing from `carry`.
    has_gap: bool,
}

impl<'a> SeamJoiner<'a> {
    pub fn new(context: &'a SearchContext<'a>) -> Self {
        Self { context, candidates: CandidateLines::default(), line: 0, carry: Vec::new(), has_gap: false }
    }

    /// Notes that these lines may match.
    pub fn add_lines(&mut self, first: u64, last: u64) {
        self.candidates.add(self.context, first, last);
    }

    /// Moves over a piece. `starts_chunk` says that the physical phase saw nothing before it, so its
    /// hits stand if nothing comes before it in this line either.
    pub fn join(&mut self, piece: &PieceEdges, starts_chunk: bool) {
        let PieceEdges { head, tail, len, newlines } = *piece;
        let is_all_head = head.len() as u64 == len && (newlines == 0 || self.context.matcher.spans_lines());
        let needs_test = !starts_chunk || !self.carry.is_empty() || self.has_gap;
        let carried = self.carry.len();
        if needs_test || is_all_head {
            self.carry.extend_from_slice(head);
        }
        if self.context.matches_are_short() {
            if needs_test {
                self.test(carried);
            }
            if is_all_head {
                self.carry.drain(..self.carry.len().saturating_sub(self.context.reach()));
            }
        } else if newlines == 0 {
            // The line goes on, and is tested when it ends.
            self.has_gap |= !is_all_head || self.carry.len() > MAX_JOINED;
        } else {
            // The line ends in this piece, and a new one starts in its tail.
            if needs_test {
                self.has_gap |= !head.ends_with(b"\n");
                self.test(carried);
            }
            self.has_gap = tail.len() >= self.context.reach();
        }
        if !is_all_head || self.has_gap {
            self.carry.clear();
            self.carry.extend_from_slice(tail);
        }
        self.line += newlines;
    }

    pub fn join_hole(&mut self, len: u64) {
        let zeros = vec![0; len.min(self.context.reach() as u64) as usize];
        self.join(&PieceEdges { head: &zeros, tail: &zeros, len, newlines: 0 }, false);
    }

    /// Tests the last line, which no newline may have ended.
    pub fn finish(mut self) -> CandidateLines {
        if !self.carry.is_empty() || self.has_gap {
            self.test(self.carry.len());
        }
        self.candidates
    }

    /// Tests `carry`, of which `carried` bytes lie before the seam. A line with a gap may always match.
    fn test(&mut self, carried: usize) {
        let mut text = &self.carry[..];
        // A regex has to see the start of the first line where the scanner will see it.
        if self.line == 0 && matches!(self.context.matcher.pattern, SearchPattern::Regex(_)) {
            text = text.strip_prefix(UTF8_BOM).unwrap_or(text);
        }
        if self.has_gap || self.context.matcher.is_match(text) {
            let (before, after) = self.carry.split_at(carried);
            let after = after.strip_suffix(b"\n").unwrap_or(after);
            self.add_lines(self.line - count_lines(before) as u64, self.line + count_lines(after) as u64);
        }
    }
}
