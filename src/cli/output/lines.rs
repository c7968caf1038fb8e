//! Formats the lines that a search gives. It writes to a buffer, so any thread can do it.

use super::console::{Console, Palette, Style};
use super::decoding::DecodedLine;
use super::json::Object;
use crate::extract::TextName;
use crate::parsers::Section;
use crate::search::{LineFormatter, Occurrence, ResultLine};
use crate::text::escape::Escaped;
use encoding_rs::Encoding;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

/// A longer line is trimmed on a terminal.
const TERMINAL_LINE: usize = 240;
/// A longer line is trimmed in JSON, which repeats the text for each match.
const JSON_LINE: usize = 16 << 10;
/// What trimming keeps on each side of a match.
const TERMINAL_MARGIN: usize = 60;
const MARGIN: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Lines,
    /// Each match by itself, with its offset.
    Offsets,
    Names,
    /// The number of results in each file.
    Counts,
    /// The number of matches in each file.
    MatchCounts,
}

/// How lines are shown.
pub struct LineStyle {
    pub layout: Layout,
    pub is_json: bool,
    pub is_terminal: bool,
    pub palette: Palette,
    pub keywords: Vec<String>,
    /// Those that the user has named.
    pub encodings: Vec<&'static Encoding>,
    pub ends_paths_with_nul: bool,
    pub has_context: bool,
    pub shows_numbers: bool,
    pub shows_offsets: bool,
    /// Each match is a row of its own, without the rest of its line.
    pub only_matching: bool,
    /// A longer row is left out. With 0, no line is left out or trimmed.
    pub max_columns: Option<usize>,
}

impl LineStyle {
    pub fn new(console: &Console, keywords: &[String], layout: Layout) -> Self {
        Self {
            layout,
            is_json: console.is_json,
            is_terminal: console.is_terminal,
            palette: console.palette(),
            keywords: keywords.into(),
            encodings: Vec::new(),
            ends_paths_with_nul: false,
            has_context: false,
            shows_numbers: true,
            shows_offsets: false,
            only_matching: false,
            max_columns: None,
        }
    }

    /// The line in UTF-8, if it is in a named encoding.
    pub fn decode(&self, line: &ResultLine) -> Option<DecodedLine> {
        DecodedLine::of(line, &self.encodings, &self.keywords)
    }

    /// Appends stored bytes: as they are for a program, and escaped for a terminal.
    fn push_text(&self, out: &mut Vec<u8>, text: &[u8]) {
        if self.is_terminal {
            // Writing to a vector cannot fail.
            let _ = write!(out, "{}", Escaped(text));
        } else {
            out.extend_from_slice(text);
        }
    }

    pub fn push_painted(&self, out: &mut Vec<u8>, style: Style, text: &[u8]) {
        let (on, off) = self.palette.codes(style);
        out.extend_from_slice(on.as_bytes());
        self.push_text(out, text);
        out.extend_from_slice(off.as_bytes());
    }

    /// Appends a part of a line, with its matches in colour.
    fn push_highlighted(&self, out: &mut Vec<u8>, line: &ResultLine, range: Range<usize>) {
        let mut at = range.start;
        if self.palette.has_colour {
            let spans = line.matches.iter().map(|found| found.span.clone());
            for span in line.continued.map(|len| 0..len).into_iter().chain(spans) {
                // Matches may overlap each other, and reach beyond what is shown.
                let start = span.start.clamp(at, range.end);
                let end = span.end.clamp(at, range.end);
                if start < end {
                    self.push_text(out, &line.text[at..start]);
                    self.push_painted(out, Style::Match, &line.text[start..end]);
                    at = end;
                }
            }
        }
        self.push_text(out, &line.text[at..range.end]);
    }

    /// What stands in for a row of `len` bytes, if that is too long.
    fn omission(&self, line: &ResultLine, len: usize) -> Option<&'static [u8]> {
        self.max_columns.filter(|&most| most > 0 && len > most)?;
        Some(if line.is_context { b"[Omitted long context line]" } else { b"[Omitted long matching line]" })
    }
}

