//! Writes the cells of one Excel sheet row by row, and then its comments, text boxes, links, header and footer.

use super::records::BiffRecord;
use super::workbook::BiffWorkbook;
use crate::parsers::code_page::decode_wide;
use crate::parsers::compound::bytes::{array_at, rest_at, slice_at, u8_at, u16_at, u32_at, usize_at};
use crate::parsers::office::cell_format::header_text;
use crate::parsers::{Contents, Parsed, Stop};
use std::mem;

const FORMULA: u16 = 0x0006;
const HEADER: u16 = 0x0014;
const FOOTER: u16 = 0x0015;
const NOTE: u16 = 0x001c;
const SHORT_NUMBERS: u16 = 0x00bd;
const RICH_LABEL: u16 = 0x00d6;
const SHARED_LABEL: u16 = 0x00fd;
const TEXT_BOX: u16 = 0x01b6;
const LINK: u16 = 0x01b8;
const NUMBER: u16 = 0x0203;
const LABEL: u16 = 0x0204;
const BOOLEAN_OR_ERROR: u16 = 0x0205;
const FORMULA_STRING: u16 = 0x0207;
const SHORT_NUMBER: u16 = 0x027e;
const CHART_TEXT: u16 = 0x100d;

/// The record of a cell starts with its row, its column and its style.
const STYLE_AT: usize = 4;
const VALUE_AT: usize = 6;

pub struct BiffSheet<'a> {
    workbook: &'a BiffWorkbook,
    row: u16,
    line: String,
    /// The lines that follow the last row.
    outside_cells: String,
}

impl<'a> BiffSheet<'a> {
    pub fn new(workbook: &'a BiffWorkbook) -> Self {
        Self { workbook, row: 0, line: String::new(), outside_cells: String::new() }
    }

    pub fn take_record(&mut self, mut record: BiffRecord, contents: &mut dyn Contents) -> Parsed {
        let workbook = self.workbook;
        let data = record.data;
        let show = |value| Parsed::Ok(workbook.show_number(value, u16_at(data, STYLE_AT)?));
        let value = match record.kind {
            SHARED_LABEL => match workbook.shared_strings.get(usize_at(data, VALUE_AT)?) {
                Some(string) => string.clone(),
                None => return Err(Stop::broken("the text of a cell is missing")),
            },
            LABEL | RICH_LABEL => {
                record.skip(VALUE_AT)?;
                workbook.take_string(&mut record)?
            }
            NUMBER => show(f64::from_le_bytes(array_at(data, VALUE_AT)?))?,
            SHORT_NUMBER | SHORT_NUMBERS => {
                let mut values = Vec::new();
                for cell in rest_at(data, STYLE_AT)?.chunks_exact(6) {
                    values.push(workbook.show_number(short_number(u32_at(cell, 2)?), u16_at(cell, 0)?));
                }
                self.start_row(u16_at(data, 0)?, contents)?;
                for value in values {
                    self.add_cell(&value);
                }
                return Ok(());
            }
            BOOLEAN_OR_ERROR => boolean_or_error(u8_at(data, VALUE_AT)?, u8_at(data, VALUE_AT + 1)? != 0),
            // A result that is no number is stored as a NaN. If it is a string, that has the next record.
            FORMULA => match array_at::<8>(data, VALUE_AT)? {
                [kind @ (1 | 2), _, value, .., 0xff, 0xff] => boolean_or_error(value, kind == 2),
                [.., 0xff, 0xff] => String::new(),
                number => show(f64::from_le_bytes(number))?,
            },
            FORMULA_STRING => {
                self.add_cell(&workbook.take_string(&mut record)?);
                return Ok(());
            }
            _ => return self.take_other_record(record),
        };
        self.start_row(u16_at(data, 0)?, contents)?;
        self.add_cell(&value);
        Ok(())
    }

    pub fn finish(&mut self, contents: &mut dyn Contents) -> Parsed {
        self.end_row(contents)?;
        contents.text(&self.outside_cells)
    }

    fn take_other_record(&mut self, mut record: BiffRecord) -> Parsed {
        const TEXT_BOX_LENGTH_AT: usize = 10;
        let code_page = self.workbook.code_page;
        let text = match record.kind {
            HEADER | FOOTER if !record.data.is_empty() => {
                header_text(&self.workbook.take_short_string(&mut record)?)
            }
            // Since Excel 97, the text of a comment is in a text box.
            NOTE => match code_page {
                Some(code_page) => code_page.decode(rest_at(record.data, VALUE_AT)?),
                None => return Ok(()),
            },
            TEXT_BOX => match usize::from(u16_at(record.data, TEXT_BOX_LENGTH_AT)?) {
                0 => return Ok(()),
                length => {
                    record.next_part()?;
                    record.take_string(length, code_page)?
                }
            },
            CHART_TEXT => {
                record.skip(2)?;
                let length = record.take_number(1)?;
                record.take_string(length, code_page)?
            }
            LINK => link_target(record.data).unwrap_or_default(),
            _ => return Ok(()),
        };
        if !text.trim().is_empty() {
            self.outside_cells.push_str(text.trim());
            self.outside_cells.push('\n');
        }
        Ok(())
    }

    fn start_row(&mut self, row: u16, contents: &mut dyn Contents) -> Parsed {
        if mem::replace(&mut self.row, row) == row { Ok(()) } else { self.end_row(contents) }
    }

    fn add_cell(&mut self, value: &str) {
        if !value.is_empty() {
            self.line.push_str(&value.replace("\r\n", " ").replace(['\r', '\n'], " "));
            self.line.push('\t');
        }
    }

    fn end_row(&mut self, contents: &mut dyn Contents) -> Parsed {
        let mut line = mem::take(&mut self.line);
        // The tab after the last cell becomes the end of the line.
        if line.pop().is_none() {
            return Ok(());
        }
        line.push('\n');
        contents.text(&line)
    }
}

/// Decodes 30 bits that are an integer or the top of a float, and two flags.
fn short_number(stored: u32) -> f64 {
    const IS_HUNDREDTHS: u32 = 1;
    const IS_INTEGER: u32 = 2;
    let value = match stored & IS_INTEGER {
        0 => f64::from_bits(u64::from(stored & !IS_HUNDREDTHS) << 32),
        _ => f64::from(stored.cast_signed() >> 2),
    };
    if stored & IS_HUNDREDTHS != 0 { value / 100.0 } else { value }
}

fn boolean_or_error(value: u8, is_error: bool) -> String {
    let shown = match (is_error, value) {
        (false, 0) => "FALSE",
        (false, _) => "TRUE",
        (true, 0x00) => "#NULL!",
        (true, 0x07) => "#DIV/0!",
        (true, 0x0f) => "#VALUE!",
        (true, 0x17) => "#REF!",
        (true, 0x1d) => "#NAME?",
        (true, 0x24) => "#NUM!",
        (true, _) => "#N/A",
    };
    shown.to_owned()
}

/// A link to a URL has this class id, then a length, and then the URL.
fn link_target(link: &[u8]) -> Parsed<String> {
    const URL_CLASS: &[u8] = b"\xe0\xc9\xea\x79\xf9\xba\xce\x11\x8c\x82\x00\xaa\x00\x4b\xa9\x0b";
    let Some(position) = memchr::memmem::find(link, URL_CLASS) else { return Ok(String::new()) };
    let counted = &link[position + URL_CLASS.len()..];
    let target = decode_wide(slice_at(counted, 4, usize_at(counted, 0)?)?);
    Ok(target.split('\0').next().unwrap_or_default().to_owned())
}
