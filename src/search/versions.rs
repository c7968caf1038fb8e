//! Judges each distinct recipe once, then names the versions that match and sends their lines out.

use super::logical::{ContentVerdict, LogicalPhase};
use super::report::Reports;
use super::saved_lines::{self, SavedLines};
use super::scanner::{Emit, REGEX_OVERLAP, ScanTotals, Scanner};
use super::{Matcher, Options, ResultLine, SearchContext, Sink, Stats, naive};
use crate::base::{Budget, Error, Result, Silent};
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::glob::Position;
use crate::walk::distinct::{DistinctFiles, Guide};
use crate::walk::versions::{self, Version, VersionVisitor};
use rayon::prelude::*;
use std::ops::ControlFlow;

/// What is remembered of a recipe's verdict.
enum Judged {
    NoMatch,
    Match,
    Done(Box<SavedLines>),
    Kept(Box<ContentVerdict>),
    /// It may match, and is judged again when its turn comes.
    Pending,
}

pub(super) fn report(
    context: &SearchContext,
    snapshots: &[&Snapshot],
    distinct: &DistinctFiles,
    reports: &Reports,
    room: usize,
    sink: &mut dyn Sink,
    stats: &mut Stats,
) -> Result<()> {
    let room = Budget::new(room);
    let judge = |logical: &mut LogicalPhase, &recipe: &Link| match context.options.naive {
        true => Ok(Judged::Pending),
        false => judge(context, logical, recipe, &room),
    };
    let judged: Vec<_> = distinct
        .recipes
        .par_iter()
        .map_init(|| LogicalPhase::new(context, reports), judge)
        .collect::<Result<_>>()?;
    let guide = distinct.guide(judged.iter().map(|judged| !matches!(judged, Judged::NoMatch)).collect());
    let logical = LogicalPhase::new(context, reports);
    let mut reporter = VersionReporter { context, distinct, judged: &judged, guide, logical, sink, stats };
    versions::walk(&mut Reader::new(context.store), snapshots, &context.options.filter, &mut reporter)
}

/// Goes as far towards a file's results as `room`, the bytes left of the budget, allows.
fn judge(context: &SearchContext, logical: &mut LogicalPhase, recipe: Link, room: &Budget) -> Result<Judged> {
    let verdict = logical.judge(recipe, false)?;
    let size = match &verdict {
        ContentVerdict::NoMatch => return Ok(Judged::NoMatch),
        ContentVerdict::Match => return Ok(Judged::Match),
        ContentVerdict::Lines(candidates) => candidates.heap_size(),
        ContentVerdict::ReadWhole => size_of::<ContentVerdict>(),
    };
    if matches!(verdict, ContentVerdict::Lines(_)) && room.left() > saved_lines::LIMIT {
        let mut lines = SavedLines::default();
        let (totals, loss) = scan(context, logical, recipe, &verdict, &mut |line| Ok(lines.push(line)))?;
        // A loss is met again when the file's turn comes, and named then.
        if loss.is_none() && !lines.has_overflowed {
            if totals.matches == 0 && totals.overlong.is_none() {
                return Ok(Judged::NoMatch);
            }
            if room.take(lines.heap_size()) {
                return Ok(Judged::Done(lines.finish(totals).into()));
            }
        }
    }
    Ok(if room.take(size) { Judged::Kept(verdict.into()) } else { Judged::Pending })
}

/// Scans what `verdict` asks for. Also returns the first piece that was lost, if any.
fn scan(
    context: &SearchContext,
    logical: &mut LogicalPhase,
    recipe: Link,
    verdict: &ContentVerdict,
    emit: &mut Emit,
) -> Result<(ScanTotals, Option<Error>)> {
    let mut scanner = Scanner::new(context.matcher, context.options, emit);
    let loss = match verdict {
        ContentVerdict::NoMatch => None,
        ContentVerdict::Match => return Ok((ScanTotals { matches: 1, ..ScanTotals::default() }, None)),
        ContentVerdict::ReadWhole => naive::scan(context, &mut logical.reader, recipe, &mut scanner)?,
        ContentVerdict::Lines(candidates) => match logical.feed(recipe, candidates, &mut scanner) {
            Err(e) if e.is_local() => scanner.finish().map(|()| Some(e))?,
            fed => fed.map(|()| None)?,
        },
    };
    let totals = scanner.totals;
    if totals.matches == 0 && matches!(verdict, ContentVerdict::Lines(candidates) if candidates.is_abridged) {
        let thorough = logical.judge(recipe, true)?;
        return scan(context, logical, recipe, &thorough, emit);
    }
    Ok((totals, loss))
}

