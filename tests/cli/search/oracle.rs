//! What a search must find, by brute force. It uses none of the product's matching code.

use dedup::search::{Options, Query};
use grep_matcher::Matcher;

pub const BOM: &[u8] = "\u{feff}".as_bytes();

/// The letters in the generated texts that are equal under `-i`. Most differ in length.
const CASES: [&str; 4] = ["kK\u{212a}", "sS\u{17f}", "\u{2c65}\u{23a}", "дД"];

/// An offset, a keyword's index and a length.
pub type Occurrence = (usize, usize, usize);

#[derive(Debug, PartialEq)]
pub struct Row {
    pub number: usize,
    /// With bytes outside ASCII escaped.
    pub text: String,
    pub matches: Vec<Occurrence>,
}

fn char_at(text: &[u8], at: usize) -> Option<char> {
    text[at..text.len().min(at + 4)].utf8_chunks().next()?.valid().chars().next()
}

fn char_before(text: &[u8], at: usize) -> Option<char> {
    (1..=at.min(4)).find_map(|len| char_at(text, at - len).filter(|c| c.len_utf8() == len))
}

fn end_of_match(text: &[u8], start: usize, keyword: &[u8], ignore_case: bool) -> Option<usize> {
    if !ignore_case {
        return text[start..].starts_with(keyword).then_some(start + keyword.len());
    }
    str::from_utf8(keyword).unwrap().chars().try_fold(start, |at, wanted| {
        let c = char_at(text, at)?;
        let is_same = c.eq_ignore_ascii_case(&wanted)
            || CASES.iter().any(|cases| cases.contains(c) && cases.contains(wanted));
        is_same.then_some(at + c.len_utf8())
    })
}

fn keywords_at(text: &[u8], start: usize, query: &Query, keywords: &[Vec<u8>]) -> Vec<Occurrence> {
    let is_word = |c: Option<char>| c.is_some_and(|c| c.is_alphanumeric() || c == '_');
    let occurrence = |(index, keyword): (usize, &Vec<u8>)| {
        let end = end_of_match(text, start, keyword, query.ignore_case)?;
        let is_barred =
            query.whole_words && (is_word(char_before(text, start)) || is_word(char_at(text, end)));
        (!is_barred).then_some((start, index, end - start))
    };
    keywords.iter().enumerate().filter_map(occurrence).collect()
}

pub struct Oracle<'a> {
    query: &'a Query,
    keywords: Vec<Vec<u8>>,
    regex: Option<grep_regex::RegexMatcher>,
}

impl<'a> Oracle<'a> {
    pub fn new(query: &'a Query) -> Self {
        let bytes = |word: &Vec<u8>| if query.is_hex { hex::decode(word).unwrap() } else { word.clone() };
        let regex = query.is_regex.then(|| {
            let mut builder = grep_regex::RegexMatcherBuilder::new();
            builder.multi_line(true).crlf(true).line_terminator(None);
            builder.case_insensitive(query.ignore_case).word(query.whole_words);
            builder.build(str::from_utf8(&query.keywords[0]).unwrap()).unwrap()
        });
        Self { query, keywords: query.keywords.iter().map(bytes).collect(), regex }
    }

    /// The lines of `file` that match, and their context.
    pub fn rows(&self, file: &[u8], options: &Options) -> Vec<Row> {
        let mut start = if !self.query.is_hex && file.starts_with(BOM) { BOM.len() } else { 0 };
        let mut rows = Vec::new();
        for line in file[start..].split_inclusive(|&byte| byte == b'\n') {
            let text = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(line);
            let mut matches = Vec::new();
            if let Some(regex) = &self.regex {
                let add = |found: grep_matcher::Match| {
                    matches.push((start + found.start(), 0, found.len()));
                    true
                };
                // As with `rg --crlf`, a carriage return by itself is a line's end to the regex.
                let bare = line.strip_suffix(b"\n").unwrap_or(line);
                regex.find_iter(bare.strip_suffix(b"\r").unwrap_or(bare), add).unwrap();
            } else {
                let starts = start..start + line.len();
                matches.extend(starts.flat_map(|at| keywords_at(file, at, self.query, &self.keywords)));
            }
            rows.push(Row { number: rows.len() + 1, text: text.escape_ascii().to_string(), matches });
            start += line.len();
        }
        let matching: Vec<_> =
            rows.iter().filter(|row| !row.matches.is_empty()).map(|row| row.number).collect();
        rows.retain(|row| {
            matching.iter().any(|&at| at <= row.number + options.before && row.number <= at + options.after)
        });
        rows
    }
}
