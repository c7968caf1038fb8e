//! Spells out a line of glyphs: puts accents on their letters, and spaces where the gaps call for them.

use super::lines::GlyphLine;
use super::scripts;
use crate::parsers::pdf::glyph::PlacedGlyph;
use unicode_normalization::UnicodeNormalization;

/// Kerning stays below this gap, and the tightest spaces above it.
const MIN_SPACE: f32 = 0.12;
/// Justified Chinese and Japanese spread their characters, and set Latin words a quarter of an em apart.
const MIN_SPACE_IN_UNSPACED_SCRIPT: f32 = 0.7;
/// This many gaps in a row, each wider than `MIN_TRACKING`, are the mark of spaced-out letters.
const MIN_TRACKED_GAPS: usize = 3;
const MIN_TRACKING: f32 = 0.04;

pub struct SpelledLine {
    pub text: String,
    pub direction: i16,
    pub left: f32,
    pub right: f32,
    pub baseline: f32,
    pub size: f32,
}

impl SpelledLine {
    pub fn width(&self) -> f32 {
        self.right - self.left
    }

    /// Whether the two could be cells of one row.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.direction == other.direction
            && (self.baseline - other.baseline).abs() < 0.5 * self.size.max(other.size)
            && (self.left >= other.right || self.right <= other.left)
    }
}

pub fn spell(line: GlyphLine) -> SpelledLine {
    let GlyphLine { glyphs, direction, left, right, baseline, size, .. } = line;
    let glyphs = attach_accents(glyphs);
    let gaps = gaps_before(&glyphs);
    let tracking = tracking(&glyphs, &gaps);

    let mut pieces: Vec<&str> = Vec::with_capacity(2 * glyphs.len());
    for (index, glyph) in glyphs.iter().enumerate() {
        if index > 0
            && (glyph.follows_space || is_space(&glyphs[index - 1], glyph, gaps[index] - tracking[index]))
        {
            pieces.push(" ");
        }
        pieces.push(&glyph.text);
    }
    let mut text = pieces.concat();
    if !text.is_ascii() {
        scripts::to_reading_order(&mut pieces);
        text = pieces.concat();
    }
    SpelledLine { text, direction, left, right, baseline, size }
}

fn is_space(before: &PlacedGlyph, after: &PlacedGlyph, gap: f32) -> bool {
    if gap <= MIN_SPACE {
        return false;
    }
    let is_unspaced = scripts::is_unspaced(before.first_char()) || scripts::is_unspaced(after.first_char());
    !is_unspaced || gap > MIN_SPACE_IN_UNSPACED_SCRIPT
}

fn gaps_before(glyphs: &[PlacedGlyph]) -> Vec<f32> {
    let mut gaps = vec![0.0; glyphs.len()];
    let mut reached = f32::MIN;
    for index in 1..glyphs.len() {
        let (before, glyph) = (&glyphs[index - 1], &glyphs[index]);
        reached = reached.max(before.right);
        gaps[index] = (glyph.left - reached) / glyph.size.max(before.size);
    }
    gaps
}

/// How much of each gap is only the spacing of the letters, as in a heading that is S P R E A D out.
fn tracking(glyphs: &[PlacedGlyph], gaps: &[f32]) -> Vec<f32> {
    let mut tracking = vec![0.0; gaps.len()];
    let mut start = 0;
    for stretch in gaps.split(|gap| *gap < MIN_TRACKING) {
        let range = start..start + stretch.len();
        start = range.end + 1;
        // Where the stretch meets closely set letters, its outer gap is the space after or before their word.
        let inner_start = if range.start > 1 { range.start + 1 } else { range.start };
        let inner_end = if range.end < gaps.len() { range.end.saturating_sub(1) } else { range.end };
        let inner = inner_start..inner_end;
        if inner.len() < MIN_TRACKED_GAPS {
            continue;
        }
        let mut sorted = gaps[inner.clone()].to_vec();
        sorted.sort_by(f32::total_cmp);
        let usual = sorted[(sorted.len() - 1) / 2];
        // A row of figures or a formula is spread out too, but is no word.
        let letters = glyphs[inner.clone()].iter().filter(|glyph| glyph.first_char().is_alphabetic()).count();
        if usual < 1.5 * MIN_SPACE {
            tracking[range].fill(usual);
        } else if 3 * letters >= 2 * inner.len() {
            tracking[inner].fill(usual);
        }
    }
    tracking
}

fn attach_accents(glyphs: Vec<PlacedGlyph>) -> Vec<PlacedGlyph> {
    if !glyphs.iter().any(|glyph| scripts::accent(glyph.first_char()).is_some()) {
        return glyphs;
    }
    let mut attached: Vec<PlacedGlyph> = Vec::with_capacity(glyphs.len());
    let mut rest = glyphs.into_iter().peekable();
    while let Some(glyph) = rest.next() {
        let Some(accent) = scripts::accent(glyph.first_char()).filter(|_| glyph.text.chars().count() == 1)
        else {
            attached.push(glyph);
            continue;
        };
        let carries =
            |letter: &PlacedGlyph| letter.covers(glyph.middle()) && letter.first_char().is_alphabetic();
        let is_combining = accent == glyph.first_char();
        if let Some(letter) = attached.last_mut().filter(|letter| is_combining || carries(letter)) {
            add_accent(letter, accent);
        } else if let Some(letter) = rest.peek_mut().filter(|letter| carries(letter)) {
            add_accent(letter, accent);
            letter.follows_space |= glyph.follows_space;
        } else {
            attached.push(glyph);
        }
    }
    attached
}

fn add_accent(letter: &mut PlacedGlyph, accent: char) {
    let base = if &*letter.text == "ı" { "i" } else { &letter.text };
    letter.text = base.chars().chain([accent]).nfc().collect::<String>().into();
}
