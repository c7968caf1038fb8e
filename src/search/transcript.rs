//! A file's results, kept so that they are worked out on any core, and once for all its paths.

use super::scanner::Tally;
use super::{Line, Match};
use crate::base::{Error, Result};

/// Larger results are worked out as they are printed.
pub(super) const LIMIT: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Transcript {
    text: Vec<u8>,
    matches: Vec<Match>,
    /// Each line's number, whether it is partial, and where it ends in `text` and in `matches`.
    lines: Vec<(u64, bool, u32, u32)>,
    pub tally: Tally,
}

impl Transcript {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.text) + size_of_val(&*self.matches) + size_of_val(&*self.lines)
    }

    /// Fails if the line does not fit.
    pub fn push(&mut self, line: &Line) -> Result<()> {
        if self.heap_size() + line.text.len() + size_of_val(line.matches) > LIMIT {
            return Err(Error::Failed("the results are too long to keep".into()));
        }
        self.text.extend_from_slice(line.text);
        self.matches.extend_from_slice(line.matches);
        self.lines.push((line.number, line.is_partial, self.text.len() as u32, self.matches.len() as u32));
        Ok(())
    }

    pub fn finish(mut self, tally: Tally) -> Self {
        self.text.shrink_to_fit();
        self.matches.shrink_to_fit();
        self.lines.shrink_to_fit();
        Self { tally, ..self }
    }

    pub fn replay(&self, emit: &mut dyn FnMut(&Line) -> Result<()>) -> Result<()> {
        let mut starts = (0, 0);
        self.lines.iter().try_for_each(|&(number, is_partial, text_end, matches_end)| {
            let ends = (text_end as usize, matches_end as usize);
            let (text, matches) = std::mem::replace(&mut starts, ends);
            emit(&Line {
                number,
                text: &self.text[text..ends.0],
                is_partial,
                matches: &self.matches[matches..ends.1],
            })
        })
    }
}
