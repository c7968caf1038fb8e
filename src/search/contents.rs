//! Works out the results of each distinct content once, on all cores, before any path is named.
//!
//! This is where files are decoded and unpacked. What is kept of a content depends on the room that is left: its
//! lines, or only which lines to scan, or nothing. Whatever is missing is worked out at each path.

use super::candidates::CandidateLines;
use super::logical::{ContentVerdict, Judgement, LogicalPhase};
use super::naive::ScanGaps;
use super::report::Reports;
use super::saved_lines::{self, LineSaver, SavedLines};
use super::scanner::{Emit, ScanTotals, Scanner};
use super::{LARGE_FILE, ResultLine, SearchContext, naive};
use crate::base::{Budget, Monitor, Result, Silent};
use crate::extract::UnopenedPart;
use crate::format::{Link, record};
use crate::store::spool::{self, Spool, Ticket};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;

/// The most contents that one thread judges in a row. Those that need a read tend to be neighbours.
const CONTENTS_PER_TASK: usize = 256;

/// How many small files one thread unpacks in a row. Neighbours mostly share a region.
const FILES_PER_TASK: usize = 16;

/// What is kept of one content. There is one for every recipe, so the larger kinds are boxed.
enum KeptResult {
    NoMatch,
    /// It matches, and no line is asked for.
    Match,
    Lines(Box<FinishedScan>),
    /// A [`FinishedScan`] in the spool.
    Spilled(Box<Ticket>),
    Verdict(Box<ContentVerdict>),
    /// Its turn to be unpacked has not come yet.
    Packed,
    /// It may match, and is judged again when its turn comes.
    Nothing,
}

#[derive(Serialize, Deserialize)]
struct FinishedScan {
    lines: SavedLines,
    totals: ScanTotals,
    unopened: Vec<UnopenedPart>,
}

/// How the scan of one content ended.
#[derive(Default)]
pub(super) struct ScanOutcome {
    pub totals: ScanTotals,
    pub gaps: ScanGaps,
}

impl ScanOutcome {
    /// Adds the outcome of the next stretch of the content.
    pub fn append(&mut self, next: Self) {
        self.totals.matches += next.totals.matches;
        self.totals.across_seams += next.totals.across_seams;
        // As within a scan, the first line that may have been missed altogether matters most.
        if self.totals.overlong.is_none_or(|line| line.has_match) {
            self.totals.overlong = next.totals.overlong.or(self.totals.overlong);
        }
        self.gaps.loss = self.gaps.loss.take().or(next.gaps.loss);
        self.gaps.unopened.extend(next.gaps.unopened);
    }
}

