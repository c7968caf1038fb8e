//! Turns the bytes of one file into matching lines and their context, in bounded memory.
//!
//! Both strategies end here. The naive one feeds every byte; the two-phase one feeds only the
//! lines that may match, and [jumps](Scanner::jump) over the rest.

use super::matcher::{Hit, LOOK_AROUND, Matcher, Pattern};
use super::{Line, Match, Options};
use crate::base::{Result, interrupt};
use crate::text::encoding::UTF8_BOM;
use memchr::{memchr, memchr_iter, memrchr, memrchr_iter};
use std::collections::VecDeque;

/// A longer line is taken in segments of this size.
pub const SEGMENT: usize = 1 << 20;
/// How far beyond its segment a regex match may reach.
pub const REGEX_OVERLAP: usize = 3 << 20;
/// How many bytes gather before they are searched.
const BATCH: usize = 64 << 10;

/// What the scan of one file came to.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub matches: u64,
    pub across_seams: u64,
    /// A line that was too long for the regex to see whole, and whether it matched all the same.
    pub overlong: Option<(u64, bool)>,
}

pub struct Scanner<'a> {
    matcher: &'a Matcher,
    options: &'a Options,
    emit: &'a mut dyn FnMut(&Line) -> Result<()>,
    /// A few bytes that are done with, then from `start` on those that are not.
    buffer: Vec<u8>,
    start: usize,
    /// The offset in the stored file and the line number of `buffer[start]`.
    offset: u64,
    line: u64,
    /// The bytes fed are UTF-8 decoded from UTF-16, so offsets have to be converted.
    is_decoded: bool,
    /// `start` is inside a long line; and how far the last regex match reached beyond it.
    is_mid_line: bool,
    overhang: usize,
    /// The file goes on after the buffer, with bytes that will not be fed.
    is_before_gap: bool,
    /// The last line given out, and the last with a match.
    emitted: u64,
    matched: u64,
    before: VecDeque<(u64, Vec<u8>, bool)>,
    seams: VecDeque<u64>,
    hits: Vec<Hit>,
    matches: Vec<Match>,
    pub tally: Tally,
}

pub fn count_lines(bytes: &[u8]) -> usize {
    memchr_iter(b'\n', bytes).count()
}

impl<'a> Scanner<'a> {
    pub fn new(
        matcher: &'a Matcher,
        options: &'a Options,
        emit: &'a mut dyn FnMut(&Line) -> Result<()>,
    ) -> Self {
        Self {
            matcher,
            options,
            emit,
            buffer: Vec::new(),
            start: 0,
            offset: 0,
            line: 1,
            is_decoded: false,
            is_mid_line: false,
            overhang: 0,
            is_before_gap: false,
            emitted: 0,
            matched: 0,
            before: VecDeque::new(),
            seams: VecDeque::new(),
            hits: Vec::new(),
            matches: Vec::new(),
            tally: Tally::default(),
        }
    }

    /// From now on, what is fed is decoded from UTF-16, starting after the BOM.
    pub fn expect_decoded(&mut self) {
        (self.is_decoded, self.offset) = (true, 2);
    }

    /// Whether more bytes would tell nothing new.
    pub fn is_done(&self) -> bool {
        self.options.first_only && self.tally.matches > 0
    }

    /// The offset at which the bytes fed so far end, unless they are decoded.
    pub fn end(&self) -> u64 {
        self.offset + (self.buffer.len() - self.start) as u64
    }

    /// Ends the text so far, and goes on at `offset`: in `line`, or else in the line reached.
    pub fn jump(&mut self, offset: u64, line: Option<u64>) -> Result<()> {
        self.is_before_gap = true;
        self.finish()?;
        self.is_before_gap = false;
        self.buffer.clear();
        self.before.clear();
        (self.start, self.offset, self.is_mid_line, self.overhang) = (0, offset, false, 0);
        self.line = line.unwrap_or(self.line);
        Ok(())
    }

    /// Notes that a piece begins at `offset`, for the statistics.
    pub fn seam(&mut self, offset: u64) {
        self.seams.push_back(offset);
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        for part in bytes.chunks(SEGMENT / 4) {
            let waiting = self.buffer.len() - self.start;
            self.buffer.extend_from_slice(part);
            let fills_batch = waiting / BATCH != (waiting + part.len()) / BATCH;
            if fills_batch || (self.options.first_only && waiting < BATCH && part.contains(&b'\n')) {
                self.process(false)?;
            }
            if self.is_done() {
                break;
            }
        }
        Ok(())
    }

