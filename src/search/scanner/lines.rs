//! The scanner's output: the lines around the hits, with their numbers, offsets and context.

use super::hits::HitBatch;
use super::{HeldLine, Scanner, count_lines};
use crate::base::Result;
use crate::extract::TextSink;
use crate::search::matcher::Hit;
use crate::search::{Occurrence, ResultLine};
use memchr::{memchr, memrchr, memrchr_iter};

impl Scanner<'_> {
    /// Gives out one line. Without `matches` it is context.
    fn give(&mut self, number: u64, text: &[u8], is_partial: bool, matches: &[Occurrence]) -> Result<()> {
        if !self.is_stopped {
            let continued = (number == self.spanned_line).then(|| self.spanned_bytes.min(text.len()));
            let line =
                ResultLine { text_name: &self.text_name, number, text, is_partial, matches, continued };
            self.is_stopped = (self.emit)(&line)?.is_break();
        }
        Ok(())
    }

    /// Gives out the lines of a batch, with the context before them. Moves past those that are complete.
    pub(super) fn report(
        &mut self,
        batch: &HitBatch,
        buffer: &[u8],
        end: usize,
        is_segment: bool,
    ) -> Result<()> {
        let mut rest = &batch.hits[..];
        while let Some(first) = rest.first() {
            let from =
                memrchr(b'\n', &buffer[self.start..first.start]).map_or(self.start, |at| self.start + at + 1);
            let newline = memchr(b'\n', &buffer[first.start..end]).map(|at| first.start + at);
            self.pass_over(&buffer[self.start..from], is_segment, false)?;
            self.note_spanned_line();
            for held in std::mem::take(&mut self.before) {
                self.give(held.number, &held.text, held.is_partial, &[])?;
            }
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|hit| hit.start <= newline.unwrap_or(end)));
            self.locate(buffer, own);
            let text = without_cr(&buffer[from..newline.unwrap_or(end)], newline.is_some());
            if self.text_name.form.is_inside() && !self.repeats.is_in_source() {
                self.repeats.remember(text);
            }
            let matches = std::mem::take(&mut self.matches);
            self.give(self.line, text, is_segment, &matches)?;
            self.matches = matches;
            if self.matcher.loose().is_some() {
                self.spanned_bytes =
                    own.iter().map(|hit| hit.end - from).fold(self.spanned_bytes, usize::max);
            }
            self.emitted = self.line;
            self.matched = self.line;
            // The next batch may have further matches in this line.
            if batch.resume.is_none_or(|resume| newline.is_some_and(|at| at < resume)) {
                self.advance(&buffer[from..newline.map_or(end, |at| at + 1)]);
            }
            if self.is_done() {
                break;
            }
        }
        Ok(())
    }

    /// Sets `matches` from the hits in the line that begins at `start`.
    fn locate(&mut self, buffer: &[u8], hits: &[Hit]) {
        self.matches.clear();
        let mut at = self.start;
        let mut offset = self.offset;
        for hit in hits {
            offset += self.text_name.form.offset_len(&buffer[at..hit.start]);
            at = hit.start;
            let length = self.text_name.form.offset_len(&buffer[hit.start..hit.end]);
            let span = hit.start - self.start..hit.end - self.start;
            self.matches.push(Occurrence { keyword: hit.keyword, offset, length, span });
            self.forget_seams(offset);
            self.totals.across_seams +=
                u64::from(self.seams.front().is_some_and(|&seam| seam < offset + length));
        }
        self.totals.matches += hits.len() as u64;
    }

    fn forget_seams(&mut self, offset: u64) {
        while self.seams.front().is_some_and(|&seam| seam <= offset) {
            self.seams.pop_front();
        }
    }

    /// Moves past lines with no match: the first may follow one, and the last may precede one.
    pub(super) fn pass_over(&mut self, mut lines: &[u8], is_partial: bool, ends_text: bool) -> Result<()> {
        let before = self.options.before;
        let mut is_trimmed = false;
        while !lines.is_empty() {
            let is_spanned = self.note_spanned_line();
            if !self.follows_match() && !is_trimmed {
                // Of the rest, only the last few can become context, so the others are passed at once.
                is_trimmed = true;
                let unwanted = memrchr_iter(b'\n', &lines[..lines.len() - 1]).nth(before.saturating_sub(1));
                let skipped;
                (skipped, lines) =
                    lines.split_at(if before == 0 { lines.len() } else { unwanted.map_or(0, |at| at + 1) });
                self.advance(skipped);
                continue;
            }
            let line;
            (line, lines) = lines.split_at(memchr(b'\n', lines).map_or(lines.len(), |at| at + 1));
            let text = line.strip_suffix(b"\n").map_or(line, |text| without_cr(text, true));
            // A long line is context once it is known to have no match, and shows its last segment.
            let is_whole = !is_partial || is_spanned || line.ends_with(b"\n") || ends_text;
            if is_whole && self.line > self.emitted {
                if self.follows_match() {
                    if is_spanned && self.text_name.form.is_inside() && !self.repeats.is_in_source() {
                        self.repeats.remember(text);
                    }
                    self.give(self.line, text, is_partial, &[])?;
                    self.emitted = self.line;
                } else {
                    self.before.push_back(HeldLine { number: self.line, text: text.to_vec(), is_partial });
                    self.before.drain(..self.before.len().saturating_sub(before));
                }
            }
            self.advance(line);
        }
        Ok(())
    }

    /// Whether a loose match from an earlier line runs into the current one, which then has to be shown.
    fn note_spanned_line(&mut self) -> bool {
        let is_spanned = self.spanned_bytes > 0 && self.line > self.emitted;
        if is_spanned {
            self.spanned_line = self.line;
        }
        is_spanned
    }

    /// Whether the current line is context for an earlier match, or part of one.
    fn follows_match(&self) -> bool {
        self.matched > 0 && self.line - self.matched.max(self.spanned_line) <= self.options.after as u64
    }

    fn advance(&mut self, bytes: &[u8]) {
        self.start += bytes.len();
        self.spanned_bytes = self.spanned_bytes.saturating_sub(bytes.len());
        self.offset += self.text_name.form.offset_len(bytes);
        self.line += count_lines(bytes) as u64;
        self.forget_seams(self.offset);
    }
}

fn without_cr(text: &[u8], ends_line: bool) -> &[u8] {
    text.strip_suffix(b"\r").filter(|_| ends_line).unwrap_or(text)
}
