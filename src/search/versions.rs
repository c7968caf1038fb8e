//! The last step of a search: names the versions whose content matches, and sends their lines out.

use super::contents::{ContentResults, ScanOutcome};
use super::logical::LogicalPhase;
use super::portions::{FileVersion, Portion, PortionBatch, TASK_INPUT, TASK_OUTPUT};
use super::report::Reports;
use super::scanner::{OverlongLine, REGEX_OVERLAP};
use super::{Options, ResultSink, SearchContext, Stats};
use crate::base::{Error, Result, Tasks, memory, with_tasks};
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::glob::Position;
use crate::walk::distinct::{DistinctFiles, Guide};
use crate::walk::versions::{self, Version, VersionVisitor};
use std::sync::Arc;

/// What any version adds to the input of a task, so that a task has at most a few hundred.
const LEAST_INPUT: u64 = 4 << 10;

pub(super) fn report<'a>(
    context: &'a SearchContext<'a>,
    snapshots: &[&Snapshot],
    distinct: &'a DistinctFiles,
    reports: &'a Reports,
    results: &'a ContentResults<'a>,
    sink: &'a mut dyn ResultSink,
    stats: &'a mut Stats,
) -> Result<()> {
    let of_interest = (0..distinct.recipes.len()).map(|number| results.is_of_interest(Some(number)));
    let guide = (!context.options.without_match).then(|| distinct.guide(of_interest.collect()));
    let logical = LogicalPhase::new(context, reports);
    let current = ReportedVersion::default();
    let reporter = VersionReporter { context, results, logical, sink, stats, current };
    let room = context.store.repo.resources.share(memory::SEARCH_FORMATTED);
    let most_tasks = (room / TASK_OUTPUT).min(2 * rayon::current_num_threads()).max(2);
    with_tasks(most_tasks, |tasks| {
        let task_room = room / most_tasks;
        let batch = PortionBatch::default();
        let mut queue = VersionQueue { distinct, reports, guide, reporter, tasks, task_room, batch };
        versions::walk(&mut Reader::new(context.store), snapshots, &context.options.filter, &mut queue)?;
        queue.drain()
    })
}

/// Takes the versions from the walk, and brings their portions to the reporter in the same order.
struct VersionQueue<'a, 't, 's> {
    distinct: &'a DistinctFiles,
    reports: &'a Reports,
    /// Keeps the walk out of the trees that hold no match, unless those are wanted.
    guide: Option<Guide<'a>>,
    reporter: VersionReporter<'a>,
    tasks: &'t mut Tasks<'s, 'a, Vec<Portion>>,
    /// How much text each task may make.
    task_room: usize,
    /// The portions for the next task.
    batch: PortionBatch,
}

impl VersionQueue<'_, '_, '_> {
    fn add_file(&mut self, file: Arc<FileVersion>) -> Result<()> {
        let VersionReporter { context, results, .. } = self.reporter;
        let Options { before, after, max_count, first_only, naive, without_match, .. } = *context.options;
        let FileVersion { recipe, number, .. } = *file;
        // The baseline reads each version as it names it.
        if naive || without_match {
            return self.reporter.report(Portion::whole(file));
        }
        if results.is_scanned(number) {
            return self.add(Portion::whole(file), 0);
        }
        let are_lines_apart =
            before + after == 0 && max_count.is_none() && !first_only && !context.matcher.spans_lines();
        if are_lines_apart
            && recipe.size > TASK_INPUT
            && self.reporter.sink.formatter(&file.borrowed()).is_some()
            && let Some(candidates) = results.candidates(&mut self.reporter.logical, recipe, number)?
        {
            let mut stretches = candidates.stretches().peekable();
            while let Some(lines) = stretches.next() {
                self.add(Portion::stretch(file.clone(), lines, stretches.peek().is_none()), TASK_INPUT)?;
            }
            return Ok(());
        }
        self.add(Portion::whole(file), recipe.size)
    }

    /// Queues a portion that has about `input` bytes to scan.
    fn add(&mut self, portion: Portion, input: u64) -> Result<()> {
        let Some(formatter) = self.reporter.sink.formatter(&portion.file.borrowed()) else {
            self.drain()?;
            return self.reporter.report(portion);
        };
        // A path can be very long, and each portion holds a few copies of it.
        let held = 4 * (portion.file.path.len() + portion.file.snapshots.len()) as u64;
        self.batch.input = self.batch.input.saturating_add(input.max(LEAST_INPUT)).saturating_add(held);
        self.batch.portions.push((portion, formatter));
        if self.batch.input >= TASK_INPUT { self.start_task() } else { Ok(()) }
    }

    fn start_task(&mut self) -> Result<()> {
        let VersionReporter { context, results, .. } = self.reporter;
        let Self { reports, task_room, .. } = *self;
        let batch = std::mem::take(&mut self.batch);
        let mut oldest = self
            .tasks
            .push(move || batch.format(results, &mut LogicalPhase::new(context, reports), task_room));
        while let Some(portions) = oldest {
            self.reporter.report_all(portions)?;
            oldest = self.tasks.pop_finished();
        }
        Ok(())
    }

    /// Reports all that waits.
    fn drain(&mut self) -> Result<()> {
        if !self.batch.portions.is_empty() {
            self.start_task()?;
        }
        while let Some(portions) = self.tasks.pop() {
            self.reporter.report_all(portions)?;
        }
        Ok(())
    }
}

