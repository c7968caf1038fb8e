//! Literal keywords in all their spellings: cases, normal forms and encodings.

use super::literals::Literals;
use super::{Hit, LoosePhrases, Next, Query};
use crate::base::Result;
use crate::text::encoding::{encode, spellings};
use crate::text::fold::{Folded, first_char, fold_str, is_word, last_char, touches_unspaced};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use memchr::memmem;
use std::cell::RefCell;

/// How far a match's surroundings can decide on it: the length of a character.
pub const LOOK_AROUND: usize = 4;

thread_local! {
    /// Each thread's buffer for folded text, so that no chunk costs an allocation.
    static FOLDED: RefCell<Folded> = RefCell::default();
}

/// One way to write a keyword.
struct Spelling {
    bytes: Vec<u8>,
    keyword: usize,
}

/// What turns an occurrence of a literal into a match.
struct SoughtLiteral {
    len: usize,
    keyword: usize,
}

/// The keywords in one encoding.
struct EncodingPass {
    encoding: &'static Encoding,
    /// Nobody asked for this encoding, so bytes that make sense as UTF-8 are not read in it.
    is_guess: bool,
    literals: Literals,
    /// In the order of the literals.
    sought: Vec<SoughtLiteral>,
    folding: Folding,
}

/// How a text's case is folded before the literals are sought in it.
enum Folding {
    None,
    Unicode {
        are_ascii: bool,
    },
    Bytes {
        /// Gives one value to bytes that may stand for one letter.
        table: Box<[u8; 256]>,
        /// In a multi-byte encoding the table merges too much, so a match is decoded and compared
        /// with its literal's entry here.
        folded: Vec<String>,
    },
}

