//! Follows the instructions of a page, and of the forms that it calls, to learn which glyphs stand where.
//!
//! Text counts even if it is invisible, clipped or on a hidden layer: that is how scans carry their text.

use super::font::{self, FontCache};
use super::glyph::{GlyphList, PlacedGlyph};
use super::matrix::{Matrix, Vector};
use super::notes::decode_text;
use super::stream;
use super::text_state::TextState;
use crate::parsers::Parsed;
use foldhash::{HashMap, HashSet};
use hayro_syntax::content::UntypedIter;
use hayro_syntax::object::{Array, Dict, Name, Object, ObjectIdentifier, Stream, String as PdfString};
use hayro_syntax::page::{Page, Resources};

const MAX_FORM_DEPTH: usize = 40;
const MAX_GLYPHS: usize = 4_000_000;
const MAX_SAVED_STATES: usize = 10_000;
/// The parser gives up at an error just as it does at the end. This operator is appended to tell them apart.
const END_OPERATOR: &[u8] = b"EndOfStream";
const MAX_SYNTAX_ERRORS: usize = 1000;
const INVISIBLE_MODE: i64 = 3;

/// What a page shows.
#[derive(Default)]
pub struct Drawing {
    pub glyphs: Vec<PlacedGlyph>,
    /// The sum of the areas of its pictures.
    pub picture_area: f32,
    pub curves: usize,
    pub has_invisible_text: bool,
    pub is_damaged: bool,
}

/// Text that a file gives as the meaning of the glyphs from `start` on.
struct ActualText {
    start: usize,
    text: String,
}

pub struct Interpreter<'a, 'f> {
    fonts: &'f mut FontCache<'a>,
    first_state: TextState<'a>,
    glyphs: GlyphList,
    drawing: Drawing,
    open_forms: Vec<ObjectIdentifier>,
    /// Forms that need not be drawn again. A plot may call the form of its marker a million times.
    textless_forms: HashSet<ObjectIdentifier>,
}

impl<'a, 'f> Interpreter<'a, 'f> {
    pub fn new(fonts: &'f mut FontCache<'a>) -> Self {
        Self {
            first_state: TextState::new(fonts.get(None)),
            fonts,
            glyphs: GlyphList::default(),
            drawing: Drawing::default(),
            open_forms: Vec::new(),
            textless_forms: HashSet::default(),
        }
    }

    pub fn finish(self) -> Drawing {
        Drawing { glyphs: self.glyphs.glyphs, ..self.drawing }
    }

    pub fn draw_page(&mut self, page: &Page<'a>) -> Parsed {
        let mut instructions = Vec::new();
        match page.raw().get::<Object>("Contents") {
            Some(Object::Stream(stream)) => instructions = self.unpack(&stream)?,
            Some(Object::Array(parts)) => {
                let mut missing = parts.raw_iter().count();
                for part in parts.filter_iter::<Stream>() {
                    missing -= 1;
                    instructions.append(&mut self.unpack(&part)?);
                    instructions.push(b'\n');
                    if instructions.len() > stream::MAX_UNPACKED_BYTES {
                        return Err(stream::too_large());
                    }
                }
                self.drawing.is_damaged |= missing > 0;
            }
            _ => self.drawing.is_damaged |= page.raw().get_ref("Contents").is_some(),
        }
        self.run(instructions, page.resources(), self.first_state.clone())
    }

    pub fn draw_appearance(
        &mut self,
        annotation: &Dict,
        form: &Stream<'a>,
        resources: &Resources<'a>,
    ) -> Parsed {
        let mut state = self.first_state.clone();
        let [x, y, _, _] = annotation.get::<[f32; 4]>("Rect").unwrap_or_default();
        let [left, bottom, _, _] = form.dict().get::<[f32; 4]>("BBox").unwrap_or_default();
        state.transform.move_by(Vector { x: x - left, y: y - bottom });
        self.draw_form(form, resources, state)
    }

    pub fn draw_stray_stream(&mut self, stream: &Stream<'a>) -> Parsed {
        self.draw_form(stream, &Resources::new(Dict::empty()), self.first_state.clone())
    }

    fn unpack(&mut self, stream: &Stream) -> Parsed<Vec<u8>> {
        let unpacked = stream::unpack(stream)?;
        self.drawing.is_damaged |= unpacked.is_damaged;
        Ok(unpacked.bytes)
    }

