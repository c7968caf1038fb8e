//! What a term is: a run of word characters, case-folded and normalised.
//!
//! In scripts without spaces, no dictionary is at hand to tell the words. There each character gives one
//! term, together with the next if there is one. A file with a word then has all the word's pairs.
//!
//! No term reaches across an ASCII character that is not a word character. So the terms of a text
//! are the sum of the terms of its parts, wherever it is cut at such a *separator*.

use crate::base::wire::word;
use crate::search::matcher::reads_as_utf8;
use crate::text::fold::{fold_char, is_southeast_asian, is_unspaced, is_word};
use std::ops::Range;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::canonical_combining_class;

/// A longer term is kept as its first [`KEPT`] bytes and a hash. Sorted terms compress
/// and hashes do not, so the limit lies above the names that people and their programs make.
const MAX_LEN: usize = 128;
pub const KEPT: usize = 40;

/// Stands for a byte of binary data that might be part of a word. A term that holds it is dropped,
/// so masking never makes a term of a fragment.
pub(super) const POISON: u8 = 0x7f;

/// How an index takes scripts without spaces. It is fixed when the index is started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Splitting {
    /// A run of letters is one term, as in the first release.
    Runs,
    #[default]
    Pairs,
}

/// 0 for a separator, the folded byte for an ASCII word character, else 0x80. It has no branch,
/// so that a loop over it is vectorised.
fn class(byte: u8) -> u8 {
    let is_letter = (byte | 0x20).is_ascii_lowercase();
    let is_kept = is_letter | byte.is_ascii_digit() | (byte == b'_');
    (u8::from(is_kept) * byte) | u8::from(is_letter) << 5 | u8::from(byte >= POISON) << 7
}

/// A bit for each of the first 64 `classes` that is no separator.
fn word_bits(classes: &[u8]) -> u64 {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    // Sets the high bit of each byte that is not 0, and multiplies those eight bits into one byte.
    let gather = |eight: u64| {
        let high_bits = (((eight & LOW_BITS) + LOW_BITS) | eight) & !LOW_BITS;
        (high_bits >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
    };
    match classes.first_chunk::<64>() {
        Some(block) => block.chunks_exact(8).rev().fold(0, |bits, eight| bits << 8 | gather(word(eight))),
        None => classes.iter().rev().fold(0, |bits, &class| bits << 1 | u64::from(class != 0)),
    }
}

pub fn is_separator(byte: &u8) -> bool {
    class(*byte) == 0
}

/// The form in which a word is indexed, before any shortening.
pub fn normalise(word: &str) -> String {
    word.nfd().map(fold_char).nfc().collect()
}

/// Cuts a word wherever it passes into or out of the scripts without spaces.
pub fn script_runs(word: &str) -> impl Iterator<Item = &str> {
    let mut rest = word;
    std::iter::from_fn(move || {
        let starts_unspaced = is_unspaced(rest.chars().next()?);
        let run;
        (run, rest) = rest.split_at(rest.find(|c| is_unspaced(c) != starts_unspaced).unwrap_or(rest.len()));
        Some(run)
    })
}

/// The characters of a run without spaces that make its pairs. The marks of Thai and its neighbours are
/// typed in any order and sorted by normalising, so part of a run could have other pairs than the whole.
pub fn paired_chars(run: &str) -> impl Iterator<Item = char> {
    run.chars().filter(|&c| !is_southeast_asian(c) || canonical_combining_class(c) == 0)
}

/// A list of terms.
#[derive(Default)]
pub struct Terms {
    bytes: Vec<u8>,
    /// Where each term lies in `bytes`, which hold other things too.
    places: Vec<Range<u32>>,
    /// How many words the text has. A word in Windows-1252 gives terms that do not count again.
    pub words: u64,
}

fn part<'a>(bytes: &'a [u8], place: &Range<u32>) -> &'a [u8] {
    &bytes[place.start as usize..place.end as usize]
}

