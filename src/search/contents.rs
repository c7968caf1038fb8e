//! Works out the results of each distinct content once, on all cores, before any path is named.
//!
//! This is where extractors run. What is kept of a content depends on the room that is left: its
//! lines, or only which lines to scan, or nothing. Whatever is missing is worked out at each path.

use super::logical::{ContentVerdict, LogicalPhase};
use super::report::Reports;
use super::saved_lines::{self, LineSaver, SavedLines};
use super::scanner::{Emit, ScanTotals, Scanner};
use super::spool::{self, Spool, Ticket};
use super::{ResultLine, SearchContext, naive};
use crate::base::{Budget, Error, Result};
use crate::format::{Link, record};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;

/// What is kept of one content. There is one for every recipe, so the larger kinds are boxed.
enum KeptResult {
    NoMatch,
    /// It matches, and no line is asked for.
    Match,
    Lines(Box<FinishedScan>),
    /// A [`FinishedScan`] in the spool.
    Spilled(Box<Ticket>),
    Verdict(Box<ContentVerdict>),
    /// It may match, and is judged again when its turn comes.
    Nothing,
}

#[derive(Serialize, Deserialize)]
struct FinishedScan {
    lines: SavedLines,
    totals: ScanTotals,
}

/// How the scan of one content ended.
pub(super) struct ScanOutcome {
    pub totals: ScanTotals,
    /// The first piece that was lost.
    pub loss: Option<Error>,
}

/// The results of all distinct contents, by the numbers of their recipes.
pub(super) struct ContentResults<'a> {
    context: &'a SearchContext<'a>,
    kept: Vec<KeptResult>,
    /// The bytes of memory that are left for results.
    room: Budget,
    /// Takes the lines of extracted texts that do not fit.
    spool: Spool,
}

impl<'a> ContentResults<'a> {
    pub fn work_out(
        context: &'a SearchContext<'a>,
        recipes: &[Link],
        reports: &Reports,
        room: usize,
    ) -> Result<Self> {
        let spool = Spool::new(context.store.repo.resources.spill_folder(), 0);
        let mut results = Self { context, kept: Vec::new(), room: Budget::new(room), spool };
        // The baseline reads each version as it names it.
        if !context.options.naive {
            results.kept = recipes
                .par_iter()
                .map_init(
                    || LogicalPhase::new(context, reports),
                    |logical, &recipe| results.keep(logical, recipe),
                )
                .collect::<Result<_>>()?;
        }
        Ok(results)
    }

    /// Goes as far towards the results of one content as the room allows.
    fn keep(&self, logical: &mut LogicalPhase, recipe: Link) -> Result<KeptResult> {
        let verdict = logical.judge(recipe, false)?;
        let scans_now = match &verdict {
            ContentVerdict::NoMatch => return Ok(KeptResult::NoMatch),
            ContentVerdict::Match => return Ok(KeptResult::Match),
            ContentVerdict::Lines(_) => self.room.left() > saved_lines::BLOCK_SIZE,
            ContentVerdict::Extract => true,
            ContentVerdict::ReadWhole => false,
        };
        if scans_now && let Some(kept) = self.scan_and_keep(logical, recipe, &verdict)? {
            return Ok(kept);
        }
        if self.room.take(verdict.heap_size()) {
            return Ok(KeptResult::Verdict(verdict.into()));
        }
        Ok(KeptResult::Nothing)
    }

    /// `None` if the lines cannot be kept.
    fn scan_and_keep(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        verdict: &ContentVerdict,
    ) -> Result<Option<KeptResult>> {
        let mut saver = LineSaver::new(&self.spool);
        let ScanOutcome { totals, loss } =
            self.scan(logical, recipe, verdict, &mut |line| Ok(saver.push(line)))?;
        // A loss is met again when the file's turn comes, and is reported then, with its path.
        let (Some(lines), None) = (saver.finish(), loss) else { return Ok(None) };
        if totals.matches == 0 && totals.overlong.is_none() {
            return Ok(Some(KeptResult::NoMatch));
        }
        let finished = FinishedScan { lines, totals };
        if self.room.take(finished.lines.heap_size() + size_of::<ScanTotals>()) {
            return Ok(Some(KeptResult::Lines(finished.into())));
        }
        if matches!(verdict, ContentVerdict::Extract)
            && let Some(ticket) = self.spool.spill(record::encode(&finished))
        {
            return Ok(Some(KeptResult::Spilled(ticket.into())));
        }
        Ok(None)
    }

    /// Scans what `verdict` asks for.
    fn scan(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        verdict: &ContentVerdict,
        emit: &mut Emit,
    ) -> Result<ScanOutcome> {
        let mut scanner = Scanner::new(self.context.matcher, self.context.options, emit);
        let mut loss = None;
        match verdict {
            ContentVerdict::NoMatch => {}
            ContentVerdict::Match => scanner.totals.matches = 1,
            ContentVerdict::Extract | ContentVerdict::ReadWhole => {
                loss = naive::scan(self.context, &mut logical.reader, recipe, &mut scanner)?;
            }
            ContentVerdict::Lines(candidates) => match candidates.feed(logical, recipe, &mut scanner) {
                Err(error) if error.affects_one_item() => {
                    scanner.finish()?;
                    loss = Some(error);
                }
                fed => fed?,
            },
        }
        let totals = scanner.totals;
        let is_abridged = matches!(verdict, ContentVerdict::Lines(candidates) if candidates.is_abridged);
        if totals.matches == 0 && is_abridged {
            let thorough = logical.judge(recipe, true)?;
            return self.scan(logical, recipe, &thorough, emit);
        }
        Ok(ScanOutcome { totals, loss })
    }

    /// `number` is `None` for a recipe that there was no room to remember.
    fn get(&self, number: Option<usize>) -> &KeptResult {
        number.and_then(|number| self.kept.get(number)).unwrap_or(&KeptResult::Nothing)
    }

    pub fn may_match(&self, number: Option<usize>) -> bool {
        !matches!(self.get(number), KeptResult::NoMatch)
    }

    /// Gives out the lines of one content, and works out whatever was not kept.
    pub fn give_lines(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        number: Option<usize>,
        mut emit: impl FnMut(&ResultLine) -> Result<()>,
    ) -> Result<ScanOutcome> {
        let judged;
        let verdict = match self.get(number) {
            KeptResult::Lines(finished) => return self.replay(finished, emit),
            KeptResult::Spilled(ticket) => {
                return self.replay(&record::decode(spool::NAME, &self.spool.get(**ticket)?)?, emit);
            }
            KeptResult::NoMatch => &ContentVerdict::NoMatch,
            KeptResult::Match => &ContentVerdict::Match,
            KeptResult::Verdict(verdict) => verdict,
            KeptResult::Nothing if self.context.options.naive => &ContentVerdict::ReadWhole,
            KeptResult::Nothing => {
                judged = logical.judge(recipe, false)?;
                &judged
            }
        };
        self.scan(logical, recipe, verdict, &mut |line| emit(line).map(ControlFlow::Continue))
    }

    fn replay(
        &self,
        finished: &FinishedScan,
        emit: impl FnMut(&ResultLine) -> Result<()>,
    ) -> Result<ScanOutcome> {
        finished.lines.replay(&self.spool, emit)?;
        Ok(ScanOutcome { totals: finished.totals, loss: None })
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spool.spilled_bytes()
    }
}
