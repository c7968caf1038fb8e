//! Chooses what each large chunk of a file is compared with, and collects the file's signatures.

use super::context::BackupContext;
use crate::base::Result;
use crate::format::{Content, Link};
use crate::similarity::signature::{STORED, Signature};
use crate::similarity::{Candidate, Mode, Signed};

/// After this many guesses in a row that saved nothing, `auto` guesses only once in so many.
const PATIENCE: u32 = 3;
const RETRY: u32 = 16;

/// The state for one file.
pub(super) struct BaseChooser<'a> {
    context: &'a BackupContext<'a>,
    /// At first the file's previous version.
    last: Option<Candidate>,
    /// How many comparisons in a row saved nothing, and how many guesses were skipped since.
    failures: u32,
    skipped: u32,
    signatures: Vec<Signature>,
}

impl<'a> BaseChooser<'a> {
    pub fn new(context: &'a BackupContext<'a>, previous: Option<Content>) -> Self {
        let last = previous.map(|content| Candidate { recipe: content.recipe, shift: 0 });
        Self { context, last, failures: 0, skipped: 0, signatures: Vec::new() }
    }

    /// Keeps the signatures of a large chunk that later backups are to find.
    pub fn record(&mut self, signatures: &[Signature]) {
        self.signatures.extend(signatures.iter().take(STORED));
    }

    /// The place that the signatures point to, or else a guess: on from the last one.
    pub fn choose(&mut self, signatures: &[Signature]) -> Result<Option<Candidate>> {
        let index = self.context.signatures.stored(self.context.repo)?;
        if let Some(found) = index.choose(signatures, self.last) {
            self.last = Some(found);
            return Ok(self.last);
        }
        self.skipped = (self.skipped + 1) % RETRY;
        let is_worth_guessing =
            self.context.options.similarity == Mode::Always || self.failures < PATIENCE || self.skipped == 0;
        Ok(if is_worth_guessing { self.last } else { None })
    }

    /// Notes whether a comparison saved anything.
    pub fn learn(&mut self, has_paid: bool) {
        self.failures = if has_paid { 0 } else { self.failures + 1 };
    }

    /// Files the signatures under the recipe that the file got.
    pub fn finish(self, recipe: Link) {
        if !self.signatures.is_empty() {
            self.context.signatures.new.lock().push(Signed { recipe, signatures: self.signatures });
        }
    }
}
