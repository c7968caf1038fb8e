//! The two ways to read stored bytes as characters.
//!
//! Bytes of Windows-1252 can happen to be UTF-8 too: `É’` is `ɒ`. So a phrase is tried in both readings.
//! But all UTF-8 can be read as Windows-1252, where `é` is `Ã©`, and such a match must not count.

use super::plain::{FORMS, MAX_CHAR_LEN, TextChar};
use std::ops::Range;

/// What follows the last letter of a word in Windows-1252: `…‘’“”–—™«®»`, a no-break space or a soft hyphen.
const AFTER_WORD: &[u8] = b"\x85\x91\x92\x93\x94\x96\x97\x99\xab\xae\xbb\xa0\xad";

/// Up to here, all characters are common in Western text.
const LAST_COMMON: char = '\u{17f}';

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// UTF-8, and Windows-1252 for the bytes that are not.
    Mixed,
    /// Windows-1252 throughout.
    Legacy,
}

impl Reading {
    /// The character that starts `bytes`.
    pub fn first(self, bytes: &[u8]) -> Option<TextChar<'static>> {
        match self {
            Self::Mixed => FORMS.first(bytes),
            Self::Legacy => Some(FORMS.of_legacy(*bytes.first()?)),
        }
    }

    /// Where the character starts to which the byte at `at` belongs.
    pub fn char_start(self, text: &[u8], at: usize) -> usize {
        if text[at] & 0xc0 != 0x80 {
            return at;
        }
        let covers = |&lead: &usize| self.first(&text[lead..]).is_some_and(|c| lead + c.len > at);
        (at.saturating_sub(MAX_CHAR_LEN - 1)..at).find(covers).unwrap_or(at)
    }

    /// Whether a match in this reading can be believed, by its bytes and the character on each side.
    pub fn is_credible(self, text: &[u8], found: Range<usize>) -> bool {
        if self == Self::Mixed {
            return true;
        }
        let mut may_be_legacy = text[found.clone()].iter().any(u8::is_ascii_alphabetic);
        let mut at = Self::Mixed.char_start(text, found.start.saturating_sub(1));
        while at <= found.end
            && let Some(next) = Self::Mixed.first(&text[at..])
        {
            if next.len > 1 {
                may_be_legacy &= may_end_legacy_word(&next, &text[at..at + next.len]);
            } else if !text[at].is_ascii() {
                // This byte is not UTF-8.
                return true;
            }
            at += next.len;
        }
        may_be_legacy
    }
}

/// Whether the `bytes` of a UTF-8 character are odd beside Latin letters, and could be a letter and punctuation.
fn may_end_legacy_word(character: &TextChar, bytes: &[u8]) -> bool {
    let is_latin = character.c <= LAST_COMMON || character.plain().iter().all(char::is_ascii);
    !is_latin && bytes[1..].iter().all(|byte| AFTER_WORD.contains(byte))
}
