//! Decides which of the scanner's lines are results and which are context, and when there are enough.

use super::Scanner;
use crate::base::Result;
use crate::search::{Occurrence, ResultLine};
use std::collections::VecDeque;

/// A line of the text, before it is known what becomes of it.
#[derive(Clone, Copy)]
pub(super) struct ScannedLine<'a> {
    pub number: u64,
    pub offset: u64,
    pub text: &'a [u8],
    pub is_partial: bool,
    pub matches: &'a [Occurrence],
    pub continued: Option<usize>,
}

/// A line that becomes context if a result follows.
struct HeldLine {
    number: u64,
    offset: u64,
    text: Vec<u8>,
    is_partial: bool,
    matches: Vec<Occurrence>,
    continued: Option<usize>,
}

#[derive(Default)]
pub(super) struct Selection {
    held: VecDeque<HeldLine>,
    /// The number of the last result in the current text, or 0.
    last_result: u64,
    /// How many lines have been results, in all texts of the file.
    results: u64,
    /// Once there are enough results: the last line of their context.
    pub last_wanted: Option<u64>,
    /// How many lines an inverted search has judged.
    pub judged: u64,
}

impl Selection {
    pub fn begin_text(&mut self) {
        self.last_result = 0;
    }

    pub fn drop_held(&mut self) {
        self.held.clear();
    }
}

impl Scanner<'_> {
    /// Whether a line is context for an earlier result.
    pub(super) fn follows_result(&self, number: u64) -> bool {
        let last = self.selection.last_result;
        last > 0 && number - last <= self.options.after as u64
    }

    /// Gives a line out, or holds it in case a result follows.
    pub(super) fn select(&mut self, line: ScannedLine) -> Result<()> {
        self.selection.judged += u64::from(self.options.invert);
        let has_match = !line.matches.is_empty() || line.continued.is_some();
        if has_match != self.options.invert {
            while let Some(held) = self.selection.held.pop_front() {
                let HeldLine { number, offset, is_partial, continued, ref text, ref matches } = held;
                self.give(ScannedLine { number, offset, text, is_partial, matches, continued }, true)?;
            }
            // A line with very many matches comes several times, and the rest of a match does not count.
            let is_new = std::mem::replace(&mut self.selection.last_result, line.number) != line.number;
            if is_new && (self.options.invert || !line.matches.is_empty()) {
                self.count_result(line.number);
            }
            self.give(line, false)
        } else if self.follows_result(line.number) {
            self.give(line, true)
        } else {
            self.hold(line);
            Ok(())
        }
    }

    fn count_result(&mut self, number: u64) {
        self.selection.results += 1;
        self.totals.matches += u64::from(self.options.invert);
        if self.options.max_count == Some(self.selection.results) {
            self.selection.last_wanted = Some(number + self.options.after as u64);
        }
    }

    /// If the current line is the last result, lets its match be shown on the next `lines` too.
    pub(super) fn want_rest_of_match(&mut self, lines: u64) {
        if !self.options.invert && self.options.max_count == Some(self.selection.results) {
            let last = self.line + lines + self.options.after as u64;
            self.selection.last_wanted = self.selection.last_wanted.max(Some(last));
        }
    }

    /// Whether the current line is given only for the sake of the last loose match that was wanted. A
    /// match that starts in it would be counted beyond the limit, and might be shown only in part.
    pub(super) fn is_past_last_phrase(&self) -> bool {
        let has_enough = !self.options.invert && self.selection.last_wanted.is_some();
        has_enough && self.matcher.loose().is_some() && self.line > self.matched
    }

    fn hold(&mut self, line: ScannedLine) {
        let ScannedLine { number, offset, text, is_partial, matches, continued } = line;
        let held = &mut self.selection.held;
        if self.options.before == 0 || held.back().is_some_and(|last| last.number == number) {
            return;
        }
        if held.len() == self.options.before {
            held.pop_front();
        }
        held.push_back(HeldLine {
            number,
            offset,
            text: text.into(),
            is_partial,
            matches: matches.into(),
            continued,
        });
    }

    fn give(&mut self, line: ScannedLine, is_context: bool) -> Result<()> {
        if !self.is_stopped {
            let ScannedLine { number, offset, text, is_partial, matches, continued } = line;
            let text_name = &self.text_name;
            let line =
                ResultLine { text_name, number, offset, text, is_partial, is_context, matches, continued };
            self.is_stopped = (self.emit)(&line)?.is_break();
        }
        Ok(())
    }
}
