//! Office Open XML: docx, xlsx and pptx, with their templates and their variants with macros.
//!
//! Parts are found by following relationships from the main one, never by their customary names.

mod equation;
mod markup;
mod parts;
mod presentation;
mod relationships;
mod shared_strings;
mod sheet;
mod workbook;

use super::package::{self, CONTENT_TYPES, DocumentPackage};
use super::properties;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::{Parsed, Reason, Stop};
use parts::PartReader;
use relationships::Relationships;
use std::io::Read;

/// The root element of a part is within this many bytes of its start.
const ROOT_ELEMENT_LIMIT: u64 = 64 * 1024;

const PROPERTY_KINDS: [&str; 5] =
    ["core-properties", "extended-properties", "extendedproperties", "custom-properties", "customproperties"];

/// The name of the main part, if the package is an office document.
pub fn main_part(package: &DocumentPackage) -> Option<String> {
    // Either of two parts names it, so damage to one is no matter here.
    let mut root = Relationships::default();
    let _ = root.load(package, "");
    if let Some(part) = root.parts_of_kind("officedocument").next() {
        // A theme for Office calls itself a document too.
        return (!part.ends_with("themeManager.xml")).then(|| part.to_owned());
    }
    let mut main_part = None;
    let _ = package.for_each_element(CONTENT_TYPES, |element| {
        let content_type = element.attribute("ContentType").unwrap_or_default();
        let is_office = ["officedocument", "ms-word", "ms-excel", "ms-powerpoint"]
            .iter()
            .any(|family| content_type.contains(family));
        if is_office && content_type.ends_with(".main+xml") && main_part.is_none() {
            main_part = element.attribute("PartName").map(|name| package::resolve("", &name));
        }
    });
    main_part
}

pub fn read(package: &DocumentPackage, main_part: &str, layout: &mut TextLayout) -> Parsed {
    if main_part.to_ascii_lowercase().ends_with(".bin") {
        return Err(Stop::because(Reason::Unsupported, "a binary workbook (xlsb)"));
    }
    let mut reader = PartReader::new(package, layout);
    let root = reader.relationships("")?;
    let main = reader.relationships(main_part)?;
    package.claim(main_part);
    // The relationships tell the kind if the main part is too damaged to do so.
    let root_element = root_element(package, main_part);
    let has = |kind| root_element.is_empty() && main.parts_of_kind(kind).next().is_some();
    // Properties go before any sheet or slide, so that they do not seem to be on the last one.
    if root_element == b"workbook" || has("worksheet") {
        read_properties(&mut reader, &root)?;
        workbook::read(&mut reader, main_part, &main)?;
    } else if root_element == b"presentation" || has("slide") {
        read_properties(&mut reader, &root)?;
        presentation::read(&mut reader, main_part, &main)?;
    } else {
        reader.read_markup(main_part, &main)?;
        reader.read_related(&main)?;
        read_properties(&mut reader, &root)?;
    }
    reader.finish()
}

fn read_properties(reader: &mut PartReader, root: &Relationships) -> Parsed {
    for kind in PROPERTY_KINDS {
        for part in root.parts_of_kind(kind) {
            properties::read(reader.package, part, reader.layout)?;
        }
    }
    Ok(())
}

/// Empty if the part cannot be read. Whoever reads the whole of it will report that.
fn root_element(package: &DocumentPackage, part: &str) -> Vec<u8> {
    let mut name = Vec::new();
    if let Ok(bytes) = package.open(part) {
        let _ = super::xml::for_each_element(&mut bytes.take(ROOT_ELEMENT_LIMIT), &mut |element| {
            if name.is_empty() {
                name = element.name().to_vec();
            }
        });
    }
    name
}
