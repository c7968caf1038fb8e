//! Prints versions of files and their matching lines: for a terminal, for a pipe, or as JSON.

use super::console::{Console, Style};
use super::hosts::{holders, show_hosts};
use super::json::Object;
use super::unopened::{self, UnopenedFiles};
use crate::base::{Error, Result};
use crate::extract::{TextName, UnopenedPart};
use crate::format::Snapshot;
use crate::parsers::Section;
use crate::search::{Occurrence, ResultLine, ResultSink};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::show_count;
use crate::walk::versions::Version;
use std::io::Write;
use std::ops::Range;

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
    Counts,
}

/// The flags of every command that lists versions of files.
#[derive(clap::Args)]
pub struct ListingArgs {
    /// End each path with a NUL byte
    #[arg(short = '0', long)]
    pub null: bool,
    /// Repeat a result for every snapshot that holds it
    #[arg(long)]
    pub each_snapshot: bool,
}

pub struct Printer<'a> {
    console: &'a Console,
    snapshots: &'a [&'a Snapshot],
    keywords: &'a [String],
    layout: Layout,
    ends_paths_with_nul: bool,
    pub has_context: bool,
    /// Whether a terminal is told which hosts have each version.
    pub shows_hosts: bool,
    pub unopened: UnopenedFiles,
    /// The ranking score of the next version, if there is one.
    pub score: Option<f64>,
    /// `SNAPSHOT:PATH` of the current version, and its JSON object while that waits for a count.
    label: Vec<u8>,
    object: Option<Object>,
    /// The text that the last line was in. The label has its member after the first `path_len` bytes.
    text_name: TextName,
    path_len: usize,
    /// The number of that text's last line so far, and the counts of the version.
    last_line: u64,
    lines: u64,
    matches: u64,
    has_printed: bool,
    buffer: Vec<u8>,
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
        _ if line.matches.is_empty() => object,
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

/// The `file` object of a version.
pub fn version_object(kind: &str, version: &Version, snapshots: &[&Snapshot]) -> Object {
    let held: Vec<_> = version.snapshots.iter().map(|&index| snapshots[index as usize]).collect();
    Object::new(kind)
        .bytes("path", version.path)
        .with("snapshots", held.iter().map(|snapshot| snapshot.id.to_string()).collect::<Vec<_>>())
        .with("hosts", holders(version, snapshots))
        .time("first_time", held[0].time)
        .time("last_time", held[held.len() - 1].time)
}

/// The short id of the newest snapshot that holds a version.
pub fn newest(version: &Version, snapshots: &[&Snapshot]) -> String {
    snapshots[version.snapshots[version.snapshots.len() - 1] as usize].id.short()
}

/// When a version first and last appeared.
pub fn lifetime(version: &Version, snapshots: &[&Snapshot]) -> String {
    let time = |index: u32| show_time(snapshots[index as usize].time.timestamp());
    match *version.snapshots {
        [first, .., last] => format!(
            "{} to {}, {}",
            time(first),
            time(last),
            show_count(version.snapshots.len() as u64, "snapshot")
        ),
        _ => time(version.snapshots[0]),
    }
}

impl<'a> Printer<'a> {
    pub fn new(
        console: &'a Console,
        snapshots: &'a [&'a Snapshot],
        keywords: &'a [String],
        layout: Layout,
        ends_paths_with_nul: bool,
    ) -> Self {
        Self {
            console,
            snapshots,
            keywords,
            layout,
            ends_paths_with_nul,
            has_context: false,
            shows_hosts: false,
            unopened: UnopenedFiles::default(),
            text_name: TextName::default(),
            path_len: 0,
            score: None,
            label: Vec::new(),
            object: None,
            last_line: 0,
            lines: 0,
            matches: 0,
            has_printed: false,
            buffer: Vec::new(),
        }
    }

    /// Says that some or all of a version could not be searched.
    pub fn failure(&self, version: &Version, why: &str) -> Result<()> {
        let id = newest(version, self.snapshots);
        self.console.error(&format!("cannot search all of {id}:{}: {why}", Escaped(version.path)));
        if self.console.is_json {
            self.console.object(version_object("error", version, self.snapshots).with("message", why))?;
        }
        Ok(())
    }

    /// Moves on to another text or section of the version.
    fn enter(&mut self, name: &TextName) -> Result<()> {
        if name.number != self.text_name.number || name.form != self.text_name.form {
            self.last_line = 0;
        }
        let heading = text_heading(name);
        let is_new_heading = heading != text_heading(&self.text_name) || self.last_line == 0;
        self.text_name = name.clone();
        if self.console.is_json || matches!(self.layout, Layout::Names | Layout::Counts) {
            return Ok(());
        }
        self.label.truncate(self.path_len);
        if let Some(member) = &name.member {
            self.label.extend_from_slice(&[b"{", &*self.console.safe(member), b"}"].concat());
        }
        if self.layout == Layout::Lines && self.console.is_terminal && is_new_heading && !heading.is_empty() {
            self.console.line(self.console.paint(Style::Heading, heading))?;
        }
        Ok(())
    }

    /// Writes the label, then `separator` unless a NUL takes its place, then `rest`.
    fn labelled(&mut self, separator: u8, rest: std::fmt::Arguments, text: &[&[u8]]) -> Result<()> {
        self.buffer.clone_from(&self.label);
        self.buffer.push(if self.ends_paths_with_nul { 0 } else { separator });
        self.buffer.write_fmt(rest).map_err(Error::Output)?;
        for part in text {
            self.buffer.extend_from_slice(part);
        }
        self.console.write(&self.buffer)
    }

    /// Prints an object for each match in the line, or one for a line of context.
    fn json_line(&self, line: &ResultLine) -> Result<()> {
        if line.matches.is_empty() {
            let object = with_line(Object::new("context"), line, &(0..0));
            let is_continued = line.continued.is_some();
            return self.console.object(if is_continued { object.with("continued", true) } else { object });
        }
        for Occurrence { keyword, offset, length, span } in line.matches {
            let object = Object::new("match")
                .with("keyword", &self.keywords[*keyword])
                .with("offset", offset)
                .with("length", length);
            self.console.object(with_line(object, line, span))?;
        }
        Ok(())
    }

    fn offset_line(&mut self, line: &ResultLine, found: &Occurrence) -> Result<()> {
        let word = &line.text[found.span.start.min(line.text.len())..found.span.end.min(line.text.len())];
        self.labelled(b':', format_args!("{}:{}:{}\n", line.number, found.offset, Escaped(word)), &[])
    }

    fn terminal_line(&self, line: &ResultLine, separator: char) -> Result<()> {
        let ShownText { range, before, after } = ShownText::of(line, TERMINAL_LINE, TERMINAL_MARGIN);
        let mut text = String::new();
        let mut at = range.start;
        let spans = line.matches.iter().map(|found| found.span.clone());
        for span in line.continued.map(|len| 0..len).into_iter().chain(spans) {
            // Matches may overlap each other, and reach beyond what is shown.
            let start = span.start.clamp(at, range.end);
            let end = span.end.clamp(at, range.end);
            if start < end {
                text += &Escaped(&line.text[at..start]).to_string();
                text += &self.console.paint(Style::Match, Escaped(&line.text[start..end]));
                at = end;
            }
        }
        let number = self.console.paint(Style::Number, line.number);
        let rest = Escaped(&line.text[at..range.end]);
        self.console.line(format_args!("{number}{separator}{before}{text}{rest}{after}"))
    }
}

