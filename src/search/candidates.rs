//! The lines of a file that may match, and how just those reach the scanner.
//!
//! Most of them come from the excerpts that the physical phase kept, so little is read twice.

use super::SearchContext;
use super::logical::LogicalPhase;
use super::report::{Excerpt, LineSpan, RegionReport, part};
use super::scanner::{Scanner, count_lines};
use crate::base::{Result, interrupt};
use crate::extract::TextSink;
use crate::format::{Link, Piece};
use crate::store::{Blob, Extent, Extents};
use memchr::memchr_iter;
use std::ops::Range;
use std::sync::Arc;

/// Beyond this many runs of lines, the last one grows to take in the rest.
const MAX_RUNS: usize = 1 << 18;

#[derive(Clone, Default)]
pub(super) struct CandidateLines {
    /// Runs of lines, with their context. They are sorted, and do not touch.
    runs: Vec<LineSpan<u64>>,
    /// The starts of some extents, so that feeding need not walk the recipe from its beginning.
    landmarks: Vec<FilePosition>,
    /// Lines were left out, in the hope that the first few would do.
    pub is_abridged: bool,
}

#[derive(Clone, Copy, Default)]
struct FilePosition {
    offset: u64,
    /// Counted from 0.
    line: u64,
}

impl CandidateLines {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>()
            + self.runs.capacity() * size_of::<LineSpan<u64>>()
            + self.landmarks.capacity() * size_of::<FilePosition>()
    }

    /// Whether no line can match.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && !self.is_abridged
    }

    /// Adds some lines and their context.
    pub fn add(&mut self, context: &SearchContext, first: u64, last: u64) {
        let mut run = LineSpan {
            first: first.saturating_sub(context.options.before as u64),
            last: last.saturating_add(context.lines_after() as u64),
        };
        while let Some(&earlier) = self.runs.last()
            && (run.first <= earlier.last + 1 || self.runs.len() >= MAX_RUNS)
        {
            run = LineSpan { first: run.first.min(earlier.first), last: run.last.max(earlier.last) };
            self.runs.pop();
        }
        self.runs.push(run);
    }

    pub fn add_landmark(&mut self, offset: u64, line: u64) {
        self.landmarks.push(FilePosition { offset, line });
    }

    /// Divides the lines at the landmarks, and leaves out the stretches that have none. Each stretch
    /// can be fed by itself, if no match or context reaches from one line into the next.
    pub fn stretches(&self) -> impl Iterator<Item = Self> {
        (0..=self.landmarks.len()).filter_map(|index| {
            // A landmark may lie in the middle of its line, which then belongs to the stretch before.
            let landmark = index.checked_sub(1).map(|before| self.landmarks[before]);
            let first = landmark.map_or(0, |mark| mark.line + 1);
            let last = self.landmarks.get(index).map_or(u64::MAX, |mark| mark.line);
            let mut runs = Vec::new();
            for run in &self.runs[self.runs.partition_point(|run| run.last < first)..] {
                if run.first.max(first) > last {
                    break;
                }
                runs.push(LineSpan { first: run.first.max(first), last: run.last.min(last) });
            }
            (!runs.is_empty()).then(|| Self { runs, landmarks: Vec::from_iter(landmark), is_abridged: false })
        })
    }

    /// Feeds these lines of a file to `scanner`.
    pub fn feed(&self, logical: &mut LogicalPhase, recipe: Link, scanner: &mut Scanner) -> Result<()> {
        let mut extents = Extents::new(recipe);
        let mut runs = &self.runs[..];
        let mut at = FilePosition::default();
        while let Some(run) = runs.first()
            && !scanner.is_done()
        {
            interrupt::check()?;
            let passed = &self.landmarks[..self.landmarks.partition_point(|mark| mark.line < run.first)];
            if let Some(&mark) = passed.last()
                && mark.offset > at.offset
            {
                at = mark;
                extents.skip_to(at.offset);
            }
            let Some((_, extent)) = extents.next(&mut logical.reader)? else { break };
            if let Extent::Hole(len) = extent {
                if run.first <= at.line {
                    resume(scanner, at)?;
                    scanner.feed_zeros(len, logical.context.zeros_match())?;
                }
                at.offset += len;
            }
            for piece in extent.pieces() {
                let mut lines = PieceLines::new(logical, piece)?;
                lines.feed(logical, at, runs, scanner)?;
                at.line += lines.newlines;
                at.offset += u64::from(piece.len);
                while runs.first().is_some_and(|run| run.last < at.line) {
                    runs = &runs[1..];
                }
            }
        }
        if scanner.end() == recipe.size { scanner.finish() } else { scanner.skip_to(recipe.size) }
    }
}

