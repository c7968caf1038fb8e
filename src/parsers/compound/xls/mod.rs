//! Excel workbooks from version 5 to 2003, as [MS-XLS] describes them.
//!
//! The stream is a series of records in parts that begin and end. The first part is about the whole workbook,
//! each later one is a sheet, and a chart is a part within its sheet.

mod records;
mod sheet;
mod workbook;

use super::bytes::u16_at;
use crate::parsers::code_page::CodePage;
use crate::parsers::{Contents, Parsed, Reason, Section, Stop};
use records::BiffRecord;
use sheet::BiffSheet;
use workbook::BiffWorkbook;

const END: u16 = 0x000a;
const PASSWORD: u16 = 0x002f;
const BEGIN: u16 = 0x0809;

const EXCEL_97: u16 = 0x0600;

pub fn read(stream: &[u8], contents: &mut dyn Contents) -> Parsed {
    let mut rest = stream;
    let first = BiffRecord::take_from(&mut rest)?;
    if first.kind != BEGIN {
        return Err(Stop::because(Reason::Unsupported, "a workbook from before Excel 5"));
    }
    let mut workbook = BiffWorkbook::default();
    if u16_at(first.data, 0)? != EXCEL_97 {
        workbook.code_page = Some(CodePage::WESTERN);
    }
    loop {
        let record = BiffRecord::take_from(&mut rest)?;
        match record.kind {
            END => break,
            PASSWORD => return Err(Stop::because(Reason::Encrypted, "a workbook with a password")),
            _ => workbook.take_record(record)?,
        }
    }
    if workbook.sheet_names.is_empty() {
        return Err(Stop::broken("it lists no sheets"));
    }
    for (&offset, name) in &workbook.sheet_names {
        // Sheets mostly follow each other, which helps with programs that write wrong offsets.
        let listed = stream.get(offset..).unwrap_or_default();
        if listed.len() <= rest.len() && listed.starts_with(&BEGIN.to_le_bytes()) {
            rest = listed;
        }
        contents.section(Section::Sheet(name.clone()))?;
        contents.text(&format!("{name}\n"))?;
        let mut sheet = BiffSheet::new(&workbook);
        let outcome = read_sheet(&mut rest, &mut sheet, contents);
        if !matches!(outcome, Err(Stop::Cancelled)) {
            sheet.finish(contents)?;
        }
        outcome?;
    }
    Ok(())
}

fn read_sheet(rest: &mut &[u8], sheet: &mut BiffSheet, contents: &mut dyn Contents) -> Parsed {
    let mut depth = 0;
    loop {
        let record = BiffRecord::take_from(rest)?;
        match record.kind {
            BEGIN => depth += 1,
            END if depth <= 1 => return Ok(()),
            END => depth -= 1,
            _ => sheet.take_record(record, contents)?,
        }
    }
}
