//! The scanner's output: the lines around the hits, with their numbers, offsets and context.

use super::hits::HitBatch;
use super::selection::ScannedLine;
use super::{Scanner, count_lines};
use crate::base::Result;
use crate::extract::TextSink;
use crate::search::matcher::Hit;
use crate::search::{Detail, Occurrence};
use memchr::{memchr, memrchr, memrchr_iter};

impl Scanner<'_> {
    /// Hands the current line to the selection.
    fn offer(&mut self, text: &[u8], is_partial: bool, matches: &[Occurrence]) -> Result<()> {
        let offset = if is_partial { self.long_line_offset } else { self.offset };
        let continued = (self.line == self.spanned_line).then(|| self.spanned_bytes.min(text.len()));
        self.offered = self.line;
        self.select(ScannedLine { number: self.line, offset, text, is_partial, matches, continued })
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
            if self.is_done() || self.is_past_last_phrase() {
                break;
            }
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|hit| hit.start <= newline.unwrap_or(end)));
            self.locate(buffer, own);
            let mut text = without_cr(&buffer[from..newline.unwrap_or(end)], newline.is_some());
            self.remember(text);
            if self.options.detail == Detail::Disjoint {
                text = &buffer[from..own[own.len() - 1].end.max(from + text.len())];
            }
            let matches = std::mem::take(&mut self.matches);
            self.offer(text, is_segment, &matches)?;
            self.matches = matches;
            if self.matcher.loose().is_some() {
                let reach = own.iter().map(|hit| hit.end).fold(from + 1, usize::max);
                self.spanned_bytes = self.spanned_bytes.max(reach - from);
                self.want_rest_of_match(count_lines(&buffer[from..reach - 1]) as u64);
            }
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
        let mut across_seams = 0;
        for hit in hits {
            offset += self.text_name.form.offset_len(&buffer[at..hit.start]);
            at = hit.start;
            let length = self.text_name.form.offset_len(&buffer[hit.start..hit.end]);
            let span = hit.start - self.start..hit.end - self.start;
            self.matches.push(Occurrence { keyword: hit.keyword, offset, length, span });
            self.forget_seams(offset);
            across_seams += u64::from(self.seams.front().is_some_and(|&seam| seam < offset + length));
        }
        if !self.options.invert {
            self.totals.matches += hits.len() as u64;
            self.totals.across_seams += across_seams;
        }
    }

    fn forget_seams(&mut self, offset: u64) {
        while self.seams.front().is_some_and(|&seam| seam <= offset) {
            self.seams.pop_front();
        }
    }

    /// Moves past lines with no match: the first may follow one, and the last may precede one. An
    /// inverted search wants all of them.
    pub(super) fn pass_over(&mut self, mut lines: &[u8], is_partial: bool, ends_text: bool) -> Result<()> {
        let before = self.options.before;
        let mut is_trimmed = false;
        while !lines.is_empty() && !self.is_done() {
            let is_spanned = self.note_spanned_line();
            if !self.options.invert && !is_spanned && !self.follows_result(self.line) && !is_trimmed {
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
            if is_whole && self.line > self.offered {
                if is_spanned {
                    self.remember(text);
                }
                self.offer(text, is_partial, &[])?;
            }
            self.advance(line);
        }
        Ok(())
    }

    /// Whether a loose match from an earlier line runs into the current one, which then has to be shown.
    fn note_spanned_line(&mut self) -> bool {
        let is_spanned = self.spanned_bytes > 0 && self.line > self.offered;
        if is_spanned {
            self.spanned_line = self.line;
        }
        is_spanned
    }

    /// Notes a line that is shown, so that its source does not show it again.
    fn remember(&mut self, text: &[u8]) {
        if self.text_name.form.is_inside() && !self.repeats.is_in_source() && !self.options.invert {
            self.repeats.remember(text);
        }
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
