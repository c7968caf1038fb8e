//! OpenDocument texts, spreadsheets, presentations and drawings, and the older files of OpenOffice.org.

mod body;
mod cell;

use super::package::{DocumentPackage, ODF_MANIFEST};
use super::properties;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::{Parsed, Reason, Stop};
use body::OdfText;

const MEDIA_TYPE_PREFIXES: [&str; 2] = ["application/vnd.oasis.opendocument.", "application/vnd.sun.xml."];

pub fn is_open_document(package: &DocumentPackage) -> bool {
    let mut media_type = package.media_type();
    if media_type.is_none() {
        // The entry for the whole package comes early, so damage after it is no matter here.
        let _ = package.for_each_element(ODF_MANIFEST, |element| {
            if element.has("full-path", "/") {
                media_type = element.attribute("media-type").map(String::from);
            }
        });
    }
    let media_type = media_type.unwrap_or_default();
    // A database keeps its data in files of other formats, so it is better read as a plain zip.
    MEDIA_TYPE_PREFIXES.iter().any(|prefix| media_type.starts_with(prefix)) && !media_type.ends_with("base")
}

pub fn read(package: &DocumentPackage, layout: &mut TextLayout) -> Parsed {
    let mut is_encrypted = false;
    if package.has(ODF_MANIFEST) {
        let outcome = package.for_each_element(ODF_MANIFEST, |element| {
            is_encrypted |= element.name() == b"encryption-data";
        });
        layout.end_part(ODF_MANIFEST, outcome)?;
    }
    if is_encrypted {
        return Err(Stop::because(Reason::Encrypted, "a document with a password"));
    }

    // What belongs to no sheet or slide must come before the first, but is a poor start for a text.
    let media_type = package.media_type().unwrap_or_default();
    let is_text = media_type.contains(".text") || media_type.contains(".writer");
    let mut members = Vec::new();
    if is_text {
        read_part(package, "content.xml", layout, &mut members)?;
    }
    properties::read(package, "meta.xml", layout)?;
    if package.has("styles.xml") {
        read_part(package, "styles.xml", layout, &mut members)?;
    }
    if !is_text {
        read_part(package, "content.xml", layout, &mut members)?;
    }
    package.send_members(&members, layout)
}

fn read_part(
    package: &DocumentPackage,
    part: &str,
    layout: &mut TextLayout,
    members: &mut Vec<String>,
) -> Parsed {
    package.claim(part);
    let outcome = package.parse(part, &mut OdfText::new(package, part, layout, members));
    layout.end_part(part, outcome)
}