    fn run(
        &mut self,
        mut instructions: Vec<u8>,
        resources: &Resources<'a>,
        mut state: TextState<'a>,
    ) -> Parsed {
        instructions.push(b'\n');
        instructions.extend_from_slice(END_OPERATOR);
        let mut parser = UntypedIter::new(&instructions);
        let mut saved_states = Vec::new();
        let mut marks: Vec<Option<ActualText>> = Vec::new();
        let mut named_fonts = HashMap::default();
        let mut errors = 0;

        while errors < MAX_SYNTAX_ERRORS {
            let Some(instruction) = parser.next() else {
                errors += 1;
                continue;
            };
            let operator: &[u8] = instruction.operator;
            match operator {
                END_OPERATOR => return Ok(()),
                b"m" | b"l" | b"re" | b"h" => continue,
                b"c" | b"v" | b"y" => {
                    self.drawing.curves += 1;
                    continue;
                }
                _ => {}
            }
            let operands: Vec<&Object> = instruction.operands().collect();
            match (operator, &operands[..]) {
                (b"q", _) if saved_states.len() < MAX_SAVED_STATES => saved_states.push(state.clone()),
                (b"Q", _) => state = saved_states.pop().unwrap_or(state),
                (b"Tf", [.., Object::Name(name), Object::Number(size)]) => {
                    if !named_fonts.contains_key(&name[..]) {
                        let dict = resources.get_font(name);
                        let font = self.fonts.get(dict);
                        self.drawing.is_damaged |= font.is_damaged;
                        named_fonts.insert(name.to_vec(), font);
                    }
                    state.font = named_fonts[&name[..]].clone();
                    state.font_size = size.as_f32();
                }
                (b"gs", [.., Object::Name(name)]) => self.set_font_from_state(name, resources, &mut state),
                (b"Tr", [.., Object::Number(mode)]) => {
                    self.drawing.has_invisible_text |= mode.as_i64() == INVISIBLE_MODE;
                }
                (b"Do", [.., Object::Name(name)]) => self.draw_object(name, resources, &state)?,
                (b"BI", _) => self.drawing.picture_area += state.transform.area(),
                (b"scn", [.., Object::Name(name)]) => self.draw_pattern(name, resources)?,
                (b"BMC" | b"BDC", _) => {
                    let start = self.glyphs.glyphs.len();
                    marks.push(actual_text(&operands, resources).map(|text| ActualText { start, text }));
                }
                (b"EMC", _) => {
                    if let Some(Some(actual)) = marks.pop() {
                        self.glyphs.replace(actual.start, &actual.text, state.position());
                    }
                }
                _ => state.apply(operator, &operands, &mut self.glyphs),
            }
            if self.glyphs.glyphs.len() > MAX_GLYPHS {
                return Err(stream::too_large());
            }
        }
        self.drawing.is_damaged = true;
        Ok(())
    }

    fn set_font_from_state(&mut self, name: &Name, resources: &Resources<'a>, state: &mut TextState<'a>) {
        if let Some(font) = resources.get_ext_g_state(name).and_then(|dict| dict.get::<Array>("Font")) {
            let mut parts = font.flex_iter();
            state.font = self.fonts.get(parts.next());
            state.font_size = parts.next().unwrap_or(state.font_size);
        }
    }

    fn draw_object(&mut self, name: &Name, resources: &Resources<'a>, state: &TextState<'a>) -> Parsed {
        let reference = resources.x_objects.get_ref(name);
        if reference.is_some_and(|reference| self.textless_forms.contains(&reference.into())) {
            return Ok(());
        }
        let Some(object) = resources.get_x_object(name) else {
            self.drawing.is_damaged = true;
            return Ok(());
        };
        if object.dict().get::<Name>("Subtype").as_deref() == Some(b"Image") {
            self.drawing.picture_area += state.transform.area();
            return Ok(());
        }
        self.draw_form(&object, resources, state.clone())
    }

    /// A pattern repeats itself, so it is drawn once for the page. Some programs wrap each picture in one.
    fn draw_pattern(&mut self, name: &Name, resources: &Resources<'a>) -> Parsed {
        if let Some(Object::Stream(tile)) = resources.get_pattern(name)
            && self.textless_forms.insert(tile.obj_id())
        {
            self.draw_form(&tile, resources, self.first_state.clone())?;
        }
        Ok(())
    }

    fn draw_form(
        &mut self,
        form: &Stream<'a>,
        inherited: &Resources<'a>,
        mut state: TextState<'a>,
    ) -> Parsed {
        if self.open_forms.contains(&form.obj_id()) {
            return Ok(());
        }
        if self.open_forms.len() == MAX_FORM_DEPTH {
            return Err(stream::too_large());
        }
        if let Some(matrix) = form.dict().get("Matrix") {
            state.transform = Matrix::new(matrix).within(&state.transform);
        }
        let own = form.dict().get::<Dict>("Resources").map(Resources::new);
        let instructions = self.unpack(form)?;
        let shows_text = memchr::memmem::find(&instructions, b"BT").is_some();
        let glyphs_before = self.glyphs.glyphs.len();

        self.open_forms.push(form.obj_id());
        self.run(instructions, own.as_ref().unwrap_or(inherited), state)?;
        self.open_forms.pop();
        if !shows_text && self.glyphs.glyphs.len() == glyphs_before {
            self.textless_forms.insert(form.obj_id());
        }
        Ok(())
    }
}

fn actual_text(operands: &[&Object], resources: &Resources) -> Option<String> {
    let text = match operands {
        [_, Object::Dict(properties)] => decode_text(&properties.get::<PdfString>("ActualText")?),
        [_, Object::Name(name)] => {
            decode_text(&resources.properties.get::<Dict>(name)?.get::<PdfString>("ActualText")?)
        }
        _ => return None,
    };
    font::searchable(&text)
}