/// The part of a line that is shown, and the marks for what is left out before and after it.
struct ShownText {
    range: Range<usize>,
    before: &'static str,
    after: &'static str,
}

/// The part of a line around `span`, moved outwards to whole characters.
fn around(text: &[u8], span: &Range<usize>, margin: usize) -> Range<usize> {
    let is_boundary = |at: &usize| text.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
    let start = span.start.min(text.len()).saturating_sub(margin);
    let end = text.len().min(span.end.min(span.start + 2 * margin) + margin);
    let start = (start.saturating_sub(3)..=start).rev().find(is_boundary).unwrap_or(start);
    start..(end..end + 4).find(is_boundary).unwrap_or(end)
}

impl ShownText {
    /// A line of over `limit` bytes is trimmed to `margin` bytes around its first match.
    fn of(line: &ResultLine, limit: usize, margin: usize) -> Self {
        if !line.is_partial && line.text.len() <= limit {
            return Self { range: 0..line.text.len(), before: "", after: "" };
        }
        let first = line.matches.first().map_or(0..margin, |found| found.span.clone());
        let range = around(line.text, &first, margin);
        let mark = |is_cut: bool| if is_cut || line.is_partial { "[...]" } else { "" };
        Self { before: mark(range.start > 0), after: mark(range.end < line.text.len()), range }
    }
}

/// Adds a line's number and text to an object. A long line is trimmed around `span`.
fn with_line(object: Object, line: &ResultLine, span: &Range<usize>) -> Object {
    let object = with_text_name(object, line).with("line", line.number);
    if line.is_partial || line.text.len() > JSON_LINE {
        object.bytes("text", &line.text[around(line.text, span, MARGIN)]).with("trimmed", true)
    } else {
        object.bytes("text", line.text)
    }
}

/// Adds where inside the file a line is, if it is not in the stored bytes.
fn with_text_name(mut object: Object, line: &ResultLine) -> Object {
    let name = line.text_name;
    if !name.form.is_inside() {
        return object;
    }
    object = object.with("inside", true);
    if let Some(member) = &name.member {
        object = object.bytes("member", member);
    }
    match &name.section {
        // Context may come from the page before.
        _ if !line.is_result() => object,
        Some(Section::Page(number)) => object.with("page", number),
        Some(Section::Slide(number)) => object.with("slide", number),
        Some(Section::Sheet(name)) => object.with("sheet", name),
        None if name.is_source => object.with("source", true),
        None => object,
    }
}

/// The same for a terminal, as a heading. It is empty if there is nothing to say.
fn text_heading(name: &TextName) -> String {
    let mut parts = Vec::new();
    if let Some(member) = &name.member {
        parts.push(format!("{{{}}}", Escaped(member)));
    }
    match &name.section {
        Some(Section::Page(number)) => parts.push(format!("page {number}")),
        Some(Section::Slide(number)) => parts.push(format!("slide {number}")),
        Some(Section::Sheet(name)) => parts.push(format!("sheet {}", Escaped(name.as_bytes()))),
        None if name.is_source => parts.push("source".into()),
        None => {}
    }
    parts.join(", ")
}

/// As much of a match as its line holds.
pub fn matched_text<'a>(line: &ResultLine<'a>, found: &Occurrence) -> &'a [u8] {
    &line.text[found.span.start.min(line.text.len())..found.span.end.min(line.text.len())]
}

/// Formats the lines of one version.
pub struct LineWriter {
    style: Arc<LineStyle>,
    /// `SNAPSHOT:PATH`. After the first `path_len` bytes comes the member, if the text is in one.
    pub label: Vec<u8>,
    path_len: usize,
    /// The text that the last line was in, and the number of that line.
    text_name: TextName,
    last_line: u64,
    has_lines: bool,
    /// How many of the lines were results.
    pub results: u64,
}

