//! Fonts whose codes are one byte long: Type 1, TrueType and Type 3.

use super::program::FontProgram;
use super::{characters, standard};
use encoding_rs::{Encoding, MACINTOSH, WINDOWS_1252};
use foldhash::HashMap;
use hayro_syntax::object::{Array, Dict, Name, Object};
use read_fonts::ps::PredefinedEncoding;
use std::cell::OnceCell;

const SYMBOLIC_FLAG: u32 = 4;
const MAX_CRYPTIC_NAME: usize = 6;

pub struct SimpleFont<'a> {
    name: String,
    subtype: String,
    descriptor: Dict<'a>,
    base_encoding: Option<Name<'a>>,
    /// The names of the glyphs that differ from the base encoding.
    differences: HashMap<u8, Name<'a>>,
    first_code: usize,
    widths: Vec<f32>,
    width_unit: f32,
    /// What the embedded font says of each code. Few fonts need it, and unpacking it is slow.
    built_in: OnceCell<HashMap<u8, String>>,
}

impl<'a> SimpleFont<'a> {
    pub fn new(dict: &Dict<'a>) -> Self {
        let encoding: Dict = dict.get("Encoding").unwrap_or_default();
        let name_at = |key| dict.get::<Name>(key).map(|name| name.as_str().to_owned()).unwrap_or_default();
        let subtype = name_at("Subtype");
        let matrix = dict.get::<[f32; 6]>("FontMatrix").filter(|_| subtype == "Type3");
        Self {
            name: name_at("BaseFont"),
            subtype,
            descriptor: dict.get("FontDescriptor").unwrap_or_default(),
            base_encoding: dict.get("Encoding").or_else(|| encoding.get("BaseEncoding")),
            differences: read_differences(&encoding),
            first_code: dict.get("FirstChar").unwrap_or(0),
            widths: dict.get::<Array>("Widths").unwrap_or_default().iter().collect(),
            width_unit: matrix.map_or(0.001, |[scale, ..]| scale),
            built_in: OnceCell::new(),
        }
    }

    /// A Type 3 font does not state its size, so that is judged by its glyphs, which are about half as wide.
    pub fn em(&self) -> f32 {
        let count = self.widths.iter().filter(|width| **width > 0.0).count();
        if self.subtype != "Type3" || count == 0 {
            return 1.0;
        }
        let estimate = 1.9 * self.widths.iter().sum::<f32>() / count as f32 * self.width_unit.abs();
        if (0.5..2.0).contains(&estimate) { 1.0 } else { estimate }
    }

    pub fn width(&self, code: u8, text: &str) -> f32 {
        if self.widths.is_empty() {
            return standard::width(&self.name, text) / 1000.0;
        }
        let listed = usize::from(code).checked_sub(self.first_code).and_then(|index| self.widths.get(index));
        listed.copied().or_else(|| self.descriptor.get("MissingWidth")).unwrap_or(0.0) * self.width_unit
    }

    /// `is_private` tells that the ToUnicode map has only a private character for the code.
    pub fn text(&self, code: u8, is_private: bool) -> Option<String> {
        if self.name.contains("Dingbats") || self.name.contains("dings") {
            return Some("•".to_owned());
        }
        if let Some(name) = self.differences.get(&code) {
            return text_of_name(name.as_str(), code);
        }
        if self.name.contains("Symbol") && !self.name.contains("OpenSymbol") && !self.name.contains("UI") {
            return standard::symbol(code).map(String::from);
        }
        match self.base_encoding.as_deref() {
            Some(b"WinAnsiEncoding") => return Some(windows_text(code)),
            Some(b"MacRomanEncoding") => return Some(decode(MACINTOSH, code)),
            Some(b"StandardEncoding") => return standard_text(code),
            _ => {}
        }
        let built_in = self.built_in.get_or_init(|| FontProgram::of(&self.descriptor).names_by_code());
        if let Some(name) = built_in.get(&code) {
            return text_of_name(name, code);
        }
        let is_symbolic = self.descriptor.get::<u32>("Flags").is_some_and(|flags| flags & SYMBOLIC_FLAG != 0);
        if is_private && is_symbolic && self.first_code < usize::from(b' ') {
            return None;
        }
        if self.subtype == "Type1" { standard_text(code) } else { Some(windows_text(code)) }
    }

    /// The character that the glyph would be if its name or its code followed ASCII.
    pub fn guess(&self, code: u8) -> Option<char> {
        let name = self.differences.get(&code).map_or("", Name::as_str);
        let number = match name.split_at_checked(1) {
            Some(("G", digits)) if digits.len() == 2 => u8::from_str_radix(digits, 16).ok(),
            Some(("C" | "c", digits)) => digits.parse().ok(),
            _ => None,
        };
        Some(char::from(number.unwrap_or(code))).filter(char::is_ascii_graphic)
    }
}

fn text_of_name(name: &str, code: u8) -> Option<String> {
    // TeX numbers the glyphs of its bitmap fonts with names such as `a65`, which are otherwise those of dingbats.
    if let Some(number) = name.strip_prefix('a').and_then(|digits| digits.parse().ok()) {
        return Some(characters::of_tex_code(number).map_or_else(|| windows_text(number), String::from));
    }
    if let Some(text) = characters::of_glyph_name(name) {
        return Some(text);
    }
    // A descriptive name that is in no list belongs to a symbol, such as TeX's `summationdisplay`.
    if name.len() > MAX_CRYPTIC_NAME && name.chars().all(|character| character.is_ascii_alphabetic()) {
        return Some(String::new());
    }
    characters::is_named_after(name, code).then(|| windows_text(code))
}

fn read_differences<'a>(encoding: &Dict<'a>) -> HashMap<u8, Name<'a>> {
    let mut names = HashMap::default();
    let mut next = 0;
    for entry in encoding.get::<Array>("Differences").unwrap_or_default().iter::<Object>() {
        match entry {
            Object::Number(code) => next = code.as_i64(),
            Object::Name(name) => {
                if let Ok(code) = u8::try_from(next) {
                    names.insert(code, name);
                    next += 1;
                }
            }
            _ => {}
        }
    }
    names
}

fn standard_text(code: u8) -> Option<String> {
    characters::of_glyph_name(PredefinedEncoding::Standard.name(code))
}

fn windows_text(code: u8) -> String {
    match code {
        // A PDF shows the codes that Windows leaves unused as bullets.
        0x7F | 0x81 | 0x8D | 0x8F | 0x90 | 0x9D => "•".to_owned(),
        _ => decode(WINDOWS_1252, code),
    }
}

fn decode(encoding: &'static Encoding, code: u8) -> String {
    let bytes = [code];
    let (text, _) = encoding.decode_without_bom_handling(&bytes);
    text.into_owned()
}