    /// Feeds a hole. If zeros cannot match, most of a long one is only counted.
    pub fn feed_zeros(&mut self, mut len: u64, can_match: bool) -> Result<()> {
        let (zeros, mut fed) = (vec![0; len.min(SEGMENT as u64) as usize], 0);
        // After this many, the buffer holds nothing else.
        let margin = (2 * SEGMENT + REGEX_OVERLAP) as u64;
        while len > 0 && !self.is_done() {
            interrupt::check()?;
            let part = len.min(SEGMENT as u64);
            self.feed(&zeros[..part as usize])?;
            (len, fed) = (len - part, fed + part);
            if !can_match && fed >= margin {
                let skipped = len - len % SEGMENT as u64;
                (self.offset, len) = (self.offset + skipped, len - skipped);
            }
        }
        Ok(())
    }

    /// Searches what is left.
    pub fn finish(&mut self) -> Result<()> {
        self.process(true)
    }

    /// How many bytes after a start the matcher must see.
    fn look_ahead(&self) -> usize {
        LOOK_AROUND
            + match &self.matcher.pattern {
                Pattern::Keywords(keywords) => keywords.longest,
                Pattern::Regex(regex) => regex.longest.unwrap_or(usize::MAX).min(REGEX_OVERLAP),
            }
    }

    fn process(&mut self, is_last: bool) -> Result<()> {
        while !self.is_done()
            && let Some((end, is_segment)) = self.next_block(is_last)
        {
            if self.offset == 0
                && !self.matcher.is_binary
                && self.buffer[self.start..end].starts_with(UTF8_BOM)
            {
                (self.start, self.offset) = (self.start + UTF8_BOM.len(), UTF8_BOM.len() as u64);
                continue;
            }
            self.find(end, is_segment);
            let buffer = std::mem::take(&mut self.buffer);
            self.report(&buffer, end, is_segment)?;
            self.buffer = buffer;
            self.is_mid_line = self.buffer[end - 1] != b'\n';
        }
        let spent = self.start.saturating_sub(LOOK_AROUND);
        self.buffer.drain(..spent);
        self.start -= spent;
        Ok(())
    }

    /// Where the next block ends: some whole lines, or one segment of a long line.
    fn next_block(&self, is_last: bool) -> Option<(usize, bool)> {
        let rest = &self.buffer[self.start..];
        let reserve = if is_last || !self.matcher.spans_lines() { 0 } else { self.look_ahead() };
        let ready = &rest[..rest.len().saturating_sub(reserve).min(SEGMENT)];
        let newline = if self.is_mid_line { memchr(b'\n', ready) } else { memrchr(b'\n', ready) };
        let (len, is_segment) = match newline {
            Some(at) => (at + 1, self.is_mid_line),
            None if is_last && rest.len() <= SEGMENT => (rest.len(), self.is_mid_line),
            None if is_last || rest.len() > SEGMENT + self.look_ahead() => (SEGMENT, true),
            None => return None,
        };
        (len > 0).then_some((self.start + len, is_segment))
    }

    /// Sets `hits` to the matches that start in the block, in order.
    fn find(&mut self, end: usize, is_segment: bool) {
        let (start, far) = (self.start, self.buffer.len().min(end + self.look_ahead()));
        let near = start.saturating_sub(LOOK_AROUND);
        let hits = &mut self.hits;
        hits.clear();
        match &self.matcher.pattern {
            Pattern::Keywords(keywords) => {
                let first_only = self.options.first_only;
                // A word that ends at a gap is not known to be whole. A real one comes with its next line.
                let last =
                    self.buffer.len() - usize::from(self.is_before_gap && self.matcher.needs_next_line());
                keywords.find(&self.buffer[near..far], self.is_decoded, |mut hit| {
                    hit.shift(near);
                    hits.extend(Some(hit).filter(|hit| (start..end).contains(&hit.start) && hit.end <= last));
                    !first_only || hits.is_empty()
                });
                hits.sort_unstable();
                hits.dedup_by_key(|hit| (hit.start, hit.keyword));
            }
            Pattern::Regex(regex) if is_segment => {
                let near = if self.is_mid_line { near } else { start };
                let newline = memchr(b'\n', &self.buffer[start..far]).map(|at| start + at);
                // An empty match at the very end belongs to the last segment.
                let starts = start + self.overhang - near..end - near + usize::from(end == self.buffer.len());
                regex.find_in_line(&self.buffer[near..newline.unwrap_or(far)], starts, hits);
                hits.iter_mut().for_each(|hit| hit.shift(near));
                let is_cut_off = newline.is_none() && far < self.buffer.len();
                // To the regex, the cut looks like the end of the line, and so does a CR before it.
                hits.pop_if(|hit| is_cut_off && regex.looks_ahead && hit.end + 1 >= far);
                let reached = hits.last().map_or(0, |hit| hit.end).max(start + self.overhang);
                self.overhang = reached.saturating_sub(end);
                let is_unsure = is_cut_off && regex.longest.is_none_or(|longest| longest > REGEX_OVERLAP);
                if is_unsure && self.tally.overlong.is_none_or(|(_, has_match)| has_match) {
                    self.tally.overlong = Some((self.line, self.matched == self.line));
                }
                if let Some((_, has_match)) =
                    self.tally.overlong.as_mut().filter(|(line, _)| *line == self.line)
                {
                    *has_match |= !hits.is_empty();
                }
            }
            Pattern::Regex(regex) => {
                regex.find(&self.buffer[start..end], hits);
                hits.iter_mut().for_each(|hit| hit.shift(start));
            }
        }
    }

