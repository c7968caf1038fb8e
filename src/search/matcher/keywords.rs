//! Literal keywords in all their spellings: cases, normal forms and encodings.

use super::literals::Literals;
use super::{Hit, Next, Query};
use crate::base::Result;
use crate::text::encoding::{encode, spellings};
use crate::text::fold::{Folded, first_char, fold_str, is_word, last_char};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use memchr::memmem;
use std::cell::RefCell;

/// How far a match's surroundings can decide on it: the length of a character.
pub const LOOK_AROUND: usize = 4;

thread_local! {
    static FOLDED: RefCell<Folded> = RefCell::default();
}

/// The keywords in one encoding.
struct Pass {
    encoding: &'static Encoding,
    /// Nobody asked for this encoding, so bytes that make sense as UTF-8 are not read in it.
    is_guess: bool,
    literals: Literals,
    /// For each literal, its length and its keyword.
    owners: Vec<(usize, usize)>,
    folding: Folding,
}

enum Folding {
    None,
    Unicode {
        are_ascii: bool,
    },
    /// Gives one value to bytes that may stand for one letter. In a multi-byte encoding that
    /// merges too much, so matches are decoded and compared with these folded keywords.
    Bytes(Box<[u8; 256]>, Vec<String>),
}

pub struct Keywords {
    passes: Vec<Pass>,
    pub whole_words: bool,
    /// No match is longer.
    pub longest: usize,
    pub span_lines: bool,
    /// Each keyword has one spelling, and each occurrence of it is a match. So those that
    /// [`Next::SkipShorter`] leaves out can be counted unseen.
    pub are_plain: bool,
}

impl Keywords {
    /// `keywords` are UTF-8, unless the query is in hex.
    pub fn new(keywords: &[Vec<u8>], query: &Query) -> Result<Self> {
        let mut all = Self {
            passes: Vec::new(),
            whole_words: query.whole_words,
            longest: 0,
            span_lines: false,
            are_plain: false,
        };
        let mut forms = Vec::new();
        for (index, keyword) in keywords.iter().enumerate() {
            let spelled = if query.is_hex { vec![keyword.clone()] } else { spellings(keyword) };
            forms.extend(spelled.into_iter().map(|form| (form, index)));
        }
        let mut encodings = query.encodings.clone();
        encodings.push(WINDOWS_1252);
        for (at, &encoding) in encodings.iter().enumerate() {
            if !query.is_hex && encoding != UTF_8 && !encodings[..at].contains(&encoding) {
                all.add_encoded(&forms, encoding, at == query.encodings.len(), query.ignore_case)?;
            }
        }
        let mut folding = Folding::None;
        if query.ignore_case {
            for (form, _) in &mut forms {
                let folded = fold_str(&String::from_utf8_lossy(form));
                // The Kelvin sign and the long s fold to ASCII letters.
                let widest = |c: char| if matches!(c, 'k' | 's') || !c.is_ascii() { 4 } else { 1 };
                all.longest = all.longest.max(folded.chars().map(widest).sum());
                *form = folded.into_bytes();
            }
            folding = Folding::Unicode { are_ascii: forms.iter().all(|(form, _)| form.is_ascii()) };
        }
        all.are_plain = all.passes.is_empty() && forms.len() == keywords.len() && !query.whole_words;
        all.add(forms, UTF_8, false, folding)?;
        Ok(all)
    }

    fn add_encoded(
        &mut self,
        forms: &[(Vec<u8>, usize)],
        encoding: &'static Encoding,
        is_guess: bool,
        ignore_case: bool,
    ) -> Result<()> {
        let mut table: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let (mut encoded, mut folded) = (Vec::new(), Vec::new());
        for (form, index) in forms {
            let text = String::from_utf8_lossy(form);
            let Some(bytes) = encode(&text, encoding).filter(|bytes| bytes != form) else { continue };
            encoded.push((bytes, *index));
            if ignore_case {
                text.chars().for_each(|c| merge_cases(&mut table, c, encoding));
                folded.push(fold_str(&text));
            }
        }
        self.span_lines |= encoded.iter().any(|(bytes, _)| bytes.contains(&b'\n'));
        self.span_lines |=
            (0..256).any(|byte| byte != usize::from(b'\n') && table[byte] == table[usize::from(b'\n')]);
        encoded.iter_mut().flat_map(|(bytes, _)| bytes).for_each(|byte| *byte = table[usize::from(*byte)]);
        let folding = if ignore_case { Folding::Bytes(table.into(), folded) } else { Folding::None };
        self.add(encoded, encoding, is_guess, folding)
    }

    fn add(
        &mut self,
        forms: Vec<(Vec<u8>, usize)>,
        encoding: &'static Encoding,
        is_guess: bool,
        folding: Folding,
    ) -> Result<()> {
        if forms.is_empty() {
            return Ok(());
        }
        let owners: Vec<_> = forms.iter().map(|(form, index)| (form.len(), *index)).collect();
        let strings: Vec<_> = forms.into_iter().map(|(form, _)| form).collect();
        self.longest = owners.iter().map(|&(len, _)| len).fold(self.longest, usize::max);
        self.span_lines |= strings.iter().any(|string| string.contains(&b'\n'));
        self.passes.push(Pass { encoding, is_guess, literals: Literals::new(&strings)?, owners, folding });
        Ok(())
    }

