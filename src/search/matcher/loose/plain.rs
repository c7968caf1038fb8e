//! The *plain form* of a character: what is left of it without case, accent and style.
//!
//! Whitespace becomes a space, a dash `-` and a quote `'`. Accents and invisible characters become
//! nothing, and a ligature several letters. A character is *solid* unless it is one of the fillers
//! that may stand between letters: whitespace, a dash, or nothing.

use crate::text::fold::{first_char, fold_char};
use encoding_rs::WINDOWS_1252;
use foldhash::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use unicode_normalization::char::decompose_compatible;

/// In bytes.
pub const MAX_CHAR_LEN: usize = 4;
pub const SOFT_HYPHEN: char = '\u{ad}';

/// All other characters are their own plain form. Going through all of Unicode would delay each search.
const VARIED: [RangeInclusive<char>; 8] = [
    '\0'..='\u{33ff}',
    '\u{a640}'..='\u{d7a3}',
    '\u{f900}'..='\u{ffff}',
    '\u{10400}'..='\u{10dff}',
    '\u{118a0}'..='\u{118df}',
    '\u{16e40}'..='\u{16edf}',
    '\u{1d400}'..='\u{1d7ff}',
    '\u{1e900}'..='\u{1e943}',
];

pub static FORMS: LazyLock<PlainForms> = LazyLock::new(PlainForms::new);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CharRole {
    Solid,
    Space,
    Dash,
    Ignored,
}

/// One character of a text.
pub struct TextChar<'a> {
    pub c: char,
    /// In bytes.
    pub len: usize,
    /// Its plain form, unless that is the character itself.
    form: Option<&'a [char]>,
}

impl TextChar<'_> {
    pub fn plain(&self) -> &[char] {
        self.form.unwrap_or(std::slice::from_ref(&self.c))
    }

    pub fn role(&self) -> CharRole {
        match self.plain() {
            [] => CharRole::Ignored,
            [' '] => CharRole::Space,
            ['-'] => CharRole::Dash,
            _ => CharRole::Solid,
        }
    }
}

pub struct PlainForms {
    /// By code, for the first 256 characters, which need no hashing.
    common: Vec<Box<[char]>>,
    /// Of the other characters, those that are not their own plain form.
    others: HashMap<char, Box<[char]>>,
    /// For the first character of a plain form, or `None` if it is empty, the characters that have it.
    variants: HashMap<Option<char>, Vec<char>>,
    /// What each byte is in Windows-1252.
    legacy: Vec<char>,
}

impl PlainForms {
    fn new() -> Self {
        let bytes: Vec<u8> = (0..=255).collect();
        let mut forms = Self {
            common: Vec::new(),
            others: HashMap::default(),
            variants: HashMap::default(),
            legacy: WINDOWS_1252.decode_without_bom_handling(&bytes).0.chars().collect(),
        };
        let mut form = Vec::new();
        for c in VARIED.into_iter().flatten() {
            work_out(c, &mut form);
            if form != [c] {
                forms.variants.entry(form.first().copied()).or_default().push(c);
            }
            if c < '\u{100}' {
                forms.common.push(form[..].into());
            } else if form != [c] {
                forms.others.insert(c, form[..].into());
            }
        }
        forms
    }

    pub fn of(&self, c: char) -> TextChar<'_> {
        let form = self.common.get(c as usize).or_else(|| self.others.get(&c));
        TextChar { c, len: c.len_utf8(), form: form.map(|form| &**form) }
    }

    /// The character that starts `bytes`: in UTF-8 if there is one, and otherwise in Windows-1252.
    pub fn first(&self, bytes: &[u8]) -> Option<TextChar<'_>> {
        let byte = *bytes.first()?;
        // German has "ß" before a closing quote far more often than anyone has N'Ko letters.
        Some(match first_char(bytes).filter(|_| byte != 0xdf) {
            Some(c) => self.of(c),
            None => self.of_legacy(byte),
        })
    }

    /// What a byte is in Windows-1252.
    pub fn of_legacy(&self, byte: u8) -> TextChar<'_> {
        TextChar { len: 1, ..self.of(self.legacy[usize::from(byte)]) }
    }

    /// The characters whose plain form starts with `first`, or is empty.
    pub fn variants(&self, first: Option<char>) -> impl Iterator<Item = TextChar<'_>> {
        let others = self.variants.get(&first).into_iter().flatten().copied();
        first.into_iter().chain(others).map(|c| self.of(c))
    }

    /// The bytes that may be read as `c`.
    pub fn spellings(&self, c: char) -> Vec<Vec<u8>> {
        let mut all = vec![c.to_string().into_bytes()];
        if let Some(at) = self.legacy[0x80..].iter().position(|&other| other == c) {
            all.push(vec![0x80 + at as u8]);
        }
        all
    }
}

/// Sets `form` to the plain form of `c`.
fn work_out(c: char, form: &mut Vec<char>) {
    form.clear();
    if let Some(special) = special_form(c) {
        return form.extend(special.chars());
    }
    decompose_compatible(c, |part| match special_form(fold_char(part)) {
        // The iota below a Greek vowel is an accent, though it has a capital.
        _ if part == '\u{345}' => {}
        Some(special) => form.extend(special.chars()),
        None => form.push(fold_char(part)),
    });
    // An accent that stands alone decomposes into a space, and some signs into several words.
    if form.contains(&' ') || (form.len() > 1 && form.contains(&'-')) {
        *form = vec![c];
    }
}

/// The plain forms that Unicode's decompositions and case pairs do not give.
fn special_form(c: char) -> Option<&'static str> {
    Some(match c {
        _ if c.is_whitespace() => " ",
        '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{2e3a}' | '\u{2e3b}' => "-",
        '"' | '`' | '´' | '«' | '»' | '‹' | '›' | '′' | '″' | 'ʹ' | 'ʻ' | 'ʼ' | '\u{2018}'..='\u{201f}' => {
            "'"
        }
        // This mark strikes a sign out, as in "≠".
        '\u{338}' => return None,
        // Accents, and the optional vowel signs of Hebrew and Arabic.
        '\u{300}'..='\u{36f}' | '\u{1ab0}'..='\u{1aff}' | '\u{1dc0}'..='\u{1dff}' => "",
        '\u{591}'..='\u{5bd}' | '\u{5c1}' | '\u{5c2}' | '\u{64b}'..='\u{65f}' | '\u{670}' => "",
        // Characters that are not seen: hints for line breaks, marks of direction, and selectors of glyphs.
        SOFT_HYPHEN | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' => "",
        '\u{fe00}'..='\u{fe0f}' | '\u{feff}' => "",
        'ß' => "ss",
        'æ' => "ae",
        'œ' => "oe",
        'ø' => "o",
        'ł' => "l",
        'đ' => "d",
        'ħ' => "h",
        'ı' => "i",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_cases_and_normal_forms_of_a_character_have_one_plain_form() {
        use unicode_normalization::UnicodeNormalization;
        let plain = |text: &str| Vec::from_iter(text.chars().flat_map(|c| FORMS.of(c).plain().to_vec()));
        for c in ('\0'..'\u{1f000}').filter(|&c| c != '\u{345}' && c.is_alphabetic()) {
            let text = c.to_string();
            assert_eq!(plain(&text), plain(&fold_char(c).to_string()), "{c:?}");
            if c < '\u{10000}' {
                assert_eq!(plain(&text), plain(&text.nfd().collect::<String>()), "{c:?}");
            }
        }
    }
}
