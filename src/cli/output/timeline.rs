//! Prints the spans of `search --timeline`: as bars for a terminal, as lines for a pipe, or as JSON.

use super::console::{Console, Style, wrap};
use super::json::Object;
use crate::base::Result;
use crate::format::Snapshot;
use crate::fs::Time;
use crate::jobs::timeline::{Doubt, Span, SpanEnd, Timeline};
use crate::text::calendar::{show_rfc3339, show_time};
use crate::text::escape::Escaped;
use crate::text::units::show_count;

/// For a terminal that does not tell its width.
const USUAL_WIDTH: usize = 80;
const INDENT: &str = "  ";
/// The length of `2026-03-01`.
const DATE_LEN: usize = 10;

pub fn print_timeline(console: &Console, timeline: &Timeline, ends_paths_with_nul: bool) -> Result<()> {
    if console.is_terminal && !console.is_json {
        return draw(console, timeline);
    }
    for span in &timeline.spans {
        if console.is_json {
            console.object(span_object(span))?;
        } else {
            console.write(&piped_line(span, ends_paths_with_nul))?;
        }
    }
    Ok(())
}

fn state(end: SpanEnd) -> &'static str {
    match end {
        SpanEnd::Present => "present",
        SpanEnd::Gone(_) => "gone",
        SpanEnd::Missing(..) => "missing",
        SpanEnd::Unknown(..) => "unknown",
    }
}

/// The doubt as scripts know it.
fn code(doubt: Doubt) -> &'static str {
    match doubt {
        Doubt::Unopened => "unopened",
        Doubt::Damaged => "damaged",
        Doubt::Unreadable => "unreadable",
        Doubt::Excluded => "excluded",
        Doubt::Symlink => "symlink",
        Doubt::Rewritten => "rewritten",
        Doubt::UnknownRules => "unknown_rules",
        Doubt::EmptySource => "empty_source",
    }
}

/// What follows "the backup of TIME".
fn words(doubt: Doubt) -> &'static str {
    match doubt {
        Doubt::Unopened => "has a version that was not opened",
        Doubt::Damaged => "could not be searched",
        Doubt::Unreadable => "had trouble reading",
        Doubt::Excluded => "left the path out",
        Doubt::Symlink => "has a symbolic link on that path",
        Doubt::Rewritten => "lacks it, but was rewritten",
        Doubt::UnknownRules => "lacks it, and does not record what it left out",
        Doubt::EmptySource => "found the whole source empty",
    }
}

fn exact_time(snapshot: &Snapshot) -> String {
    show_rfc3339(snapshot.time.timestamp())
}

fn local_time(snapshot: &Snapshot) -> String {
    show_time(snapshot.time.timestamp())
}

fn span_object(span: &Span) -> Object {
    let doubt = match span.end {
        SpanEnd::Missing(_, doubt) | SpanEnd::Unknown(_, doubt) => Some(code(doubt)),
        SpanEnd::Present | SpanEnd::Gone(_) => None,
    };
    Object::new("span")
        .with("host", span.host())
        .bytes("path", &span.path)
        .time("first_time", span.first().time)
        .time("last_time", span.last().time)
        .with("gone_time", span.gone_from().map(exact_time))
        .with("state", state(span.end))
        .with("doubt", doubt)
        .with("snapshots", Vec::from_iter(span.snapshots.iter().map(|snapshot| snapshot.id.to_string())))
        .with("snapshots_unknown", span.unknown_count)
}

/// The path comes last, so that a tab in it shifts no field.
fn piped_line(span: &Span, ends_with_nul: bool) -> Vec<u8> {
    let fields = [
        exact_time(span.first()),
        exact_time(span.last()),
        span.gone_from().map_or("-".into(), exact_time),
        state(span.end).into(),
        Escaped(span.host().as_bytes()).to_string().replace('\t', "\\t"),
    ];
    [fields.join("\t").as_bytes(), b"\t", &span.path, if ends_with_nul { b"\0" } else { b"\n" }].concat()
}

/// The stretch of time that the bars cover.
struct TimeAxis {
    start: Time,
    end: Time,
    cells: usize,
}

impl TimeAxis {
    fn cell(&self, snapshot: &Snapshot) -> usize {
        let passed = snapshot.time.as_nanos() - self.start.as_nanos();
        let whole = (self.end.as_nanos() - self.start.as_nanos()).max(1);
        (passed * (self.cells as i128 - 1) / whole) as usize
    }

