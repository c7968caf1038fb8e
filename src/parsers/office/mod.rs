//! Documents that are a zip of XML parts: Office Open XML (docx, xlsx, pptx), OpenDocument and EPUB.
//!
//! `package` finds the parts and `xml` streams them. `ooxml`, `odf` and `epub` each know one family,
//! and `leftovers` sees to the parts that they do not read.

pub mod cell_format;
mod epub;
mod leftovers;
mod number_pattern;
mod odf;
mod ooxml;
mod package;
mod properties;
#[cfg(test)]
mod tests;
mod xml;

use crate::parsers::archive::zip_file::ZipFile;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::{Contents, Parsed, Seekable, Stop};
use package::DocumentPackage;

enum DocumentFamily {
    OfficeOpenXml { main_part: String },
    OpenDocument,
    Epub,
}

/// Tells a document from any other zip. It reads the directory and the start of a few small parts.
pub fn is_document(zip: &ZipFile) -> Parsed<bool> {
    Ok(family(&DocumentPackage::labels_of(zip)?).is_some())
}

pub fn read(input: &mut dyn Seekable, contents: &mut dyn Contents) -> Parsed {
    let zip = ZipFile::open(input)?;
    let package = DocumentPackage::whole(&zip)?;
    TextLayout::write_to(contents, |layout| {
        match family(&package) {
            Some(DocumentFamily::OfficeOpenXml { main_part }) => ooxml::read(&package, &main_part, layout),
            Some(DocumentFamily::OpenDocument) => odf::read(&package, layout),
            Some(DocumentFamily::Epub) => epub::read(&package, layout),
            None => Err(Stop::broken("the zip is not a document")),
        }?;
        leftovers::send(&package, layout)
    })
}

/// Damage to the parts that tell is no error here. The file then passes for a plain zip, whose reader
/// reports the damage.
fn family(package: &DocumentPackage) -> Option<DocumentFamily> {
    if let Some(main_part) = ooxml::main_part(package) {
        Some(DocumentFamily::OfficeOpenXml { main_part })
    } else if odf::is_open_document(package) {
        Some(DocumentFamily::OpenDocument)
    } else if epub::is_book(package) {
        Some(DocumentFamily::Epub)
    } else {
        None
    }
}
