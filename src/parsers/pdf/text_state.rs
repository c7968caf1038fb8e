//! The settings that decide where the next glyph goes, and the operators that change them or show text.

use super::font::PdfFont;
use super::glyph::{GlyphList, GlyphPosition};
use super::matrix::{Matrix, Vector};
use hayro_syntax::object::Object;
use std::rc::Rc;

/// The part of the graphics state that matters to text.
#[derive(Clone)]
pub struct TextState<'a> {
    /// From the space of the instructions to that of the page.
    pub transform: Matrix,
    pub font: Rc<PdfFont<'a>>,
    pub font_size: f32,
    text_matrix: Matrix,
    line_matrix: Matrix,
    char_spacing: f32,
    word_spacing: f32,
    stretch: f32,
    leading: f32,
    rise: f32,
}

impl<'a> TextState<'a> {
    pub fn new(font: Rc<PdfFont<'a>>) -> Self {
        Self {
            transform: Matrix::default(),
            font,
            font_size: 1.0,
            text_matrix: Matrix::default(),
            line_matrix: Matrix::default(),
            char_spacing: 0.0,
            word_spacing: 0.0,
            stretch: 1.0,
            leading: 0.0,
            rise: 0.0,
        }
    }

    /// Follows one instruction. One that has nothing to do with text, or has the wrong operands, is passed over.
    pub fn apply(&mut self, operator: &[u8], operands: &[&Object], glyphs: &mut GlyphList) {
        match (operator, operands) {
            (b"BT", _) => self.start_line(Matrix::default()),
            (b"Tc", [.., Object::Number(spacing)]) => self.char_spacing = spacing.as_f32(),
            (b"Tw", [.., Object::Number(spacing)]) => self.word_spacing = spacing.as_f32(),
            (b"Tz", [.., Object::Number(percent)]) => self.stretch = percent.as_f32() / 100.0,
            (b"TL", [.., Object::Number(leading)]) => self.leading = leading.as_f32(),
            (b"Ts", [.., Object::Number(rise)]) => self.rise = rise.as_f32(),
            (b"Td" | b"TD", [.., Object::Number(x), Object::Number(y)]) => {
                if operator == b"TD" {
                    self.leading = -y.as_f32();
                }
                self.move_line(Vector { x: x.as_f32(), y: y.as_f32() });
            }
            (b"T*", _) => self.next_line(),
            (b"Tm", _) => self.start_line(matrix_of(operands).unwrap_or(self.line_matrix)),
            (b"cm", _) => self.transform = matrix_of(operands).unwrap_or_default().within(&self.transform),
            (b"Tj", [.., Object::String(codes)]) => self.show(codes, glyphs),
            (b"'", [.., Object::String(codes)]) => {
                self.next_line();
                self.show(codes, glyphs);
            }
            (b"\"", [.., Object::Number(word), Object::Number(character), Object::String(codes)]) => {
                self.word_spacing = word.as_f32();
                self.char_spacing = character.as_f32();
                self.next_line();
                self.show(codes, glyphs);
            }
            (b"TJ", [.., Object::Array(parts)]) => {
                for part in parts.iter::<Object>() {
                    match part {
                        Object::String(codes) => self.show(&codes, glyphs),
                        Object::Number(kerning) => self.advance(-kerning.as_f32() / 1000.0 * self.font_size),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// Where a glyph of no width would stand now.
    pub fn position(&self) -> GlyphPosition {
        let origin = self.text_matrix.within(&self.transform).origin;
        GlyphPosition { origin, heading: Vector { x: 1.0, y: 0.0 }, size: 1.0, ..GlyphPosition::default() }
    }

    fn start_line(&mut self, matrix: Matrix) {
        self.line_matrix = matrix;
        self.text_matrix = matrix;
    }

    fn move_line(&mut self, offset: Vector) {
        self.line_matrix.move_by(offset);
        self.text_matrix = self.line_matrix;
    }

    fn next_line(&mut self) {
        self.move_line(Vector { x: 0.0, y: -self.leading });
    }

    /// The step in text space for one unit of advance.
    fn unit_step(&self) -> Vector {
        if self.font.is_vertical { Vector { x: 0.0, y: 1.0 } } else { Vector { x: self.stretch, y: 0.0 } }
    }

    fn advance(&mut self, distance: f32) {
        self.text_matrix.move_by(self.unit_step().times(distance));
    }

    fn show(&mut self, mut codes: &[u8], glyphs: &mut GlyphList) {
        let matrix = self.text_matrix.within(&self.transform);
        let step = self.unit_step();
        // Vertical text runs down the page, against its axis.
        let em = if self.font.is_vertical { -self.font_size } else { self.font_size };
        let forward = matrix.offset(step.times(em));
        let length = forward.length();
        let mut at = self.position();
        if length > 0.0 {
            at.heading = Vector { x: forward.x / length, y: forward.y / length };
            let height = matrix.area() / matrix.offset(step).length() * step.length();
            at.size = height * self.font_size.abs() * self.font.em;
        }

        let mut distance = 0.0;
        while !codes.is_empty() {
            let (code, rest) = codes.split_at(self.font.code_length(codes));
            let symbol = self.font.symbol(code);
            at.origin = matrix.point(Vector { x: step.x * distance, y: step.y * distance + self.rise });
            at.width = symbol.width * length;
            glyphs.push(&symbol.text, at);
            at.continues_string = true;
            distance += symbol.width * em + self.char_spacing;
            if code == b" " {
                distance += self.word_spacing;
            }
            codes = rest;
        }
        self.advance(distance);
    }
}

fn matrix_of(operands: &[&Object]) -> Option<Matrix> {
    let mut numbers = [0.0; 6];
    for (number, operand) in numbers.iter_mut().zip(operands.last_chunk::<6>()?) {
        let Object::Number(value) = operand else { return None };
        *number = value.as_f32();
    }
    Some(Matrix::new(numbers))
}
