//! The text of an OpenDocument part: a document's body, its master pages, or an embedded object.
//!
//! All character data is text here, but for a few elements that are skipped.

use super::cell::OdfCell;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::office::package::{self, DocumentPackage};
use crate::parsers::office::xml::{XmlElement, XmlHandler, XmlStep};
use crate::parsers::{Parsed, Reason, Section, Stop};
use std::mem;

/// How deep objects may be embedded in each other.
const DEEPEST_OBJECT: usize = 16;

/// One element can stand for any number of spaces.
const MOST_SPACES: u32 = 100;

/// What the top level of a document is divided into.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OdfDivision {
    Nothing,
    Sheets,
    Slides,
    Pages,
}

/// Where we are in the main text, or in one aside.
#[derive(Default)]
struct OdfScope {
    paragraph_depth: usize,
    cell: Option<OdfCell>,
}

pub struct OdfText<'a, 'input, 'contents> {
    package: &'a DocumentPackage<'a, 'input>,
    part: &'a str,
    layout: &'a mut TextLayout<'contents>,
    members: &'a mut Vec<String>,
    object_depth: usize,
    division: OdfDivision,
    pages: u32,
    table_depth: usize,
    is_in_master: bool,
    scope: OdfScope,
    outer_scopes: Vec<OdfScope>,
}

impl<'a, 'input, 'contents> OdfText<'a, 'input, 'contents> {
    pub fn new(
        package: &'a DocumentPackage<'a, 'input>,
        part: &'a str,
        layout: &'a mut TextLayout<'contents>,
        members: &'a mut Vec<String>,
    ) -> Self {
        Self {
            package,
            part,
            layout,
            members,
            object_depth: 0,
            division: OdfDivision::Nothing,
            pages: 0,
            table_depth: 0,
            is_in_master: false,
            scope: OdfScope::default(),
            outer_scopes: Vec::new(),
        }
    }

    fn is_skipped(&self, element: &XmlElement) -> bool {
        match element.name() {
            b"styles" | b"automatic-styles" | b"scripts" | b"script" | b"binary-data" => true,
            // The mark of a note and a stored list number would be glued to a word.
            b"note-citation" | b"footnote-citation" | b"endnote-citation" | b"number" => true,
            // In a paragraph it is a field, and elsewhere the date of a comment or a change.
            b"date" => self.scope.paragraph_depth == 0,
            // A master page has stand-ins for what each page, sheet or slide fills in.
            b"page-number" | b"page-count" | b"sheet-name" => {
                self.is_in_master || self.division == OdfDivision::Slides
            }
            b"frame" if self.is_in_master => {
                element.attribute("class").is_some_and(|class| class != "footer" && class != "header")
            }
            _ => self.is_in_master && element.has("display", "false"),
        }
    }

    /// An embedded object has sheets and pages too, but they are not those of the document.
    fn divide_into(&mut self, division: OdfDivision) {
        if self.object_depth == 0 && self.outer_scopes.is_empty() {
            self.division = division;
        }
    }

    fn start_table(&mut self, element: &XmlElement) -> Parsed {
        self.layout.end_line();
        self.table_depth += 1;
        if self.division == OdfDivision::Sheets && self.table_depth == 1 {
            // The copy of a table that a link draws from has no name, and is no sheet.
            if let Some(name) = element.attribute("name") {
                self.layout.section(Section::Sheet(name.into_owned()))?;
            }
        }
        Ok(())
    }

    fn start_page(&mut self) -> Parsed {
        if !self.outer_scopes.is_empty() {
            return Ok(());
        }
        self.pages = self.pages.saturating_add(1);
        match self.division {
            OdfDivision::Slides => self.layout.section(Section::Slide(self.pages)),
            OdfDivision::Pages => self.layout.section(Section::Page(self.pages)),
            OdfDivision::Sheets | OdfDivision::Nothing => Ok(()),
        }
    }

