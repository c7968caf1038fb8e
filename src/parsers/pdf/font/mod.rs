//! Tells, for each code in a string of a page, which characters it stands for and how wide it is.
//!
//! A font's ToUnicode map is asked first. Without an answer from it, a font with codes of one byte goes by the
//! names of its glyphs ([`simple`]), and one with longer codes by its character collection ([`composite`]).

mod characters;
mod composite;
mod program;
mod simple;
mod standard;
mod to_unicode;

pub use characters::searchable;

use super::glyph::UNKNOWN;
use super::stream;
use composite::CompositeFont;
use foldhash::HashMap;

use hayro_syntax::object::{Dict, Name, Object, Stream};
use simple::SimpleFont;
use std::cell::RefCell;
use std::rc::Rc;
use to_unicode::ToUnicode;

/// A document may bring new fonts for each page, so the cache starts afresh when it has this many.
const MAX_CACHED_FONTS: usize = 500;

#[derive(Clone)]
pub struct FontSymbol {
    pub text: Rc<str>,
    /// For a font of size one.
    pub width: f32,
}

enum FontCodes<'a> {
    Simple(Box<SimpleFont<'a>>),
    Composite(Box<CompositeFont<'a>>),
}

pub struct PdfFont<'a> {
    pub is_vertical: bool,
    /// Some of its objects are lost, so that its text may come out wrong.
    pub is_damaged: bool,
    /// How high its glyphs are at size one. Only a Type 3 font can choose that.
    pub em: f32,
    codes: FontCodes<'a>,
    to_unicode: ToUnicode,
    known: RefCell<HashMap<u32, FontSymbol>>,
}

impl<'a> PdfFont<'a> {
    fn new(dict: &Dict<'a>) -> Self {
        let (codes, is_vertical, em);
        if dict.get::<Name>("Subtype").as_deref() == Some(b"Type0") {
            let font = CompositeFont::new(dict);
            is_vertical = font.is_vertical;
            em = 1.0;
            codes = FontCodes::Composite(Box::new(font));
        } else {
            let font = SimpleFont::new(dict);
            is_vertical = false;
            em = font.em();
            codes = FontCodes::Simple(Box::new(font));
        }
        let map =
            dict.get::<Stream>("ToUnicode").and_then(|map| stream::unpack(&map).ok()).unwrap_or_default();
        let to_unicode = ToUnicode::parse(&map.bytes);
        let is_lost = |key| dict.get_ref(key).is_some() && dict.get::<Object>(key).is_none();
        let is_damaged = dict.is_empty() || map.is_damaged || is_lost("ToUnicode") || is_lost("Encoding");
        Self { is_vertical, is_damaged, em, codes, to_unicode, known: RefCell::default() }
    }

    /// The length of the code with which `codes` begins. It must not be empty.
    pub fn code_length(&self, codes: &[u8]) -> usize {
        match &self.codes {
            FontCodes::Simple(_) => 1,
            FontCodes::Composite(font) => font.code_length(codes),
        }
    }

    pub fn symbol(&self, code: &[u8]) -> FontSymbol {
        let number = to_unicode::number_of(code);
        self.known.borrow_mut().entry(number).or_insert_with(|| self.look_up(code, number)).clone()
    }

    fn look_up(&self, code: &[u8], number: u32) -> FontSymbol {
        let mapped = self.to_unicode.text(number);
        let mut text = mapped.as_deref().and_then(searchable);
        if text.is_none() {
            let implied = match &self.codes {
                FontCodes::Simple(font) => font.text(code[0], mapped.is_some()),
                FontCodes::Composite(font) => font.text(code),
            };
            text = implied.as_deref().and_then(searchable);
        }
        // A hyphen that is drawn is no soft one, whatever the font says.
        let text = text.unwrap_or_else(|| self.guess(code)).replace('\u{ad}', "-");
        let width = match &self.codes {
            FontCodes::Simple(font) => font.width(code[0], &text),
            FontCodes::Composite(font) => font.width(code),
        };
        FontSymbol { text: text.into(), width }
    }

    /// A guess may let a search succeed. It comes with the mark of an unknown glyph, so the page is still reported.
    fn guess(&self, code: &[u8]) -> String {
        match &self.codes {
            FontCodes::Simple(font) => font.guess(code[0]).into_iter().chain([UNKNOWN]).collect(),
            FontCodes::Composite(_) => UNKNOWN.into(),
        }
    }
}

#[derive(Default)]
pub struct FontCache<'a> {
    /// The key is the address of the font's dictionary in the file, which stays in memory. Not every font is an
    /// object with a number.
    fonts: HashMap<*const u8, Rc<PdfFont<'a>>>,
}

impl<'a> FontCache<'a> {
    /// Gives a plain Latin font for text that names none, or one that is lost.
    pub fn get(&mut self, dict: Option<Dict<'a>>) -> Rc<PdfFont<'a>> {
        if self.fonts.len() > MAX_CACHED_FONTS {
            self.fonts.clear();
        }
        let dict = dict.unwrap_or_default();
        Rc::clone(self.fonts.entry(dict.data().as_ptr()).or_insert_with(|| Rc::new(PdfFont::new(&dict))))
    }
}
