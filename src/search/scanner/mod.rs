//! Turns the bytes of one file into matching lines and their context, in bounded memory.
//!
//! Both strategies end here. The naive one feeds every byte; the two-phase one feeds only the
//! lines that may match, and [jumps](Scanner::jump) over the rest.

mod hits;
mod lines;
mod repeats;
mod selection;

use super::matcher::{Hit, LOOK_AROUND, LongMatch, Matcher, Regex, SearchPattern};
use super::{Detail, Occurrence, Options, ResultLine};
use crate::base::{Result, interrupt};
use crate::extract::{TextName, TextPosition, TextSink};
use crate::parsers::Section;
use crate::text::encoding::UTF8_BOM;
use hits::{HitBatch, TextBlock};
use memchr::{memchr, memchr_iter, memrchr};
use repeats::RepeatFilter;
use selection::Selection;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::ops::ControlFlow;

/// A longer line is taken in segments of this size.
pub const SEGMENT: usize = 1 << 20;
/// How far beyond its segment a regex match may reach.
pub const REGEX_OVERLAP: usize = 3 << 20;
/// How many bytes gather before they are searched.
const BATCH: usize = 64 << 10;

/// What the scan of one file came to.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ScanTotals {
    pub matches: u64,
    pub across_seams: u64,
    pub overlong: Option<OverlongLine>,
}

/// A line that was too long for the regex to see whole.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct OverlongLine {
    pub number: u64,
    /// It matched all the same.
    pub has_match: bool,
}

/// Receives each line, and says whether the scan goes on.
pub type Emit<'a> = dyn FnMut(&ResultLine) -> Result<ControlFlow<()>> + 'a;

pub struct Scanner<'a> {
    matcher: &'a Matcher,
    options: &'a Options,
    emit: &'a mut Emit<'a>,
    is_stopped: bool,
    /// A few bytes that are done with, then from `start` on those that are not.
    buffer: Vec<u8>,
    start: usize,
    /// The offset in the stored file and the line number of `buffer[start]`.
    offset: u64,
    line: u64,
    /// The text that is being fed, which also says how offsets are counted.
    text_name: TextName,
    repeats: RepeatFilter,
    /// `start` is inside a long line.
    is_mid_line: bool,
    /// The offset at which the last long line starts.
    long_line_offset: u64,
    /// Where in the buffer the last match ends, if matches must not overlap.
    match_end: usize,
    /// How far the last regex match in a long line reached beyond `start`.
    overhang: usize,
    long_match: LongMatch<'a>,
    /// The file goes on after the buffer, with bytes that will not be fed.
    is_before_gap: bool,
    /// The last line with a match.
    matched: u64,
    /// How far loose matches reach beyond `start`, and the last line that one has run into.
    spanned_bytes: usize,
    spanned_line: u64,
    /// The last line that went to the selection.
    offered: u64,
    selection: Selection,
    /// The offsets of the seams that a match may yet cross.
    seams: VecDeque<u64>,
    batch: HitBatch,
    matches: Vec<Occurrence>,
    pub totals: ScanTotals,
}

pub fn count_lines(bytes: &[u8]) -> usize {
    memchr_iter(b'\n', bytes).count()
}

impl<'a> Scanner<'a> {
    pub fn new(matcher: &'a Matcher, options: &'a Options, emit: &'a mut Emit<'a>) -> Self {
        Self {
            matcher,
            options,
            emit,
            is_stopped: false,
            buffer: Vec::new(),
            start: 0,
            offset: 0,
            line: 1,
            text_name: TextName::default(),
            repeats: RepeatFilter::default(),
            is_mid_line: false,
            long_line_offset: 0,
            match_end: 0,
            overhang: 0,
            long_match: LongMatch::default(),
            is_before_gap: false,
            offered: 0,
            matched: 0,
            spanned_bytes: 0,
            spanned_line: 0,
            selection: Selection::default(),
            seams: VecDeque::new(),
            batch: HitBatch::default(),
            matches: Vec::new(),
            totals: ScanTotals::default(),
        }
    }

