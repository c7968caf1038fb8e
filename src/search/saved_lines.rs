//! A file's result lines, kept so that they are worked out on any core, and once for all its paths.

use super::{Occurrence, ResultLine};
use crate::base::Result;
use crate::extract::TextName;
use crate::format::record;
use crate::store::spool::{self, Spool, Ticket};
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;

/// About how many bytes of one file's lines stay in memory.
pub(super) const BLOCK_SIZE: usize = 64 << 10;

#[derive(Default, Serialize, Deserialize)]
pub struct SavedLines {
    /// The earlier blocks, in order. Only an extracted text has any.
    spilled: Vec<Ticket>,
    last: LineBlock,
}

/// Some lines, with their text and their matches laid end to end.
#[derive(Default, Serialize, Deserialize)]
struct LineBlock {
    text: Vec<u8>,
    matches: Vec<Occurrence>,
    lines: Vec<SavedLine>,
    /// One for each run of lines from the same text.
    names: Vec<TextName>,
    /// The bytes that those take.
    names_size: usize,
}

#[derive(Serialize, Deserialize)]
struct SavedLine {
    /// An index into its block's names.
    name: u32,
    number: u64,
    offset: u64,
    is_partial: bool,
    is_context: bool,
    continued: Option<u32>,
    /// Where the line ends in its block's text, and among its block's matches.
    text_end: u32,
    matches_end: u32,
}

impl LineBlock {
    fn heap_size(&self) -> usize {
        size_of_val(&*self.text) + size_of_val(&*self.matches) + size_of_val(&*self.lines) + self.names_size
    }

    fn push(&mut self, line: &ResultLine) {
        if self.names.last() != Some(line.text_name) {
            self.names_size += size_of::<TextName>() + line.text_name.member.as_ref().map_or(0, Vec::len);
            self.names.push(line.text_name.clone());
        }
        self.text.extend_from_slice(line.text);
        self.matches.extend_from_slice(line.matches);
        self.lines.push(SavedLine {
            name: self.names.len() as u32 - 1,
            number: line.number,
            offset: line.offset,
            is_partial: line.is_partial,
            is_context: line.is_context,
            continued: line.continued.map(|len| len as u32),
            text_end: self.text.len() as u32,
            matches_end: self.matches.len() as u32,
        });
    }

    fn replay(&self, emit: &mut impl FnMut(&ResultLine) -> Result<()>) -> Result<()> {
        let mut text_start = 0;
        let mut matches_start = 0;
        for line in &self.lines {
            emit(&ResultLine {
                text_name: &self.names[line.name as usize],
                number: line.number,
                offset: line.offset,
                text: &self.text[text_start..line.text_end as usize],
                is_context: line.is_context,
                is_partial: line.is_partial,
                continued: line.continued.map(|len| len as usize),
                matches: &self.matches[matches_start..line.matches_end as usize],
            })?;
            text_start = line.text_end as usize;
            matches_start = line.matches_end as usize;
        }
        Ok(())
    }
}

impl SavedLines {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.spilled) + self.last.heap_size()
    }

    /// Gives out the lines again. `spool` is the one that they were saved with.
    pub fn replay(&self, spool: &Spool, mut emit: impl FnMut(&ResultLine) -> Result<()>) -> Result<()> {
        for &ticket in &self.spilled {
            let block: LineBlock = record::decode(spool::NAME, &spool.get(ticket)?)?;
            block.replay(&mut emit)?;
        }
        self.last.replay(&mut emit)
    }
}

/// Collects the lines of one scan.
///
/// Stored text with more than a block of them is not saved, because scanning it again as it is
/// printed costs less than a temporary file. Extracted text would have to be extracted again for
/// each path, so its full blocks go to the spool.
pub struct LineSaver<'a> {
    spool: &'a Spool,
    /// `None` once a line has not been kept.
    lines: Option<SavedLines>,
}

impl<'a> LineSaver<'a> {
    pub fn new(spool: &'a Spool) -> Self {
        Self { spool, lines: Some(SavedLines::default()) }
    }

    /// Breaks off the scan if the line cannot be kept.
    pub fn push(&mut self, line: &ResultLine) -> ControlFlow<()> {
        let Some(lines) = &mut self.lines else { return ControlFlow::Break(()) };
        let fits = lines.last.heap_size() + line.text.len() + size_of_val(line.matches) <= BLOCK_SIZE;
        if fits {
            lines.last.push(line);
            return ControlFlow::Continue(());
        }
        if line.text_name.form.is_extracted() || line.text_name.is_source {
            lines.last.push(line);
            if let Some(ticket) = self.spool.spill(record::encode(&std::mem::take(&mut lines.last))) {
                lines.spilled.push(ticket);
                return ControlFlow::Continue(());
            }
        }
        self.lines = None;
        ControlFlow::Break(())
    }

    /// All the lines, or `None` if some could not be kept.
    pub fn finish(self) -> Option<SavedLines> {
        let mut lines = self.lines?;
        lines.last.text.shrink_to_fit();
        lines.last.matches.shrink_to_fit();
        lines.last.lines.shrink_to_fit();
        lines.last.names.shrink_to_fit();
        Some(lines)
    }
}
