//! DedupSearch's logical phase: walks a recipe over the physical phase's reports.
//!
//! [`LogicalPhase::judge`] takes the hits inside each piece from the reports, and those across the
//! seams from a [`SeamJoiner`]. It gives the [`CandidateLines`] of the file: never too few, and rarely
//! too many. Scanning just those lines gives the exact answer.

use super::SearchContext;
use super::candidates::CandidateLines;
use super::report::{ChunkRecord, Cut, RegionReport, Reports, part};
use super::seams::{PieceEdges, SeamJoiner};
use crate::base::{Result, interrupt, unless_damaged};
use crate::extract::{is_packed, read_head, read_kind, utf16};
use crate::format::{Link, Piece};
use crate::parsers::kind::HEAD_LEN;
use crate::store::{Extent, Extents, Location, Reader, RegionId};
use crate::text::encoding::UTF8_BOM;
use std::sync::Arc;

/// How far apart the places are from which feeding can start.
const LANDMARK_STEP: u64 = 1 << 20;

/// Whether an edited file below this size is packed is guessed, if the answer is only counted.
const GUESSED_SIZE: u64 = 128 << 10;

/// What the reports say of one content.
pub(super) enum ContentVerdict {
    NoMatch,
    /// It matches, and nothing more is asked.
    Match,
    Lines(CandidateLines),
    /// It may be in UTF-16, and then its stored bytes say nothing about its text.
    Decode,
    /// The search looks inside it.
    Unpack,
    /// The reports do not suffice, so the file has to be read.
    ReadWhole,
}

pub(super) struct Judgement {
    pub verdict: ContentVerdict,
    /// Whether a search that looks inside files opens this one.
    pub is_packed: bool,
}

impl ContentVerdict {
    pub fn heap_size(&self) -> usize {
        match self {
            Self::Lines(candidates) => candidates.heap_size(),
            _ => size_of::<Self>(),
        }
    }
}

/// What the reports say of one piece.
pub(super) struct PieceReport<'a> {
    pub report: &'a Arc<RegionReport>,
    pub record: &'a ChunkRecord,
    pub start: Cut,
    pub end: Cut,
}

impl PieceReport<'_> {
    #[inline]
    pub fn edges(&self) -> PieceEdges<'_> {
        let Self { report, start, end, .. } = self;
        let len = end.offset - start.offset;
        PieceEdges {
            head: part(&report.bytes, &(start.kept_at..start.kept_at + start.after.min(len))),
            tail: part(&report.bytes, &(end.kept_at - end.before.min(len)..end.kept_at)),
            len: len.into(),
            newlines: (end.line - start.line).into(),
        }
    }

    /// Gives `joiner` the lines with listed hits. The piece starts in the file's line `line`.
    /// Returns whether one of them is sure to match.
    #[inline]
    fn add_hits(&self, line: u64, ends_with_newline: bool, joiner: &mut SeamJoiner) -> bool {
        let first = self.start.line;
        let last = self.end.line;
        let in_file = |chunk_line: u32| line + u64::from(chunk_line.clamp(first, last) - first);
        let hits = part(&self.report.hits, &self.record.hits);
        let mut is_sure = false;
        for hit in &hits[hits.partition_point(|hit| hit.first < first)..] {
            // The line on which a piece ends is not in it, if the piece ends with a newline.
            if hit.first > last || (hit.first == last && ends_with_newline) {
                break;
            }
            // No seam has a say in a line that lies between two of the piece's newlines.
            is_sure |= first < hit.first && hit.last < last;
            joiner.add_lines(in_file(hit.first), in_file(hit.last));
        }
        is_sure
    }
}

struct RecentReport {
    region: RegionId,
    report: Arc<RegionReport>,
}

/// Where a piece is in the current report.
struct PieceCuts {
    record: usize,
    start: Cut,
    end: Cut,
}

