//! Word documents from version 6 to 2003, as [MS-DOC] describes them.
//!
//! The body, footnotes, headers, comments and text boxes follow each other in one text, which is stored in
//! pieces. Control characters in it mark paragraphs, cells and fields.

mod pieces;
mod properties;

use super::streams::OleStreams;
use crate::parsers::word_lines::WordLines;
use crate::parsers::{Contents, Parsed, Stop};
use pieces::{DocLayout, TextPiece};
use properties::DocProperties;

const CELL_END: u8 = 0x07;
const TAB: u8 = 0x09;
const LINE_BREAK: u8 = 0x0b;
const PAGE_BREAK: u8 = 0x0c;
const PARAGRAPH_END: u8 = 0x0d;
const COLUMN_BREAK: u8 = 0x0e;
const FIELD_BEGIN: u8 = 0x13;
const FIELD_RESULT: u8 = 0x14;
const FIELD_END: u8 = 0x15;
const UNBREAKABLE_HYPHEN: u8 = 0x1e;

pub fn read(streams: &mut OleStreams, contents: &mut dyn Contents) -> Parsed {
    let document = streams.read("WordDocument")?;
    let layout = DocLayout::read(&document, streams)?;
    let mut writer = DocWriter { properties: layout.properties, ..Default::default() };
    let mut is_whole = true;
    for piece in &layout.pieces {
        let stored = document.get(piece.offset..).unwrap_or_default();
        is_whole &= stored.len() >= piece.length;
        writer.write_piece(piece, &stored[..stored.len().min(piece.length)], contents)?;
    }
    writer.lines.finish(contents)?;
    if is_whole { Ok(()) } else { Err(Stop::broken("it is cut short")) }
}

#[derive(Default)]
struct DocWriter {
    /// Those of Word 6 and 95 are not read.
    properties: Option<DocProperties>,
    lines: WordLines,
    /// For each field that has begun and not ended, whether its instruction still goes on.
    open_fields: Vec<bool>,
    /// The offset just after the latest end of a cell.
    after_cell: usize,
}

impl DocWriter {
    fn write_piece(&mut self, piece: &TextPiece, bytes: &[u8], contents: &mut dyn Contents) -> Parsed {
        let width = piece.character_width();
        let mut run_start = 0;
        let mut is_run_deleted = false;
        for (index, unit) in bytes.chunks_exact(width).enumerate() {
            let position = index * width;
            let offset = piece.offset + position;
            let is_control = matches!(unit, [..b' '] | [..b' ', 0]);
            let is_deleted = self.properties.as_ref().is_some_and(|known| known.deleted.contains(offset));
            if is_control || is_deleted != is_run_deleted {
                self.lines.push(&piece.decode(&bytes[run_start..position]), is_run_deleted);
                run_start = position;
                is_run_deleted = is_deleted;
            }
            if is_control {
                run_start += width;
                self.write_control(unit[0], offset, is_deleted, contents)?;
            }
        }
        self.lines.push(&piece.decode(&bytes[run_start..]), is_run_deleted);
        Ok(())
    }

    fn write_control(
        &mut self,
        control: u8,
        offset: usize,
        is_deleted: bool,
        contents: &mut dyn Contents,
    ) -> Parsed {
        let is_in_table = self.properties.as_ref().is_some_and(|known| known.in_table.contains(offset));
        match control {
            CELL_END => {
                let ends_row = match &self.properties {
                    Some(known) => known.row_ends.contains(offset),
                    // The mark of a row follows that of its last cell, though an empty cell looks the same.
                    None => self.after_cell == offset,
                };
                self.after_cell = offset + 1;
                if ends_row {
                    self.lines.end_line(contents)?;
                } else {
                    self.lines.push("\t", false);
                }
            }
            PARAGRAPH_END if is_in_table => self.lines.push(" ", false),
            PARAGRAPH_END | PAGE_BREAK | COLUMN_BREAK => self.lines.end_line(contents)?,
            TAB => self.lines.push("\t", is_deleted),
            LINE_BREAK => self.lines.push(" ", is_deleted),
            UNBREAKABLE_HYPHEN => self.lines.push("-", is_deleted),
            FIELD_BEGIN => {
                self.open_fields.push(true);
                self.lines.begin_aside();
            }
            FIELD_RESULT | FIELD_END => {
                if self.open_fields.pop() == Some(true) {
                    self.lines.end_instruction();
                }
                if control == FIELD_RESULT {
                    self.open_fields.push(false);
                }
            }
            // The others mark the places of pictures, notes and optional hyphens.
            _ => {}
        }
        Ok(())
    }
}
