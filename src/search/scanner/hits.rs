//! Finds the matches in a block of text, a batch at a time.
//!
//! In repetitive text every keyword can match at every byte. So no list here grows with the number
//! of matches, and only a search that shows each of them takes time for each.

use crate::search::Detail;
use crate::search::matcher::{Hit, Keywords, LOOK_AROUND, Next, Regex};
use memchr::{memchr_iter, memrchr};
use std::ops::Range;

/// About how many matches are held at a time.
const BATCH: usize = 1 << 14;
/// Up to this many matches, listing them all is quicker than finding the first of each line.
const FEW: usize = 1 << 10;
/// How many regex matches of a line [`Detail::Leading`] gives.
const LEADING: usize = 512;

/// Some whole lines, or a segment of a long one, with the text around them.
pub(super) struct TextBlock<'a> {
    pub buffer: &'a [u8],
    /// Where the matches that are still to be found start.
    pub starts: Range<usize>,
    /// No keyword counts that ends later.
    pub last_end: usize,
    /// The text is known to be UTF-8.
    pub is_decoded: bool,
}

/// Some of a block's matches.
#[derive(Default)]
pub(super) struct HitBatch {
    /// In order.
    pub hits: Vec<Hit>,
    /// Where the next batch starts, unless this is the block's last.
    pub resume: Option<usize>,
    /// The matches that were only counted, and how many of them cross a seam.
    pub unlisted: u64,
    pub unlisted_across_seams: u64,
    /// How many bytes are expected to fill a batch, once one has overflowed.
    width: Option<usize>,
    /// The last block had more than a few matches, so the next is expected to have as many.
    is_crowded: bool,
}

impl TextBlock<'_> {
    /// Gives `found` the matches that start before `to`. Returns whether it got to the end.
    fn visit(&self, keywords: &Keywords, to: usize, mut found: impl FnMut(Hit, usize) -> Next) -> bool {
        let near = self.starts.start.saturating_sub(LOOK_AROUND);
        let far = self.buffer.len().min(to + keywords.longest + LOOK_AROUND);
        keywords.find(&self.buffer[near..far], self.is_decoded, |mut hit, shorter| {
            hit.shift(near);
            if hit.start >= to || hit.end > self.last_end {
                Next::SkipShorter
            } else if hit.start < self.starts.start {
                Next::Continue
            } else {
                found(hit, shorter)
            }
        })
    }
}

impl HitBatch {
    pub fn clear(&mut self) {
        self.hits.clear();
        self.resume = None;
        self.unlisted = 0;
        self.unlisted_across_seams = 0;
    }

    /// Lists the matches that start before `to`. Gives up, and returns false, on finding `most`.
    fn list(&mut self, keywords: &Keywords, block: &TextBlock, to: usize, most: usize) -> bool {
        self.hits.clear();
        let is_complete = block.visit(keywords, to, |hit, _| {
            self.hits.push(hit);
            if self.hits.len() < most { Next::Continue } else { Next::Stop }
        });
        if is_complete {
            self.hits.sort_unstable();
            // Two spellings of a keyword can start at one place.
            self.hits.dedup_by_key(|hit| (hit.start, hit.keyword));
        }
        is_complete
    }

    /// Finds one match, which need not be the first.
    pub fn find_any(&mut self, keywords: &Keywords, block: &TextBlock) {
        self.list(keywords, block, block.starts.end, 1);
    }

    /// Finds the next matches of keywords. `seams` gives the places of the seams in the buffer.
    pub fn find_keywords(
        &mut self,
        keywords: &Keywords,
        block: &TextBlock,
        detail: Detail,
        seams: impl Iterator<Item = usize>,
    ) {
        let is_countable = keywords.are_plain && !block.is_decoded;
        if detail == Detail::First || (detail == Detail::Counted && is_countable) {
            if self.is_crowded || !self.list(keywords, block, block.starts.end, FEW) {
                let seams = if detail == Detail::Counted { seams.collect() } else { Vec::new() };
                self.find_firsts(keywords, block, &seams);
            }
        } else {
            self.find_all(keywords, block);
        }
    }

