//! Finds phrases whatever their case, accents, quotes, dashes and whitespace.
//!
//! [`plain`] says which characters are alike. [`starts`] proposes places in the text as it is stored,
//! a trie of letters picks the phrases that could be there, and each [`phrase`] has the last word.
//! A place with bytes outside ASCII is tried in each [`reading`].

mod phrase;
mod plain;
mod reading;
mod starts;

use super::Hit;
use crate::base::Result;
use crate::text::fold::is_word;
use foldhash::HashMap;
use phrase::Phrase;
use plain::{CharRole, FORMS, MAX_CHAR_LEN, SOFT_HYPHEN, TextChar};
use reading::Reading;
use starts::StartPairs;
use std::ops::Range;

/// With more phrases the filter would pass most places, and take long to build.
const MAX_FILTERED: usize = 256;
/// An edge has at least so many letters, since the start of a file also tells its kind.
const MIN_EDGE: usize = 16;

pub struct LoosePhrases {
    phrases: Vec<Phrase>,
    filter: Option<StartPairs>,
    /// The trie of the phrases' letters other than dashes: from a node and a letter to the next node.
    children: HashMap<(usize, char), usize>,
    /// For each node, the phrases that end there. The root is the first.
    endings: Vec<Vec<usize>>,
    starts_with_dash: bool,
    whole_words: bool,
    most_letters: usize,
    /// No match is longer.
    pub longest: usize,
}

impl LoosePhrases {
    /// There is at least one keyword, and all are UTF-8.
    pub fn new(keywords: &[Vec<u8>], whole_words: bool) -> Result<Self> {
        let phrases = keywords.iter().map(|keyword| Phrase::new(&String::from_utf8_lossy(keyword)));
        let phrases: Vec<_> = phrases.collect::<Result<_>>()?;
        let mut children = HashMap::default();
        let mut endings = vec![Vec::new()];
        for (index, phrase) in phrases.iter().enumerate() {
            let mut node = 0;
            for &letter in phrase.letters.iter().filter(|&&letter| letter != '-') {
                node = *children.entry((node, letter)).or_insert_with(|| {
                    endings.push(Vec::new());
                    endings.len() - 1
                });
            }
            endings[node].push(index);
        }
        let mut sorted: Vec<_> = phrases.iter().collect();
        sorted.sort_by_key(|phrase| &phrase.letters);
        Ok(Self {
            filter: (phrases.len() <= MAX_FILTERED).then(|| StartPairs::new(&sorted)),
            children,
            endings,
            starts_with_dash: phrases.iter().any(|phrase| phrase.letters[0] == '-'),
            whole_words,
            most_letters: phrases.iter().map(|phrase| phrase.letters.len()).max().unwrap_or(0),
            longest: phrases.iter().map(Phrase::longest).max().unwrap_or(0),
            phrases,
        })
    }

    /// Reports the matches in `text` until `found` returns false. Returns whether it got to the end.
    /// A match that both readings have comes twice.
    pub fn find(&self, text: &[u8], only_utf8: bool, mut found: impl FnMut(Hit) -> bool) -> bool {
        let try_start = |start: usize| {
            let Some(seen_to) = self.find_at(text, start, Reading::Mixed, &mut found) else { return false };
            let reads_alike = only_utf8 || text[start.saturating_sub(1)..seen_to].is_ascii();
            reads_alike || self.find_at(text, start, Reading::Legacy, &mut found).is_some()
        };
        match &self.filter {
            Some(filter) => filter.starts(text, try_start),
            None => (0..text.len()).all(try_start),
        }
    }

    /// Reports the matches at `start`. Gives the end of the bytes that decided, or `None` if it was stopped.
    fn find_at(
        &self,
        text: &[u8],
        start: usize,
        reading: Reading,
        found: &mut impl FnMut(Hit) -> bool,
    ) -> Option<usize> {
        let can_start = |first: TextChar| match first.role() {
            CharRole::Solid => true,
            CharRole::Dash => self.starts_with_dash,
            CharRole::Space | CharRole::Ignored => false,
        };
        if reading.char_start(text, start) != start || !reading.first(&text[start..]).is_some_and(can_start) {
            return Some(start + 1);
        }
        let mut confirm = |node: usize| {
            for &keyword in &self.endings[node] {
                let Some(len) = self.phrases[keyword].match_len(&text[start..], reading) else { continue };
                let end = start + len;
                let counts = reading.is_credible(text, start..end)
                    && (!self.whole_words || stands_alone(text, start..end, reading));
                if counts && !found(Hit { start, keyword, end }) {
                    return false;
                }
            }
            true
        };
        let mut node = 0;
        if !confirm(node) {
            return None;
        }
        let mut at = start;
        while at - start < self.longest
            && let Some(next) = reading.first(&text[at..])
        {
            at += next.len;
            if next.role() != CharRole::Solid {
                continue;
            }
            for &letter in next.plain() {
                let Some(&child) = self.children.get(&(node, letter)) else { return Some(at) };
                node = child;
            }
            if !confirm(node) {
                return None;
            }
        }
        Some(at)
    }

    /// The part of `text` that a match across `cut` could use, with what decides on its ends.
    ///
    /// A match may have kilobytes of whitespace, but hardly any has. Counting letters keeps far less.
    pub fn around(&self, text: &[u8], cut: usize) -> Range<usize> {
        let reach = self.longest + MAX_CHAR_LEN;
        let letters = self.most_letters.max(MIN_EDGE) + 1;
        let starts_letter = |&at: &usize| match text[at] {
            b'\t'..=b'\r' | b' ' | b'-' | 0x80..0xc0 => false,
            ..0x80 => true,
            _ => FORMS.first(&text[at..]).is_some_and(|first| first.role() == CharRole::Solid),
        };
        let widest = cut.saturating_sub(reach)..text.len().min(cut + reach);
        let first = (widest.start..cut).rev().filter(starts_letter).nth(letters);
        let last = (cut..widest.end).filter(starts_letter).nth(letters);
        first.unwrap_or(widest.start)..last.unwrap_or(widest.end)
    }
}

/// Whether no word character touches a match. A soft hyphen lies within a word, so it counts as one.
fn stands_alone(text: &[u8], found: Range<usize>, reading: Reading) -> bool {
    let is_in_word =
        |at: usize| reading.first(&text[at..]).is_some_and(|next| is_word(next.c) || next.c == SOFT_HYPHEN);
    let follows_word = found.start > 0 && is_in_word(reading.char_start(text, found.start - 1));
    !follows_word && !is_in_word(found.end)
}