impl LineWriter {
    pub fn new(style: Arc<LineStyle>, label: Vec<u8>) -> Self {
        let path_len = label.len();
        Self {
            style,
            label,
            path_len,
            text_name: TextName::default(),
            last_line: 0,
            has_lines: false,
            results: 0,
        }
    }

    /// Appends the label, then `separator` unless a NUL takes its place.
    pub fn push_label(&self, out: &mut Vec<u8>, separator: u8) {
        out.extend_from_slice(&self.label);
        out.push(if self.style.ends_paths_with_nul { 0 } else { separator });
    }

    /// Moves on to another text or section of the version.
    pub fn enter(&mut self, name: &TextName, out: &mut Vec<u8>) {
        let style = &*self.style;
        if name.number != self.text_name.number || name.form != self.text_name.form {
            self.last_line = 0;
        }
        let heading = text_heading(name);
        let is_new_heading = heading != text_heading(&self.text_name) || self.last_line == 0;
        self.text_name = name.clone();
        if style.is_json || !matches!(style.layout, Layout::Lines | Layout::Offsets) {
            return;
        }
        self.label.truncate(self.path_len);
        if let Some(member) = &name.member {
            style.push_text(&mut self.label, &[b"{", &member[..], b"}"].concat());
        }
        if style.layout == Layout::Lines && style.is_terminal && is_new_heading && !heading.is_empty() {
            style.push_painted(out, Style::Heading, heading.as_bytes());
            out.push(b'\n');
        }
    }