/// Moves the scanner to `at`, unless it is there already.
fn resume(scanner: &mut Scanner, at: FilePosition) -> Result<()> {
    if scanner.end() == at.offset { Ok(()) } else { scanner.jump(at.offset, at.line + 1) }
}

/// Gives the lines of one piece: from its excerpts where it can, and otherwise by reading it once.
struct PieceLines<'p> {
    piece: &'p Piece,
    newlines: u64,
    /// The line of the chunk in which the piece starts.
    first_line: u32,
    ends_with_newline: bool,
    report: Option<Arc<RegionReport>>,
    /// The chunk's excerpts in `report`.
    excerpts: Range<u32>,
    /// The piece's bytes, once they have been read.
    bytes: Option<Blob>,
}

/// Some of a chunk's bytes, with the offset and the line of the chunk at which they start.
struct ChunkText<'a> {
    bytes: &'a [u8],
    offset: u32,
    line: u32,
}

impl ChunkText<'_> {
    /// The offset in the chunk at which one of its lines starts, or at which these bytes end.
    fn line_start(&self, line: u32) -> u32 {
        if line == self.line {
            return self.offset;
        }
        match memchr_iter(b'\n', self.bytes).nth((line - self.line - 1) as usize) {
            Some(newline) => self.offset + newline as u32 + 1,
            None => self.offset + self.bytes.len() as u32,
        }
    }
}

impl<'p> PieceLines<'p> {
    fn new(logical: &mut LogicalPhase, piece: &'p Piece) -> Result<Self> {
        if let Some(reported) = logical.report_of(piece) {
            let edges = reported.edges();
            return Ok(Self {
                piece,
                newlines: edges.newlines,
                first_line: reported.start.line,
                ends_with_newline: edges.tail.is_empty(),
                report: Some(reported.report.clone()),
                excerpts: reported.record.excerpts.clone(),
                bytes: None,
            });
        }
        // Without its record, as when the region has just gone bad, the piece is read.
        let bytes = logical.reader.piece(piece)?;
        Ok(Self {
            piece,
            newlines: count_lines(&bytes) as u64,
            first_line: 0,
            ends_with_newline: false,
            report: None,
            excerpts: 0..0,
            bytes: Some(bytes),
        })
    }

    /// Feeds the parts of `runs` that lie in the piece, which starts at `at`.
    fn feed(
        &mut self,
        logical: &mut LogicalPhase,
        at: FilePosition,
        runs: &[LineSpan<u64>],
        scanner: &mut Scanner,
    ) -> Result<()> {
        let Self { piece, first_line, .. } = *self;
        let end_line = at.line + self.newlines;
        // After a final newline, no byte of `end_line` is in the piece.
        let empty_lines = u64::from(self.ends_with_newline);
        for run in runs {
            if run.first + empty_lines > end_line {
                break;
            }
            let in_chunk =
                |file_line: u64| first_line + (file_line.clamp(at.line, end_line) - at.line) as u32;
            let lines =
                LineSpan { first: in_chunk(run.first), last: in_chunk(run.last.min(end_line - empty_lines)) };
            let text = self.text_with(logical, lines)?;
            let from = text.line_start(lines.first).clamp(piece.start, piece.end());
            let to = text.line_start(lines.last + 1).clamp(piece.start, piece.end());
            if from < to {
                let offset = at.offset + u64::from(from - piece.start);
                resume(
                    scanner,
                    FilePosition { offset, line: at.line + u64::from(lines.first - first_line) },
                )?;
                scanner.seam(at.offset);
                scanner.feed(part(text.bytes, &(from - text.offset..to - text.offset)))?;
            }
        }
        Ok(())
    }

    /// Bytes that hold all that the piece has of some lines of its chunk.
    fn text_with(&mut self, logical: &mut LogicalPhase, lines: LineSpan<u32>) -> Result<ChunkText<'_>> {
        if let Some(report) = &self.report
            && let Some(excerpt) = excerpt_with(part(&report.excerpts, &self.excerpts), lines)
        {
            let bytes = part(&report.bytes, &excerpt.kept);
            return Ok(ChunkText { bytes, offset: excerpt.offset, line: excerpt.lines.first });
        }
        let bytes = match &mut self.bytes {
            Some(bytes) => bytes,
            unread => unread.insert(logical.reader.piece(self.piece)?),
        };
        Ok(ChunkText { bytes, offset: self.piece.start, line: self.first_line })
    }
}

fn excerpt_with(excerpts: &[Excerpt], lines: LineSpan<u32>) -> Option<&Excerpt> {
    let excerpt = excerpts.get(excerpts.partition_point(|excerpt| excerpt.lines.last < lines.last))?;
    (excerpt.lines.first <= lines.first).then_some(excerpt)
}
