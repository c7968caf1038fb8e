//! Finds text in every version of every file, at the cost of reading the unique data once.
//!
//! It is DedupSearch with a [`plan`] in front. A search takes these steps, of which [`run`] is the list:
//!
//! 1. The [`plan`] learns which chunks the selected files use.
//! 2. The [`physical`] phase scans those chunks, and keeps a [`report`] of each region.
//! 3. For each of the distinct [`contents`], the [`logical`] phase joins the [`seams`] and picks
//!    [`candidates`], which are the lines that may match. A file in UTF-16 is read whole, and
//!    so is one that the search is to look inside.
//! 4. A walk of the trees names the [`versions`] that match, and gives their lines to a [`ResultSink`].
//!    Where the sink allows it, the pool formats them in [`portions`].
//!
//! Throughout, the [`matcher`] says what matches, and the [`scanner`] turns bytes into lines.

mod candidates;
mod contents;
mod logical;
pub mod matcher;
mod naive;
mod physical;
mod plan;
mod portions;
mod report;
pub mod saved_lines;
pub mod scanner;
mod seams;
pub mod smart_case;
mod versions;

pub use matcher::{Matcher, Query};
pub use naive::scan_file;

use crate::base::{Error, Monitor, Result, memory};
use crate::extract::{TextName, UnopenedPart, Unpacker, is_packed, read_head};
use crate::format::Snapshot;
use crate::store::Store;
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use crate::walk::versions::Version;
use contents::ContentResults;
use matcher::{LOOK_AROUND, SearchPattern};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How much of a line a regex search keeps at a chunk's edge.
const LINE_EDGE: usize = 2048;

/// The scan passes over a file of this size if it is going to be unpacked. To tell that from a smaller
/// file's head would cost about as much as scanning it.
const LARGE_FILE: u64 = 1 << 20;

/// Which matches of a line a [`ResultSink`] needs. It may get more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    /// The first.
    First,
    /// The first, and the number of all.
    Counted,
    /// Those near the first, to highlight them.
    Leading,
    /// Those that overlap no earlier one, as ripgrep finds them. The line's text reaches to the end
    /// of the last, even if that lies in a later line.
    Disjoint,
    #[default]
    Every,
}

impl Detail {
    /// Whether the numbers of matches are exact. Otherwise they only tell if there is one.
    fn counts_all(self) -> bool {
        matches!(self, Self::Counted | Self::Disjoint | Self::Every)
    }
}

#[derive(Default)]
pub struct Options {
    pub detail: Detail,
    /// Lines of context.
    pub before: usize,
    pub after: usize,
    /// Stop at a file's first match. [`run`] then need not give its line.
    pub first_only: bool,
    /// The results are the lines in which no match starts and no loose one goes on. Each of them counts as one match.
    pub invert: bool,
    /// Stop after this many results in a file, and their context. It is not 0.
    pub max_count: Option<u64>,
    /// Report the versions that have no result, in place of those that have one.
    pub without_match: bool,
    /// Report a version once for each snapshot that holds it.
    pub each_snapshot: bool,
    /// Read every version through its recipe, as the paper's baseline does.
    pub naive: bool,
    pub filter: PathFilter,
    /// The number of files that were not opened has to be exact.
    pub is_strict: bool,
    /// Present if the search looks inside compressed files, archives, documents and mail.
    pub unpacker: Option<Arc<Unpacker>>,
}

impl Options {
    /// Whether it is worth further reads to be sure which files are packed.
    fn recognises_closely(&self) -> bool {
        self.unpacker.is_some() || self.is_strict
    }
}

/// One match in a [`ResultLine`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occurrence {
    /// An index into [`Matcher::names`].
    pub keyword: usize,
    /// In the stored file or, for a text inside it, in that text.
    pub offset: u64,
    pub length: u64,
    /// In the line's text, which it may outrun.
    pub span: Range<usize>,
}

/// A result, or a line of context. A line with very many matches comes again with further ones.
#[derive(Clone, Copy)]
pub struct ResultLine<'a> {
    /// The text of the file that the line is in.
    pub text_name: &'a TextName,
    /// Counted from 1.
    pub number: u64,
    /// Where the line starts, counted as the offsets of its matches are.
    pub offset: u64,
    /// Without its line ending.
    pub text: &'a [u8],
    /// `text` is one segment of a very long line, which may be reported again with later ones.
    pub is_partial: bool,
    /// It is given only because a result is near.
    pub is_context: bool,
    /// In an inverted search, it is the context that has them.
    pub matches: &'a [Occurrence],
    /// If a loose match runs on from an earlier line, how many bytes of `text` it takes.
    pub continued: Option<usize>,
}

impl ResultLine<'_> {
    /// Whether it counts: it is neither context nor merely the rest of a loose match.
    pub fn is_result(&self) -> bool {
        !self.is_context && (self.continued.is_none() || !self.matches.is_empty())
    }
}

/// Turns lines of one version into the text that a [`ResultSink`] would make of them, on any thread.
pub trait LineFormatter: Send {
    /// Appends to `text`. Gives up, and returns false, once that has over `room` bytes.
    fn format(&mut self, line: &ResultLine, text: &mut Vec<u8>, room: usize) -> bool;
}

/// What one [`LineFormatter`] has made.
#[derive(Default)]
pub struct FormattedLines {
    pub text: Vec<u8>,
    /// How many of the lines were [results](ResultLine::is_result).
    pub results: u64,
}

