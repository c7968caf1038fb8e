//! What a user asks the index for: a word, the start of one, or a phrase.

use super::lookup::Probe;
use super::terms::{KEPT, Splitting, Terms, normalise, paired_chars, script_runs};
use crate::base::{Error, Result};
use crate::search::{Matcher, Query};
use crate::text::encoding::{encode, spellings, utf8_or_legacy};
use crate::text::fold::{is_southeast_asian, is_unspaced, is_word};
use crate::text::glob::PathFilter;
use encoding_rs::WINDOWS_1252;
use unicode_normalization::UnicodeNormalization;

/// The word after a prefix ends at these scripts.
const UNSPACED_CLASS: &str =
    r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]";

/// Further pairs of a long run would cost lookups, and hardly narrow the files that are read.
const MAX_PAIRS: usize = 16;

#[derive(Clone, Default)]
pub struct Request {
    pub wanted: Vec<QueryTerm>,
    pub unwanted: Vec<QueryTerm>,
    /// One of `wanted` is enough.
    pub is_any: bool,
    pub filter: PathFilter,
}

impl Request {
    /// The wanted terms, then the unwanted. A term's place here is its number.
    pub(super) fn terms(&self) -> impl Iterator<Item = &QueryTerm> {
        self.wanted.iter().chain(&self.unwanted)
    }

    /// Matchers for the terms that the index cannot settle. Phrases share one, so a file is read once
    /// for all of them. A regex would hide another's overlapping match, so each prefix has its own.
    pub(super) fn verifiers(&self) -> Result<Vec<Matcher>> {
        let mut doubtful: Vec<_> = self.terms().filter(|term| !term.is_exact).collect();
        doubtful.sort_by_key(|term| (term.is_prefix, &term.text));
        doubtful.dedup_by_key(|term| &term.text);
        let mut matchers = Vec::new();
        for group in doubtful.chunk_by(|a, b| !a.is_prefix && !b.is_prefix) {
            matchers.extend(QueryTerm::matchers(group)?);
        }
        Ok(matchers)
    }

    /// An index of whole runs cannot tell which files hold a part of one, so any of them may.
    pub(super) fn suited_to(&self, splitting: Splitting) -> Self {
        let mut suited = self.clone();
        for term in suited.wanted.iter_mut().chain(&mut suited.unwanted) {
            if splitting == Splitting::Runs && term.has_unspaced() {
                term.probes.clear();
                term.is_exact = false;
            }
        }
        suited
    }

    pub(super) fn term(&self, number: usize) -> &QueryTerm {
        self.wanted.get(number).unwrap_or_else(|| &self.unwanted[number - self.wanted.len()])
    }
}

/// How a term is sought in a file.
#[derive(Clone, Copy, PartialEq)]
enum TermKind {
    Literal,
    /// Its star adds nothing, as after a script without spaces.
    StarredLiteral,
    Prefix,
}

#[derive(Clone)]
pub struct QueryTerm {
    /// As typed.
    pub text: String,
    /// A file that matches has all of these.
    pub probes: Vec<Probe>,
    /// Whether having its one probe is the same as matching. If not, candidates are read.
    pub is_exact: bool,
    is_prefix: bool,
    /// The length of `text` without a final star.
    stem_len: usize,
}

/// Adds what a file has if `run`, which is in a script without spaces, lies anywhere in its text.
fn add_pair_probes(run: &str, probes: &mut Vec<Probe>) {
    let chars: Vec<char> = paired_chars(run).collect();
    if let [only] = chars[..] {
        probes.push(Probe { term: only.to_string().into(), is_prefix: true });
    }
    for pair in chars.windows(2).take(MAX_PAIRS) {
        probes.push(Probe { term: String::from_iter(pair).into(), is_prefix: false });
    }
}

/// A class of the bytes that stand for `c` in Windows-1252, in either case.
fn legacy_class(c: char) -> Option<String> {
    let cases = [c.to_string(), c.to_lowercase().to_string(), c.to_uppercase().to_string()];
    let mut class = String::new();
    for case in &cases {
        if let Some([byte]) = encode(case, WINDOWS_1252).as_deref() {
            class += &format!(r"\x{byte:02x}");
        }
    }
    if class.is_empty() { None } else { Some(format!("[{class}]")) }
}

