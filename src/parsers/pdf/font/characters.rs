//! Turns the characters and glyph names that fonts give into the characters that a person would type.

use read_fonts::ps::agl;
use unicode_normalization::UnicodeNormalization;

/// Adobe's fonts keep small capitals and old-style digits at this distance from their plain forms.
const ADOBE_VARIANTS: u32 = 0xF700;

/// Returns `None` if `text` means nothing outside its font.
pub fn searchable(text: &str) -> Option<String> {
    let mut plain = String::new();
    for character in text.chars() {
        match character {
            '\u{2010}' | '\u{2011}' => plain.push('-'),
            // These are shapes of other characters: radicals, and the joined forms of Hebrew and Arabic.
            '\u{2F00}'..='\u{2FDF}' | '\u{FB1D}'..='\u{FDFF}' | '\u{FE70}'..='\u{FEFC}' => {
                plain.extend(character.nfkc().filter(|part| *part != ' '));
            }
            '\u{F721}'..='\u{F7FF}' => plain.extend(char::from_u32(u32::from(character) - ADOBE_VARIANTS)),
            '\u{F6BE}' => plain.push('ȷ'),
            // These are the pieces of tall brackets.
            '\u{F8E5}'..='\u{F8FE}' => {}
            '\u{E000}'..='\u{F8FF}' | '\u{FFFD}'..='\u{FFFF}' | '\u{F0000}'.. => return None,
            '\t' | '\n' | '\r' => plain.push(' '),
            _ if character.is_control() => return None,
            _ if character.is_whitespace() => plain.push(' '),
            _ => plain.push(character),
        }
    }
    Some(plain)
}

pub fn of_glyph_name(name: &str) -> Option<String> {
    let text: String = agl::name_to_chars(name).collect();
    (!text.is_empty()).then_some(text)
}

/// Whether a name only numbers its glyph, as `C65`, `G41` and `char5c` do, and the number is `code`.
pub fn is_named_after(name: &str, code: u8) -> bool {
    // These count the glyphs of a font, in no known order.
    if ["g", "cid", "index"].iter().any(|prefix| name.starts_with(prefix)) {
        return false;
    }
    let digits = name.trim_start_matches(|character: char| !character.is_ascii_digit());
    digits.parse() == Ok(code) || name.to_ascii_lowercase().ends_with(&format!("{code:02x}"))
}

/// The ligatures and marks that TeX's two text encodings keep among the control codes.
pub fn of_tex_code(code: u8) -> Option<&'static str> {
    match code {
        11 | 27 => Some("ff"),
        12 | 28 => Some("fi"),
        13 | 29 => Some("fl"),
        14 | 30 => Some("ffi"),
        15 | 31 => Some("ffl"),
        21 => Some("–"),
        22 => Some("—"),
        _ => None,
    }
}
