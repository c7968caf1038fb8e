//! Groups glyphs into lines. A line ends at a wide gap, so each column and each cell of a table has its own.
//!
//! Glyphs that are drawn one after the other along a baseline are trusted to belong together. Such runs are then
//! merged by their places, since a program may draw a line in any order, and more than once.

use super::scripts;
use crate::parsers::pdf::glyph::PlacedGlyph;

/// Justified text has spaces up to this wide.
const MAX_GAP_IN_RUN: f32 = 1.5;
/// A gap inside one string is a stretched space, unless it is wider than this.
const MAX_GAP_IN_STRING: f32 = 4.0;
/// This is more than a space of a typewriter, and less than the gap between columns.
const MAX_GAP_BETWEEN_RUNS: f32 = 0.7;
const MAX_KERNING: f32 = 0.4;
/// Raised and lowered glyphs stay within this distance of their neighbours.
const MAX_RISE: f32 = 0.5;
const MAX_ROW_SPREAD: f32 = 0.3;
/// A run is tried against this many of the lines that began to its left.
const MAX_CANDIDATES: usize = 4;

pub struct GlyphLine {
    pub glyphs: Vec<PlacedGlyph>,
    /// Its place in the order of drawing.
    pub order: usize,
    pub direction: i16,
    pub left: f32,
    pub right: f32,
    /// This and the size are those of a typical glyph.
    pub baseline: f32,
    pub size: f32,
}

/// Returns the lines in the order in which they were begun.
pub fn group(glyphs: Vec<PlacedGlyph>) -> Vec<GlyphLine> {
    let mut runs = runs(glyphs);
    runs.sort_by(|a, b| a.direction.cmp(&b.direction).then(a.baseline.total_cmp(&b.baseline)));

    let mut lines = Vec::new();
    let mut row: Vec<GlyphLine> = Vec::new();
    for run in runs {
        if let Some(first) = row.first()
            && (first.direction != run.direction
                || run.baseline - first.baseline > MAX_ROW_SPREAD * run.size.min(first.size))
        {
            merge_row(&mut row, &mut lines);
        }
        row.push(run);
    }
    merge_row(&mut row, &mut lines);
    lines.sort_by_key(|line| line.order);
    lines
}

fn runs(glyphs: Vec<PlacedGlyph>) -> Vec<GlyphLine> {
    let mut runs = Vec::new();
    let mut run: Vec<PlacedGlyph> = Vec::new();
    for mut glyph in glyphs {
        if let [initial] = &mut run[..] {
            lower_drop_cap(initial, &glyph);
        }
        match run.last() {
            Some(last) if glyph.repeats(last) => continue,
            Some(last) if !continues(last, &glyph) => {
                runs.push(GlyphLine::new(std::mem::take(&mut run), runs.len()));
                // The space was drawn somewhere else.
                glyph.follows_space = false;
            }
            _ => {}
        }
        run.push(glyph);
    }
    if !run.is_empty() {
        runs.push(GlyphLine::new(run, runs.len()));
    }
    runs
}

fn is_accent(glyph: &PlacedGlyph) -> bool {
    scripts::accent(glyph.first_char()).is_some() || scripts::is_mark(glyph.first_char())
}

fn continues(last: &PlacedGlyph, next: &PlacedGlyph) -> bool {
    // Against a huge glyph, any small text would seem near.
    let size = last.size.max(next.size).min(2.0 * last.size.min(next.size));
    let max_gap = if next.continues_string { MAX_GAP_IN_STRING } else { MAX_GAP_IN_RUN };
    if last.direction != next.direction || next.left - last.right > max_gap * size {
        return false;
    }
    let rise = (next.baseline - last.baseline).abs();
    let step = next.left - last.left;
    if rise < MAX_RISE * size && step >= -0.01 * size {
        return true;
    }
    (is_accent(last) || is_accent(next)) && rise < 0.8 * size && step > -size
}

/// Makes a large initial that hangs beside several lines an ordinary letter of the first.
fn lower_drop_cap(initial: &mut PlacedGlyph, next: &PlacedGlyph) {
    if initial.size > 1.8 * next.size
        && (0.5 * next.size..initial.size).contains(&(initial.baseline - next.baseline))
        && (next.left - initial.right).abs() < next.size
        && initial.first_char().is_uppercase()
    {
        initial.size = next.size;
        initial.baseline = next.baseline;
        initial.right = next.left;
    }
}

fn merge_row(row: &mut Vec<GlyphLine>, lines: &mut Vec<GlyphLine>) {
    row.sort_by(|a, b| a.left.total_cmp(&b.left));
    let row_start = lines.len();
    for run in row.drain(..) {
        let mut candidates = lines[row_start..].iter_mut().rev().take(MAX_CANDIDATES);
        match candidates.find(|line| line.has_room_for(&run)) {
            Some(line) => line.absorb(run),
            None => lines.push(run),
        }
    }
}

impl GlyphLine {
    fn new(glyphs: Vec<PlacedGlyph>, order: usize) -> Self {
        let mut typical = &glyphs[glyphs.len() / 2];
        // The glyph in the middle may be an index, or the mark of a footnote.
        for other in [&glyphs[glyphs.len() / 4], &glyphs[glyphs.len() * 3 / 4]] {
            if other.size > typical.size {
                typical = other;
            }
        }
        Self {
            order,
            direction: typical.direction,
            left: glyphs.iter().map(|glyph| glyph.left).fold(f32::MAX, f32::min),
            right: glyphs.iter().map(|glyph| glyph.right).fold(f32::MIN, f32::max),
            baseline: typical.baseline,
            size: typical.size,
            glyphs,
        }
    }

    fn glyph_under(&self, other: &PlacedGlyph) -> Option<&PlacedGlyph> {
        let after = self.glyphs.partition_point(|glyph| glyph.left < other.middle());
        self.glyphs[..after]
            .iter()
            .rev()
            .take(2)
            .find(|glyph| glyph.covers(other.middle()) && !is_accent(glyph))
    }

    /// Whether the run is near, and is not other text printed over this line.
    fn has_room_for(&self, run: &Self) -> bool {
        let gap = (run.left - self.right) / self.size.min(run.size);
        if gap > -MAX_KERNING {
            return gap <= MAX_GAP_BETWEEN_RUNS;
        }
        !run.glyphs.iter().any(|glyph| {
            !is_accent(glyph) && self.glyph_under(glyph).is_some_and(|under| !glyph.repeats(under))
        })
    }

    fn absorb(&mut self, mut run: Self) {
        run.glyphs.retain(|glyph| !self.glyph_under(glyph).is_some_and(|under| glyph.repeats(under)));
        let overlap_start = self.glyphs.partition_point(|glyph| glyph.left <= run.left);
        let is_overlapping = overlap_start < self.glyphs.len();
        if run.glyphs.len() > self.glyphs.len() {
            self.size = run.size;
            self.baseline = run.baseline;
        }
        self.glyphs.append(&mut run.glyphs);
        if is_overlapping {
            self.glyphs[overlap_start..].sort_by(|a, b| a.left.total_cmp(&b.left));
        }
        self.right = self.right.max(run.right);
        self.order = self.order.min(run.order);
    }
}
