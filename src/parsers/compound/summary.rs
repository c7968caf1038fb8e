//! The title, author and other such properties of a document, as [MS-OLEPS] describes them.

use super::bytes::{rest_at, slice_at, u16_at, u32_at, usize_at};
use super::streams::OleStreams;
use crate::parsers::code_page::{CodePage, decode_wide};
use crate::parsers::{Contents, Parsed};

const CODE_PAGE: u32 = 1;
/// The title, subject, author, keywords, comments and last editor.
const WANTED: [u32; 6] = [2, 3, 4, 5, 6, 8];

const NARROW_STRING: u16 = 0x1e;
const WIDE_STRING: u16 = 0x1f;
const UTF16: u16 = 1200;

pub fn write(streams: &mut OleStreams, contents: &mut dyn Contents) -> Parsed {
    let stream = streams.read("\u{5}SummaryInformation").unwrap_or_default();
    // Many programs write this stream carelessly, and Office opens their documents all the same.
    contents.text(&property_lines(&stream).unwrap_or_default())
}

fn property_lines(stream: &[u8]) -> Parsed<String> {
    const SET_OFFSET_AT: usize = 44;
    const MOST_PROPERTIES: usize = 32;
    let set = rest_at(stream, usize_at(stream, SET_OFFSET_AT)?)?;
    let mut code_page = CodePage::WESTERN;
    let mut lines = String::new();
    for index in 1..=usize_at(set, 4)?.min(MOST_PROPERTIES) {
        let id = u32_at(set, 8 * index)?;
        let value = rest_at(set, usize_at(set, 8 * index + 4)?)?;
        if id == CODE_PAGE {
            code_page = CodePage { number: u16_at(value, 4)? };
        }
        if !WANTED.contains(&id) {
            continue;
        }
        let length = usize_at(value, 4)?;
        let text = match u16_at(value, 0)? {
            NARROW_STRING if code_page.number == UTF16 => decode_wide(slice_at(value, 8, length)?),
            NARROW_STRING => code_page.decode(slice_at(value, 8, length)?),
            WIDE_STRING => decode_wide(slice_at(value, 8, length.saturating_mul(2))?),
            _ => continue,
        };
        let line = text.split('\0').next().unwrap_or_default().trim();
        if !line.is_empty() {
            lines.push_str(line);
            lines.push('\n');
        }
    }
    Ok(lines)
}