    /// The dates at both ends and, where there is room, between them. Over a short time they would all be
    /// the same, so the ends get their times of day instead.
    fn labels(&self) -> String {
        const ROOM_FOR_DATE: usize = 2 * DATE_LEN + 2;
        let seconds = i128::from(self.end.seconds) - i128::from(self.start.seconds);
        let steps = (self.cells / ROOM_FOR_DATE).min((seconds / 86_400) as usize);
        if steps == 0 {
            let [start, end] = [self.start, self.end].map(|time| show_time(time.timestamp()));
            let room = self.cells.saturating_sub(start.len() + 1);
            return if room > end.len() {
                format!("|{start}{:>room$}", end + "|")
            } else {
                format!("|{start}")
            };
        }
        let mut line = String::new();
        for step in 0..=steps {
            let passed = seconds * step as i128 / steps as i128;
            let time = Time { seconds: (i128::from(self.start.seconds) + passed) as i64, nanos: 0 };
            let shown = show_time(time.timestamp());
            let date = shown.split(' ').next().unwrap_or_default();
            let cell = (self.cells - 1) * step / steps;
            line = if step < steps {
                format!("{line:cell$}|{date}")
            } else {
                format!("{line:start$}{date}|", start = cell.saturating_sub(date.len()))
            };
        }
        line
    }

    /// The bar of one host and path. A match is drawn last, so that nothing in the same cell hides it.
    fn bar(&self, spans: &[Span]) -> Vec<u8> {
        let mut bar = vec![b'.'; self.cells];
        for span in spans {
            match span.end {
                SpanEnd::Present => bar[self.cell(span.last())..].fill(b'>'),
                SpanEnd::Unknown(..) => bar[self.cell(span.last())..].fill(b'?'),
                SpanEnd::Gone(next) | SpanEnd::Missing(next, _) => {
                    bar[self.cell(span.last())..self.cell(next)].fill(b'-');
                }
            }
        }
        for span in spans {
            bar[self.cell(span.first())..=self.cell(span.last())].fill(b'#');
        }
        bar
    }
}

fn draw(console: &Console, timeline: &Timeline) -> Result<()> {
    let (Some(oldest), Some(newest)) = (timeline.snapshots.first(), timeline.snapshots.last()) else {
        return Ok(());
    };
    let width = console.width().unwrap_or(USUAL_WIDTH);
    let axis = TimeAxis { start: oldest.time, end: newest.time, cells: width.saturating_sub(4).max(1) };
    let labels = axis.labels();
    if labels.len() <= axis.cells {
        console.line(format_args!("{INDENT}{}", console.paint(Style::Dim, labels)))?;
    }
    for spans in timeline.spans.chunk_by(|a, b| a.host() == b.host() && a.path == b.path) {
        let heading = format!("{}:{}", Escaped(spans[0].host().as_bytes()), Escaped(&spans[0].path));
        console.line(console.paint(Style::Heading, heading))?;
        let mut bar = String::new();
        for run in axis.bar(spans).chunk_by(|a, b| a == b) {
            let style = if matches!(run[0], b'.' | b'-') { Style::Dim } else { Style::Match };
            bar += &console.paint(style, String::from_utf8_lossy(run));
        }
        console.line(format_args!("{INDENT}{bar}"))?;
        for line in spans.iter().flat_map(describe) {
            console.line(wrap(&format!("{INDENT}{line}"), width))?;
        }
    }
    Ok(())
}

/// The lines below a bar for one span.
fn describe(span: &Span) -> Vec<String> {
    let mut seen = local_time(span.first());
    if span.snapshots.len() > 1 {
        seen += &format!(" to {}", local_time(span.last()));
    }
    let backup = |snapshot, doubt| format!("the backup of {} {}", local_time(snapshot), words(doubt));
    let mut lines = match span.end {
        SpanEnd::Present => vec![format!("{seen}, still there at its last backup")],
        SpanEnd::Gone(next) => vec![format!("{seen}, gone by {}", local_time(next))],
        SpanEnd::Missing(next, doubt) => vec![format!("{seen}, probably gone:"), backup(next, doubt)],
        SpanEnd::Unknown(later, doubt) => vec![format!("{seen}, may still be there:"), backup(later, doubt)],
    };
    if span.unknown_count > 0 {
        lines.push(format!("{} in that time could not tell", show_count(span.unknown_count, "backup")));
    }
    lines
}
