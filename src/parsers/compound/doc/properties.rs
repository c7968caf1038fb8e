//! The few formatting properties of a Word document that change how its text reads.
//!
//! They are kept in pages of the main stream. A page lists runs of text by their offsets, and points to a
//! list of properties for each.

use crate::parsers::Parsed;
use crate::parsers::compound::bytes::{rest_at, slice_at, u8_at, u16_at, usize_at};
use std::ops::Range;

const PAGE_SIZE: usize = 512;

const IS_DELETED: u16 = 0x0800;
const IS_IN_TABLE: u16 = 0x2416;
const IS_ROW_END: u16 = 0x2417;
/// This says that the list is too long for a page, as that of a row with many cells is.
const IS_STORED_ELSEWHERE: u16 = 0x6646;

#[derive(Default)]
pub struct DocProperties {
    /// The text that a tracked change has deleted.
    pub deleted: OffsetRanges,
    pub in_table: OffsetRanges,
    pub row_ends: OffsetRanges,
}

/// Ranges of the main stream, in rising order.
#[derive(Default)]
pub struct OffsetRanges {
    ranges: Vec<Range<usize>>,
}

impl OffsetRanges {
    pub fn contains(&self, offset: usize) -> bool {
        let index = self.ranges.partition_point(|range| range.end <= offset);
        self.ranges.get(index).is_some_and(|range| range.contains(&offset))
    }
}

impl DocProperties {
    pub fn read(document: &[u8], character_pages: &[u8], paragraph_pages: &[u8]) -> Parsed<Self> {
        const CHARACTER_POINTER_SIZE: usize = 1;
        const PARAGRAPH_POINTER_SIZE: usize = 13;
        const STYLE_SIZE: usize = 2;
        let mut found = Self::default();
        for_each_run(document, character_pages, CHARACTER_POINTER_SIZE, |run, stored| {
            if is_set(slice_at(stored, 1, usize::from(u8_at(stored, 0)?))?, IS_DELETED) {
                found.deleted.ranges.push(run);
            }
            Ok(())
        })?;
        for_each_run(document, paragraph_pages, PARAGRAPH_POINTER_SIZE, |run, stored| {
            let styled = match usize::from(u8_at(stored, 0)?) {
                0 => slice_at(stored, 2, 2 * usize::from(u8_at(stored, 1)?))?,
                words => slice_at(stored, 1, 2 * words - 1)?,
            };
            let list = styled.get(STYLE_SIZE..).unwrap_or_default();
            if is_set(list, IS_ROW_END) || list.starts_with(&IS_STORED_ELSEWHERE.to_le_bytes()) {
                found.row_ends.ranges.push(run);
            } else if is_set(list, IS_IN_TABLE) {
                found.in_table.ranges.push(run);
            }
            Ok(())
        })?;
        Ok(found)
    }
}

/// Calls `visit` with each run that has properties, and with the bytes that start with those.
fn for_each_run(
    document: &[u8],
    page_table: &[u8],
    pointer_size: usize,
    mut visit: impl FnMut(Range<usize>, &[u8]) -> Parsed,
) -> Parsed {
    const PAGE_NUMBER: usize = 0x3f_ffff;
    // Both the table and each page start with one offset more than they have entries.
    let page_count = page_table.len().saturating_sub(4) / 8;
    for page_index in 0..page_count {
        let number = usize_at(page_table, 4 * (page_count + 1 + page_index))? & PAGE_NUMBER;
        let page = slice_at(document, number * PAGE_SIZE, PAGE_SIZE)?;
        let run_count = usize::from(page[PAGE_SIZE - 1]);
        for index in 0..run_count {
            let run = usize_at(page, 4 * index)?..usize_at(page, 4 * (index + 1))?;
            let pointer = u8_at(page, 4 * (run_count + 1) + index * pointer_size)?;
            if pointer != 0 {
                visit(run, rest_at(page, 2 * usize::from(pointer))?)?;
            }
        }
    }
    Ok(())
}

/// Whether a list of properties turns on the one with the code `wanted`.
fn is_set(mut list: &[u8], wanted: u16) -> bool {
    /// This is the only common property whose length takes two bytes.
    const TABLE_DEFINITION: u16 = 0xd608;
    while let [low, high, first_byte, ..] = *list {
        let code = u16::from_le_bytes([low, high]);
        if code == wanted {
            return first_byte & 1 == 1;
        }
        // The top three bits of a code give the size of its value.
        let size = match code >> 13 {
            0 | 1 => 1,
            2 | 4 | 5 => 2,
            3 => 4,
            7 => 3,
            _ if code == TABLE_DEFINITION => 1 + usize::from(u16_at(list, 2).unwrap_or(0)),
            _ => 1 + usize::from(first_byte),
        };
        list = list.get(2 + size..).unwrap_or_default();
    }
    false
}
