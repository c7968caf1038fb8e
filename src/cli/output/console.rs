//! Standard output and standard error: results, messages and colour.

use super::json::Object;
use super::progress::Progress;
use crate::base::{Error, Event, Monitor, Result};
use crate::fs::{Status, Type};
use crate::text::escape::Escaped;
use crate::text::units::show_number;
use parking_lot::Mutex;
use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub enum Style {
    Heading,
    Dim,
    Match,
    Number,
    Added,
    Removed,
}

#[derive(Clone, Copy)]
pub struct Palette {
    pub has_colour: bool,
}

impl Palette {
    /// What turns a style on, and what turns it off.
    pub fn codes(self, style: Style) -> (&'static str, &'static str) {
        let on = match style {
            _ if !self.has_colour => return ("", ""),
            Style::Heading => "\x1b[35m",
            Style::Dim => "\x1b[2m",
            Style::Match => "\x1b[1;31m",
            Style::Number | Style::Added => "\x1b[32m",
            Style::Removed => "\x1b[31m",
        };
        (on, "\x1b[0m")
    }
}

pub struct Console {
    pub is_quiet: bool,
    pub is_json: bool,
    /// Whether results go to a terminal.
    pub is_terminal: bool,
    has_colour: AtomicBool,
    out: Mutex<BufWriter<io::Stdout>>,
    /// Present while someone watches.
    progress: Option<Progress>,
}

impl Console {
    pub fn new(is_quiet: bool, is_json: bool) -> Self {
        let is_terminal = io::stdout().is_terminal();
        let refuses_colour = !std::env::var_os("NO_COLOR").unwrap_or_default().is_empty();
        let is_dumb = std::env::var_os("TERM").unwrap_or_default() == "dumb";
        // A person should see each result at once, and a program gets them faster in bulk.
        let buffer_size = if is_terminal { 0 } else { 64 << 10 };
        Self {
            is_quiet,
            is_json,
            is_terminal,
            has_colour: AtomicBool::new(is_terminal && !refuses_colour && !is_dumb),
            out: Mutex::new(BufWriter::with_capacity(buffer_size, io::stdout())),
            progress: (!is_quiet && io::stderr().is_terminal()).then(Progress::hidden),
        }
    }

