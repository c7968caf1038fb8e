//! The signs that an equation shows but that its markup only implies, such as brackets and fraction bars.

use crate::parsers::office::xml::XmlElement;
use std::mem;

struct EquationGroup {
    /// What comes before the next item: at first the opening bracket, and then the separator.
    next: String,
    separator: String,
    closing: String,
}

#[derive(Default)]
pub struct EquationSigns {
    /// The open brackets, matrices and stacks of equations, and the items that are open within them.
    groups: Vec<EquationGroup>,
}

impl EquationSigns {
    /// The text to write at the start of an element.
    pub fn start(&mut self, element: &XmlElement) -> String {
        let value = || element.attribute("val").unwrap_or_default().into_owned();
        match (element.name(), self.groups.last_mut()) {
            (b"d", _) => self.open("(", "|", ")"),
            (b"m" | b"eqArr", _) => self.open("", " ", ""),
            (b"e", Some(group)) => {
                let sign = mem::replace(&mut group.next, group.separator.clone());
                // The items of whatever is inside this one are not those of the group.
                self.open("", "", "");
                return sign;
            }
            (b"begChr", Some(group)) => group.next = value(),
            (b"sepChr", Some(group)) => group.separator = value(),
            (b"endChr", Some(group)) => group.closing = value(),
            (b"den", _) => return "/".into(),
            _ => {}
        }
        String::new()
    }

    /// The text to write at the end of an element.
    pub fn end(&mut self, name: &[u8]) -> String {
        match name {
            b"d" | b"m" | b"eqArr" | b"e" => self.groups.pop().map(|group| group.closing).unwrap_or_default(),
            _ => String::new(),
        }
    }

    fn open(&mut self, opening: &str, separator: &str, closing: &str) {
        self.groups.push(EquationGroup {
            next: opening.into(),
            separator: separator.into(),
            closing: closing.into(),
        });
    }
}
