//! Decides what matches in a buffer. It knows nothing of files, chunks or output.

mod keywords;
mod literals;
mod long_match;
mod loose;
mod pairs;
mod regex;
mod shift_or;

pub use keywords::{Keywords, LOOK_AROUND, reads_as_utf8};
pub use long_match::LongMatch;
pub use loose::LoosePhrases;
pub use regex::Regex;

use crate::base::{Error, Result};
use crate::text::encoding::utf8_or_legacy;
use encoding_rs::Encoding;
use std::collections::HashSet;

/// Every edge of a chunk is kept at the length of the longest keyword.
const MAX_KEYWORD: usize = 1 << 20;

/// What to search for, as the user gave it.
#[derive(Clone, Default)]
pub struct Query {
    pub keywords: Vec<Vec<u8>>,
    pub is_regex: bool,
    pub is_hex: bool,
    pub ignore_case: bool,
    pub whole_words: bool,
    pub whole_lines: bool,
    /// With `whole_words`, a word may also start and end at any character of a script without spaces.
    pub splits_unspaced: bool,
    /// Keywords are phrases, whose case, accents, quotes, dashes and whitespace may differ.
    pub is_loose: bool,
    /// Besides UTF-8 and Windows-1252.
    pub encodings: Vec<&'static Encoding>,
}

/// A match, as offsets in the searched buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hit {
    pub start: usize,
    /// An index into [`Matcher::names`].
    pub keyword: usize,
    pub end: usize,
}

impl Hit {
    pub fn shift(&mut self, by: usize) {
        self.start += by;
        self.end += by;
    }
}

/// How a search for keywords goes on after a match.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Continue,
    /// Leave out the shorter matches that end where this one does. In repetitive text there can be
    /// one for each keyword at every byte.
    SkipShorter,
    Stop,
}

pub enum SearchPattern {
    Keywords(Keywords),
    Regex(Box<Regex>),
}

/// A [`Query`], compiled. All threads share one.
pub struct Matcher {
    pub pattern: SearchPattern,
    /// The distinct keywords, as given.
    pub names: Vec<String>,
    /// Whether files are plain bytes, with no BOM and no encoding.
    pub is_binary: bool,
    /// A keyword counts only where it fills its line. That is left to the scanner, which knows the lines.
    pub must_fill_line: bool,
}

impl Matcher {
    pub fn new(query: &Query) -> Result<Self> {
        let mut seen = HashSet::new();
        let mut names: Vec<String> =
            query.keywords.iter().map(|keyword| utf8_or_legacy(keyword).into()).collect();
        names.retain(|name| seen.insert(name.clone()));
        if names.is_empty() {
            return Err(Error::Usage("there is no keyword to search for".into()));
        }
        if names.iter().any(String::is_empty) {
            return Err(Error::Usage("a keyword is empty, and would match everything".into()));
        }
        if names.iter().any(|name| name.len() > MAX_KEYWORD) {
            return Err(Error::Usage("a keyword is longer than 1 MiB".into()));
        }
        let pattern = if query.is_regex {
            SearchPattern::Regex(Regex::new(names.clone(), query)?.into())
        } else {
            let mut keywords = Vec::new();
            for name in &names {
                keywords.push(if query.is_hex { parse_hex(name)? } else { name.clone().into_bytes() });
            }
            SearchPattern::Keywords(Keywords::new(&keywords, query)?)
        };
        Ok(Self {
            pattern,
            names,
            is_binary: query.is_hex,
            must_fill_line: query.whole_lines && !query.is_regex,
        })
    }

    /// The phrases, if the query is loose.
    pub fn loose(&self) -> Option<&LoosePhrases> {
        match &self.pattern {
            SearchPattern::Keywords(keywords) => keywords.loose.as_deref(),
            SearchPattern::Regex(_) => None,
        }
    }

    /// Whether a match can hold a newline.
    pub fn spans_lines(&self) -> bool {
        matches!(&self.pattern, SearchPattern::Keywords(keywords) if keywords.span_lines)
    }

    /// Whether the line after a match can decide on it: a whole word may end with a newline.
    pub fn needs_next_line(&self) -> bool {
        matches!(&self.pattern, SearchPattern::Keywords(keywords) if keywords.span_lines && keywords.whole_words)
    }

    /// Reports at least one hit for each line of `text` that matches, in no particular order,
    /// until `found` returns false. Returns whether it got to the end.
    pub fn sieve(&self, text: &[u8], mut found: impl FnMut(Hit) -> bool) -> bool {
        match &self.pattern {
            SearchPattern::Keywords(keywords) => {
                keywords.find(text, false, |hit, _| if found(hit) { Next::Continue } else { Next::Stop })
            }
            SearchPattern::Regex(regex) => regex.find_lines(text, found),
        }
    }

    pub fn is_match(&self, text: &[u8]) -> bool {
        !self.sieve(text, |_| false)
    }
}

/// Pairs of digits, which spaces, colons, commas, `0x` or `\x` may set apart.
fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let fault = |rest: &str, why: &str| {
        let column = text[..text.len() - rest.len()].chars().count();
        Error::Usage(format!("bad hex string: {why}\n    {text}\n    {:column$}^", ""))
    };
    let mut bytes = Vec::new();
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches([' ', '\t', ':', ',', '-']);
        if rest.is_empty() && !bytes.is_empty() {
            return Ok(bytes);
        }
        rest = ["0x", "0X", "\\x"].iter().find_map(|prefix| rest.strip_prefix(prefix)).unwrap_or(rest);
        let digit = |at: usize| Some(char::from(*rest.as_bytes().get(at)?).to_digit(16)? as u8);
        match (digit(0), digit(1)) {
            (Some(high), Some(low)) => bytes.push(high << 4 | low),
            (Some(_), None) => return Err(fault(&rest[1..], "a byte needs a second digit, 0-9 or a-f")),
            (None, _) => return Err(fault(rest, "expected a digit, 0-9 or a-f")),
        }
        rest = &rest[2..];
    }
}
