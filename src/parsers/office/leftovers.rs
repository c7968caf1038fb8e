//! Gives out, as members, the parts of a document that no reader has looked at and that may hold text.
//!
//! Such are macros, custom XML, the sources of data, and any file that was added with a zip program.

use super::package::{self, DocumentPackage};
use super::xml::{XmlElement, XmlHandler, XmlStep};
use crate::parsers::Parsed;
use crate::parsers::html::layout::TextLayout;

/// Pictures, fonts and styles.
#[rustfmt::skip]
const WORDLESS_ENDINGS: [&str; 21] = [
    ".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".wdp", ".emf", ".wmf", ".emz", ".wmz",
    ".svm", ".ttf", ".otf", ".odttf", ".woff", ".woff2", ".fntdata", ".css",
];

/// These repeat the text of other parts, or hold only what the program needs.
#[rustfmt::skip]
const ROUTINE_PLACES: [&str; 7] = [
    "objectreplacements/", "/printersettings/", "/notesmasters/", "/diagrams/drawing", "layout-cache",
    "com.apple.ibooks.", "/meta.xml",
];

const XML_ENDINGS: [&str; 4] = [".xml", ".rels", ".rdf", ".vml"];

/// The elements that keep a user's words in their attributes.
const WORDY_ELEMENTS: [&[u8]; 6] =
    [b"docVar", b"connection", b"cacheField", b"pivotCacheRecords", b"externalLink", b"tag"];

/// The elements whose content is a setting of the program, or of SharePoint.
const SETTINGS: [&[u8]; 4] = [b"config-item", b"ClientData", b"contentTypeSchema", b"FormTemplates"];

pub fn send(package: &DocumentPackage, layout: &mut TextLayout) -> Parsed {
    let mut names = package.unread_names();
    names.retain(|name| may_hold_text(package, name));
    package.send_members(&names, layout)
}

fn may_hold_text(package: &DocumentPackage, name: &str) -> bool {
    let key = package::key(name.as_bytes());
    let ends_with_any = |endings: &[&str]| endings.iter().any(|ending| key.ends_with(ending));
    if ends_with_any(&WORDLESS_ENDINGS) || ROUTINE_PLACES.iter().any(|place| key.contains(place)) {
        return false;
    }
    if !ends_with_any(&XML_ENDINGS) {
        return true;
    }
    let mut finder = WordFinder { has_words: false };
    package.parse(name, &mut finder).is_err() || finder.has_words
}

struct WordFinder {
    has_words: bool,
}

impl XmlHandler for WordFinder {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        self.has_words |= WORDY_ELEMENTS.contains(&element.name());
        Ok(if SETTINGS.contains(&element.name()) { XmlStep::Skip } else { XmlStep::Enter })
    }

    fn end(&mut self, _: &[u8]) -> Parsed {
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.has_words |= text.chars().any(char::is_alphanumeric);
        Ok(())
    }
}