    /// Lists all matches in as much of the block as fits a batch.
    fn find_all(&mut self, keywords: &Keywords, block: &TextBlock) {
        let Range { start, end } = block.starts;
        loop {
            let mut to = self.width.map_or(end, |width| end.min(start.saturating_add(width)));
            if to < end
                && let Some(newline) = memrchr(b'\n', &block.buffer[start..to])
            {
                to = start + newline + 1;
            }
            // The matches at one byte cannot be divided, and are no more than the keywords' spellings.
            let most = if to - start > 1 { BATCH } else { usize::MAX };
            if self.list(keywords, block, to, most) {
                if self.hits.len() < BATCH / 4 {
                    self.width = self.width.map(|width| width.saturating_mul(2));
                }
                self.resume = (to < end).then_some(to);
                return;
            }
            self.width = Some((to - start).div_ceil(4));
        }
    }

    /// Lists the first match of each line, and counts the others. The counts are right only for
    /// keywords that [are plain](Keywords::are_plain).
    fn find_firsts(&mut self, keywords: &Keywords, block: &TextBlock, seams: &[usize]) {
        let Range { start, end } = block.starts;
        let newlines = memchr_iter(b'\n', &block.buffer[start..end]).take(BATCH);
        let mut line_ends: Vec<usize> = newlines.map(|at| start + at + 1).collect();
        if line_ends.len() < BATCH {
            line_ends.push(end);
        }
        let to = line_ends[line_ends.len() - 1];
        let crosses_seam = |hit: &Hit| {
            seams.get(seams.partition_point(|&seam| seam <= hit.start)).is_some_and(|&seam| seam < hit.end)
        };
        let mut firsts: Vec<Option<Hit>> = vec![None; line_ends.len()];
        let mut matches = 0;
        let mut across_seams = 0;
        let mut line = 0;
        block.visit(keywords, to, |hit, shorter| {
            if hit.start >= line_ends[line] || (line > 0 && hit.start < line_ends[line - 1]) {
                line = line_ends.partition_point(|&line_end| line_end <= hit.start);
            }
            if firsts[line].is_none_or(|first| hit < first) {
                firsts[line] = Some(hit);
            }
            matches += 1;
            if crosses_seam(&hit) {
                across_seams += 1;
                return Next::Continue;
            }
            if hit.end > line_ends[line] {
                return Next::Continue;
            }
            // The shorter matches lie within this one, so they are on its line and cross no seam.
            matches += shorter as u64;
            Next::SkipShorter
        });
        self.hits.clear();
        self.hits.extend(firsts.into_iter().flatten());
        self.is_crowded = matches >= FEW as u64;
        self.unlisted = matches - self.hits.len() as u64;
        self.unlisted_across_seams =
            across_seams - self.hits.iter().filter(|hit| crosses_seam(hit)).count() as u64;
        self.resume = (to < end).then_some(to);
    }

    /// Finds the next matches of a regex in a block of whole lines. `first_line` is the start of the
    /// line in which the search goes on.
    pub fn find_in_lines(&mut self, regex: &Regex, block: &TextBlock, first_line: usize, detail: Detail) {
        regex.candidate_lines(&block.buffer[first_line..block.starts.end], |start, end| {
            let line = first_line + start..first_line + end;
            if self.hits.len() >= BATCH {
                self.resume = Some(line.start);
            } else {
                self.find_in_line(regex, block.buffer, line, block.starts.start..usize::MAX, detail);
            }
            self.resume.is_none()
        });
    }

    /// Adds the next matches of a regex in one line of `buffer`.
    pub fn find_in_line(
        &mut self,
        regex: &Regex,
        buffer: &[u8],
        line: Range<usize>,
        starts: Range<usize>,
        detail: Detail,
    ) {
        let most = match detail {
            Detail::First => 1,
            Detail::Leading => LEADING,
            Detail::Counted | Detail::Disjoint | Detail::Every => BATCH,
        };
        if regex.find_in_line(buffer, line, starts, most, &mut self.hits) && detail.counts_all() {
            // A search from the start of a match finds that match again.
            self.resume = self.hits.pop().map(|hit| hit.start);
        }
    }
}
