//! What a term is: a run of word characters, case-folded and normalised.
//!
//! No term reaches across an ASCII character that is not a word character. So the terms of a text
//! are the sum of the terms of its parts, wherever it is cut at such a *separator*.

use crate::search::matcher::reads_as_utf8;
use crate::text::fold::{first_char, fold_char, is_word};
use std::borrow::Cow;
use unicode_normalization::UnicodeNormalization;

/// A longer term is kept as its first [`KEPT`] bytes and a hash.
const MAX_LEN: usize = 64;
pub const KEPT: usize = 40;

/// Stands for a byte of binary data that might be part of a word. A term that holds it is dropped,
/// so masking never makes a term of a fragment.
const POISON: u8 = 0x7f;
/// In binary data, a run of printable characters this long is taken for text.
const MIN_RUN: usize = 12;

/// For each byte: 0 for a separator, the folded byte for an ASCII word character, else 0x80.
const CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([0x80; 256], 0u8);
    while byte < POISON {
        classes[byte as usize] =
            if byte.is_ascii_alphanumeric() || byte == b'_' { byte.to_ascii_lowercase() } else { 0 };
        byte += 1;
    }
    classes
};

pub fn is_separator(byte: &u8) -> bool {
    CLASSES[usize::from(*byte)] == 0
}

fn is_control(byte: u8) -> bool {
    matches!(byte, 1..=6 | 0x0e..=0x1a | 0x1c..=0x1f | POISON)
}

/// A chunk as it is indexed, with each byte in its place. Text stays as it is. In binary data, which
/// shows by its control characters, only longer printable runs stay, such as the rows of a database.
pub fn readable(chunk: &[u8]) -> Cow<'_, [u8]> {
    let count = |test: fn(u8) -> bool| -> usize {
        chunk
            .chunks(255)
            .map(|part| usize::from(part.iter().map(|&byte| u8::from(test(byte))).sum::<u8>()))
            .sum()
    };
    let controls = count(is_control);
    if controls == 0 {
        return chunk.into();
    }
    let mut masked: Vec<u8> = chunk.iter().map(|&byte| if byte == POISON { b' ' } else { byte }).collect();
    let nuls = count(|byte| byte == 0);
    if controls < 3 || controls * 64 < chunk.len() - nuls || (nuls == 0 && str::from_utf8(chunk).is_ok()) {
        return masked.into();
    }
    let mut at = 0;
    while at < chunk.len() {
        let (start, mut chars) = (at, 0);
        while let Some(c) = first_char(&chunk[at..]).filter(|c| !c.is_control() || c.is_ascii_whitespace()) {
            (at, chars) = (at + c.len_utf8(), chars + 1);
        }
        // A run at an edge may be the end of a longer one.
        if chars < MIN_RUN && start > 0 && at < chunk.len() {
            masked[start..at].iter_mut().filter(|byte| !is_separator(byte)).for_each(|byte| *byte = POISON);
        }
        if let Some(byte) = masked.get_mut(at).filter(|byte| !byte.is_ascii()) {
            *byte = if at < 3 || at + 3 >= chunk.len() { POISON } else { b' ' };
        }
        at += 1;
    }
    masked.into()
}

/// The form in which a word is indexed, before any shortening.
pub fn normalise(word: &str) -> String {
    word.nfd().map(fold_char).nfc().collect()
}

/// Terms, each followed by a space.
#[derive(Default)]
pub struct Terms {
    bytes: Vec<u8>,
    /// How many words the text has. A word in Windows-1252 gives terms that do not count again.
    pub words: u64,
}

impl Terms {
    pub fn of(text: &[u8]) -> Self {
        let mut terms = Self::default();
        terms.add(text);
        terms
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes.split(|&byte| byte == b' ').filter(|term| !term.is_empty())
    }

    /// Takes the terms, and leaves the count of words.
    pub fn take(&mut self) -> String {
        String::from_utf8(std::mem::take(&mut self.bytes)).expect("terms are made of whole characters")
    }

    /// Adds the terms of a text that lies between separators.
    pub fn add(&mut self, text: &[u8]) {
        self.bytes.reserve(text.len() + 1);
        let mut rest = text;
        while let Some(start) = rest.iter().position(|byte| !is_separator(byte)) {
            let word;
            rest = &rest[start..];
            (word, rest) = rest.split_at(rest.iter().position(is_separator).unwrap_or(rest.len()));
            let (start, mut seen) = (self.bytes.len(), 0);
            self.bytes
                .extend(word.iter().map(|&byte| CLASSES[usize::from(byte)]).inspect(|class| seen |= class));
            if seen < 0x80 {
                self.words += 1;
                self.end_term(start);
            } else {
                self.bytes.truncate(start);
                if !word.contains(&POISON) {
                    self.add_unicode(word);
                }
            }
        }
    }

    fn push(&mut self, word: &str) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(normalise(word).as_bytes());
        self.end_term(start);
    }

    fn end_term(&mut self, start: usize) {
        if self.bytes.len() - start > MAX_LEN {
            let hash = blake3::hash(&self.bytes[start..]);
            let is_boundary = |at: &usize| self.bytes[*at] & 0xc0 != 0x80;
            let end = (start + KEPT..).find(is_boundary).unwrap_or(start);
            self.bytes.truncate(end);
            self.bytes.push(b'#');
            self.bytes.extend_from_slice(&hash.to_hex().as_bytes()[..24]);
        }
        self.bytes.push(b' ');
    }

    /// Reads the bytes as search does: as UTF-8, and where they are not that, as Windows-1252 too.
    fn add_unicode(&mut self, text: &[u8]) {
        for part in text.utf8_chunks() {
            for word in part.valid().split(|c| !is_word(c)).filter(|word| !word.is_empty()) {
                self.words += 1;
                self.push(word);
            }
        }
        if reads_as_utf8(text, 0, text.len()) {
            return;
        }
        let mut start = 0;
        for word in encoding_rs::WINDOWS_1252.decode_without_bom_handling(text).0.split(|c| !is_word(c)) {
            let end = start + word.chars().count();
            if !reads_as_utf8(text, start, end) {
                self.push(word);
            }
            start = end + 1;
        }
    }
}