    /// Whether the current line has been given out, and its further matches are of no interest.
    fn is_line_settled(&self) -> bool {
        self.matched == self.line && !self.detail().counts_all()
    }

    fn detail(&self) -> Detail {
        let asked = self.options.detail;
        // Matches that are only counted cannot be dropped, nor left out when there are enough lines.
        // Any loose match of a line may be the one that runs into the next.
        let judges_each = self.repeats.is_active()
            || self.matcher.loose().is_some()
            || self.matcher.must_fill_line
            || (asked == Detail::Counted && self.options.max_count.is_some());
        if judges_each { Detail::Every } else { asked }
    }

    /// The offset at which the bytes fed so far end, unless they are extracted.
    pub fn end(&self) -> u64 {
        self.offset + (self.buffer.len() - self.start) as u64
    }

    /// Ends the text so far, and goes on at `offset`, which is in `line`.
    pub fn jump(&mut self, offset: u64, line: u64) -> Result<()> {
        self.skip_to(offset)?;
        self.line = line;
        Ok(())
    }

    /// Drops what is held of the text, and goes on at `offset`.
    fn restart(&mut self, offset: u64) {
        self.buffer.clear();
        self.selection.drop_held();
        self.match_end = 0;
        self.start = 0;
        self.offset = offset;
        self.is_mid_line = false;
        self.overhang = 0;
        self.spanned_bytes = 0;
    }

