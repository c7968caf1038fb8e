//! The table of a workbook's strings, to which cells refer by number.

use crate::parsers::Parsed;
use crate::parsers::office::xml::{XmlElement, XmlHandler, XmlStep};
use std::borrow::Cow;

/// The strings lie end to end, because millions of small allocations would take twice the memory.
#[derive(Default)]
pub struct SharedStrings {
    text: String,
    ends: Vec<usize>,
    is_in_text: bool,
}

impl SharedStrings {
    pub fn get(&self, index: usize) -> Option<&str> {
        let end = *self.ends.get(index)?;
        let start = if index == 0 { 0 } else { self.ends[index - 1] };
        self.text.get(start..end)
    }
}

impl XmlHandler for SharedStrings {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        self.is_in_text = element.name() == b"t";
        // A phonetic run spells out the sound of the text before it.
        Ok(if element.name() == b"rPh" { XmlStep::Skip } else { XmlStep::Enter })
    }

    fn end(&mut self, name: &[u8]) -> Parsed {
        self.is_in_text = false;
        if name == b"si" {
            self.ends.push(self.text.len());
        }
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        if self.is_in_text {
            self.text.push_str(text);
        }
        Ok(())
    }
}

/// Undoes escapes such as `_x000D_`, with which a workbook writes characters that XML does not allow.
pub fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains("_x") {
        return Cow::Borrowed(text);
    }
    let mut units = Vec::new();
    let mut rest = text;
    while let Some(character) = rest.chars().next() {
        if let Some(unit) = leading_escape(rest) {
            units.push(unit);
            rest = &rest["_x0000_".len()..];
        } else {
            units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
            rest = &rest[character.len_utf8()..];
        }
    }
    Cow::Owned(String::from_utf16_lossy(&units))
}

fn leading_escape(text: &str) -> Option<u16> {
    let (digits, after) = text.strip_prefix("_x")?.split_at_checked(4)?;
    let unit = u16::from_str_radix(digits, 16).ok()?;
    after.starts_with('_').then_some(unit)
}
