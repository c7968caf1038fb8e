//! Streams one worksheet: a line for each row, and then its links, prompts, headers and footers.

use super::relationships::Relationships;
use super::shared_strings::{self, SharedStrings};
use crate::parsers::html::layout::TextLayout;
use crate::parsers::office::cell_format::{self, CellFormat, DateSystem};
use crate::parsers::office::xml::{XmlElement, XmlHandler, XmlStep};
use crate::parsers::{Parsed, Stop};
use std::borrow::Cow;
use std::rc::Rc;

/// What the cells of all sheets refer to.
#[derive(Default)]
pub struct CellTables {
    pub strings: SharedStrings,
    /// By the number of the style.
    pub formats: Vec<Rc<CellFormat>>,
    pub dates: DateSystem,
}

#[derive(Clone, Copy, Default)]
enum CellType {
    #[default]
    Number,
    SharedString,
    Boolean,
    /// A string in the cell itself, an error such as `#N/A`, or a date that is written out.
    Text,
}

#[derive(Default)]
struct SheetCell {
    cell_type: CellType,
    style: usize,
    value: String,
    formula: String,
}

#[derive(Clone, Copy)]
enum SheetField {
    Value,
    Formula,
    Header,
}

pub struct SheetText<'a, 'contents> {
    layout: &'a mut TextLayout<'contents>,
    tables: &'a CellTables,
    relationships: &'a Relationships,
    field: Option<SheetField>,
    cell: SheetCell,
    header: String,
    lacks_strings: bool,
}

impl<'a, 'contents> SheetText<'a, 'contents> {
    pub fn new(
        layout: &'a mut TextLayout<'contents>,
        tables: &'a CellTables,
        links: &'a Relationships,
    ) -> Self {
        let cell = SheetCell::default();
        Self {
            layout,
            tables,
            relationships: links,
            field: None,
            cell,
            header: String::new(),
            lacks_strings: false,
        }
    }

    pub fn finish(self) -> Parsed {
        if self.lacks_strings { Err(Stop::broken("the text of some cells is missing")) } else { Ok(()) }
    }

    fn start_cell(&mut self, element: &XmlElement) {
        self.cell.cell_type = match element.attribute("t").as_deref() {
            None | Some("n") => CellType::Number,
            Some("s") => CellType::SharedString,
            Some("b") => CellType::Boolean,
            Some(_) => CellType::Text,
        };
        self.cell.style = element.number("s").unwrap_or_default() as usize;
        self.cell.value.clear();
        self.cell.formula.clear();
    }

    fn write_cell(&mut self) -> Parsed {
        let cell = &self.cell;
        let value = cell.value.trim();
        let text = match cell.cell_type {
            CellType::Text => shared_strings::unescape(&cell.value),
            // A library that writes formulas does not work them out, so the formula is all there is.
            _ if value.is_empty() && !cell.formula.is_empty() => Cow::Owned(format!("={}", cell.formula)),
            _ if value.is_empty() => return Ok(()),
            CellType::Boolean => Cow::Borrowed(if matches!(value, "0" | "false") { "FALSE" } else { "TRUE" }),
            CellType::SharedString => {
                let string = value.parse().ok().and_then(|index| self.tables.strings.get(index));
                self.lacks_strings |= string.is_none();
                shared_strings::unescape(string.unwrap_or_default())
            }
            CellType::Number => match (value.parse(), self.tables.formats.get(cell.style)) {
                (Ok(number), Some(format)) => Cow::Owned(format.show(number, self.tables.dates)),
                (Ok(number), None) => Cow::Owned(cell_format::plain_number(number)),
                (Err(_), _) => Cow::Borrowed(value),
            },
        };
        self.layout.start_cell();
        self.layout.text(&text)?;
        // The address in such a formula is a link like any other.
        if let Some(arguments) = cell.formula.strip_prefix("HYPERLINK(\"") {
            self.layout.aside(arguments.split('"').next().unwrap_or_default())?;
        }
        Ok(())
    }

    fn write_attributes(&mut self, element: &XmlElement, names: &[&str]) -> Parsed {
        for name in names {
            self.layout.text(&shared_strings::unescape(&element.attribute(name).unwrap_or_default()))?;
            self.layout.end_line();
        }
        Ok(())
    }
}

fn is_header_or_footer(name: &[u8]) -> bool {
    matches!(
        name,
        b"oddHeader" | b"oddFooter" | b"evenHeader" | b"evenFooter" | b"firstHeader" | b"firstFooter"
    )
}

impl XmlHandler for SheetText<'_, '_> {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        match element.name() {
            b"c" => self.start_cell(element),
            b"v" | b"t" => self.field = Some(SheetField::Value),
            b"f" => self.field = Some(SheetField::Formula),
            // Some writers give an inline string as a value too.
            b"is" => {
                self.cell.cell_type = CellType::Text;
                self.cell.value.clear();
            }
            b"rPh" => return Ok(XmlStep::Skip),
            b"hyperlink" => {
                let address = element.relationship_id().and_then(|id| self.relationships.address(&id));
                self.layout.aside(address.unwrap_or_default())?;
                self.write_attributes(element, &["tooltip"])?;
            }
            b"dataValidation" => {
                self.write_attributes(element, &["promptTitle", "prompt", "errorTitle", "error"])?;
            }
            name if is_header_or_footer(name) => self.field = Some(SheetField::Header),
            _ => {}
        }
        Ok(XmlStep::Enter)
    }

    fn end(&mut self, name: &[u8]) -> Parsed {
        self.field = None;
        match name {
            b"c" => self.write_cell()?,
            b"row" => self.layout.end_line(),
            _ if is_header_or_footer(name) => {
                self.layout.text(cell_format::header_text(&shared_strings::unescape(&self.header)).trim())?;
                self.layout.end_line();
                self.header.clear();
            }
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        match self.field {
            Some(SheetField::Value) => self.cell.value.push_str(text),
            Some(SheetField::Formula) => self.cell.formula.push_str(text),
            Some(SheetField::Header) => self.header.push_str(text),
            None => {}
        }
        Ok(())
    }
}
