//! What the sheets of an Excel workbook share: their names, strings and number formats.

use super::records::BiffRecord;
use crate::parsers::Parsed;
use crate::parsers::code_page::CodePage;
use crate::parsers::compound::bytes::u16_at;
use crate::parsers::office::cell_format::{CellFormat, DateSystem};
use std::collections::{BTreeMap, HashMap};

const DATE_SYSTEM: u16 = 0x0022;
const CODE_PAGE: u16 = 0x0042;
const SHEET_NAME: u16 = 0x0085;
const CELL_STYLE: u16 = 0x00e0;
const SHARED_STRINGS: u16 = 0x00fc;
const NUMBER_FORMAT: u16 = 0x041e;

#[derive(Default)]
pub struct BiffWorkbook {
    /// Only Excel 5 and 95 have one. Later versions write Unicode.
    pub code_page: Option<CodePage>,
    /// The names by the offsets at which their sheets start.
    pub sheet_names: BTreeMap<usize, String>,
    pub shared_strings: Vec<String>,
    dates: DateSystem,
    formats: HashMap<u16, CellFormat>,
    /// The id of the number format of each cell style.
    style_formats: Vec<u16>,
}

impl BiffWorkbook {
    pub fn take_record(&mut self, mut record: BiffRecord) -> Parsed {
        match record.kind {
            DATE_SYSTEM if u16_at(record.data, 0)? == 1 => self.dates = DateSystem::From1904,
            CODE_PAGE if self.code_page.is_some() => {
                self.code_page = Some(CodePage { number: u16_at(record.data, 0)? });
            }
            SHEET_NAME => {
                let offset = record.take_number(4)?;
                record.skip(2)?;
                let length = record.take_number(1)?;
                self.sheet_names.insert(offset, record.take_string(length, self.code_page)?);
            }
            CELL_STYLE => {
                let id = u16_at(record.data, 2)?;
                self.formats.entry(id).or_insert_with(|| CellFormat::built_in(u32::from(id)));
                self.style_formats.push(id);
            }
            NUMBER_FORMAT => {
                let id = record.take_number(2)? as u16;
                // A number can be shown without its format, so a bad one is no reason to stop.
                if let Ok(code) = self.take_short_string(&mut record) {
                    self.formats.insert(id, CellFormat::from_code(&code));
                }
            }
            SHARED_STRINGS => {
                // The counts in these bytes are wrong in the files of some programs. A string that cannot
                // be read is reported when a cell needs it.
                record.skip(8)?;
                while let Ok(string) = self.take_string(&mut record) {
                    self.shared_strings.push(string);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a string that starts with its length.
    pub fn take_string(&self, record: &mut BiffRecord) -> Parsed<String> {
        let length = record.take_number(2)?;
        record.take_string(length, self.code_page)
    }

    /// The same for a string whose length took one byte before Excel 97.
    pub fn take_short_string(&self, record: &mut BiffRecord) -> Parsed<String> {
        let length = record.take_number(if self.code_page.is_some() { 1 } else { 2 })?;
        record.take_string(length, self.code_page)
    }

    pub fn show_number(&self, value: f64, style: u16) -> String {
        let format = self.style_formats.get(usize::from(style)).and_then(|id| self.formats.get(id));
        format.unwrap_or(&CellFormat::General).show(value, self.dates)
    }
}