/// Searches one file by reading all of it.
pub fn scan_file(
    reader: &mut Reader,
    recipe: Link,
    matcher: &Matcher,
    options: &Options,
    mut emit: impl FnMut(&ResultLine) -> Result<()>,
) -> Result<u64> {
    let context = SearchContext::new(reader.store, matcher, options, &Silent);
    let mut emit = |line: &ResultLine| emit(line).map(ControlFlow::Continue);
    let mut scanner = Scanner::new(matcher, options, &mut emit);
    naive::scan(&context, reader, recipe, &mut scanner)?.map_or(Ok(scanner.totals.matches), Err)
}

struct VersionReporter<'a> {
    context: &'a SearchContext<'a>,
    distinct: &'a DistinctFiles,
    judged: &'a [Judged],
    guide: Guide<'a>,
    logical: LogicalPhase<'a>,
    sink: &'a mut dyn Sink,
    stats: &'a mut Stats,
}

impl<'a> VersionReporter<'a> {
    fn judged(&self, recipe: &Link) -> &'a Judged {
        self.distinct.number_of(recipe).map_or(&Judged::Pending, |number| &self.judged[number])
    }

    fn file(&mut self, version: &Version, recipe: Link) -> Result<()> {
        let (context, judged, mut has_begun) = (self.context, self.judged(&recipe), false);
        let (sink, logical) = (&mut *self.sink, &mut self.logical);
        let emit = &mut |line: &ResultLine| {
            if !std::mem::replace(&mut has_begun, true) {
                sink.begin(version)?;
            }
            sink.line(line).map(ControlFlow::Continue)
        };
        let (totals, loss) = match judged {
            Judged::Done(lines) => lines.replay(emit).map(|()| (lines.totals, None))?,
            Judged::Match => scan(context, logical, recipe, &ContentVerdict::Match, emit)?,
            Judged::Kept(verdict) => scan(context, logical, recipe, verdict, emit)?,
            _ => {
                let verdict = if context.options.naive {
                    ContentVerdict::ReadWhole
                } else {
                    logical.judge(recipe, false)?
                };
                scan(context, logical, recipe, &verdict, emit)?
            }
        };
        if totals.matches > 0 && !has_begun {
            self.sink.begin(version)?;
        }
        if totals.matches > 0 || has_begun {
            self.sink.count(totals.matches);
            self.sink.end()?;
        }
        self.stats.versions += u64::from(totals.matches > 0);
        self.stats.matches += if context.options.first_only { totals.matches.min(1) } else { totals.matches };
        self.stats.matches_across_seams += totals.across_seams;
        if let Some((line, has_match)) = totals.overlong {
            let limit = REGEX_OVERLAP >> 20;
            let doubt =
                format!("line {line} is so long that a regex match of over {limit} MiB would be missed");
            match has_match || (self.context.options.first_only && totals.matches > 0) {
                true => self.context.monitor.warn(&format!("{}: {doubt}", Escaped(version.path))),
                false => self
                    .fail(version, Error::Failed(format!("{doubt}; limit the repeats, as in .{{0,999}}")))?,
            }
        }
        loss.map_or(Ok(()), |e| self.fail(version, e))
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
        matches!(item, Item::File(content) if content.size() > 0 && !matches!(self.judged(&content.recipe), Judged::NoMatch))
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        let Item::File(content) = version.item else { return Ok(()) };
        let group = if self.context.options.each_snapshot { 1 } else { version.snapshots.len() };
        version
            .snapshots
            .chunks(group)
            .try_for_each(|snapshots| self.file(&Version { snapshots, ..*version }, content.recipe))
    }

    fn fail(&mut self, version: &Version, error: Error) -> Result<()> {
        self.stats.failures += 1;
        self.sink.fail(version, &error)
    }
}