pub struct Keywords {
    passes: Vec<EncodingPass>,
    /// In a loose search, this takes the place of the passes.
    pub(super) loose: Option<Box<LoosePhrases>>,
    pub whole_words: bool,
    splits_unspaced: bool,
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
            loose: None,
            whole_words: query.whole_words,
            splits_unspaced: query.splits_unspaced,
            longest: 0,
            span_lines: false,
            are_plain: false,
        };
        if query.is_loose {
            let loose = LoosePhrases::new(keywords, query.whole_words)?;
            return Ok(Self { longest: loose.longest, span_lines: true, loose: Some(loose.into()), ..all });
        }
        let mut forms = Vec::new();
        for (keyword, typed) in keywords.iter().enumerate() {
            let spelled = if query.is_hex { vec![typed.clone()] } else { spellings(typed) };
            for bytes in spelled {
                forms.push(Spelling { bytes, keyword });
            }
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
            for Spelling { bytes: form, .. } in &mut forms {
                let folded = fold_str(&String::from_utf8_lossy(form));
                // The Kelvin sign and the long s fold to ASCII letters.
                let widest = |c: char| if matches!(c, 'k' | 's') || !c.is_ascii() { 4 } else { 1 };
                all.longest = all.longest.max(folded.chars().map(widest).sum());
                *form = folded.into_bytes();
            }
            folding = Folding::Unicode { are_ascii: forms.iter().all(|form| form.bytes.is_ascii()) };
        }
        all.are_plain = all.passes.is_empty() && forms.len() == keywords.len() && !query.whole_words;
        all.add(forms, UTF_8, false, folding)?;
        Ok(all)
    }

    fn add_encoded(
        &mut self,
        forms: &[Spelling],
        encoding: &'static Encoding,
        is_guess: bool,
        ignore_case: bool,
    ) -> Result<()> {
        let mut table: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let mut encoded = Vec::new();
        let mut folded = Vec::new();
        for form in forms {
            let text = String::from_utf8_lossy(&form.bytes);
            // The pass for UTF-8 finds a keyword that is the same in this encoding.
            let Some(bytes) = encode(&text, encoding).filter(|bytes| *bytes != form.bytes) else { continue };
            self.span_lines |= bytes.contains(&b'\n');
            encoded.push(Spelling { bytes, keyword: form.keyword });
            if ignore_case {
                for c in text.chars() {
                    merge_cases(&mut table, c, encoding);
                }
                folded.push(fold_str(&text));
            }
        }
        // If the table merges the newline with another byte, a match may hold either.
        self.span_lines |= table.iter().filter(|&&value| value == table[usize::from(b'\n')]).count() > 1;
        for form in &mut encoded {
            for byte in &mut form.bytes {
                *byte = table[usize::from(*byte)];
            }
        }
        let folding =
            if ignore_case { Folding::Bytes { table: table.into(), folded } } else { Folding::None };
        self.add(encoded, encoding, is_guess, folding)
    }

    fn add(
        &mut self,
        forms: Vec<Spelling>,
        encoding: &'static Encoding,
        is_guess: bool,
        folding: Folding,
    ) -> Result<()> {
        if forms.is_empty() {
            return Ok(());
        }
        let mut strings = Vec::new();
        let mut sought = Vec::new();
        for Spelling { bytes, keyword } in forms {
            self.longest = self.longest.max(bytes.len());
            self.span_lines |= bytes.contains(&b'\n');
            sought.push(SoughtLiteral { len: bytes.len(), keyword });
            strings.push(bytes);
        }
        self.passes.push(EncodingPass {
            encoding,
            is_guess,
            literals: Literals::new(&strings)?,
            sought,
            folding,
        });
        Ok(())
    }

    /// Reports the matches in `text` in no particular order, until `found` stops it. With each match
    /// comes the number of occurrences that [`Next::SkipShorter`] would leave out.
    ///
    /// Cutting `text` short can only add matches near the cut, never remove one that lies within.
    pub fn find(&self, text: &[u8], only_utf8: bool, mut found: impl FnMut(Hit, usize) -> Next) -> bool {
        if let Some(loose) = &self.loose {
            return loose.find(text, only_utf8, |hit| found(hit, 0) != Next::Stop);
        }
        self.passes.iter().filter(|pass| !only_utf8 || pass.encoding == UTF_8).all(|pass| {
            let mut consider = |literal: usize, start, end, shorter| {
                let needs_gap =
                    |at| self.whole_words && !(self.splits_unspaced && touches_unspaced(text, at));
                // ripgrep's rule for `-w`: no word character touches the match.
                if needs_gap(end) && pass.starts_with_word(&text[end..]) {
                    return Next::SkipShorter;
                }
                if (needs_gap(start) && pass.ends_with_word(&text[..start]))
                    || !pass.spells(literal, &text[start..end])
                    || (pass.is_guess && reads_as_utf8(text, start, end))
                {
                    return Next::Continue;
                }
                found(Hit { start, end, keyword: pass.sought[literal].keyword }, shorter)
            };
            let len = |literal: usize| pass.sought[literal].len;
            if matches!(pass.folding, Folding::None) {
                return pass.literals.find(text, |literal, start, shorter| {
                    consider(literal, start, start + len(literal), shorter)
                });
            }
            FOLDED.with_borrow_mut(|folded| {
                pass.folding.apply(text, folded);
                pass.literals.find(&folded.bytes, |literal, start, shorter| {
                    consider(literal, folded.original(start), folded.original(start + len(literal)), shorter)
                })
            })
        })
    }
}

impl Folding {
    fn apply(&self, text: &[u8], folded: &mut Folded) {
        match self {
            Self::Bytes { table, .. } => folded.set_mapped(text, |byte| table[usize::from(byte)]),
            // Folding all of Unicode is slow, and for ASCII keywords it seldom matters.
            Self::Unicode { are_ascii } if !text.is_ascii() && (!are_ascii || folds_to_ascii(text)) => {
                folded.set(text)
            }
            _ => folded.set_mapped(text, |byte| byte.to_ascii_lowercase()),
        }
    }
}

/// Whether `text` has the Kelvin sign or the long s.
fn folds_to_ascii(text: &[u8]) -> bool {
    memmem::find(text, "\u{212a}".as_bytes()).is_some() || memmem::find(text, "\u{17f}".as_bytes()).is_some()
}

impl EncodingPass {
    /// Whether bytes that fold to a literal really are that literal, in some case.
    fn spells(&self, literal: usize, bytes: &[u8]) -> bool {
        let Folding::Bytes { folded, .. } = &self.folding else { return true };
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
            let keep = table[usize::from(a)];
            let replace = table[usize::from(b)];
            for value in table.iter_mut() {
                if *value == replace {
                    *value = keep;
                }
            }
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
