//! Judges each distinct recipe once, then names the versions that match and sends their lines out.

use super::logical::{Logical, Verdict};
use super::report::Reports;
use super::scanner::{Emit, REGEX_OVERLAP, Scanner, Tally};
use super::transcript::{self, Transcript};
use super::{Job, Line, Matcher, Options, Sink, Stats, naive};
use crate::base::{Budget, Error, Result, Silent};
use crate::format::{Item, Link, Snapshot, Tree};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::glob::Position;
use crate::walk::survey::{Guide, Survey};
use crate::walk::versions::{self, Version, Visitor};
use rayon::prelude::*;
use std::ops::ControlFlow;

/// What is remembered of a recipe's verdict.
enum Judged {
    NoMatch,
    Match,
    Done(Box<Transcript>),
    Kept(Box<Verdict>),
    /// It may match, and is judged again when its turn comes.
    Pending,
}

pub(super) fn report(
    job: &Job,
    snapshots: &[&Snapshot],
    survey: &Survey,
    reports: &Reports,
    sink: &mut dyn Sink,
    stats: &mut Stats,
) -> Result<()> {
    let room = Budget::new(job.store.repo.resources.memory / 8);
    let judge = |logical: &mut Logical, &recipe: &Link| match job.options.naive {
        true => Ok(Judged::Pending),
        false => judge(job, logical, recipe, &room),
    };
    let judged: Vec<_> =
        survey.recipes.par_iter().map_init(|| Logical::new(job, reports), judge).collect::<Result<_>>()?;
    let guide = survey.guide(judged.iter().map(|judged| !matches!(judged, Judged::NoMatch)).collect());
    let logical = Logical::new(job, reports);
    let mut reporter = Reporter { job, survey, judged: &judged, guide, logical, sink, stats };
    versions::walk(&mut Reader::new(job.store), snapshots, &job.options.filter, &mut reporter)
}

/// Goes as far towards a file's results as `room`, the bytes left of the budget, allows.
fn judge(job: &Job, logical: &mut Logical, recipe: Link, room: &Budget) -> Result<Judged> {
    let verdict = logical.judge(recipe, false)?;
    let size = match &verdict {
        Verdict::NoMatch => return Ok(Judged::NoMatch),
        Verdict::Match => return Ok(Judged::Match),
        Verdict::Lines(candidates) => candidates.heap_size(),
        Verdict::ReadWhole => size_of::<Verdict>(),
    };
    if matches!(verdict, Verdict::Lines(_)) && room.left() > transcript::LIMIT {
        let mut lines = Transcript::default();
        let (tally, loss) = scan(job, logical, recipe, &verdict, &mut |line| Ok(lines.push(line)))?;
        // A loss is met again when the file's turn comes, and named then.
        if loss.is_none() && !lines.has_overflowed {
            if tally.matches == 0 && tally.overlong.is_none() {
                return Ok(Judged::NoMatch);
            }
            if room.take(lines.heap_size()) {
                return Ok(Judged::Done(lines.finish(tally).into()));
            }
        }
    }
    Ok(if room.take(size) { Judged::Kept(verdict.into()) } else { Judged::Pending })
}

/// Scans what `verdict` asks for. Also returns the first piece that was lost, if any.
fn scan(
    job: &Job,
    logical: &mut Logical,
    recipe: Link,
    verdict: &Verdict,
    emit: &mut Emit,
) -> Result<(Tally, Option<Error>)> {
    let mut scanner = Scanner::new(job.matcher, job.options, emit);
    let loss = match verdict {
        Verdict::NoMatch => None,
        Verdict::Match => return Ok((Tally { matches: 1, ..Tally::default() }, None)),
        Verdict::ReadWhole => naive::scan(job, &mut logical.reader, recipe, &mut scanner)?,
        Verdict::Lines(candidates) => match logical.feed(recipe, candidates, &mut scanner) {
            Err(e) if e.is_local() => scanner.finish().map(|()| Some(e))?,
            fed => fed.map(|()| None)?,
        },
    };
    let tally = scanner.tally;
    if tally.matches == 0 && matches!(verdict, Verdict::Lines(candidates) if candidates.is_abridged) {
        let thorough = logical.judge(recipe, true)?;
        return scan(job, logical, recipe, &thorough, emit);
    }
    Ok((tally, loss))
}

/// Searches one file by reading all of it.
pub fn scan_file(
    reader: &mut Reader,
    recipe: Link,
    matcher: &Matcher,
    options: &Options,
    mut emit: impl FnMut(&Line) -> Result<()>,
) -> Result<u64> {
    let job = Job::new(reader.store, matcher, options, &Silent);
    let mut emit = |line: &Line| emit(line).map(ControlFlow::Continue);
    let mut scanner = Scanner::new(matcher, options, &mut emit);
    naive::scan(&job, reader, recipe, &mut scanner)?.map_or(Ok(scanner.tally.matches), Err)
}

struct Reporter<'a> {
    job: &'a Job<'a>,
    survey: &'a Survey,
    judged: &'a [Judged],
    guide: Guide<'a>,
    logical: Logical<'a>,
    sink: &'a mut dyn Sink,
    stats: &'a mut Stats,
}

impl<'a> Reporter<'a> {
    fn judged(&self, recipe: &Link) -> &'a Judged {
        self.survey.number_of(recipe).map_or(&Judged::Pending, |number| &self.judged[number])
    }

    fn file(&mut self, version: &Version, recipe: Link) -> Result<()> {
        let (job, judged, mut has_begun) = (self.job, self.judged(&recipe), false);
        let (sink, logical) = (&mut *self.sink, &mut self.logical);
        let emit = &mut |line: &Line| {
            if !std::mem::replace(&mut has_begun, true) {
                sink.begin(version)?;
            }
            sink.line(line).map(ControlFlow::Continue)
        };
        let (tally, loss) = match judged {
            Judged::Done(lines) => lines.replay(emit).map(|()| (lines.tally, None))?,
            Judged::Match => scan(job, logical, recipe, &Verdict::Match, emit)?,
            Judged::Kept(verdict) => scan(job, logical, recipe, verdict, emit)?,
            _ => {
                let verdict =
                    if job.options.naive { Verdict::ReadWhole } else { logical.judge(recipe, false)? };
                scan(job, logical, recipe, &verdict, emit)?
            }
        };
        if tally.matches > 0 && !has_begun {
            self.sink.begin(version)?;
        }
        if tally.matches > 0 || has_begun {
            self.sink.count(tally.matches);
            self.sink.end()?;
        }
        self.stats.versions += u64::from(tally.matches > 0);
        self.stats.matches += if job.options.first_only { tally.matches.min(1) } else { tally.matches };
        self.stats.matches_across_seams += tally.across_seams;
        if let Some((line, has_match)) = tally.overlong {
            let limit = REGEX_OVERLAP >> 20;
            let doubt =
                format!("line {line} is so long that a regex match of over {limit} MiB would be missed");
            match has_match || (self.job.options.first_only && tally.matches > 0) {
                true => self.job.monitor.warn(&format!("{}: {doubt}", Escaped(version.path))),
                false => self
                    .fail(version, Error::Failed(format!("{doubt}; limit the repeats, as in .{{0,999}}")))?,
            }
        }
        loss.map_or(Ok(()), |e| self.fail(version, e))
    }
}

impl Visitor for Reporter<'_> {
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
        let group = if self.job.options.each_snapshot { 1 } else { version.snapshots.len() };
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