    /// How many stored bytes the fed `bytes` stand for.
    fn stored_len(&self, bytes: &[u8]) -> u64 {
        let units = |&byte: &u8| u64::from(byte & 0xc0 != 0x80) + u64::from(byte >= 0xf0);
        if self.is_decoded { 2 * bytes.iter().map(units).sum::<u64>() } else { bytes.len() as u64 }
    }

    /// Gives out the lines of the block that match, with their context, and moves past it.
    fn report(&mut self, buffer: &[u8], end: usize, is_segment: bool) -> Result<()> {
        let hits = std::mem::take(&mut self.hits);
        let mut rest = &hits[..];
        while let Some(first) = rest.first() {
            let from =
                memrchr(b'\n', &buffer[self.start..first.start]).map_or(self.start, |at| self.start + at + 1);
            let newline = memchr(b'\n', &buffer[first.start..end]).map(|at| first.start + at);
            self.pass_over(&buffer[self.start..from], is_segment, false)?;
            for (number, text, is_partial) in std::mem::take(&mut self.before) {
                (self.emit)(&Line { number, text: &text, is_partial, matches: &[] })?;
            }
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|hit| hit.start <= newline.unwrap_or(end)));
            self.locate(buffer, own);
            let text = without_cr(&buffer[from..newline.unwrap_or(end)], newline.is_some());
            (self.emit)(&Line { number: self.line, text, is_partial: is_segment, matches: &self.matches })?;
            (self.emitted, self.matched) = (self.line, self.line);
            self.advance(&buffer[from..newline.map_or(end, |at| at + 1)]);
            if self.is_done() {
                return Ok(());
            }
        }
        self.hits = hits;
        self.pass_over(&buffer[self.start..end], is_segment, end == buffer.len())
    }

    /// Sets `matches` from the hits in the line that begins at `start`.
    fn locate(&mut self, buffer: &[u8], hits: &[Hit]) {
        self.matches.clear();
        let (mut at, mut offset) = (self.start, self.offset);
        for hit in hits {
            offset += self.stored_len(&buffer[std::mem::replace(&mut at, hit.start)..hit.start]);
            let length = self.stored_len(&buffer[hit.start..hit.end]);
            let span = hit.start - self.start..hit.end - self.start;
            self.matches.push(Match { keyword: hit.keyword, offset, length, span });
            self.forget_seams(offset);
            self.tally.across_seams +=
                u64::from(self.seams.front().is_some_and(|&seam| seam < offset + length));
        }
        self.tally.matches += hits.len() as u64;
    }

    fn forget_seams(&mut self, offset: u64) {
        while self.seams.front().is_some_and(|&seam| seam <= offset) {
            self.seams.pop_front();
        }
    }

    /// Moves past lines with no match: the first may follow one, and the last may precede one.
    fn pass_over(&mut self, mut lines: &[u8], is_partial: bool, ends_text: bool) -> Result<()> {
        let Options { before, after, .. } = *self.options;
        let is_context =
            |scanner: &Self| scanner.matched > 0 && scanner.line - scanner.matched <= after as u64;
        let mut is_trimmed = false;
        while !lines.is_empty() {
            if !is_context(self) && !std::mem::replace(&mut is_trimmed, true) {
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
            let is_whole = !is_partial || line.ends_with(b"\n") || ends_text;
            if is_whole && self.line > self.emitted {
                if is_context(self) {
                    (self.emit)(&Line { number: self.line, text, is_partial, matches: &[] })?;
                    self.emitted = self.line;
                } else {
                    self.before.push_back((self.line, text.to_vec(), is_partial));
                    self.before.drain(..self.before.len().saturating_sub(before));
                }
            }
            self.advance(line);
        }
        Ok(())
    }

    fn advance(&mut self, bytes: &[u8]) {
        self.start += bytes.len();
        self.offset += self.stored_len(bytes);
        self.line += count_lines(bytes) as u64;
        self.forget_seams(self.offset);
    }
}

fn without_cr(text: &[u8], ends_line: bool) -> &[u8] {
    text.strip_suffix(b"\r").filter(|_| ends_line).unwrap_or(text)
}
