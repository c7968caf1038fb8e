//! The glyphs of a page, each measured along its own direction of writing, so that turned and vertical text
//! is laid out like any other.

use super::matrix::Vector;
use std::rc::Rc;

/// The text of a glyph whose characters are not known.
pub const UNKNOWN: char = char::REPLACEMENT_CHARACTER;

/// Text within this many degrees of an edge of the page counts as parallel to it, because scans are askew.
const MAX_SKEW: f32 = 3.0;
/// The cosine of the greatest turn between two glyphs of text that follows a curve.
const MIN_CURVE_COSINE: f32 = 0.87;

#[derive(Clone)]
pub struct PlacedGlyph {
    pub text: Rc<str>,
    /// The direction of writing, in degrees. The other measures are taken with the page turned by as much.
    pub direction: i16,
    pub left: f32,
    pub right: f32,
    /// It grows from each line to the next.
    pub baseline: f32,
    /// The size of the font: one em.
    pub size: f32,
    pub follows_space: bool,
    /// It was shown by the same string as the glyph or space before it.
    pub continues_string: bool,
}

impl PlacedGlyph {
    pub fn first_char(&self) -> char {
        self.text.chars().next().unwrap_or(UNKNOWN)
    }

    pub fn middle(&self) -> f32 {
        (self.left + self.right) / 2.0
    }

    pub fn covers(&self, position: f32) -> bool {
        self.left < position && position < self.right
    }

    /// Whether this is `other` once more, as programs draw it to feign bold type or a shadow.
    pub fn repeats(&self, other: &Self) -> bool {
        let reach = (0.4 * (self.right - self.left)).min(0.15 * self.size);
        (self.left - other.left).abs() < reach
            && (self.baseline - other.baseline).abs() < 0.2 * self.size
            && self.text == other.text
    }
}

/// Where a glyph stands on the page.
#[derive(Clone, Copy, Default)]
pub struct GlyphPosition {
    pub origin: Vector,
    /// The direction of writing, with a length of one.
    pub heading: Vector,
    pub width: f32,
    pub size: f32,
    pub continues_string: bool,
}

/// Collects glyphs in the order in which they are drawn.
#[derive(Default)]
pub struct GlyphList {
    pub glyphs: Vec<PlacedGlyph>,
    last: GlyphPosition,
    has_pending_space: bool,
}

impl GlyphList {
    pub fn push(&mut self, text: &Rc<str>, at: GlyphPosition) {
        if &**text == " " {
            self.has_pending_space = true;
            return;
        }
        if text.is_empty() || !(at.origin.x + at.origin.y + at.heading.x + at.width + at.size).is_finite() {
            return;
        }
        let mut glyph = PlacedGlyph {
            text: Rc::clone(text),
            direction: direction_of(at.heading),
            left: at.origin.dot(at.heading),
            right: 0.0,
            baseline: -at.origin.dot(at.heading.turned_left()),
            size: at.size,
            continues_string: at.continues_string,
            follows_space: std::mem::take(&mut self.has_pending_space),
        };
        if at.heading.x != 1.0 {
            self.straighten(&mut glyph, at);
        }
        glyph.right = glyph.left + at.width.max(0.0);
        self.glyphs.push(glyph);
        self.last = at;
    }

    /// Measures a turned glyph from the one before it, if it goes on from there. That makes one straight line
    /// of text on a curve.
    fn straighten(&self, glyph: &mut PlacedGlyph, at: GlyphPosition) {
        let step = at.origin.minus(self.last.origin);
        let forward = step.dot(self.last.heading);
        let upward = step.dot(self.last.heading.turned_left());
        if let Some(previous) = self.glyphs.last()
            && at.heading.dot(self.last.heading) > MIN_CURVE_COSINE
            && upward.abs() < 0.4 * at.size
            && (0.0..self.last.width + at.size).contains(&forward)
        {
            glyph.direction = previous.direction;
            glyph.left = previous.left + forward;
            glyph.baseline = previous.baseline;
        } else {
            let (y, x) = f32::from(glyph.direction).to_radians().sin_cos();
            glyph.left = at.origin.dot(Vector { x, y });
            glyph.baseline = -at.origin.dot(Vector { x, y }.turned_left());
        }
    }

    /// Puts one glyph with `text` in the place of those from `start` on.
    pub fn replace(&mut self, start: usize, text: &str, fallback: GlyphPosition) {
        let trimmed = text.trim();
        if start >= self.glyphs.len() {
            self.push(&trimmed.into(), fallback);
        } else if trimmed.is_empty() {
            self.glyphs.truncate(start);
        } else {
            let others = self.glyphs.split_off(start + 1);
            let first = &mut self.glyphs[start];
            first.text = trimmed.into();
            first.follows_space |= text.starts_with(' ');
            for other in others {
                if (other.baseline - first.baseline).abs() < 0.5 * first.size {
                    first.left = first.left.min(other.left);
                    first.right = first.right.max(other.right);
                }
            }
        }
        self.has_pending_space |= text.ends_with(' ');
    }
}

fn direction_of(heading: Vector) -> i16 {
    if heading.x == 1.0 {
        return 0;
    }
    let degrees = heading.y.atan2(heading.x).to_degrees();
    let edge = (degrees / 90.0).round() * 90.0;
    let rounded = if (degrees - edge).abs() < MAX_SKEW { edge } else { degrees.round() };
    (rounded as i16).rem_euclid(360)
}
