//! Prints versions of files, and the lines that [`super::lines`] formats: for a terminal, for a pipe, or as JSON.

use super::console::{Console, Style};
use super::hosts::{holders, show_hosts};
use super::json::Object;
pub use super::lines::Layout;
use super::lines::{LineStyle, LineWriter};
use super::unopened::{self, UnopenedFiles};
use crate::base::{Error, Result};
use crate::extract::{TextName, UnopenedPart};
use crate::format::Snapshot;
use crate::search::{FormattedLines, LineFormatter, ResultLine, ResultSink};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number};
use crate::walk::versions::Version;
use std::sync::Arc;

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
    pub style: Arc<LineStyle>,
    /// Whether a terminal is told which hosts have each version.
    pub shows_hosts: bool,
    pub unopened: UnopenedFiles,
    /// The ranking score of the next version, if there is one.
    pub score: Option<f64>,
    /// Formats the lines of the current version.
    writer: LineWriter,
    /// The version's JSON object, while that waits for a count.
    object: Option<Object>,
    /// The counts of the version, without those that `writer` has.
    lines: u64,
    matches: u64,
    /// What a terminal was last told of a version.
    last_heading: Vec<u8>,
    last_dates: String,
    has_printed: bool,
    buffer: Vec<u8>,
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
        keywords: &[String],
        layout: Layout,
        ends_paths_with_nul: bool,
    ) -> Self {
        let style = LineStyle { ends_paths_with_nul, ..LineStyle::new(console, keywords, layout) };
        Self::with_style(console, snapshots, style)
    }

    pub fn with_style(console: &'a Console, snapshots: &'a [&'a Snapshot], style: LineStyle) -> Self {
        let style = Arc::new(style);
        Self {
            console,
            snapshots,
            writer: LineWriter::new(style.clone(), Vec::new()),
            style,
            shows_hosts: false,
            unopened: UnopenedFiles::default(),
            score: None,
            object: None,
            lines: 0,
            matches: 0,
            last_heading: Vec::new(),
            last_dates: String::new(),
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

    /// Prints one line in place of the `lines` results of a binary text, of which the first is at `offset`.
    pub fn binary(&mut self, name: &TextName, lines: u64, offset: u64) -> Result<()> {
        self.buffer.clear();
        self.writer.enter(name, &mut self.buffer);
        self.console.write(&self.buffer)?;
        self.console.line(format_args!(
            "binary file matches in {}, from byte {}; -a shows the text",
            show_count(lines, "line"),
            show_number(offset)
        ))
    }

    /// A writer whose label is `SNAPSHOT:PATH`.
    fn writer_for(&self, version: &Version) -> LineWriter {
        let mut label = Vec::new();
        if self.shows_hosts && self.console.is_terminal {
            label = format!("[{}] ", show_hosts(&holders(version, self.snapshots))).into();
        }
        self.style.push_painted(&mut label, Style::Number, newest(version, self.snapshots).as_bytes());
        label.push(b':');
        self.style.push_painted(&mut label, Style::Heading, version.path);
        LineWriter::new(self.style.clone(), label)
    }

    /// Names a version on a terminal. What the heading before has said is not said again.
    fn heading(&mut self, version: &Version) -> Result<()> {
        let score = self.score.map(|score| format!(", score {score:.4}")).unwrap_or_default();
        let dates = lifetime(version, self.snapshots) + &score;
        if self.writer.label != self.last_heading {
            let gap = if self.last_heading.is_empty() { "" } else { "\n" };
            self.console.line(format_args!("{gap}{}", String::from_utf8_lossy(&self.writer.label)))?;
            self.last_heading.clone_from(&self.writer.label);
        } else if dates == self.last_dates {
            return Ok(());
        }
        self.console.line(self.console.paint(Style::Dim, &dates))?;
        self.last_dates = dates;
        Ok(())
    }

    /// Writes the label, then `separator` unless a NUL takes its place, then `rest`.
    fn labelled(&mut self, separator: u8, rest: &str) -> Result<()> {
        self.buffer.clear();
        self.writer.push_label(&mut self.buffer, separator);
        self.buffer.extend_from_slice(rest.as_bytes());
        self.console.write(&self.buffer)
    }
}

impl ResultSink for Printer<'_> {
    fn begin(&mut self, version: &Version) -> Result<()> {
        let console = self.console;
        self.writer = self.writer_for(version);
        self.lines = 0;
        self.matches = 0;
        if console.is_json {
            let mut object = version_object("file", version, self.snapshots);
            if let Some(score) = self.score {
                object = object.with("score", score);
            }
            if !matches!(self.style.layout, Layout::Counts | Layout::MatchCounts) {
                return console.object(object);
            }
            self.object = Some(object);
            return Ok(());
        }
        let follows_version = std::mem::replace(&mut self.has_printed, true);
        match self.style.layout {
            Layout::Names => self.labelled(b'\n', ""),
            Layout::Lines if console.is_terminal => self.heading(version),
            // In a pipe, `--` also parts one file from the next.
            Layout::Lines if self.style.has_context && follows_version => console.line("--"),
            _ => Ok(()),
        }
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        let console = self.console;
        self.buffer.clear();
        self.writer.write(line, &mut self.buffer, |text| {
            console.write(text)?;
            text.clear();
            Ok(())
        })
    }

    /// A terminal is slower than one thread, and shows each line at once.
    fn formatter(&self, version: &Version) -> Option<Box<dyn LineFormatter>> {
        if self.console.is_terminal { None } else { Some(Box::new(self.writer_for(version))) }
    }

    fn formatted(&mut self, lines: &FormattedLines) -> Result<()> {
        self.lines += lines.results;
        self.console.write(&lines.text)
    }

    fn count(&mut self, matches: u64) {
        self.matches = matches;
    }

    fn end(&mut self) -> Result<()> {
        let lines = self.lines + self.writer.results;
        match (self.object.take(), self.style.layout) {
            (Some(object), _) => {
                self.console.object(object.with("count", lines).with("matches", self.matches))
            }
            (None, Layout::Counts) => self.labelled(b':', &format!("{lines}\n")),
            (None, Layout::MatchCounts) => self.labelled(b':', &format!("{}\n", self.matches)),
            (None, _) => Ok(()),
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
