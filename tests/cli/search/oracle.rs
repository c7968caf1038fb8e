//! What a search must find, by brute force. It uses none of the product's matching code.

use dedup::search::{Detail, Options, Query};
use grep_matcher::Matcher;

pub const BOM: &[u8] = "\u{feff}".as_bytes();

/// The letters in the generated texts that are equal under `-i`. Most differ in length.
const CASES: [&str; 4] = ["kK\u{212a}", "sS\u{17f}", "\u{2c65}\u{23a}", "дД"];

/// An offset, a keyword's index and a length.
pub type Occurrence = (usize, usize, usize);

#[derive(Debug, PartialEq)]
pub struct Row {
    pub number: usize,
    pub offset: usize,
    pub is_context: bool,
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

fn ends_line(file: &[u8], at: usize) -> bool {
    let (before, after) = file.split_at(at);
    after.is_empty() || after.starts_with(b"\n") || after.starts_with(b"\r\n") || before.ends_with(b"\n")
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
            builder.case_insensitive(query.ignore_case).word(query.whole_words).whole_line(query.whole_lines);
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
            if self.query.whole_lines && self.regex.is_none() {
                matches.retain(|&(at, _, len)| at == start && ends_line(file, at + len));
            }
            let is_context = matches.is_empty() != options.invert;
            let text = text.escape_ascii().to_string();
            rows.push(Row { number: rows.len() + 1, offset: start, is_context, text, matches });
            start += line.len();
        }
        if options.detail == Detail::Disjoint {
            let mut end = 0;
            for row in &mut rows {
                row.matches.retain(|&(at, _, len)| {
                    let is_clear = at >= end;
                    end = if is_clear { at + len } else { end };
                    is_clear
                });
                row.is_context = row.matches.is_empty() != options.invert;
            }
        }
        let results = rows.iter().filter(|row| !row.is_context).map(|row| row.number);
        let matching: Vec<_> =
            results.take(options.max_count.map_or(usize::MAX, |most| most as usize)).collect();
        rows.retain(|row| {
            matching.iter().any(|&at| at <= row.number + options.before && row.number <= at + options.after)
        });
        rows
    }
}