    /// Feeds a hole. If zeros can add nothing, most of a long one is only counted.
    pub fn feed_zeros(&mut self, mut len: u64, can_match: bool) -> Result<()> {
        let zeros = vec![0; len.min(SEGMENT as u64) as usize];
        let mut fed = 0;
        // After this many, the buffer holds nothing else.
        let margin = (2 * SEGMENT + REGEX_OVERLAP) as u64;
        while len > 0 && !self.is_done() {
            interrupt::check()?;
            let part = len.min(SEGMENT as u64);
            self.feed(&zeros[..part as usize])?;
            len -= part;
            fed += part;
            if (!can_match || self.is_line_settled()) && fed >= margin {
                let skipped = len - len % SEGMENT as u64;
                self.offset += skipped;
                len -= skipped;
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
                SearchPattern::Keywords(keywords) => keywords.longest,
                SearchPattern::Regex(regex) => regex.longest.unwrap_or(usize::MAX).min(REGEX_OVERLAP),
            }
    }

    /// Searches the blocks that are complete or, if these are the last bytes, all that is left.
    fn process(&mut self, is_last: bool) -> Result<()> {
        while !self.is_done()
            && let Some((end, is_segment)) = self.next_block(is_last)
        {
            if self.offset == 0
                && !self.matcher.is_binary
                && self.buffer[self.start..end].starts_with(UTF8_BOM)
            {
                self.start += UTF8_BOM.len();
                self.offset = UTF8_BOM.len() as u64;
                continue;
            }
            if !self.is_mid_line {
                self.long_line_offset = self.offset;
            }
            let buffer = std::mem::take(&mut self.buffer);
            let searched = self.search_block(&buffer, end, is_segment);
            self.buffer = buffer;
            searched?;
            self.is_mid_line = self.buffer[end - 1] != b'\n';
            if !self.is_mid_line {
                self.overhang = 0;
            }
        }
        let spent = self.start.saturating_sub(LOOK_AROUND);
        self.buffer.drain(..spent);
        self.start -= spent;
        self.match_end = self.match_end.saturating_sub(spent);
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

    /// Gives out the lines of the block that match, with their context, and moves past it.
    fn search_block(&mut self, buffer: &[u8], end: usize, is_segment: bool) -> Result<()> {
        let mut batch = std::mem::take(&mut self.batch);
        let mut resume = Some(self.start);
        while let Some(mut from) = resume {
            interrupt::check()?;
            if self.is_line_settled() && (is_segment || from > self.start) {
                match memchr(b'\n', &buffer[self.start..end]).map(|at| self.start + at + 1) {
                    Some(next_line) if next_line < end => from = from.max(next_line),
                    _ => break,
                }
            }
            // A word that ends at a gap is not known to be whole. A real one comes with its next line.
            let last_end = buffer.len() - usize::from(self.is_before_gap && self.matcher.needs_next_line());
            let block = TextBlock {
                buffer,
                starts: from..end,
                last_end,
                is_decoded: self.text_name.form.is_decoded(),
            };
            self.find(&block, is_segment, &mut batch);
            self.report(&batch, buffer, end, is_segment)?;
            if self.is_done() {
                return Ok(());
            }
            resume = batch.resume;
        }
        self.batch = batch;
        self.pass_over(&buffer[self.start..end], is_segment, end == buffer.len())
    }

    /// Sets `batch` to the next matches of the block.
    fn find(&mut self, block: &TextBlock, is_segment: bool, batch: &mut HitBatch) {
        batch.clear();
        let any_will_do = self.options.first_only && !self.options.invert && !self.matcher.must_fill_line;
        match &self.matcher.pattern {
            SearchPattern::Keywords(keywords) if any_will_do => batch.find_any(keywords, block),
            SearchPattern::Keywords(keywords) => {
                let place = |seam: &u64| self.start + seam.saturating_sub(self.offset) as usize;
                batch.find_keywords(keywords, block, self.detail(), self.seams.iter().map(place));
            }
            SearchPattern::Regex(regex) if is_segment => self.find_in_segment(regex, block, batch),
            SearchPattern::Regex(regex) => {
                let newline = memrchr(b'\n', &block.buffer[self.start..block.starts.start]);
                let first_line = newline.map_or(self.start, |at| self.start + at + 1);
                batch.find_in_lines(regex, block, first_line, self.detail());
            }
        }
        if self.matcher.must_fill_line {
            batch.hits.retain(|hit| self.fills_line(hit, block.buffer));
        }
        if self.options.detail == Detail::Disjoint && !matches!(self.matcher.pattern, SearchPattern::Regex(_))
        {
            self.drop_overlaps(&mut batch.hits);
        }
        self.repeats.drop_repeats(&mut batch.hits, block.buffer);
        if !self.options.invert {
            self.totals.matches += batch.unlisted;
            self.totals.across_seams += batch.unlisted_across_seams;
        }
    }

    /// Whether a match starts where a line starts, and ends where one ends.
    fn fills_line(&self, hit: &Hit, buffer: &[u8]) -> bool {
        let starts_line =
            if hit.start == self.start { !self.is_mid_line } else { buffer[hit.start - 1] == b'\n' };
        let ends_line = matches!(buffer[hit.end..], [] | [b'\n', ..] | [b'\r', b'\n', ..]);
        starts_line && (ends_line || buffer[hit.end - 1] == b'\n')
    }

    /// Of matches that overlap, keeps the leftmost, and of those that of the first keyword.
    fn drop_overlaps(&mut self, hits: &mut Vec<Hit>) {
        hits.retain(|hit| {
            let is_clear = hit.start >= self.match_end;
            if is_clear {
                self.match_end = hit.end;
            }
            is_clear
        });
    }

    /// Finds the matches of a regex in one segment of a long line, and notes if one may be missed.
    fn find_in_segment(&mut self, regex: &'a Regex, block: &TextBlock, batch: &mut HitBatch) {
        let buffer = block.buffer;
        let start = self.start;
        let end = block.starts.end;
        let near = if self.is_mid_line { start.saturating_sub(LOOK_AROUND) } else { start };
        let far = buffer.len().min(end + self.look_ahead());
        let newline = memchr(b'\n', &buffer[start..far]).map(|at| start + at);
        let seen_to = newline.unwrap_or(far);
        let is_cut_off = newline.is_none() && far < buffer.len();
        let from = block.starts.start.max(start + self.overhang);
        // An empty match at the very end belongs to the last segment.
        let starts = from..end + usize::from(end == buffer.len());
        batch.find_in_line(regex, buffer, near..seen_to, starts, self.detail());
        if batch.resume.is_some() {
            return;
        }
        // To the regex, the cut looks like the end of the line, and so does a CR before it.
        batch.hits.pop_if(|hit| is_cut_off && regex.looks_ahead && hit.end + 1 >= far);
        self.overhang = batch.hits.last().map_or(from, |hit| hit.end).saturating_sub(end);

        if !self.is_mid_line {
            self.long_match = LongMatch::default();
        }
        let has_match = self.matched == self.line || !batch.hits.is_empty();
        let line = OverlongLine { number: self.line, has_match };
        match self.totals.overlong {
            Some(earlier) if earlier.number == self.line => self.totals.overlong = Some(line),
            // An earlier line that may have been missed altogether matters more.
            Some(earlier) if !earlier.has_match => {}
            _ => {
                if regex.longest.is_none_or(|longest| longest > REGEX_OVERLAP)
                    && self.long_match.is_possible(regex, &buffer[start..seen_to], end - start, is_cut_off)
                {
                    self.totals.overlong = Some(line);
                }
            }
        }
    }
}

impl TextSink for Scanner<'_> {
    fn begin(&mut self, name: TextName, start: TextPosition) -> Result<()> {
        self.mark()?;
        // Context does not run on into the next text.
        self.is_stopped |= self.selection.last_wanted.is_some();
        self.restart(start.offset);
        self.selection.begin_text();
        self.repeats.begin_text();
        self.text_name = name;
        self.line = start.line;
        self.offered = 0;
        self.matched = 0;
        self.spanned_line = 0;
        self.seams.clear();
        Ok(())
    }

    fn section(&mut self, section: Section) -> Result<()> {
        self.finish()?;
        self.text_name.section = Some(section);
        Ok(())
    }

    fn mark(&mut self) -> Result<u64> {
        self.finish()?;
        Ok(if self.options.invert { self.selection.judged } else { self.repeats.mark() })
    }

    /// A keyword that is in a page's text is in its source too, and would be reported twice.
    fn wants_source(&mut self, mark: u64) -> Result<bool> {
        let now = self.mark()?;
        // Nearly every line of a source would be a result, so it only stands in for a missing text.
        if self.options.invert {
            return Ok(now == mark && !self.is_done());
        }
        let is_wanted = !self.is_done();
        if is_wanted {
            self.repeats.expect_source(mark);
        }
        Ok(is_wanted)
    }

    fn wants_decoding(&self) -> bool {
        !self.matcher.is_binary
    }

    /// Until a text has begun, this takes stored bytes, in any encoding.
    fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        for part in bytes.chunks(SEGMENT / 4) {
            let waiting = self.buffer.len() - self.start;
            self.buffer.extend_from_slice(part);
            let fills_batch = waiting / BATCH != (waiting + part.len()) / BATCH;
            // A search for the first match does not wait for a full batch, so that it can stop early.
            if fills_batch || (self.options.first_only && waiting < BATCH && part.contains(&b'\n')) {
                self.process(false)?;
            }
            if self.is_done() {
                break;
            }
        }
        Ok(())
    }

    /// The number of the line stays, since nobody knows how many newlines were passed over.
    fn skip_to(&mut self, offset: u64) -> Result<()> {
        self.is_before_gap = true;
        self.finish()?;
        self.is_before_gap = false;
        self.restart(offset);
        Ok(())
    }

    fn seam(&mut self, offset: u64) {
        self.seams.push_back(offset);
    }

    fn is_done(&self) -> bool {
        self.is_stopped
            || (self.options.first_only && self.totals.matches > 0)
            || self.selection.last_wanted.is_some_and(|last| self.line > last)
    }
}