impl VersionVisitor for VersionQueue<'_, '_, '_> {
    fn enters(&mut self, tree: Link, position: &Position) -> bool {
        self.guide.as_mut().is_none_or(|guide| guide.enters(tree, position))
    }

    fn abridged(&mut self, tree: Link, position: &Position) -> Option<Tree> {
        self.guide.as_mut()?.abridged(tree, position)
    }

    fn wants(&mut self, item: &Item) -> bool {
        let Item::File(content) = item else { return false };
        let VersionReporter { context, results, .. } = self.reporter;
        context.options.without_match
            || (content.size() > 0 && results.is_of_interest(self.distinct.number_of(&content.recipe)))
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        let Item::File(content) = version.item else { return Ok(()) };
        let group_size =
            if self.reporter.context.options.each_snapshot { 1 } else { version.snapshots.len() };
        for snapshots in version.snapshots.chunks(group_size) {
            self.add_file(Arc::new(FileVersion {
                path: version.path.into(),
                item: version.item.clone(),
                snapshots: snapshots.into(),
                recipe: content.recipe,
                number: self.distinct.number_of(&content.recipe),
            }))?;
        }
        Ok(())
    }

    fn fail(&mut self, version: &Version, error: Error) -> Result<()> {
        self.drain()?;
        self.reporter.fail(version, error)
    }
}

/// What the portions of a version have come to so far.
#[derive(Default)]
struct ReportedVersion {
    has_begun: bool,
    outcome: ScanOutcome,
}

/// Gives portions to the sink, and keeps the statistics.
struct VersionReporter<'a> {
    context: &'a SearchContext<'a>,
    results: &'a ContentResults<'a>,
    logical: LogicalPhase<'a>,
    sink: &'a mut dyn ResultSink,
    stats: &'a mut Stats,
    current: ReportedVersion,
}

impl VersionReporter<'_> {
    fn report_all(&mut self, portions: Vec<Portion>) -> Result<()> {
        for portion in portions {
            self.report(portion)?;
        }
        Ok(())
    }

    fn report(&mut self, mut portion: Portion) -> Result<()> {
        let has_begun = &mut self.current.has_begun;
        let version = &portion.file.borrowed();
        let outcome = match portion.done.take() {
            Some((lines, outcome)) => {
                if lines.results > 0 {
                    if !std::mem::replace(has_begun, true) {
                        self.sink.begin(version)?;
                    }
                    self.sink.formatted(&lines)?;
                }
                outcome
            }
            None if portion.file.recipe.size == 0 => ScanOutcome::default(),
            None => portion.give_lines(self.results, &mut self.logical, |line| {
                if self.context.options.without_match {
                    return Ok(());
                }
                if !std::mem::replace(has_begun, true) {
                    self.sink.begin(version)?;
                }
                self.sink.line(line)
            })?,
        };
        self.current.outcome.append(outcome);
        if portion.is_last { self.end_file(&portion.file) } else { Ok(()) }
    }

    fn end_file(&mut self, file: &FileVersion) -> Result<()> {
        let Options { first_only, invert, without_match, .. } = *self.context.options;
        let ReportedVersion { has_begun, outcome: ScanOutcome { totals, gaps } } =
            std::mem::take(&mut self.current);
        let version = &file.borrowed();
        let has_match = totals.matches > 0;
        // Of a file that was not searched in full, nobody can say that it has no match.
        let is_complete = gaps.loss.is_none() && totals.overlong.is_none_or(|line| line.has_match);
        let is_listed = if without_match { !has_match && is_complete } else { has_match };
        // A search for names alone may know of a match without having seen its line.
        if is_listed && !has_begun {
            self.sink.begin(version)?;
        }
        if is_listed || has_begun {
            self.sink.count(totals.matches);
            self.sink.end()?;
        }

        self.stats.versions += u64::from(is_listed);
        self.stats.matches += if first_only { is_listed.into() } else { totals.matches };
        self.stats.matches_across_seams += totals.across_seams;
        if let Some(line) = totals.overlong {
            self.report_overlong(version, line, first_only && has_match && !invert)?;
        }
        if let Some(error) = gaps.loss {
            return self.fail(version, error);
        }
        if self.context.options.unpacker.is_none() {
            let is_packed = match self.results.is_packed(file.number) {
                Some(is_packed) => is_packed,
                None => file.recipe.size > 0 && self.logical.reads_as_packed(file.recipe)?,
            };
            self.stats.unopened += u64::from(is_packed);
            if is_packed {
                self.sink.passed_over(version);
            }
        } else if !gaps.unopened.is_empty() {
            self.stats.unopened += 1;
            self.sink.unopened(version, &gaps.unopened)?;
        }
        Ok(())
    }

    fn fail(&mut self, version: &Version, error: Error) -> Result<()> {
        self.stats.failures += 1;
        self.sink.fail(version, &error)
    }

    /// A match that may have been missed is an error only if it could have changed the answer.
    fn report_overlong(&mut self, version: &Version, line: OverlongLine, is_settled: bool) -> Result<()> {
        let limit = REGEX_OVERLAP >> 20;
        let doubt =
            format!("line {} is so long that a regex match of over {limit} MiB would be missed", line.number);
        if line.has_match || is_settled {
            self.context.monitor.warn(&format!("{}: {doubt}", Escaped(version.path)));
            return Ok(());
        }
        self.fail(version, Error::Refused(format!("{doubt}; limit the repeats, as in .{{0,999}}")))
    }
}
