//! Line-oriented regular expressions, through ripgrep's own matcher.

use super::long_match::MatchRequirements;
use super::{Hit, Query};
use crate::base::{Error, Result};
use crate::text::fold::{is_word, last_char, touches_unspaced};
use grep_matcher::{LineMatchKind, Matcher};
use grep_regex::{RegexMatcher, RegexMatcherBuilder};
use memchr::{memchr, memrchr};
use regex_syntax::hir::Hir;
use std::ops::Range;
use std::sync::OnceLock;

pub struct Regex {
    any: RegexMatcher,
    builder: RegexMatcherBuilder,
    each: Vec<SinglePattern>,
    /// A carriage return before a newline is no part of the line, unless a pattern asks for one.
    ignores_cr: bool,
    /// No match is longer, if the patterns have such a limit.
    pub longest: Option<usize>,
    /// A match can end with an assertion, such as `$` or `\b`.
    pub looks_ahead: bool,
    ignores_case: bool,
    /// A match has to start a word, in a way that a pattern cannot say. Its end is up to the pattern.
    splits_unspaced: bool,
    /// Worked out at the first line that is too long to see whole.
    requirements: OnceLock<MatchRequirements>,
}

/// One pattern by itself. It is compiled once a match has to be put down to one of them.
struct SinglePattern {
    text: String,
    compiled: OnceLock<Option<RegexMatcher>>,
}

/// This parser's message points at the fault in the pattern as it was typed.
fn parse(pattern: &str, ignore_case: bool) -> Result<Hir> {
    let mut parser = regex_syntax::ParserBuilder::new().utf8(false).case_insensitive(ignore_case).build();
    parser.parse(pattern).map_err(|e| Error::Usage(e.to_string()))
}

fn is_mid_word(line: &[u8], at: usize) -> bool {
    // A byte that is not UTF-8 is likely a letter in Windows-1252.
    at > 0 && last_char(&line[..at]).is_none_or(is_word) && !touches_unspaced(line, at)
}

impl Regex {
    pub fn new(patterns: Vec<String>, query: &Query) -> Result<Self> {
        let mut longest = Some(0);
        let mut looks_ahead = query.whole_words || query.whole_lines;
        for pattern in &patterns {
            let parsed = parse(pattern, query.ignore_case)?;
            longest = longest.zip(parsed.properties().maximum_len()).map(|(a, b)| a.max(b));
            looks_ahead |= !parsed.properties().look_set_suffix_any().is_empty();
        }
        let ignores_cr =
            !patterns.iter().any(|p| ["\\r", "\r", "\\x0d", "\\x0D"].iter().any(|cr| p.contains(cr)));
        let mut builder = RegexMatcherBuilder::new();
        builder.multi_line(true).crlf(ignores_cr).line_terminator(Some(b'\n')).whole_line(query.whole_lines);
        builder
            .case_insensitive(query.ignore_case)
            .word(query.whole_words && !query.splits_unspaced)
            .dfa_size_limit(8 << 20);
        let any = builder.build_many(&patterns).map_err(|e| match e.kind() {
            grep_regex::ErrorKind::NotAllowed(_) => Error::Usage(
                "a regex matches within one line, so it cannot hold a newline; a literal keyword can".into(),
            ),
            _ => Error::Usage(format!("bad regex: {e}")),
        })?;
        let each =
            patterns.into_iter().map(|text| SinglePattern { text, compiled: OnceLock::new() }).collect();
        Ok(Self {
            any,
            builder,
            each,
            ignores_cr,
            longest,
            looks_ahead,
            ignores_case: query.ignore_case,
            splits_unspaced: query.splits_unspaced,
            requirements: OnceLock::new(),
        })
    }

    pub(super) fn requirements(&self) -> &MatchRequirements {
        self.requirements.get_or_init(|| {
            let parsed = |pattern| parse(pattern, self.ignores_case).expect("it was parsed before");
            MatchRequirements::new(
                self.each.iter().map(|one| parsed(&one.text)),
                self.any.non_matching_bytes(),
            )
        })
    }

    /// Calls `visit` with the range of each line of `text` that may match, without its newline.
    pub fn candidate_lines(&self, text: &[u8], mut visit: impl FnMut(usize, usize) -> bool) -> bool {
        let mut from = 0;
        while from < text.len() {
            // With `\A` or `\z` in a pattern, the matcher has to see each line by itself.
            let mut inside = from;
            if self.any.line_terminator().is_some() {
                match self.any.find_candidate_line(&text[from..]) {
                    Ok(Some(LineMatchKind::Confirmed(at) | LineMatchKind::Candidate(at))) => inside += at,
                    _ => break,
                }
            }
            let start = memrchr(b'\n', &text[from..inside]).map_or(from, |at| from + at + 1);
            let end = memchr(b'\n', &text[inside..]).map_or(text.len(), |at| inside + at);
            if start < text.len() && !visit(start, end) {
                return false;
            }
            from = end + 1;
        }
        true
    }

    fn content<'a>(&self, line: &'a [u8]) -> &'a [u8] {
        line.strip_suffix(b"\r").filter(|_| self.ignores_cr).unwrap_or(line)
    }

    /// Reports one empty hit at the start of each matching line, until `found` returns false.
    pub fn find_lines(&self, text: &[u8], mut found: impl FnMut(Hit) -> bool) -> bool {
        self.candidate_lines(text, |start, end| {
            self.any.is_match(self.content(&text[start..end])) != Ok(true)
                || found(Hit { start, end: start, keyword: 0 })
        })
    }

    /// Adds the first `most` matches in one line of `text` that start within `starts`. Returns
    /// whether there were that many.
    pub fn find_in_line(
        &self,
        text: &[u8],
        line: Range<usize>,
        starts: Range<usize>,
        most: usize,
        hits: &mut Vec<Hit>,
    ) -> bool {
        let content = self.content(&text[line.clone()]);
        let from = starts.start.saturating_sub(line.start).min(content.len());
        let full = hits.len() + most;
        let mut resume = Some(from);
        while let Some(from) = resume.take() {
            // This matcher has no errors to return.
            let _ = self.any.find_iter_at(content, from, |found| {
                let start = line.start + found.start();
                let end = line.start + found.end();
                if self.splits_unspaced && is_mid_word(content, found.start()) {
                    // A match may start within this one.
                    resume = Some(found.start() + 1).filter(|_| start < starts.end);
                    return false;
                }
                if starts.contains(&start) {
                    hits.push(Hit { start, end, keyword: self.pattern_of(content, found) });
                }
                start < starts.end && hits.len() < full
            });
        }
        hits.len() == full
    }

    /// The index of the first pattern that gives this match.
    fn pattern_of(&self, line: &[u8], found: grep_matcher::Match) -> usize {
        // The match is all that a pattern needs to see, with a character on either side.
        let seen = &line[..line.len().min(found.end() + super::LOOK_AROUND)];
        // If no other pattern gives the match, the last must, so it need not be compiled.
        let last = self.each.len() - 1;
        for (index, pattern) in self.each[..last].iter().enumerate() {
            if let Some(compiled) = pattern.compiled.get_or_init(|| self.builder.build(&pattern.text).ok())
                && compiled.find_at(seen, found.start()) == Ok(Some(found))
            {
                return index;
            }
        }
        last
    }
}
