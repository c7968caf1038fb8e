//! A file's results, kept so that they are worked out on any core, and once for all its paths.

use super::scanner::{Emit, ScanTotals};
use super::{Occurrence, ResultLine};
use crate::base::Result;
use std::ops::ControlFlow;

/// Larger results are worked out as they are printed.
pub(super) const LIMIT: usize = 64 << 10;

#[derive(Default)]
pub(super) struct SavedLines {
    text: Vec<u8>,
    matches: Vec<Occurrence>,
    /// Each line's number, whether it is partial, and where it ends in `text` and in `matches`.
    lines: Vec<(u64, bool, u32, u32)>,
    pub totals: ScanTotals,
    /// A line did not fit, so this is of no use.
    pub has_overflowed: bool,
}

impl SavedLines {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.text) + size_of_val(&*self.matches) + size_of_val(&*self.lines)
    }

    /// Stops the scan if the line does not fit.
    pub fn push(&mut self, line: &ResultLine) -> ControlFlow<()> {
        if self.heap_size() + line.text.len() + size_of_val(line.matches) > LIMIT {
            self.has_overflowed = true;
            return ControlFlow::Break(());
        }
        self.text.extend_from_slice(line.text);
        self.matches.extend_from_slice(line.matches);
        self.lines.push((line.number, line.is_partial, self.text.len() as u32, self.matches.len() as u32));
        ControlFlow::Continue(())
    }

    pub fn finish(mut self, totals: ScanTotals) -> Self {
        self.text.shrink_to_fit();
        self.matches.shrink_to_fit();
        self.lines.shrink_to_fit();
        Self { totals, ..self }
    }

    pub fn replay(&self, emit: &mut Emit) -> Result<()> {
        let (mut text_start, mut matches_start) = (0, 0);
        for &(number, is_partial, text_end, matches_end) in &self.lines {
            let text = &self.text[text_start..text_end as usize];
            let matches = &self.matches[matches_start..matches_end as usize];
            if emit(&ResultLine { number, text, is_partial, matches })?.is_break() {
                break;
            }
            (text_start, matches_start) = (text_end as usize, matches_end as usize);
        }
        Ok(())
    }
}