    /// An object is a folder of parts, as a chart or a formula is, or else a file of another format.
    fn read_object(&mut self, link: &str) -> Parsed {
        let name = package::resolve(self.part, link);
        if self.package.claim(&name) {
            self.members.push(name);
            return Ok(());
        }
        for file in ["content.xml", "styles.xml"] {
            let part = format!("{name}/{file}");
            if !self.package.claim(&part) {
                continue;
            }
            let mut object = OdfText::new(self.package, &part, self.layout, self.members);
            object.object_depth = self.object_depth + 1;
            let outcome = if object.object_depth > DEEPEST_OBJECT {
                Err(Stop::because(Reason::OverLimit, "it is embedded too deeply"))
            } else {
                self.package.parse(&part, &mut object)
            };
            if outcome.is_err() {
                self.layout.end_part(&part, outcome)?;
            }
        }
        Ok(())
    }

    fn write_attributes(&mut self, element: &XmlElement, names: &[&str]) -> Parsed {
        for name in names {
            if let Some(value) = element.attribute(name) {
                self.layout.aside(&value)?;
            }
        }
        Ok(())
    }

    fn add_to_cell(&mut self, text: &str) {
        if let Some(cell) = &mut self.scope.cell {
            cell.shown.push_str(text);
        }
    }

    fn write_blank(&mut self, blank: &str) -> Parsed {
        self.add_to_cell(blank);
        self.layout.text(blank)
    }
}

/// Whether an element's text would break into the sentence or the row that it is anchored in.
#[rustfmt::skip]
fn is_aside(name: &[u8]) -> bool {
    matches!(
        name,
        b"note" | b"footnote" | b"endnote" | b"annotation" | b"ruby-text" | b"frame" | b"text-box" | b"g"
            | b"custom-shape" | b"rect" | b"ellipse" | b"circle" | b"line" | b"polyline" | b"polygon"
            | b"regular-polygon" | b"path" | b"connector" | b"caption" | b"measure" | b"control"
    )
}

/// A formula is in MathML, and counts as one paragraph.
fn is_paragraph(name: &[u8]) -> bool {
    matches!(name, b"p" | b"h" | b"math")
}

impl XmlHandler for OdfText<'_, '_, '_> {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        if self.is_skipped(element) {
            return Ok(XmlStep::Skip);
        }
        match element.name() {
            b"spreadsheet" => self.divide_into(OdfDivision::Sheets),
            b"presentation" => self.divide_into(OdfDivision::Slides),
            b"drawing" => self.divide_into(OdfDivision::Pages),
            b"master-styles" => self.is_in_master = true,
            b"page" => self.start_page()?,
            b"table" => self.start_table(element)?,
            b"table-cell" | b"covered-table-cell" => {
                self.layout.start_cell();
                self.scope.cell = Some(OdfCell::new(element));
            }
            b"s" => {
                self.write_blank(&" ".repeat(element.number("c").unwrap_or(1).min(MOST_SPACES) as usize))?
            }
            b"tab" | b"tab-stop" => self.write_blank("\t")?,
            b"line-break" | b"mtd" => self.write_blank("\n")?,
            b"a" if element.attribute("href").is_some_and(|link| !link.starts_with('#')) => {
                self.write_attributes(element, &["href"])?;
            }
            b"object" | b"object-ole" => {
                if let Some(link) = element.attribute("href") {
                    self.read_object(&link)?;
                }
            }
            name if is_paragraph(name) => self.scope.paragraph_depth += 1,
            name if is_aside(name) => {
                self.outer_scopes.push(mem::take(&mut self.scope));
                self.layout.start_aside();
            }
            // The controls of a form have their text in attributes.
            _ if self.scope.paragraph_depth == 0 => {
                self.write_attributes(element, &["label", "current-value"])?
            }
            _ => {}
        }
        Ok(XmlStep::Enter)
    }

    fn end(&mut self, name: &[u8]) -> Parsed {
        match name {
            b"table" => self.table_depth = self.table_depth.saturating_sub(1),
            b"table-row" => self.layout.end_line(),
            b"table-cell" | b"covered-table-cell" => {
                if let Some(cell) = self.scope.cell.take() {
                    cell.finish(self.layout)?;
                }
            }
            _ if is_paragraph(name) => {
                self.scope.paragraph_depth = self.scope.paragraph_depth.saturating_sub(1);
                self.add_to_cell(" ");
                self.layout.end_paragraph();
            }
            _ if is_aside(name) => {
                self.scope = self.outer_scopes.pop().unwrap_or_default();
                self.layout.end_aside();
            }
            _ if self.scope.paragraph_depth == 0 => self.layout.end_paragraph(),
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.add_to_cell(text);
        self.layout.collapsed_text(text)
    }
}
