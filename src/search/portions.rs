//! Scans and formats the lines of versions on the pool, a portion at a time, ahead of their turn.
//!
//! A task never waits. If its text outgrows its room, or it meets an error, it leaves the portion
//! undone. The thread that prints then does that portion itself, and needs no room for it.

use super::candidates::CandidateLines;
use super::contents::{ContentResults, ScanOutcome};
use super::logical::{ContentVerdict, LogicalPhase};
use super::{FormattedLines, LineFormatter, ResultLine};
use crate::base::{Error, Result};
use crate::format::{Item, Link};
use crate::walk::versions::Version;
use std::sync::Arc;

/// A task takes portions until it has about this many bytes to scan.
pub(super) const TASK_INPUT: u64 = 1 << 20;
/// What the text of one task may take. Paths and JSON make it several times the size of its input.
pub(super) const TASK_OUTPUT: usize = 8 << 20;

/// A version of a file that the walk has moved on from.
pub(super) struct FileVersion {
    pub path: Vec<u8>,
    pub item: Item,
    pub snapshots: Vec<u32>,
    pub recipe: Link,
    /// The number of the recipe among the distinct ones.
    pub number: Option<usize>,
}

impl FileVersion {
    pub fn borrowed(&self) -> Version<'_> {
        Version { path: &self.path, item: &self.item, snapshots: &self.snapshots }
    }
}

/// All lines of a version, or those of one stretch of a large one.
pub(super) struct Portion {
    pub file: Arc<FileVersion>,
    /// What is to be scanned, unless that is left to the results of the content.
    verdict: Option<ContentVerdict>,
    pub is_last: bool,
    /// Present once a task has done the portion.
    pub done: Option<(FormattedLines, ScanOutcome)>,
}

impl Portion {
    pub fn whole(file: Arc<FileVersion>) -> Self {
        Self { file, verdict: None, is_last: true, done: None }
    }

    pub fn stretch(file: Arc<FileVersion>, lines: CandidateLines, is_last: bool) -> Self {
        Self { file, verdict: Some(ContentVerdict::Lines(lines)), is_last, done: None }
    }

    pub fn give_lines(
        &self,
        results: &ContentResults,
        logical: &mut LogicalPhase,
        emit: impl FnMut(&ResultLine) -> Result<()>,
    ) -> Result<ScanOutcome> {
        match &self.verdict {
            Some(verdict) => results.give_lines_by(logical, self.file.recipe, verdict, emit),
            None => results.give_lines(logical, self.file.recipe, self.file.number, emit),
        }
    }
}

/// The portions for one task.
#[derive(Default)]
pub(super) struct PortionBatch {
    pub portions: Vec<(Portion, Box<dyn LineFormatter>)>,
    /// About how many bytes they have to scan.
    pub input: u64,
}

impl PortionBatch {
    /// Does the portions whose text fits in `room` bytes, and returns all of them.
    pub fn format(
        self,
        results: &ContentResults,
        logical: &mut LogicalPhase,
        mut room: usize,
    ) -> Vec<Portion> {
        let mut portions = Vec::with_capacity(self.portions.len());
        for (mut portion, mut formatter) in self.portions {
            let mut lines = FormattedLines::default();
            let mut last_result = None;
            let outcome = portion.give_lines(results, logical, |line| {
                let place = Some((line.text_name.number, line.text_name.form, line.number));
                if line.is_result() && std::mem::replace(&mut last_result, place) != place {
                    lines.results += 1;
                }
                if formatter.format(line, &mut lines.text, room) {
                    Ok(())
                } else {
                    Err(Error::Output(std::io::ErrorKind::OutOfMemory.into()))
                }
            });
            if let Ok(outcome) = outcome {
                room = room.saturating_sub(lines.text.len());
                portion.done = Some((lines, outcome));
            }
            portions.push(portion);
        }
        portions
    }
}
