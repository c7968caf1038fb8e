//! DedupSearch's logical phase: walks a recipe over the physical phase's reports.
//!
//! [`LogicalPhase::judge`] joins the edges at each seam, and gives the lines of the file that may
//! match: never too few, and rarely too many. [`LogicalPhase::feed`] then passes just those lines to
//! the scanner, from the excerpts where it can, which gives the exact answer.

use super::SearchContext;
use super::matcher::SearchPattern;
use super::report::{ChunkRecord, Cut, RegionReport, Reports, part};
use super::scanner::{Scanner, count_lines};
use crate::base::{Result, interrupt};
use crate::format::{Link, Piece};
use crate::store::{Extent, Extents, Location, Reader, RegionId};
use crate::text::encoding::UTF8_BOM;
use memchr::memchr_iter;
use std::sync::Arc;

/// Beyond this many runs of lines, the last one grows to take in the rest.
const MAX_RUNS: usize = 1 << 18;
/// A line across seams is put together from edges up to this length, and read if it is longer.
const MAX_JOINED: usize = 64 << 10;
/// How far apart the places are from which feeding can start.
const LANDMARK_STEP: u64 = 1 << 20;

pub(super) enum ContentVerdict {
    NoMatch,
    /// It matches, and nothing more is asked.
    Match,
    Lines(Candidates),
    /// The reports do not suffice, so the file has to be read.
    ReadWhole,
}

#[derive(Default)]
pub(super) struct Candidates {
    /// The first and last line of each run, counted from 0, context included. Sorted and apart.
    runs: Vec<(u64, u64)>,
    /// The offsets and line numbers of some extents.
    landmarks: Vec<(u64, u64)>,
    /// Lines were left out, in the hope that the first few would do.
    pub is_abridged: bool,
}

impl Candidates {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + 16 * (self.runs.capacity() + self.landmarks.capacity())
    }

    fn add(&mut self, context: &SearchContext, first: u64, last: u64) {
        let mut run = (
            first.saturating_sub(context.options.before as u64),
            last.saturating_add(context.lines_after() as u64),
        );
        while let Some(&(first, last)) =
            self.runs.last().filter(|old| run.0 <= old.1 + 1 || self.runs.len() >= MAX_RUNS)
        {
            run = (run.0.min(first), run.1.max(last));
            self.runs.pop();
        }
        self.runs.push(run);
    }
}

/// What the reports say of one piece.
struct PieceReport<'a> {
    report: &'a RegionReport,
    record: &'a ChunkRecord,
    start: Cut,
    end: Cut,
}

impl PieceReport<'_> {
    fn len(&self) -> u32 {
        self.end.offset - self.start.offset
    }

    fn newlines(&self) -> u64 {
        (self.end.line - self.start.line).into()
    }

    fn head(&self) -> &[u8] {
        part(&self.report.bytes, &(self.start.kept_at..self.start.kept_at + self.start.after.min(self.len())))
    }

    fn tail(&self) -> &[u8] {
        part(&self.report.bytes, &(self.end.kept_at - self.end.before.min(self.len())..self.end.kept_at))
    }
}

/// The text that runs up to the next seam.
struct SeamJoiner<'a> {
    context: &'a SearchContext<'a>,
    found: Candidates,
    line: u64,
    /// If matches are short, the last bytes; otherwise the line so far.
    carry: Vec<u8>,
    /// Part of the line so far is missing from `carry`.
    has_gap: bool,
}

impl SeamJoiner<'_> {
    /// Moves over a piece of `len` bytes, given its edges. `is_in_context` says that the physical
    /// phase saw nothing before it, so its hits stand if nothing comes before it here either.
    fn join(&mut self, head: &[u8], tail: &[u8], len: u64, newlines: u64, is_in_context: bool) {
        let is_whole = head.len() as u64 == len && (newlines == 0 || self.context.matcher.spans_lines());
        let needs_test = !is_in_context || !self.carry.is_empty() || self.has_gap;
        let carried = self.carry.len();
        if needs_test || is_whole {
            self.carry.extend_from_slice(head);
        }
        if self.context.matches_are_short() {
            if needs_test {
                self.test(carried);
            }
            self.carry
                .drain(..if is_whole { self.carry.len().saturating_sub(self.context.reach()) } else { 0 });
        } else if newlines == 0 {
            self.has_gap |= !is_whole || self.carry.len() > MAX_JOINED;
        } else {
            self.has_gap |= needs_test && !head.ends_with(b"\n");
            if needs_test {
                self.test(carried);
            }
            self.has_gap = tail.len() >= self.context.reach();
        }
        if !is_whole || self.has_gap {
            self.carry.clear();
            self.carry.extend_from_slice(tail);
        }
        self.line += newlines;
    }

    /// Tests `carry`, of which `carried` bytes lie before the seam.
    fn test(&mut self, carried: usize) {
        let skips_bom = self.line == 0 && matches!(self.context.matcher.pattern, SearchPattern::Regex(_));
        let text = self.carry.strip_prefix(UTF8_BOM).filter(|_| skips_bom).unwrap_or(&self.carry);
        if self.has_gap || self.context.matcher.is_match(text) {
            let (before, after) = self.carry.split_at(carried);
            let inner = after.strip_suffix(b"\n").unwrap_or(after);
            self.found.add(
                self.context,
                self.line - count_lines(before) as u64,
                self.line + count_lines(inner) as u64,
            );
        }
    }
}