impl QueryTerm {
    pub fn parse(typed: &[u8]) -> Result<Self> {
        let text = utf8_or_legacy(typed).trim().to_string();
        let stem = text.strip_suffix('*').filter(|stem| stem.ends_with(is_word));
        if text.is_empty() || text == "*" {
            return Err(Error::Usage("a term is empty, and would match everything".into()));
        }
        let normal = normalise(stem.unwrap_or(&text));
        let words: Vec<_> = normal.split(|c| !is_word(c)).collect();
        let runs: Vec<_> = words.iter().flat_map(|word| script_runs(word)).collect();
        // Where there are no spaces, any text is found as the start of a longer word, star or no star.
        let is_prefix = stem.is_some() && !normal.ends_with(is_unspaced);
        let mut is_exact = words.len() == 1 && runs.len() == 1;
        let mut probes = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            if run.starts_with(is_unspaced) {
                is_exact &= run.chars().count() <= 2 && !run.contains(is_southeast_asian);
                add_pair_probes(run, &mut probes);
            } else if is_prefix && index + 1 == runs.len() {
                // Of a long term, only the start is kept as it is.
                let term = run.as_bytes();
                is_exact &= term.len() <= KEPT;
                probes.push(Probe { term: term[..term.len().min(KEPT)].to_vec(), is_prefix: true });
            } else if let Some(term) = Terms::of(run.as_bytes(), Splitting::Runs).iter().next() {
                probes.push(Probe { term: term.to_vec(), is_prefix: false });
            }
        }
        let stem_len = stem.unwrap_or(&text).len();
        Ok(Self { is_prefix, stem_len, text, probes, is_exact })
    }

    pub(super) fn has_unspaced(&self) -> bool {
        self.text.contains(|c| is_unspaced(c) && is_word(c))
    }

    fn stem(&self) -> &str {
        &self.text[..self.stem_len]
    }

    fn kind(&self) -> TermKind {
        if self.is_prefix {
            TermKind::Prefix
        } else if self.stem() == self.text {
            TermKind::Literal
        } else {
            TermKind::StarredLiteral
        }
    }

    /// A regex for the words that start with this prefix.
    fn pattern(&self) -> String {
        let stem = self.stem();
        let forms: Vec<_> = spellings(stem.as_bytes())
            .iter()
            .map(|form| regex_syntax::escape(&String::from_utf8_lossy(form)))
            .collect();
        let mut pattern = format!(r"(?:{})[\w--{UNSPACED_CLASS}]*", forms.join("|"));
        // A regex is not sought in Windows-1252 unless it spells out the bytes.
        let legacy: Option<String> = stem.nfc().map(legacy_class).collect();
        if let Some(legacy) = legacy.filter(|_| !stem.is_ascii()) {
            pattern += &format!(r"|(?-u:{legacy}[\w\xc0-\xd6\xd8-\xf6\xf8-\xff]*)");
        }
        pattern
    }

    /// Matchers that between them find each of `all` in a file, named as it was typed.
    pub fn matchers(all: &[&Self]) -> Result<Vec<Matcher>> {
        let mut matchers = Vec::new();
        // A matcher takes equal keywords for one, so those that have lost a star are kept apart.
        for kind in [TermKind::Literal, TermKind::StarredLiteral, TermKind::Prefix] {
            let is_regex = kind == TermKind::Prefix;
            let mut own: Vec<_> = all.iter().filter(|wanted| wanted.kind() == kind).collect();
            if own.is_empty() {
                continue;
            }
            own.sort_by_key(|wanted| &wanted.text);
            own.dedup_by_key(|wanted| &wanted.text);
            let mut query = Query {
                is_regex,
                ignore_case: true,
                whole_words: true,
                splits_unspaced: true,
                ..Query::default()
            };
            let mut names = Vec::new();
            for wanted in own {
                let keyword = if is_regex { wanted.pattern() } else { wanted.stem().to_string() };
                query.keywords.push(keyword.into_bytes());
                names.push(wanted.text.clone());
            }
            matchers.push(Matcher { names, ..Matcher::new(&query)? });
        }
        Ok(matchers)
    }
}
