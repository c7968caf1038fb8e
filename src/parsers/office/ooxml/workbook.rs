//! The sheets of a workbook in order, each with its comments, drawings and charts.

use super::parts::PartReader;
use super::relationships::Relationships;
use super::sheet::{CellTables, SheetText};
use crate::parsers::office::cell_format::{CellFormat, DateSystem};
use crate::parsers::office::xml::{XmlElement, XmlHandler, XmlStep};
use crate::parsers::{Parsed, Section, Stop};
use std::collections::HashMap;
use std::rc::Rc;

struct ListedSheet<'a> {
    name: String,
    part: Option<&'a str>,
}

pub fn read(reader: &mut PartReader, main_part: &str, main: &Relationships) -> Parsed {
    reader.read_related(main)?;
    let mut tables = read_tables(reader, main)?;

    let mut sheets = Vec::new();
    let outcome = reader.package.for_each_element(main_part, |element| match element.name() {
        b"workbookPr" if element.has("date1904", "1") || element.has("date1904", "true") => {
            tables.dates = DateSystem::From1904;
        }
        b"sheet" => {
            // A module of macros is listed as a sheet without an id.
            if let Some(id) = element.relationship_id().filter(|id| !id.is_empty()) {
                let name = element.attribute("name").unwrap_or_default().into_owned();
                sheets.push(ListedSheet { name, part: main.part(&id) });
            }
        }
        _ => {}
    });
    reader.layout.end_part(main_part, outcome)?;
    // A sheet that a damaged list leaves out goes by the name of its part.
    for part in main.parts_of_kind("worksheet").filter(|part| reader.package.has(part)) {
        sheets.push(ListedSheet { name: part.to_owned(), part: Some(part) });
    }

    for sheet in sheets {
        match sheet.part {
            Some(part) if reader.package.claim_required(part) => {
                reader.layout.section(Section::Sheet(sheet.name))?;
                read_sheet(reader, part, &tables)?;
            }
            Some(_) => {}
            None => reader.layout.end_part(main_part, Err(Stop::broken("a sheet is missing")))?,
        }
    }
    Ok(())
}

fn read_sheet(reader: &mut PartReader, part: &str, tables: &CellTables) -> Parsed {
    let relationships = reader.relationships(part)?;
    let mut sheet = SheetText::new(reader.layout, tables, &relationships);
    let outcome = reader.package.parse(part, &mut sheet).and_then(|()| sheet.finish());
    reader.layout.end_part(part, outcome)?;
    reader.read_related(&relationships)
}

fn read_tables(reader: &mut PartReader, main: &Relationships) -> Parsed<CellTables> {
    let mut tables = CellTables::default();
    let existing = |kind| main.parts_of_kind(kind).find(|part| reader.package.has(part));
    if let Some(part) = existing("sharedstrings") {
        reader.layout.end_part(part, reader.package.parse(part, &mut tables.strings))?;
    }
    if let Some(part) = existing("styles") {
        let mut styles = CellStyles::default();
        reader.layout.end_part(part, reader.package.parse(part, &mut styles))?;
        tables.formats = styles.formats;
    }
    Ok(tables)
}

/// Finds the number format of each cell style. Many styles share few formats.
#[derive(Default)]
struct CellStyles {
    formats_by_id: HashMap<u32, Rc<CellFormat>>,
    formats: Vec<Rc<CellFormat>>,
}

impl XmlHandler for CellStyles {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
        let id = element.number("numFmtId").unwrap_or_default();
        match element.name() {
            // These hold elements of the same names, to which cells do not refer.
            b"cellStyleXfs" | b"dxfs" | b"extLst" => return Ok(XmlStep::Skip),
            b"numFmt" => {
                let code = element.attribute("formatCode").unwrap_or_default();
                self.formats_by_id.insert(id, Rc::new(CellFormat::from_code(&code)));
            }
            b"xf" => {
                let format =
                    self.formats_by_id.entry(id).or_insert_with(|| Rc::new(CellFormat::built_in(id)));
                self.formats.push(Rc::clone(format));
            }
            _ => {}
        }
        Ok(XmlStep::Enter)
    }
}
