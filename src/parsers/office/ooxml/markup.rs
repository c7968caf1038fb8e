//! The text of any part that is made of paragraphs: a document's body, a slide, a chart, a comment.
//!
//! The vocabularies of Word and of drawings nest in each other, and agree on the names that matter:
//! `p` is a paragraph, `t` is text, `tr` is a row and `tc` is a cell. So one handler reads them all.

use super::equation::EquationSigns;
use super::relationships::Relationships;
use crate::parsers::Parsed;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::office::cell_format;
use crate::parsers::office::xml::{XmlElement, XmlHandler, XmlStep};
use std::mem;

/// Where the characters of the current element go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TextTarget {
    Nowhere,
    Paragraph,
    FieldCode,
    ChartValue,
}

pub struct MarkupText<'a, 'contents> {
    layout: &'a mut TextLayout<'contents>,
    relationships: &'a Relationships,
    target: TextTarget,
    /// Adjacent deletions are gathered, since one word may be spread over several.
    deleted: String,
    deletion_depth: usize,
    field_code: String,
    chart_value: String,
    /// A picture gives its description twice.
    last_attribute: String,
    /// For each open `AlternateContent`, how much text had been written at its start.
    alternatives: Vec<u64>,
    equation: EquationSigns,
    is_slide_template: bool,
    is_in_placeholder: bool,
}

impl<'a, 'contents> MarkupText<'a, 'contents> {
    pub fn new(layout: &'a mut TextLayout<'contents>, relationships: &'a Relationships) -> Self {
        Self {
            layout,
            relationships,
            target: TextTarget::Nowhere,
            deleted: String::new(),
            deletion_depth: 0,
            field_code: String::new(),
            chart_value: String::new(),
            last_attribute: String::new(),
            alternatives: Vec::new(),
            equation: EquationSigns::default(),
            is_slide_template: false,
            is_in_placeholder: false,
        }
    }

    fn is_skipped(&self, name: &[u8]) -> bool {
        match name {
            // Tab stops are named like tabs, and `rPh` spells out the sound of the text before it.
            b"tabs" | b"tabLst" | b"rPh" => true,
            // The settings of a content control hold a `text` that is none.
            b"sdtPr" => true,
            // The branches say the same in different ways, so the first that gives any text is enough.
            b"Choice" | b"Fallback" => self.alternatives.last().is_some_and(|&at| at < self.layout.written()),
            // "Click to edit" and the stand-in for a slide's number are on no slide.
            b"txBody" => self.is_slide_template && self.is_in_placeholder,
            b"fld" => self.is_slide_template,
            _ => false,
        }
    }

    fn write(&mut self, text: &str) -> Parsed {
        if self.deletion_depth > 0 || text.is_empty() {
            self.deleted.push_str(text);
            return Ok(());
        }
        self.write_deleted()?;
        self.layout.text(text)
    }

    fn write_deleted(&mut self) -> Parsed {
        if self.deleted.is_empty() {
            return Ok(());
        }
        self.layout.aside(&mem::take(&mut self.deleted))
    }

    /// Of the code of a field, such as `HYPERLINK "address" \o "tip"`, only a link's is of interest.
    fn write_field_code(&mut self, code: &str) -> Parsed {
        let Some(arguments) = code.trim_start().strip_prefix("HYPERLINK") else { return Ok(()) };
        let arguments = arguments.trim();
        let address = match arguments.strip_prefix('"') {
            Some(quoted) => quoted.split('"').next(),
            None => arguments.split(' ').next().filter(|word| !word.starts_with('\\')),
        };
        self.layout.aside(address.unwrap_or_default())
    }