    /// Appends the rows for a line to `out`. There may be thousands, so `after_row` gets to take or
    /// to refuse each.
    pub fn write<E>(
        &mut self,
        line: &ResultLine,
        out: &mut Vec<u8>,
        mut after_row: impl FnMut(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        if *line.text_name != self.text_name {
            self.enter(line.text_name, out);
        }
        // A line with very many matches comes several times, and is counted and printed once.
        let previous = std::mem::replace(&mut self.last_line, line.number);
        let is_new = line.number != previous;
        self.results += u64::from(is_new && line.is_result());
        let had_lines = std::mem::replace(&mut self.has_lines, true);
        let style = &*self.style;
        match style.layout {
            Layout::Names | Layout::Counts | Layout::MatchCounts => return Ok(()),
            Layout::Lines | Layout::Offsets if style.is_json => {
                return self.objects(line, is_new, out, after_row);
            }
            Layout::Offsets => {
                for found in line.matches {
                    self.push_label(out, b':');
                    let _ = writeln!(
                        out,
                        "{}:{}:{}",
                        line.number,
                        found.offset,
                        Escaped(matched_text(line, found))
                    );
                    after_row(out)?;
                }
                return Ok(());
            }
            Layout::Lines => {}
        }
        // In a pipe, `--` also parts one member from the next. A terminal has headings for that.
        let follows_gap =
            if previous == 0 { had_lines && !style.is_terminal } else { line.number > previous + 1 };
        if style.has_context && follows_gap {
            out.extend_from_slice(b"--\n");
        }
        let decoded = if style.is_terminal { style.decode(line) } else { None };
        let line = &decoded.as_ref().map_or(*line, |decoded| decoded.in_place_of(line));
        if style.only_matching && !line.matches.is_empty() {
            for found in line.matches {
                self.match_rows(line, found, out);
                after_row(out)?;
            }
        } else if is_new && !(style.only_matching && line.continued.is_some()) {
            self.line_row(line, out);
            after_row(out)?;
        }
        Ok(())
    }

    /// Appends what comes before the text of a row.
    fn push_place(&self, out: &mut Vec<u8>, is_context: bool, number: u64, offset: u64) {
        let separator = if is_context { b'-' } else { b':' };
        if !self.style.is_terminal {
            self.push_label(out, separator);
        }
        if self.style.shows_numbers {
            let (on, off) = self.style.palette.codes(Style::Number);
            out.extend_from_slice(on.as_bytes());
            let _ = write!(out, "{number}");
            out.extend_from_slice(off.as_bytes());
            out.push(separator);
        }
        if self.style.shows_offsets {
            let _ = write!(out, "{offset}");
            out.push(separator);
        }
    }

    fn line_row(&self, line: &ResultLine, out: &mut Vec<u8>) {
        let style = &*self.style;
        self.push_place(out, line.is_context, line.number, line.offset);
        // As in ripgrep, the newline counts.
        let len = if line.is_partial { usize::MAX } else { line.text.len() + 1 };
        if let Some(omission) = style.omission(line, len) {
            out.extend_from_slice(omission);
        } else {
            let ShownText { range, before, after } = if style.is_terminal && style.max_columns.is_none() {
                ShownText::of(line, TERMINAL_LINE, TERMINAL_MARGIN)
            } else {
                ShownText::of(line, usize::MAX, MARGIN)
            };
            out.extend_from_slice(before.as_bytes());
            style.push_highlighted(out, line, range);
            out.extend_from_slice(after.as_bytes());
        }
        out.push(b'\n');
    }

    /// Appends a match by itself, with a row for each line that it is on.
    fn match_rows(&self, line: &ResultLine, found: &Occurrence, out: &mut Vec<u8>) {
        let mut rest = matched_text(line, found);
        let mut offset = found.offset;
        for number in line.number.. {
            let row;
            (row, rest) = rest.split_at(memchr::memchr(b'\n', rest).map_or(rest.len(), |at| at + 1));
            let text = row.strip_suffix(b"\r\n").or(row.strip_suffix(b"\n")).unwrap_or(row);
            self.push_place(out, line.is_context, number, offset);
            match self.style.omission(line, text.len()) {
                Some(omission) => out.extend_from_slice(omission),
                None => self.style.push_painted(out, Style::Match, text),
            }
            out.push(b'\n');
            offset += line.text_name.form.offset_len(row);
            if rest.is_empty() {
                break;
            }
        }
    }

    /// Appends an object for each match in the line, or one for a line that is shown without any.
    fn objects<E>(
        &self,
        line: &ResultLine,
        is_new: bool,
        out: &mut Vec<u8>,
        mut after_row: impl FnMut(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        let decoded = self.style.decode(line);
        let mut push = |object: Object, index: usize| {
            let span_in =
                |line: &ResultLine| line.matches.get(index).map_or(0..0, |found| found.span.clone());
            let mut object = with_line(object, line, &span_in(line));
            if let Some(decoded) = &decoded {
                let readable = decoded.in_place_of(line);
                let mut text = readable.text;
                if line.is_partial || line.text.len() > JSON_LINE {
                    text = &text[around(text, &span_in(&readable), MARGIN)];
                }
                object = object.with("encoding", decoded.encoding.name()).bytes("decoded", text);
            }
            out.extend_from_slice(&object.finish());
            after_row(out)
        };
        if !line.is_result() {
            let mut object = Object::new("context");
            if line.continued.is_some() {
                object = object.with("continued", true);
            }
            return if is_new { push(object, 0) } else { Ok(()) };
        }
        if line.matches.is_empty() {
            return push(Object::new("match").with("inverted", true).with("offset", line.offset), 0);
        }
        for (index, Occurrence { keyword, offset, length, .. }) in line.matches.iter().enumerate() {
            let object = Object::new("match").with("keyword", &self.style.keywords[*keyword]);
            push(object.with("offset", offset).with("length", length), index)?;
        }
        Ok(())
    }
}

impl LineFormatter for LineWriter {
    fn format(&mut self, line: &ResultLine, text: &mut Vec<u8>, room: usize) -> bool {
        self.write(line, text, |text| if text.len() <= room { Ok(()) } else { Err(()) }).is_ok()
    }
}