impl ResultSink for Printer<'_> {
    fn begin(&mut self, version: &Version) -> Result<()> {
        let console = self.console;
        self.text_name = TextName::default();
        self.last_line = 0;
        self.lines = 0;
        self.matches = 0;
        if console.is_json {
            let mut object = version_object("file", version, self.snapshots);
            if let Some(score) = self.score {
                object = object.with("score", score);
            }
            if self.layout != Layout::Counts {
                return console.object(object);
            }
            self.object = Some(object);
            return Ok(());
        }
        let id = newest(version, self.snapshots);
        let mut hosts = String::new();
        if self.shows_hosts && console.is_terminal {
            hosts = format!("[{}] ", show_hosts(&holders(version, self.snapshots)));
        }
        self.label = if console.is_terminal {
            let path = console.paint(Style::Heading, Escaped(version.path));
            format!("{hosts}{}:{path}", console.paint(Style::Number, id)).into()
        } else {
            [id.as_bytes(), b":", version.path].concat()
        };
        self.path_len = self.label.len();
        match self.layout {
            Layout::Names => self.labelled(b'\n', format_args!(""), &[]),
            Layout::Lines if console.is_terminal => {
                let gap = if std::mem::replace(&mut self.has_printed, true) { "\n" } else { "" };
                let score = self.score.map(|score| format!(", score {score:.4}")).unwrap_or_default();
                let dates =
                    console.paint(Style::Dim, format_args!("{}{score}", lifetime(version, self.snapshots)));
                console.line(format_args!("{gap}{}\n{dates}", String::from_utf8_lossy(&self.label)))
            }
            _ => Ok(()),
        }
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        if *line.text_name != self.text_name {
            self.enter(line.text_name)?;
        }
        // A line with very many matches comes several times, and is counted and printed once.
        let previous = std::mem::replace(&mut self.last_line, line.number);
        self.lines += u64::from(line.number != previous && !line.matches.is_empty());
        match self.layout {
            Layout::Lines | Layout::Offsets if self.console.is_json => return self.json_line(line),
            Layout::Offsets => {
                for found in line.matches {
                    self.offset_line(line, found)?;
                }
                return Ok(());
            }
            Layout::Lines if line.number != previous => {}
            _ => return Ok(()),
        }
        // In a pipe, `--` also parts one file from the next. A terminal has headings for that.
        let follows_gap = if previous == 0 {
            self.has_printed && !self.console.is_terminal
        } else {
            line.number > previous + 1
        };
        if self.has_context && follows_gap {
            self.console.line("--")?;
        }
        self.has_printed = true;
        let separator = if line.matches.is_empty() && line.continued.is_none() { '-' } else { ':' };
        if self.console.is_terminal {
            return self.terminal_line(line, separator);
        }
        let ShownText { range, before, after } = ShownText::of(line, usize::MAX, MARGIN);
        let text = [before.as_bytes(), &line.text[range], after.as_bytes(), b"\n"];
        self.labelled(separator as u8, format_args!("{}{separator}", line.number), &text)
    }

    fn count(&mut self, matches: u64) {
        self.matches = matches;
    }

    fn end(&mut self) -> Result<()> {
        let lines = self.lines;
        match self.object.take() {
            Some(object) => self.console.object(object.with("count", lines).with("matches", self.matches)),
            None if self.layout == Layout::Counts => self.labelled(b':', format_args!("{lines}\n"), &[]),
            None => Ok(()),
        }
    }

    fn unopened(&mut self, version: &Version, parts: &[UnopenedPart]) -> Result<()> {
        self.unopened.add(&format!("{}:{}", newest(version, self.snapshots), Escaped(version.path)), parts);
        if self.console.is_json {
            for part in parts {
                let object = version_object("unopened", version, self.snapshots);
                self.console.object(unopened::with_part(object, part))?;
            }
        }
        Ok(())
    }

    fn fail(&mut self, version: &Version, error: &Error) -> Result<()> {
        self.failure(version, &error.to_string())
    }
}