/// One thread's state for the logical phase.
pub(super) struct LogicalPhase<'a> {
    context: &'a SearchContext<'a>,
    reports: &'a Reports,
    pub reader: Reader<'a>,
    recent: [Option<(RegionId, Arc<RegionReport>)>; 2],
}

impl<'a> LogicalPhase<'a> {
    pub fn new(context: &'a SearchContext<'a>, reports: &'a Reports) -> Self {
        Self { context, reports, reader: Reader::new(context.store), recent: [None, None] }
    }

    /// `None` if the reports have no answer, for whatever reason. The caller then reads the piece,
    /// which either succeeds or gives the real cause.
    fn view(&mut self, piece: &Piece) -> Option<PieceReport<'_>> {
        let likely = self.reader.finder.find(&piece.chunk)?;
        // Of a chunk that is stored twice, the plan may have come upon the other copy.
        let (record, start, end) = self.place(&likely, piece).or_else(|| {
            let copies: Vec<_> = self.reader.finder.copies(&piece.chunk).collect();
            copies.iter().find_map(|copy| self.place(copy, piece))
        })?;
        let report = &*self.recent[0].as_ref()?.1;
        Some(PieceReport { report, record: &report.chunks[record], start, end })
    }

    /// The number of a chunk's record in its report, which becomes the most recent, and a piece's cuts.
    fn place(&mut self, location: &Location, piece: &Piece) -> Option<(usize, Cut, Cut)> {
        let is_it =
            |recent: &Option<(RegionId, _)>| recent.as_ref().is_some_and(|(id, _)| *id == location.region());
        if !is_it(&self.recent[0]) {
            self.recent.swap(0, 1);
            if !is_it(&self.recent[0]) {
                self.recent[0] = Some((location.region(), self.reports.get(location.region())?));
            }
        }
        let report = &*self.recent[0].as_ref()?.1;
        let record = (location.index - report.first_row) as usize;
        let cuts = part(&report.cuts, &report.chunks[record].cuts);
        let first = cuts.binary_search_by_key(&piece.start, |cut| cut.offset).ok()?;
        let end = *cuts[first..].iter().find(|cut| cut.offset == piece.end())?;
        Some((record, cuts[first], end))
    }

    /// Unless `is_thorough`, a search for the first match only takes the hits that are listed.
    pub fn judge(&mut self, recipe: Link, is_thorough: bool) -> Result<ContentVerdict> {
        interrupt::check()?;
        let context = self.context;
        let mut joiner =
            SeamJoiner { context, found: Candidates::default(), line: 0, carry: Vec::new(), has_gap: false };
        let (mut extents, mut landmark) = (Extents::new(recipe), 0);
        let (wants_any, mut is_settled) =
            (context.options.first_only && !context.matcher.spans_lines(), false);
        loop {
            let (offset, extent) = match extents.next(&mut self.reader) {
                Ok(Some(next)) => next,
                Ok(None) => break,
                Err(e) if e.is_local() => return Ok(ContentVerdict::ReadWhole),
                Err(e) => return Err(e),
            };
            if offset >= landmark + LANDMARK_STEP {
                interrupt::check()?;
                joiner.found.landmarks.push((offset, joiner.line));
                landmark = offset;
            }
            if let Extent::Hole(len) = extent {
                let zeros = vec![0; len.min(context.reach() as u64) as usize];
                joiner.join(&zeros, &zeros, len, 0, false);
            }
            for (index, piece) in extent.pieces().iter().enumerate() {
                let Some(view) = self.view(piece) else { return Ok(ContentVerdict::ReadWhole) };
                // The walk goes on only to learn whether a piece is lost.
                if is_settled {
                    continue;
                }
                let (head, line, is_first) = (view.head(), joiner.line, offset == 0 && index == 0);
                if is_first
                    && !context.matcher.is_binary
                    && matches!(head, [0xff] | [0xfe] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
                {
                    return Ok(ContentVerdict::ReadWhole);
                }
                let is_in_context = piece.start == 0 && !(is_first && head.starts_with(&UTF8_BOM[..1]));
                joiner.join(head, view.tail(), piece.len.into(), view.newlines(), is_in_context);
                let (first, last) = (view.start.line, view.end.line);
                let in_file = |chunk_line: u32| line + u64::from(chunk_line.clamp(first, last) - first);
                if view.record.is_dense && (is_thorough || !context.options.first_only) {
                    joiner.found.add(context, line, joiner.line);
                    continue;
                }
                joiner.found.is_abridged |= view.record.is_dense;
                // The line on which a piece ends is not in it, if the piece ends with a newline.
                let is_inside =
                    |hit: &&(u32, u32)| hit.0 < last || (hit.0 == last && !view.tail().is_empty());
                let hits = part(&view.report.hits, &view.record.hits);
                for hit in hits[hits.partition_point(|hit| hit.0 < first)..].iter().take_while(is_inside) {
                    // No seam has a say in a line that lies between two of the piece's newlines.
                    is_settled |= wants_any && first < hit.0 && hit.1 < last;
                    joiner.found.add(context, in_file(hit.0), in_file(hit.1));
                }
            }
        }
        if is_settled {
            return Ok(ContentVerdict::Match);
        }
        if !joiner.carry.is_empty() || joiner.has_gap {
            joiner.test(joiner.carry.len());
        }
        let found = joiner.found;
        Ok(if found.runs.is_empty() && !found.is_abridged {
            ContentVerdict::NoMatch
        } else {
            ContentVerdict::Lines(found)
        })
    }

    /// Feeds the candidate lines of a file to `scanner`.
    pub fn feed(&mut self, recipe: Link, candidates: &Candidates, scanner: &mut Scanner) -> Result<()> {
        let (mut extents, mut runs) = (Extents::new(recipe), &candidates.runs[..]);
        let (mut offset, mut line) = (0, 0);
        while let Some(run) = runs.first().filter(|_| !scanner.is_done()) {
            interrupt::check()?;
            let passed = &candidates.landmarks[..candidates.landmarks.partition_point(|mark| mark.1 < run.0)];
            if let Some(&mark) = passed.last().filter(|mark| mark.0 > offset) {
                (offset, line) = mark;
                extents.skip_to(offset);
            }
            let Some((_, extent)) = extents.next(&mut self.reader)? else { break };
            if let Extent::Hole(len) = extent {
                if run.0 <= line {
                    resume(scanner, offset, line)?;
                    scanner.feed_zeros(len, self.context.zeros_match())?;
                }
                offset += len;
            }
            for piece in extent.pieces() {
                line += self.feed_piece(piece, offset, line, runs, scanner)?;
                offset += u64::from(piece.len);
                runs = &runs[runs.iter().take_while(|run| run.1 < line).count()..];
            }
        }
        if scanner.end() == recipe.size { scanner.finish() } else { scanner.jump(recipe.size, None) }
    }

    /// Feeds the parts of `runs` that lie in a piece, and returns the number of its newlines.
    fn feed_piece(
        &mut self,
        piece: &Piece,
        offset: u64,
        line: u64,
        runs: &[(u64, u64)],
        scanner: &mut Scanner,
    ) -> Result<u64> {
        let viewed = self.view(piece).map(|view| {
            (view.newlines(), view.start.line, view.tail().is_empty(), view.record.excerpts.clone())
        });
        let report = self.recent[0].as_ref().map(|(_, report)| report.clone());
        // Without its record, as when the region has just gone bad, the piece is read.
        let mut fetched = if viewed.is_none() { Some(self.reader.piece(piece)?) } else { None };
        let counted = || (fetched.as_deref().map_or(0, count_lines) as u64, 0, false, 0..0);
        let (newlines, first_line, ends_with_newline, excerpts) = viewed.unwrap_or_else(counted);
        for run in runs.iter().take_while(|run| run.0 + u64::from(ends_with_newline) <= line + newlines) {
            let in_chunk =
                |file_line: u64| first_line + (file_line.clamp(line, line + newlines) - line) as u32;
            let (first, last) =
                (in_chunk(run.0), in_chunk(run.1.min(line + newlines - u64::from(ends_with_newline))));
            let kept = report.as_deref().and_then(|report| {
                let excerpts = part(&report.excerpts, &excerpts);
                let excerpt = excerpts.get(excerpts.partition_point(|excerpt| excerpt.lines.1 < last))?;
                (excerpt.lines.0 <= first)
                    .then(|| (part(&report.bytes, &excerpt.kept), excerpt.offset, excerpt.lines.0))
            });
            let (bytes, bytes_offset, bytes_line) = match (kept, &mut fetched) {
                (Some(kept), _) => kept,
                (None, Some(blob)) => (&blob[..], piece.start, first_line),
                (None, empty) => (&empty.insert(self.reader.piece(piece)?)[..], piece.start, first_line),
            };
            let line_start = |number: u32| match (number - bytes_line).checked_sub(1) {
                Some(newline) => {
                    memchr_iter(b'\n', bytes).nth(newline as usize).map_or(bytes.len(), |at| at + 1)
                }
                None => 0,
            };
            let [from, to] = [first, last + 1]
                .map(|n| (bytes_offset + line_start(n) as u32).clamp(piece.start, piece.end()));
            if from < to {
                resume(
                    scanner,
                    offset + u64::from(from - piece.start),
                    line + u64::from(first - first_line),
                )?;
                scanner.seam(offset);
                scanner.feed(part(bytes, &(from - bytes_offset..to - bytes_offset)))?;
            }
        }
        Ok(newlines)
    }
}

fn resume(scanner: &mut Scanner, offset: u64, line: u64) -> Result<()> {
    if scanner.end() == offset { Ok(()) } else { scanner.jump(offset, Some(line + 1)) }
}