    /// Writes results. An error ends the command, which a closed pipe does silently.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        if self.is_terminal {
            // The bar would be drawn over the results.
            self.end();
        }
        self.out.lock().write_all(bytes).map_err(Error::Output)
    }

    /// Writes one line of results. Whatever came from a file must be escaped already.
    pub fn line(&self, text: impl Display) -> Result<()> {
        self.write(format!("{text}\n").as_bytes())
    }

    pub fn object(&self, object: Object) -> Result<()> {
        self.write(&object.finish())
    }

    /// Prints what was asked for, as JSON or in words.
    pub fn result(&self, object: Object, text: impl Display) -> Result<()> {
        if self.is_json { self.object(object) } else { self.line(text) }
    }

    /// Reports what a command did: as JSON, or in words unless quiet. The work is done, so a
    /// closed pipe must not change the exit code.
    pub fn summary(&self, object: Object, text: impl Display) -> Result<()> {
        if self.is_quiet && !self.is_json { Ok(()) } else { self.finding(object, text) }
    }

    /// As [`Self::summary`], for an object that has no form in words.
    pub fn json_summary(&self, object: Object) -> Result<()> {
        if self.is_json { self.summary(object, "") } else { Ok(()) }
    }

    /// As [`Self::json_summary`], once others have been told the outcome. A failure to write can
    /// no longer change that, and so is only a warning.
    pub fn closing_object(&self, object: Object) {
        if let Err(e) = self.json_summary(object).and_then(|()| self.finish()) {
            let mut out = self.out.lock();
            let empty = BufWriter::with_capacity(out.capacity(), io::stdout());
            let (_, _unwritten) = std::mem::replace(&mut *out, empty).into_parts();
            self.warn(&e.to_string());
        }
    }

    /// A line that goes with a summary in words, and has no JSON form.
    pub fn remark(&self, text: impl Display) -> Result<()> {
        if self.is_json || self.is_quiet { Ok(()) } else { self.line(text).or_else(unless_closed) }
    }

    /// A result that decides the exit code, which a closed pipe must therefore not cut short.
    pub fn finding(&self, object: Object, text: impl Display) -> Result<()> {
        self.result(object, text).or_else(unless_closed)
    }

    /// Overrules what the terminal and the environment say of colour.
    pub fn set_colour(&self, has_colour: bool) {
        self.has_colour.store(has_colour, Relaxed);
    }

    pub fn palette(&self) -> Palette {
        Palette { has_colour: self.has_colour.load(Relaxed) }
    }

    pub fn paint(&self, style: Style, text: impl Display) -> String {
        let (on, off) = self.palette().codes(style);
        format!("{on}{text}{off}")
    }

    /// Stored bytes as they are for a program, and escaped for a terminal.
    pub fn safe<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        if self.is_terminal { Escaped(bytes).to_string().into_bytes().into() } else { bytes.into() }
    }

    /// The columns of the terminal that gets the results, if it tells them.
    pub fn width(&self) -> Option<usize> {
        let size = rustix::termios::tcgetwinsize(io::stdout()).ok()?;
        (size.ws_col > 0).then_some(size.ws_col.into())
    }

    pub fn writes_to_file(&self) -> bool {
        Status::of(io::stdout()).is_ok_and(|status| status.kind == Type::File)
    }

    /// Starts a phase that prints as it goes. A pipe gets no bar, which would be drawn over a pager.
    pub fn begin_listing(&self, phase: &'static str) {
        if self.is_terminal || self.writes_to_file() {
            self.begin(phase);
        }
    }

    /// Reports a live or stored path that a command had to pass over.
    pub fn unreadable(&self, path: &[u8], error: Error) {
        let error = match error {
            Error::Io { .. } => error,
            _ => Error::Unreadable(format!("cannot read {}: {error}; run `dedup check`", Escaped(path))),
        };
        self.event(Event::Failed { path, error: &error });
    }

    pub fn error(&self, text: &str) {
        self.message("error: ", text);
    }

    /// Under `--json`, tells a program why the command has failed. The output itself may be the reason.
    pub fn json_failure(&self, message: &str, exit_code: u8) {
        let _ = self.json_summary(Object::new("error").with("message", message).with("exit_code", exit_code));
        let _ = self.finish();
    }

    /// Writes to standard error. If that is closed too, there is nobody left to tell.
    pub fn message(&self, label: &str, text: &str) {
        let width = rustix::termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col.into());
        let text = format!("{label}{text}");
        let mut lines = String::new();
        for line in text.split('\n') {
            lines += &wrap(&Escaped(line.as_bytes()).to_string(), width);
            lines.push('\n');
        }
        let print = || _ = io::stderr().write_all(lines.as_bytes());
        match &self.progress {
            Some(progress) => progress.suspend(print),
            None => print(),
        }
    }

    fn print_failure(&self, path: &[u8], error: &Error) -> Result<()> {
        let message = error.to_string();
        self.error(&message);
        self.json_summary(Object::new("error").bytes("path", path).with("message", message))
    }

    fn print_plan(&self, action: &str, path: &[u8], rule: Option<&str>) -> Result<()> {
        if self.is_json {
            return self
                .object(Object::new("plan").with("action", action).bytes("path", path).with("rule", rule));
        }
        match rule {
            Some(rule) => {
                self.line(format_args!("would {action} {}: {}", Escaped(path), Escaped(rule.as_bytes())))
            }
            None => self.line(format_args!("would {action} {}", Escaped(path))),
        }
    }

    /// Writes out all results so far, so that a message on standard error comes after them.
    pub fn finish(&self) -> Result<()> {
        self.end();
        self.out.lock().flush().map_err(Error::Output).or_else(unless_closed)
    }
}

/// A further part of a summary, as in "; 3 unchanged". A count of 0 is not worth a mention.
pub fn count_clause(count: u64, what: &str) -> String {
    if count == 0 { String::new() } else { format!("; {} {what}", show_number(count)) }
}

/// Breaks a line between words, where a terminal would break it inside one. 0 is no limit.
pub(super) fn wrap(line: &str, width: usize) -> String {
    let mut wrapped = String::new();
    let mut column = 0;
    for word in line.split_inclusive(' ') {
        if width > 0 && column > 0 && column + word.chars().count() > width {
            wrapped += "\n  ";
            column = 2;
        }
        wrapped += word;
        column += word.chars().count();
    }
    wrapped
}

/// Passes over the error of a pipe whose reader has gone.
fn unless_closed(error: Error) -> Result<()> {
    match error {
        Error::Output(e) if e.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => Err(other),
    }
}

impl Monitor for Console {
    fn event(&self, event: Event) {
        // An event cannot stop the work; a failed write shows when the output is flushed.
        match event {
            Event::Note(_) if self.is_quiet => {}
            Event::Note(text) => self.message("", text),
            Event::Warning(text) => self.message("warning: ", text),
            Event::Failed { path, error } => _ = self.print_failure(path, error),
            Event::Planned { action, path, reason } => _ = self.print_plan(action, path, reason),
        }
    }

    fn begin(&self, phase: &'static str) {
        if let Some(progress) = &self.progress {
            progress.begin(phase);
        }
    }

    fn end(&self) {
        if let Some(progress) = &self.progress {
            progress.end();
        }
    }

    fn is_watched(&self) -> bool {
        self.progress.is_some()
    }

    fn set_total(&self, bytes: u64) {
        if let Some(progress) = &self.progress {
            progress.set_total(bytes);
        }
    }

    fn advance(&self, bytes: u64) {
        if let Some(progress) = &self.progress {
            progress.advance(bytes);
        }
    }
}