/// One thread's state for the logical phase.
pub(super) struct LogicalPhase<'a> {
    pub context: &'a SearchContext<'a>,
    reports: &'a Reports,
    pub reader: Reader<'a>,
    /// The last two reports, because a patch goes back and forth between old bytes and new ones.
    current: Option<RecentReport>,
    previous: Option<RecentReport>,
}

impl<'a> LogicalPhase<'a> {
    pub fn new(context: &'a SearchContext<'a>, reports: &'a Reports) -> Self {
        Self { context, reports, reader: Reader::new(context.store), current: None, previous: None }
    }

    /// `None` if the reports have no answer, for whatever reason. The caller then reads the piece,
    /// which either succeeds or gives the real cause.
    pub fn report_of(&mut self, piece: &Piece) -> Option<PieceReport<'_>> {
        let likely = self.reader.finder.find(&piece.chunk)?;
        let cuts = match self.find_cuts(&likely, piece) {
            Some(cuts) => cuts,
            // Of a chunk that is stored twice, the plan may have come upon the other copy.
            None => {
                let copies: Vec<_> = self.reader.finder.copies(&piece.chunk).collect();
                copies.iter().find_map(|copy| self.find_cuts(copy, piece))?
            }
        };
        let report = &self.current.as_ref()?.report;
        Some(PieceReport { report, record: &report.chunks[cuts.record], start: cuts.start, end: cuts.end })
    }

    /// Finds a piece in the report of its region, which becomes the current one.
    fn find_cuts(&mut self, location: &Location, piece: &Piece) -> Option<PieceCuts> {
        let region = location.region();
        if !self.is_current(region) {
            std::mem::swap(&mut self.current, &mut self.previous);
            if !self.is_current(region) {
                self.current = Some(RecentReport { region, report: self.reports.get(region)? });
            }
        }
        let report = &*self.current.as_ref()?.report;
        let record = (location.index - report.first_row) as usize;
        let cuts = part(&report.cuts, &report.chunks[record].cuts);
        let first = cuts.binary_search_by_key(&piece.start, |cut| cut.offset).ok()?;
        let end = *cuts[first..].iter().find(|cut| cut.offset == piece.end())?;
        Some(PieceCuts { record, start: cuts[first], end })
    }

    fn is_current(&self, region: RegionId) -> bool {
        self.current.as_ref().is_some_and(|current| current.region == region)
    }

    /// Unless `is_thorough`, a search for the first match only takes the hits that are listed.
    pub fn judge(&mut self, recipe: Link, is_thorough: bool) -> Result<Judgement> {
        interrupt::check()?;
        let mut is_packed = false;
        let verdict = self.follow(recipe, is_thorough, &mut is_packed)?;
        Ok(Judgement { verdict, is_packed })
    }

    /// Whether a file is packed, by what is read of it.
    pub fn reads_as_packed(&mut self, recipe: Link) -> Result<bool> {
        if self.context.options.recognises_closely() {
            return Ok(unless_damaged(read_kind(&mut self.reader, recipe))?.flatten().is_some());
        }
        Ok(unless_damaged(read_head(&mut self.reader, recipe))?.is_some_and(|head| is_packed(&head)))
    }

    /// The same by the report of its `first` piece, where that suffices.
    fn starts_packed(&mut self, recipe: Link, first: &Piece) -> Result<bool> {
        let is_exact = self.context.options.recognises_closely();
        if let Some(reported) = self.report_of(first) {
            let PieceReport { report, record, .. } = reported;
            let chunk_len = part(&report.cuts, &record.cuts).last().map_or(0, |cut| cut.offset);
            let is_whole_chunk = first.len == chunk_len;
            let has_head =
                first.len as usize >= HEAD_LEN || (is_whole_chunk && u64::from(chunk_len) == recipe.size);
            if first.start == 0 && has_head && (record.is_packed || !record.needs_closer_look) {
                return Ok(record.is_packed);
            }
            // Reading the start of every small edited file would slow a search by a tenth, for a mere notice.
            if !is_exact && recipe.size < GUESSED_SIZE && !is_whole_chunk {
                return Ok(if first.start == 0 {
                    record.is_packed
                } else {
                    is_packed(reported.edges().head)
                });
            }
        }
        self.reads_as_packed(recipe)
    }

    fn follow(&mut self, recipe: Link, is_thorough: bool, is_packed: &mut bool) -> Result<ContentVerdict> {
        let SearchContext { matcher, options, .. } = *self.context;
        if options.invert {
            *is_packed = self.reads_as_packed(recipe)?;
            let is_opened = *is_packed && options.unpacker.is_some();
            return Ok(if is_opened { ContentVerdict::Unpack } else { ContentVerdict::ReadWhole });
        }
        let any_match_will_do = options.first_only && !matcher.spans_lines() && !matcher.must_fill_line;
        let mut joiner = SeamJoiner::new(self.context);
        let mut extents = Extents::new(recipe);
        let mut last_landmark = 0;
        let mut is_settled = false;
        loop {
            let (offset, extent) = match extents.next(&mut self.reader) {
                Ok(Some(next)) => next,
                Ok(None) => break,
                Err(error) if error.affects_one_item() => return Ok(ContentVerdict::ReadWhole),
                Err(error) => return Err(error),
            };
            if offset >= last_landmark + LANDMARK_STEP {
                interrupt::check()?;
                joiner.candidates.add_landmark(offset, joiner.line);
                last_landmark = offset;
            }
            if let Extent::Hole(len) = extent {
                // A disc image starts with zeros.
                if offset == 0 && options.recognises_closely() {
                    *is_packed = self.reads_as_packed(recipe)?;
                    if *is_packed && options.unpacker.is_some() {
                        return Ok(ContentVerdict::Unpack);
                    }
                }
                joiner.join_hole(len);
            }
            for (index, piece) in extent.pieces().iter().enumerate() {
                let starts_file = offset == 0 && index == 0;
                if starts_file {
                    *is_packed = self.starts_packed(recipe, piece)?;
                    if *is_packed && options.unpacker.is_some() {
                        return Ok(ContentVerdict::Unpack);
                    }
                }
                let Some(reported) = self.report_of(piece) else {
                    return if starts_file {
                        self.judge_by_start(piece)
                    } else {
                        Ok(ContentVerdict::ReadWhole)
                    };
                };
                // The walk goes on only to learn whether a piece is lost.
                if is_settled {
                    continue;
                }
                let edges = reported.edges();
                if starts_file && !matcher.is_binary && utf16::may_start(edges.head) {
                    return Ok(ContentVerdict::Decode);
                }
                let line = joiner.line;
                // The physical phase took a BOM for text, so what follows one has to be tested anew.
                let may_have_bom = starts_file && edges.head.starts_with(&UTF8_BOM[..1]);
                joiner.join(&edges, piece.start == 0 && !may_have_bom);
                if reported.record.is_dense && (is_thorough || !options.first_only) {
                    joiner.add_lines(line, joiner.line);
                    continue;
                }
                joiner.candidates.is_abridged |= reported.record.is_dense;
                let is_sure = reported.add_hits(line, edges.tail.is_empty(), &mut joiner);
                is_settled = is_sure && any_match_will_do;
            }
        }
        if is_settled {
            return Ok(ContentVerdict::Match);
        }
        let candidates = joiner.finish();
        Ok(if candidates.is_empty() { ContentVerdict::NoMatch } else { ContentVerdict::Lines(candidates) })
    }

    /// Judges a file whose first piece has no report. It has to be read in any case, but only
    /// decoding is worth doing ahead.
    fn judge_by_start(&mut self, first: &Piece) -> Result<ContentVerdict> {
        match self.reader.piece(first) {
            Ok(head) if !self.context.matcher.is_binary && utf16::may_start(&head) => {
                Ok(ContentVerdict::Decode)
            }
            Err(error) if !error.affects_one_item() => Err(error),
            _ => Ok(ContentVerdict::ReadWhole),
        }
    }
}