impl Terms {
    pub fn of(text: &[u8], splitting: Splitting) -> Self {
        let mut terms = Self::default();
        terms.add(text, splitting);
        terms
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.places)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.places.iter().map(|place| part(&self.bytes, place))
    }

    /// Takes the terms, and leaves the count of words.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self { words: self.words, ..Self::default() })
    }

    /// Removes from both lists what they have in common.
    pub fn cancel(&mut self, other: &mut Self) {
        if other.places.is_empty() {
            return;
        }
        // For each term, how many more this list has than the other.
        let mut surplus = foldhash::HashMap::<&[u8], i32>::default();
        for place in &self.places {
            *surplus.entry(part(&self.bytes, place)).or_default() += 1;
        }
        for place in &other.places {
            *surplus.entry(part(&other.bytes, place)).or_default() -= 1;
        }
        let mut takes_surplus = |term: &[u8], sign: i32| match surplus.get_mut(term) {
            Some(left) if left.signum() == sign => {
                *left -= sign;
                true
            }
            _ => false,
        };
        self.places.retain(|place| takes_surplus(part(&self.bytes, place), 1));
        other.places.retain(|place| takes_surplus(part(&other.bytes, place), -1));
    }

    /// Adds the terms of a text that lies between separators.
    pub fn add(&mut self, text: &[u8], splitting: Splitting) {
        // An ASCII word is a term where it lies, once the whole text is folded.
        let folded = self.bytes.len()..self.bytes.len() + text.len();
        self.bytes.extend(text.iter().map(|&byte| class(byte)));
        self.places.reserve(text.len() / 8);
        let is_ascii = self.bytes[folded.clone()].is_ascii();
        // Where the current word starts. Words start and end where a bit differs from the one before it.
        let mut open = None;
        for block in (folded.start..=folded.end).step_by(64) {
            let bits = word_bits(&self.bytes[block..folded.end]);
            let mut edges = bits ^ (bits << 1 | u64::from(open.is_some()));
            while edges != 0 {
                let edge = block + edges.trailing_zeros() as usize;
                edges &= edges - 1;
                match open.take() {
                    None => open = Some(edge),
                    Some(start) if is_ascii || self.bytes[start..edge].is_ascii() => {
                        self.words += 1;
                        self.mark(start..edge);
                    }
                    Some(start) => {
                        self.add_unicode(&text[start - folded.start..edge - folded.start], splitting)
                    }
                }
            }
        }
    }

    /// Adds a term that is in its indexed form, but for its length.
    pub fn push(&mut self, term: &str) {
        self.bytes.extend_from_slice(term.as_bytes());
        self.mark(self.bytes.len() - term.len()..self.bytes.len());
    }

    fn push_word(&mut self, word: &str) {
        self.words += 1;
        self.push(word);
    }

    /// Each character counts as a word.
    fn push_pairs(&mut self, run: &str) {
        let mut previous = None;
        for c in paired_chars(run) {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
            self.words += 1;
            if let Some(previous) = previous.replace(start) {
                self.mark(previous..self.bytes.len());
            }
        }
        if let Some(last) = previous {
            self.mark(last..self.bytes.len());
        }
    }

    #[inline]
    fn mark(&mut self, term: Range<usize>) {
        let term = if term.len() > MAX_LEN { self.shorten(term) } else { term };
        self.places.push(term.start as u32..term.end as u32);
    }

    fn shorten(&mut self, term: Range<usize>) -> Range<usize> {
        let hash = blake3::hash(&self.bytes[term.clone()]);
        let start = self.bytes.len();
        let is_boundary = |at: &usize| self.bytes[*at] & 0xc0 != 0x80;
        let end = (term.start + KEPT..).find(is_boundary).unwrap_or(term.start);
        self.bytes.extend_from_within(term.start..end);
        self.bytes.push(b'#');
        self.bytes.extend_from_slice(&hash.to_hex().as_bytes()[..24]);
        start..self.bytes.len()
    }

    /// Reads the bytes as search does: as UTF-8, and where they are not that, as Windows-1252 too.
    fn add_unicode(&mut self, text: &[u8], splitting: Splitting) {
        let is_masked = text.contains(&POISON);
        if is_masked && splitting == Splitting::Runs {
            return;
        }
        for part in text.utf8_chunks() {
            for word in part.valid().split(|c| !is_word(c)).filter(|word| !word.is_empty()) {
                let word = normalise(word);
                if splitting == Splitting::Runs {
                    self.push_word(&word);
                    continue;
                }
                for run in script_runs(&word) {
                    // Pairs are right even in a fragment, and a whole paragraph may touch one masked byte.
                    if run.starts_with(is_unspaced) {
                        self.push_pairs(run);
                    } else if !is_masked {
                        self.push_word(run);
                    }
                }
            }
        }
        if is_masked || reads_as_utf8(text, 0, text.len()) {
            return;
        }
        let mut start = 0;
        for word in encoding_rs::WINDOWS_1252.decode_without_bom_handling(text).0.split(|c| !is_word(c)) {
            let end = start + word.chars().count();
            if !reads_as_utf8(text, start, end) {
                self.push(&normalise(word));
            }
            start = end + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_without_spaces_gives_pairs_unless_the_index_is_of_the_older_kind() {
        let terms = |splitting| {
            let terms = Terms::of("用Linux系统吗。น้ำ".as_bytes(), splitting);
            Vec::from_iter(terms.iter().map(|term| str::from_utf8(term).unwrap())).join(" ")
        };
        assert_eq!(terms(Splitting::Pairs), "用 linux 系统 统吗 吗 นำ ำ");
        assert_eq!(terms(Splitting::Runs), "用linux系统吗 น้ำ");
    }

    #[test]
    fn ascii_text_gives_the_terms_of_a_plain_split_at_any_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..300 {
            let text: String = (0..len).map(|_| char::from(random.u8(..POISON))).collect();
            let lower = text.to_ascii_lowercase();
            let words = lower.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            let expected: Vec<_> = words.filter(|word| !word.is_empty()).map(str::as_bytes).collect();
            let mut terms = Terms::of(b"Stra\xc3\x9fe", Splitting::Pairs);
            terms.add(text.as_bytes(), Splitting::Pairs);
            assert_eq!(terms.iter().skip(1).collect::<Vec<_>>(), expected);
            assert_eq!(terms.words, 1 + expected.len() as u64);
        }
    }
}
