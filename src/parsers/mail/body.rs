//! Turns the bodies of a message into lines.

use crate::parsers::{Contents, Parsed, Section, Unopened};
use std::collections::HashSet;
use std::io::Read;
use std::mem;

/// Takes the same message in several forms, such as plain text and HTML. They need not agree, so all are
/// passed on, but without the lines that an earlier form had.
pub struct AlternativeForms<'a> {
    contents: &'a mut dyn Contents,
    form: String,
    earlier_lines: HashSet<String>,
}

impl<'a> AlternativeForms<'a> {
    pub fn new(contents: &'a mut dyn Contents) -> Self {
        Self { contents, form: String::new(), earlier_lines: HashSet::new() }
    }

    /// Passes on the text that has come since the last call.
    pub fn end_form(&mut self) -> Parsed {
        let form = mem::take(&mut self.form);
        let mut new_lines = String::new();
        for line in form.lines() {
            if line.is_empty() || !self.earlier_lines.contains(line.trim()) {
                new_lines.push_str(line);
                new_lines.push('\n');
            }
        }
        self.earlier_lines.extend(form.lines().map(|line| line.trim().to_owned()));
        if new_lines.trim().is_empty() { Ok(()) } else { self.contents.text(&new_lines) }
    }
}

impl Contents for AlternativeForms<'_> {
    fn section(&mut self, section: Section) -> Parsed {
        self.contents.section(section)
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.form.push_str(text);
        Ok(())
    }

    fn member(&mut self, name: &[u8], bytes: &mut dyn Read) -> Parsed {
        self.contents.member(name, bytes)
    }

    fn unopened(&mut self, member: Option<&[u8]>, unopened: Unopened) -> Parsed {
        self.contents.unopened(member, unopened)
    }
}

/// Joins the lines of each paragraph of `format=flowed` text, as RFC 3676 describes.
pub fn unflow(text: &str, has_added_spaces: bool) -> String {
    const SIGNATURE_MARK: &str = "-- ";
    let mut joined = String::with_capacity(text.len());
    // The quote marks of the paragraph that goes on, if one does.
    let mut open_quotes = None;
    for line in text.lines() {
        let (quotes, words) = line.split_at(line.len() - line.trim_start_matches('>').len());
        let words = words.strip_prefix(' ').unwrap_or(words);
        if open_quotes.is_some() && (open_quotes != Some(quotes) || words == SIGNATURE_MARK) {
            joined.push('\n');
            open_quotes = None;
        }
        if open_quotes.is_none() && !quotes.is_empty() {
            joined.push_str(quotes);
            joined.push(' ');
        }
        joined.push_str(words);
        if words.ends_with(' ') && words != SIGNATURE_MARK {
            open_quotes = Some(quotes);
            if has_added_spaces {
                joined.pop();
            }
        } else {
            open_quotes = None;
            joined.push('\n');
        }
    }
    joined
}

/// The character set that a `meta` tag declares. The parts of a saved web page have no other.
pub fn charset_in_html(html: &[u8]) -> Option<String> {
    let head = String::from_utf8_lossy(&html[..html.len().min(4096)]).to_ascii_lowercase();
    let (_, rest) = head.split_once("charset=")?;
    let mut words = rest.trim_start_matches(['"', '\'']).split(['"', '\'', ' ', ';', '>', '/']);
    // A tag that can be read as ASCII is not in UTF-16, whatever it says.
    words.next().filter(|charset| !charset.starts_with("utf-16")).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flowed_lines_join_within_one_depth_of_quoting() {
        let text = "one \r\ntwo\r\n> three \r\n> four \r\n>> five\r\n From \r\n-- \r\nname\r\n";
        assert_eq!(unflow(text, false), "one two\n> three four \n>> five\nFrom \n-- \nname\n");
        assert_eq!(unflow("hal \nves  \nwhole\n", true), "halves whole\n");
    }
}
