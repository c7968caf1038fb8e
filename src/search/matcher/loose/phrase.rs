//! One loose phrase, and the test of whether a text starts with it.

use super::plain::{CharRole, FORMS, MAX_CHAR_LEN, SOFT_HYPHEN};
use super::reading::Reading;
use crate::base::{Error, Result};
use crate::text::fold::{is_unspaced, is_word};

/// Testing a phrase can take time for its whole length at each byte of a repetitive text.
const MAX_LETTERS: usize = 4096;
/// A match takes at most so many bytes for each letter, and this many besides.
const BYTES_PER_LETTER: usize = 16;
const SPARE_BYTES: usize = 4096;

/// What a phrase has between two letters, and so what a text may have there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Joint {
    /// Nothing that is seen.
    Tight,
    /// The same, or the hyphen and the line break that divide a word.
    InWord,
    Space,
    /// Any whitespace or none, next to a script in which a line may break anywhere.
    Optional,
    /// One dash or more, with any whitespace.
    Dash,
}

pub struct Phrase {
    /// The plain forms of its solid characters, and of the dashes at its ends.
    pub letters: Vec<char>,
    /// The joint before each letter. The first means nothing.
    pub joints: Vec<Joint>,
}

/// A run of fillers in a text.
#[derive(Default)]
struct Gap {
    len: usize,
    first: Option<char>,
    dashes: usize,
    has_space: bool,
    has_newline: bool,
}

impl Gap {
    /// The gap that starts `text`, which may be empty.
    fn at(text: &[u8], reading: Reading, takes_dashes: bool) -> Self {
        let mut gap = Self::default();
        while let Some(next) = reading.first(&text[gap.len..]) {
            match next.role() {
                CharRole::Space => gap.has_space = true,
                CharRole::Dash if takes_dashes => gap.dashes += 1,
                CharRole::Dash | CharRole::Solid => break,
                CharRole::Ignored => {}
            }
            // An accent belongs to the letter before the gap.
            if next.role() != CharRole::Ignored || next.c == SOFT_HYPHEN {
                gap.first = gap.first.or(Some(next.c));
            }
            gap.has_newline |= next.c == '\n';
            gap.len += next.len;
        }
        gap
    }

    fn divides_word(&self) -> bool {
        match self.first {
            Some(SOFT_HYPHEN) => self.dashes == 0,
            Some('-' | '\u{2010}') => self.dashes == 1 && self.has_newline,
            _ => false,
        }
    }

    fn fits(&self, joint: Joint) -> bool {
        let is_unseen = !self.has_space && self.dashes == 0;
        match joint {
            Joint::Tight => is_unseen,
            Joint::InWord => is_unseen || self.divides_word(),
            Joint::Space => self.has_space && self.dashes == 0,
            Joint::Optional => self.dashes == 0,
            Joint::Dash => self.dashes > 0,
        }
    }
}

impl Phrase {
    pub fn new(typed: &str) -> Result<Self> {
        let mut plain = Vec::new();
        for c in typed.chars() {
            plain.extend_from_slice(FORMS.of(c).plain());
        }
        let is_solid = |c: &char| !matches!(c, ' ' | '-');
        let first_solid = plain.iter().position(is_solid).unwrap_or(plain.len());
        let inner = first_solid..plain.iter().rposition(is_solid).unwrap_or(0);
        let mut phrase = Self { letters: Vec::new(), joints: Vec::new() };
        let mut joint = Joint::Tight;
        for (at, &c) in plain.iter().enumerate() {
            match c {
                '-' if inner.contains(&at) => joint = Joint::Dash,
                ' ' if joint == Joint::Dash => {}
                ' ' => joint = Joint::Space,
                _ => phrase.push(std::mem::replace(&mut joint, Joint::Tight), c),
            }
        }
        if phrase.letters.is_empty() {
            return Err(Error::Usage(
                "a phrase has only whitespace or accents, which --loose ignores".into(),
            ));
        }
        if phrase.letters.len() > MAX_LETTERS {
            return Err(Error::Usage("a phrase for --loose has over 4,096 characters; give a part".into()));
        }
        Ok(phrase)
    }

    fn push(&mut self, typed: Joint, letter: char) {
        let previous = self.letters.last().copied().unwrap_or(' ');
        self.joints.push(match typed {
            Joint::Tight | Joint::Space if is_unspaced(previous) || is_unspaced(letter) => Joint::Optional,
            Joint::Tight if previous.is_alphabetic() && letter.is_alphabetic() => Joint::InWord,
            _ => typed,
        });
        self.letters.push(letter);
    }

    /// No match has more bytes.
    pub fn longest(&self) -> usize {
        SPARE_BYTES + BYTES_PER_LETTER * self.letters.len()
    }

    /// Whether a character with this plain form can stand for the letters from `at` on.
    pub fn has_at(&self, at: usize, plain: &[char]) -> bool {
        !plain.is_empty()
            && self.letters[at..].starts_with(plain)
            && !self.joints[at + 1..at + plain.len()].iter().any(|&j| j == Joint::Space || j == Joint::Dash)
    }

    /// The length of the match that starts `text`, if there is one.
    pub fn match_len(&self, text: &[u8], reading: Reading) -> Option<usize> {
        // The bound must not cut a character in two, which would then read as Windows-1252.
        let text = &text[..text.len().min(self.longest() + MAX_CHAR_LEN)];
        let mut len = 0;
        let mut at = 0;
        while at < self.letters.len() {
            if at > 0 {
                let gap = Gap::at(&text[len..], reading, self.letters[at] != '-');
                if !gap.fits(self.joints[at]) {
                    return None;
                }
                len += gap.len;
            }
            let next = reading.first(&text[len..]).filter(|next| self.has_at(at, next.plain()))?;
            len += next.len;
            at += next.plain().len();
        }
        // The accents of the last letter are part of the match.
        while let Some(next) = reading.first(&text[len..])
            && next.role() == CharRole::Ignored
            && is_word(next.c)
        {
            len += next.len;
        }
        (len <= self.longest()).then_some(len)
    }
}