    /// Writes the text that an element has in its attributes.
    fn write_attributes(&mut self, element: &XmlElement) -> Parsed {
        let names: &[&str] = match element.name() {
            b"docPr" | b"cNvPr" => &["title", "descr"],
            b"shape" | b"rect" | b"roundrect" | b"oval" => &["alt"],
            b"textpath" => &["string"],
            b"tblCaption" | b"tblDescription" | b"listEntry" => &["val"],
            b"comment" | b"cmAuthor" | b"author" | b"person" => &["author", "name", "displayName"],
            b"hyperlink" | b"hlinkClick" => {
                let address = element.relationship_id().and_then(|id| self.relationships.address(&id));
                self.layout.aside(address.unwrap_or_default())?;
                &["tooltip"]
            }
            _ => &[],
        };
        let mut values = String::new();
        for name in names {
            if let Some(value) = element.attribute(name) {
                values = values + &value + " ";
            }
        }
        if !values.is_empty() && values != self.last_attribute {
            self.layout.aside(&values)?;
            self.last_attribute = values;
        }
        Ok(())
    }
}

/// Whether an element's text would break into the sentence that it is anchored in.
fn is_aside(name: &[u8]) -> bool {
    matches!(name, b"drawing" | b"txbxContent" | b"rt")
}

impl XmlHandler for MarkupText<'_, '_> {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        let name = element.name();
        self.target = TextTarget::Nowhere;
        if self.is_skipped(name) {
            return Ok(XmlStep::Skip);
        }
        match name {
            b"t" | b"delText" | b"text" | b"author" => self.target = TextTarget::Paragraph,
            b"instrText" => self.target = TextTarget::FieldCode,
            b"v" | b"pt" => self.target = TextTarget::ChartValue,
            b"del" | b"moveFrom" => self.deletion_depth += 1,
            b"tab" | b"ptab" => self.write("\t")?,
            b"br" | b"cr" => self.write("\n")?,
            b"noBreakHyphen" => self.write("-")?,
            b"sym" | b"symEx" => {
                let code = u32::from_str_radix(&element.attribute("char").unwrap_or_default(), 16);
                self.write(&code.ok().and_then(char::from_u32).unwrap_or(' ').to_string())?;
            }
            b"tbl" => self.layout.end_line(),
            b"tc" => self.layout.start_cell(),
            b"fldSimple" => self.write_field_code(&element.attribute("instr").unwrap_or_default())?,
            b"fldChar" => {
                let code = mem::take(&mut self.field_code);
                self.write_field_code(&code)?;
            }
            b"AlternateContent" => self.alternatives.push(self.layout.written()),
            b"sldMaster" | b"sldLayout" | b"handoutMaster" => self.is_slide_template = true,
            b"sp" => self.is_in_placeholder = false,
            b"ph" => self.is_in_placeholder = !element.has("type", "ftr") && !element.has("type", "hdr"),
            _ if is_aside(name) => self.layout.start_aside(),
            _ => {
                let sign = self.equation.start(element);
                self.write(&sign)?;
            }
        }
        self.write_attributes(element)?;
        Ok(XmlStep::Enter)
    }

    fn end(&mut self, name: &[u8]) -> Parsed {
        self.target = TextTarget::Nowhere;
        match name {
            b"p" | b"text" | b"author" => {
                self.write_deleted()?;
                self.last_attribute.clear();
                self.layout.end_paragraph();
            }
            b"v" | b"pt" => {
                let value = mem::take(&mut self.chart_value);
                match value.parse() {
                    Ok(number) if has_float_noise(&value) => {
                        self.write(&cell_format::plain_number(number))?
                    }
                    _ => self.write(value.trim())?,
                }
                self.layout.end_paragraph();
            }
            b"tr" => self.layout.end_line(),
            b"del" | b"moveFrom" => self.deletion_depth = self.deletion_depth.saturating_sub(1),
            b"AlternateContent" => _ = self.alternatives.pop(),
            _ if is_aside(name) => self.layout.end_aside(),
            _ => {
                let sign = self.equation.end(name);
                self.write(&sign)?;
            }
        }
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        match self.target {
            TextTarget::Nowhere => {}
            TextTarget::Paragraph => self.write(text)?,
            TextTarget::FieldCode => self.field_code.push_str(text),
            TextTarget::ChartValue => self.chart_value.push_str(text),
        }
        Ok(())
    }
}

/// Whether a number is written with more digits than a float holds, as `4.4000000000000004` is.
fn has_float_noise(number: &str) -> bool {
    number.contains('.') && number.len() > f64::DIGITS as usize
}
