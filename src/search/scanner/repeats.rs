//! Keeps a match from being shown twice: in the text of a page or a mail, and again in its source.
//!
//! A match in a source is a repeat if it has been shown with the words around it. Where that is in
//! doubt it is shown again, since a line too many does less harm than a secret that stays hidden.

use crate::search::matcher::Hit;
use memchr::memmem;
use std::ops::Range;

/// About how many bytes of the latest lines are remembered, and how many of one line.
const REMEMBERED: usize = 64 << 10;
/// How far the words around a match are compared on each side.
const SURROUNDINGS: usize = 24;

/// A *mark* counts the bytes that have been remembered.
#[derive(Default)]
pub(super) struct RepeatFilter {
    /// The lines that were shown last. Their spaces are left out, as markup changes those.
    shown: Vec<u8>,
    /// The mark of the first of those bytes.
    forgotten: u64,
    /// While a source is fed: the marks around the texts that were made from it.
    source_of: Option<Range<u64>>,
    /// The same for the text that is about to begin.
    next_source_of: Option<Range<u64>>,
}

/// Whether a byte of a source stands for itself in the text.
fn is_literal(byte: &&u8) -> bool {
    byte.is_ascii() && !b"<>&;=\\\r\n".contains(byte)
}

/// The match with the literal bytes around it, and without spaces.
fn with_surroundings(hit: &Hit, buffer: &[u8]) -> Vec<u8> {
    let before = buffer[..hit.start].iter().rev().take(SURROUNDINGS).take_while(is_literal).count();
    let after = buffer[hit.end..].iter().take(SURROUNDINGS).take_while(is_literal).count();
    let mut start = hit.start - before;
    // In quoted-printable, two digits follow this sign.
    if start > 0 && buffer[start - 1] == b'=' {
        start = hit.start.min(start + 2);
    }
    buffer[start..hit.end + after].iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect()
}

impl RepeatFilter {
    pub fn mark(&self) -> u64 {
        self.forgotten + self.shown.len() as u64
    }

    pub fn is_in_source(&self) -> bool {
        self.source_of.is_some()
    }

    /// Takes the next text for the source of those since `mark`.
    pub fn expect_source(&mut self, mark: u64) {
        self.next_source_of = Some(mark..self.mark());
    }

    pub fn begin_text(&mut self) {
        self.source_of = self.next_source_of.take();
    }

    pub fn remember(&mut self, line: &[u8]) {
        if self.shown.len() > 2 * REMEMBERED {
            self.shown.drain(..REMEMBERED);
            self.forgotten += REMEMBERED as u64;
        }
        self.shown.extend(line.iter().take(REMEMBERED).filter(|byte| !byte.is_ascii_whitespace()));
    }

    /// Whether any match could be a repeat. If so, all matches of a line have to be judged.
    pub fn is_active(&self) -> bool {
        !self.texts().is_empty()
    }

    pub fn drop_repeats(&self, hits: &mut Vec<Hit>, buffer: &[u8]) {
        if self.is_active() {
            hits.retain(|hit| memmem::find(self.texts(), &with_surroundings(hit, buffer)).is_none());
        }
    }

    /// What is remembered of the texts that were made from the current source.
    fn texts(&self) -> &[u8] {
        let Some(marks) = &self.source_of else { return &[] };
        let place = |mark: u64| mark.saturating_sub(self.forgotten) as usize;
        &self.shown[place(marks.start)..place(marks.end)]
    }
}