    /// Reports the matches in `text` in no particular order, until `found` stops it. With each match
    /// comes the number of occurrences that [`Next::SkipShorter`] would leave out.
    ///
    /// Cutting `text` short can only add matches near the cut, never remove one that lies within.
    pub fn find(&self, text: &[u8], only_utf8: bool, mut found: impl FnMut(Hit, usize) -> Next) -> bool {
        self.passes.iter().filter(|pass| !only_utf8 || pass.encoding == UTF_8).all(|pass| {
            let mut consider = |literal: usize, start, end, shorter| {
                // ripgrep's rule for `-w`: no word character touches the match.
                if self.whole_words && pass.starts_with_word(&text[end..]) {
                    return Next::SkipShorter;
                }
                if (self.whole_words && pass.ends_with_word(&text[..start]))
                    || !pass.spells(literal, &text[start..end])
                    || (pass.is_guess && reads_as_utf8(text, start, end))
                {
                    return Next::Continue;
                }
                found(Hit { start, end, keyword: pass.owners[literal].1 }, shorter)
            };
            let len = |literal: usize| pass.owners[literal].0;
            if matches!(pass.folding, Folding::None) {
                return pass.literals.find(text, |literal, start, shorter| {
                    consider(literal, start, start + len(literal), shorter)
                });
            }
            FOLDED.with_borrow_mut(|folded| {
                let folds_to_ascii =
                    || ["\u{212a}", "\u{17f}"].iter().any(|c| memmem::find(text, c.as_bytes()).is_some());
                match &pass.folding {
                    Folding::Bytes(table, _) => folded.set_mapped(text, |byte| table[usize::from(byte)]),
                    Folding::Unicode { are_ascii }
                        if !text.is_ascii() && (!are_ascii || folds_to_ascii()) =>
                    {
                        folded.set(text)
                    }
                    _ => folded.set_mapped(text, |byte| byte.to_ascii_lowercase()),
                }
                pass.literals.find(&folded.bytes, |literal, start, shorter| {
                    consider(literal, folded.original(start), folded.original(start + len(literal)), shorter)
                })
            })
        })
    }
}

impl Pass {
    fn spells(&self, literal: usize, bytes: &[u8]) -> bool {
        let Folding::Bytes(_, folded) = &self.folding else { return true };
        // In Windows-1252 the table merges nothing but the cases of a letter.
        self.encoding == WINDOWS_1252
            || fold_str(&self.encoding.decode_without_bom_handling(bytes).0) == folded[literal]
    }

    fn starts_with_word(&self, text: &[u8]) -> bool {
        if self.encoding == UTF_8 {
            return first_char(text).is_some_and(is_word);
        }
        text.get(..self.unit_len()).is_some_and(|unit| self.is_word(unit))
    }

    fn ends_with_word(&self, text: &[u8]) -> bool {
        if self.encoding == UTF_8 {
            return last_char(text).is_some_and(is_word);
        }
        text.len().checked_sub(self.unit_len()).is_some_and(|at| self.is_word(&text[at..]))
    }

    fn unit_len(&self) -> usize {
        if [UTF_16LE, UTF_16BE].contains(&self.encoding) { 2 } else { 1 }
    }

    fn is_word(&self, unit: &[u8]) -> bool {
        self.encoding.decode_without_bom_handling(unit).0.chars().next().is_some_and(is_word)
    }
}

/// Gives one value to the bytes in which the cases of `c` differ.
fn merge_cases(table: &mut [u8; 256], c: char, encoding: &'static Encoding) {
    let lower = crate::text::fold::fold_char(c);
    let Some(own) = encode(&c.to_string(), encoding) else { return };
    let final_sigma = if lower == '\u{3c3}' { "\u{3c2}" } else { "" };
    for case in [lower.to_string(), lower.to_uppercase().to_string(), final_sigma.into()] {
        let other =
            encode(&case, encoding).filter(|other| other.len() == own.len() && case.chars().count() == 1);
        for (&a, b) in own.iter().zip(other.unwrap_or_default()) {
            let (keep, replace) = (table[usize::from(a)], table[usize::from(b)]);
            table.iter_mut().filter(|value| **value == replace).for_each(|value| *value = keep);
        }
    }
}

/// Whether every byte above ASCII in `text[start..end]` belongs to a UTF-8 character.
pub fn reads_as_utf8(text: &[u8], start: usize, end: usize) -> bool {
    let starts_char_over = |lead: usize, at: usize| {
        // German has "ß" before a closing quote far more often than anyone has N'Ko letters.
        text[lead] != 0xdf && first_char(&text[lead..]).is_some_and(|c| lead + c.len_utf8() > at)
    };
    (start..end).all(|at| (at.saturating_sub(3)..=at).any(|lead| starts_char_over(lead, at)))
}
