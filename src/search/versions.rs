//! The last step of a search: names the versions whose content matches, and sends their lines out.

use super::contents::{ContentResults, ScanOutcome};
use super::logical::LogicalPhase;
use super::report::Reports;
use super::scanner::{OverlongLine, REGEX_OVERLAP};
use super::{ResultSink, SearchContext, Stats};
use crate::base::{Error, Result};
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::glob::Position;
use crate::walk::distinct::{DistinctFiles, Guide};
use crate::walk::versions::{self, Version, VersionVisitor};

pub(super) fn report(
    context: &SearchContext,
    snapshots: &[&Snapshot],
    distinct: &DistinctFiles,
    reports: &Reports,
    results: &ContentResults,
    sink: &mut dyn ResultSink,
    stats: &mut Stats,
) -> Result<()> {
    let of_interest = (0..distinct.recipes.len()).map(|number| results.is_of_interest(Some(number)));
    let guide = distinct.guide(of_interest.collect());
    let logical = LogicalPhase::new(context, reports);
    let mut reporter = VersionReporter { context, distinct, results, guide, logical, sink, stats };
    versions::walk(&mut Reader::new(context.store), snapshots, &context.options.filter, &mut reporter)
}

struct VersionReporter<'a> {
    context: &'a SearchContext<'a>,
    distinct: &'a DistinctFiles,
    results: &'a ContentResults<'a>,
    /// Keeps the walk out of the trees that hold no match.
    guide: Guide<'a>,
    logical: LogicalPhase<'a>,
    sink: &'a mut dyn ResultSink,
    stats: &'a mut Stats,
}

impl VersionReporter<'_> {
    fn report_file(&mut self, version: &Version, recipe: Link) -> Result<()> {
        let number = self.distinct.number_of(&recipe);
        let mut has_begun = false;
        let ScanOutcome { totals, gaps } =
            self.results.give_lines(&mut self.logical, recipe, number, |line| {
                if !has_begun {
                    has_begun = true;
                    self.sink.begin(version)?;
                }
                self.sink.line(line)
            })?;
        let has_match = totals.matches > 0;
        // A search for names alone may know of a match without having seen its line.
        if has_match && !has_begun {
            self.sink.begin(version)?;
        }
        if has_match || has_begun {
            self.sink.count(totals.matches);
            self.sink.end()?;
        }

        let first_only = self.context.options.first_only;
        self.stats.versions += u64::from(has_match);
        self.stats.matches += if first_only { totals.matches.min(1) } else { totals.matches };
        self.stats.matches_across_seams += totals.across_seams;
        if let Some(line) = totals.overlong {
            self.report_overlong(version, line, first_only && has_match)?;
        }
        if let Some(error) = gaps.loss {
            return self.fail(version, error);
        }
        if self.context.options.unpacker.is_none() {
            let is_packed = match self.results.is_packed(number) {
                Some(is_packed) => is_packed,
                None => self.logical.reads_as_packed(recipe)?,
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

impl VersionVisitor for VersionReporter<'_> {
    fn enters(&mut self, tree: Link, position: &Position) -> bool {
        self.guide.enters(tree, position)
    }

    fn abridged(&mut self, tree: Link, position: &Position) -> Option<Tree> {
        self.guide.abridged(tree, position)
    }

    fn wants(&mut self, item: &Item) -> bool {
        let Item::File(content) = item else { return false };
        content.size() > 0 && self.results.is_of_interest(self.distinct.number_of(&content.recipe))
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        let Item::File(content) = version.item else { return Ok(()) };
        let group_size = if self.context.options.each_snapshot { 1 } else { version.snapshots.len() };
        for snapshots in version.snapshots.chunks(group_size) {
            self.report_file(&Version { snapshots, ..*version }, content.recipe)?;
        }
        Ok(())
    }

    fn fail(&mut self, version: &Version, error: Error) -> Result<()> {
        self.stats.failures += 1;
        self.sink.fail(version, &error)
    }
}