/// Receives the results, in the same order on every run.
pub trait ResultSink {
    /// Comes before the first line of a version that matches.
    fn begin(&mut self, version: &Version) -> Result<()>;
    fn line(&mut self, line: &ResultLine) -> Result<()>;
    /// Lets the pool format some lines of a version that is yet to begin.
    fn formatter(&self, _version: &Version) -> Option<Box<dyn LineFormatter>> {
        None
    }
    /// Comes in place of those lines. With context, they are all that the version has.
    fn formatted(&mut self, _lines: &FormattedLines) -> Result<()> {
        Ok(())
    }
    /// Gives the number of the version's matches, after its last line.
    fn count(&mut self, _matches: u64) {}
    fn end(&mut self) -> Result<()>;
    /// Comes after a version's lines, if the search could not look inside some or all of it.
    fn unopened(&mut self, _version: &Version, _parts: &[UnopenedPart]) -> Result<()> {
        Ok(())
    }
    /// Comes after a version's lines, if it is packed and the search was not asked to look inside.
    fn passed_over(&mut self, _version: &Version) {}
    /// Some or all of a file or directory could not be searched.
    fn fail(&mut self, version: &Version, error: &Error) -> Result<()>;
}

#[derive(Debug, Default)]
pub struct Stats {
    pub versions: u64,
    pub matches: u64,
    pub matches_across_seams: u64,
    pub failures: u64,
    /// The versions that could not be opened in full or, without an unpacker, that one would open.
    pub unopened: u64,
    /// The size of the selected files, summed over the selected snapshots.
    pub logical_bytes: u64,
    pub scanned_bytes: u64,
    /// What went to temporary files for lack of memory.
    pub spilled_bytes: u64,
    pub plan_time: Duration,
    pub physical_time: Duration,
    pub logical_time: Duration,
}

/// What all threads of one search share.
struct SearchContext<'a> {
    store: &'a Store<'a>,
    matcher: &'a Matcher,
    options: &'a Options,
    monitor: &'a dyn Monitor,
    scanned: AtomicU64,
    zeros_match: OnceLock<bool>,
}

impl<'a> SearchContext<'a> {
    fn new(store: &'a Store, matcher: &'a Matcher, options: &'a Options, monitor: &'a dyn Monitor) -> Self {
        Self { store, matcher, options, monitor, scanned: AtomicU64::new(0), zeros_match: OnceLock::new() }
    }

    /// How many bytes are kept on each side of a cut, at most.
    fn reach(&self) -> usize {
        match &self.matcher.pattern {
            SearchPattern::Keywords(keywords) => keywords.longest + LOOK_AROUND,
            SearchPattern::Regex(_) => LINE_EDGE,
        }
    }

    /// Whether any match across a seam lies within [`Self::reach`] of it, however long the line is.
    fn matches_are_short(&self) -> bool {
        match &self.matcher.pattern {
            SearchPattern::Keywords(_) => true,
            SearchPattern::Regex(regex) => regex.longest.is_some_and(|longest| longest <= LINE_EDGE / 2),
        }
    }

    /// How many lines after a match the scanner has to be fed.
    fn lines_after(&self) -> usize {
        self.options.after.max(self.matcher.needs_next_line().into())
    }

    /// Whether there can be a match in the middle of a hole.
    fn zeros_match(&self) -> bool {
        *self.zeros_match.get_or_init(|| self.matcher.is_match(&vec![0; scanner::REGEX_OVERLAP]))
    }
}

/// How many bytes the distinct files, the plan, the reports and the results may take together.
fn room_for_records(store: &Store) -> usize {
    let resources = &store.repo.resources;
    let idle = if store.repo.storage.is_remote() { 0 } else { resources.share(memory::READ_AHEAD) };
    resources.share(memory::SEARCH) + idle - resources.share(memory::SEARCH_RELOADED_REPORTS)
}

/// Searches `snapshots`, which are in order of time.
pub fn run(
    store: &Store,
    snapshots: &[&Snapshot],
    matcher: &Matcher,
    options: &Options,
    sink: &mut dyn ResultSink,
    monitor: &dyn Monitor,
) -> Result<Stats> {
    let context = SearchContext::new(store, matcher, options, monitor);
    let mut stats = Stats::default();
    let resources = &store.repo.resources;
    monitor.begin("searching");

    let began = Instant::now();
    let planner = plan::Planner::new(store);
    let distinct = DistinctFiles::run(store, snapshots, &options.filter, |reader, recipe, is_new| {
        // An inverted search reads whole files, since nearly any line can be a result.
        if options.naive || options.invert {
            return Ok(());
        }
        let is_worth_a_look = options.unpacker.is_some() && recipe.size >= LARGE_FILE;
        if is_worth_a_look && is_packed(&read_head(reader, recipe)?) {
            return Ok(());
        }
        planner.add(reader, recipe, is_new)
    })?;
    let plan = planner.finish();
    stats.logical_bytes = distinct.logical_bytes;
    stats.plan_time = began.elapsed();

    // Each phase may fill its share of the memory as far as the earlier ones have left room.
    let began = Instant::now();
    let room = room_for_records(store).saturating_sub(distinct.heap_size);
    let report_room = resources.share(memory::SEARCH_REPORTS).min(room.saturating_sub(plan.heap_size()));
    let reports = physical::scan(&context, &plan, report_room)?;
    drop(plan);
    stats.physical_time = began.elapsed();

    let began = Instant::now();
    let result_room = resources.share(memory::SEARCH_RESULTS).min(room - reports.keeper.heap_size());
    let results = ContentResults::work_out(&context, &distinct.recipes, &reports, result_room)?;
    versions::report(&context, snapshots, &distinct, &reports, &results, sink, &mut stats)?;
    stats.spilled_bytes = reports.keeper.spilled_bytes() + results.spilled_bytes();
    stats.scanned_bytes = context.scanned.load(Relaxed);
    stats.logical_time = began.elapsed();
    Ok(stats)
}