/// The results of all distinct contents, by the numbers of their recipes.
pub(super) struct ContentResults<'a> {
    context: &'a SearchContext<'a>,
    kept: Vec<KeptResult>,
    /// Which of them a search that looks inside files opens.
    packed: Vec<bool>,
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
        let mut results =
            Self { context, kept: Vec::new(), packed: Vec::new(), room: Budget::new(room), spool };
        // The baseline reads each version as it names it.
        if context.options.naive {
            return Ok(results);
        }
        let judge_and_keep = |logical: &mut LogicalPhase, &recipe: &Link| {
            let Judgement { verdict, is_packed } = logical.judge(recipe, false)?;
            if matches!(verdict, ContentVerdict::Unpack) {
                return Ok((KeptResult::Packed, is_packed));
            }
            Ok((results.keep(logical, recipe, verdict)?, is_packed))
        };
        let in_tasks = recipes.par_iter().with_max_len(CONTENTS_PER_TASK);
        let judged = in_tasks.map_init(|| LogicalPhase::new(context, reports), judge_and_keep);
        // The start of an edited file, or a line across a seam, is read again and may take a round trip.
        let repo = context.store.repo;
        let threads = repo.resources.most_threads();
        (results.kept, results.packed) =
            repo.storage.with_threads(threads, || judged.collect::<Result<_>>())?;
        if context.options.unpacker.is_some() {
            results.unpack_all(recipes, reports)?;
        }
        Ok(results)
    }

    /// Unpacking is a phase of its own, so that its progress has a total.
    fn unpack_all(&mut self, recipes: &[Link], reports: &Reports) -> Result<()> {
        let packed = (0..recipes.len()).filter(|&number| self.packed[number]);
        let (mut large, small): (Vec<_>, Vec<_>) =
            packed.partition(|&number| recipes[number].size >= LARGE_FILE);
        // The largest go first, so that none is left to run alone at the end.
        large.sort_unstable_by_key(|&number| std::cmp::Reverse(recipes[number].size));
        let monitor = self.context.monitor;
        monitor.begin("looking inside files");
        monitor.set_total(
            large.iter().chain(&small).map(|&number| recipes[number].size).fold(0, u64::saturating_add),
        );

        let run_len = (small.len() / (8 * rayon::current_num_threads())).clamp(1, FILES_PER_TASK);
        let unpack_run = |logical: &mut LogicalPhase, numbers: &[usize]| {
            let mut kept = Vec::with_capacity(numbers.len());
            for &number in numbers {
                kept.push((number, self.keep(logical, recipes[number], ContentVerdict::Unpack)?));
            }
            Ok(kept)
        };
        let runs = large.chunks(1).chain(small.chunks(run_len)).par_bridge();
        let unpacked = runs.map_init(|| LogicalPhase::new(self.context, reports), unpack_run);
        for (number, kept) in unpacked.collect::<Result<Vec<_>>>()?.into_iter().flatten() {
            self.kept[number] = kept;
        }
        Ok(())
    }

    /// Goes as far towards the results of one content as the room allows.
    fn keep(&self, logical: &mut LogicalPhase, recipe: Link, verdict: ContentVerdict) -> Result<KeptResult> {
        let scans_now = match &verdict {
            ContentVerdict::NoMatch => return Ok(KeptResult::NoMatch),
            ContentVerdict::Match => return Ok(KeptResult::Match),
            ContentVerdict::Lines(_) => self.room.left() > saved_lines::BLOCK_SIZE,
            ContentVerdict::Decode | ContentVerdict::Unpack => true,
            ContentVerdict::ReadWhole => {
                self.context.options.invert && self.room.left() > saved_lines::BLOCK_SIZE
            }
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
        let ScanOutcome { totals, gaps: ScanGaps { loss, unopened } } =
            self.scan(logical, recipe, verdict, &mut |line| Ok(saver.push(line)), self.context.monitor)?;
        // A loss is met again when the file's turn comes, and is reported then, with its path.
        let (Some(lines), None) = (saver.finish(), loss) else { return Ok(None) };
        if totals.matches == 0 && totals.overlong.is_none() && unopened.is_empty() {
            return Ok(Some(KeptResult::NoMatch));
        }
        let finished = FinishedScan { lines, totals, unopened };
        let unopened_size: usize = finished.unopened.iter().map(UnopenedPart::heap_size).sum();
        if self.room.take(finished.lines.heap_size() + size_of::<FinishedScan>() + unopened_size) {
            return Ok(Some(KeptResult::Lines(finished.into())));
        }
        if matches!(verdict, ContentVerdict::Decode | ContentVerdict::Unpack)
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
        progress: &dyn Monitor,
    ) -> Result<ScanOutcome> {
        let mut scanner = Scanner::new(self.context.matcher, self.context.options, emit);
        let mut gaps = ScanGaps::default();
        match verdict {
            ContentVerdict::NoMatch => {}
            ContentVerdict::Match => scanner.totals.matches = 1,
            ContentVerdict::Decode | ContentVerdict::Unpack | ContentVerdict::ReadWhole => {
                gaps = naive::scan(self.context, &mut logical.reader, recipe, &mut scanner, progress)?;
            }
            ContentVerdict::Lines(candidates) => match candidates.feed(logical, recipe, &mut scanner) {
                Err(error) if error.affects_one_item() => {
                    scanner.finish()?;
                    gaps.loss = Some(error);
                }
                fed => fed?,
            },
        }
        let totals = scanner.totals;
        let is_abridged = matches!(verdict, ContentVerdict::Lines(candidates) if candidates.is_abridged);
        if totals.matches == 0 && is_abridged {
            let thorough = logical.judge(recipe, true)?.verdict;
            return self.scan(logical, recipe, &thorough, emit, progress);
        }
        Ok(ScanOutcome { totals, gaps })
    }

    /// `number` is `None` for a recipe that there was no room to remember.
    fn get(&self, number: Option<usize>) -> &KeptResult {
        number.and_then(|number| self.kept.get(number)).unwrap_or(&KeptResult::Nothing)
    }

    /// Whether there may be a match to report for a content, or that it was not opened.
    pub fn is_of_interest(&self, number: Option<usize>) -> bool {
        let is_passed_over = self.context.options.unpacker.is_none() && self.is_packed(number) == Some(true);
        is_passed_over || !matches!(self.get(number), KeptResult::NoMatch)
    }

    /// `None` if that is not known.
    pub fn is_packed(&self, number: Option<usize>) -> Option<bool> {
        self.packed.get(number?).copied()
    }

    /// Whether [`Self::give_lines`] has nothing left to scan.
    pub fn is_scanned(&self, number: Option<usize>) -> bool {
        matches!(self.get(number), KeptResult::NoMatch | KeptResult::Match | KeptResult::Lines(_))
    }

    /// The lines that [`Self::give_lines`] would scan, unless it has the results or would read the file.
    pub fn candidates(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        number: Option<usize>,
    ) -> Result<Option<CandidateLines>> {
        Ok(match self.get(number) {
            KeptResult::Verdict(verdict) => match &**verdict {
                ContentVerdict::Lines(candidates) => Some(candidates.clone()),
                _ => None,
            },
            KeptResult::Nothing => match logical.judge(recipe, false)?.verdict {
                ContentVerdict::Lines(candidates) => Some(candidates),
                _ => None,
            },
            _ => None,
        })
    }

    /// Gives out the lines of one content, and works out whatever was not kept.
    pub fn give_lines(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        number: Option<usize>,
        emit: impl FnMut(&ResultLine) -> Result<()>,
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
            KeptResult::Packed | KeptResult::Nothing => {
                judged = logical.judge(recipe, false)?.verdict;
                &judged
            }
        };
        self.give_lines_by(logical, recipe, verdict, emit)
    }

    /// Gives out the lines that `verdict` asks for.
    pub fn give_lines_by(
        &self,
        logical: &mut LogicalPhase,
        recipe: Link,
        verdict: &ContentVerdict,
        mut emit: impl FnMut(&ResultLine) -> Result<()>,
    ) -> Result<ScanOutcome> {
        self.scan(logical, recipe, verdict, &mut |line| emit(line).map(ControlFlow::Continue), &Silent)
    }

    fn replay(
        &self,
        finished: &FinishedScan,
        emit: impl FnMut(&ResultLine) -> Result<()>,
    ) -> Result<ScanOutcome> {
        finished.lines.replay(&self.spool, emit)?;
        let gaps = ScanGaps { loss: None, unopened: finished.unopened.clone() };
        Ok(ScanOutcome { totals: finished.totals, gaps })
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spool.spilled_bytes()
    }
}
