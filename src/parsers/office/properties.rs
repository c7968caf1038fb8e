//! The title, author and other such properties of a document, one on each line.
//!
//! All three families use Dublin Core for most of them. Dates, counts and ids are left out.

use super::package::DocumentPackage;
use super::xml::{XmlElement, XmlHandler, XmlStep};
use crate::parsers::Parsed;
use crate::parsers::html::layout::TextLayout;

#[rustfmt::skip]
const WANTED: [&[u8]; 19] = [
    // Dublin Core.
    b"title", b"subject", b"creator", b"contributor", b"description", b"publisher", b"rights", b"identifier",
    b"source",
    // Office Open XML, whose custom properties are values of the type `lpwstr`.
    b"keywords", b"category", b"contentStatus", b"lastModifiedBy", b"Company", b"Manager", b"lpwstr",
    // OpenDocument.
    b"keyword", b"initial-creator", b"user-defined",
];

pub fn read(package: &DocumentPackage, part: &str, layout: &mut TextLayout) -> Parsed {
    if !package.claim(part) {
        return Ok(());
    }
    let outcome = package.parse(part, &mut PropertyLines { layout, is_wanted: false });
    layout.end_part(part, outcome)
}

struct PropertyLines<'a, 'contents> {
    layout: &'a mut TextLayout<'contents>,
    is_wanted: bool,
}

impl XmlHandler for PropertyLines<'_, '_> {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        self.is_wanted |= WANTED.contains(&element.name());
        Ok(XmlStep::Enter)
    }

    fn end(&mut self, name: &[u8]) -> Parsed {
        self.is_wanted &= !WANTED.contains(&name);
        self.layout.end_line();
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        if self.is_wanted { self.layout.collapsed_text(text) } else { Ok(()) }
    }
}
