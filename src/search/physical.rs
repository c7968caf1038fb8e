//! DedupSearch's physical phase: scans each wanted chunk once, in container order, on all cores.

use super::SearchContext;
use super::matcher::Hit;
use super::plan::ScanPlan;
use super::report::{ChunkRecord, Cut, Excerpt, LineSpan, RegionReport, ReportKeeper, Reports};
use super::scanner::count_lines;
use crate::base::Result;
use crate::extract::{is_packed, needs_closer_look};
use crate::store::RegionId;
use memchr::{memchr, memchr_iter, memrchr, memrchr_iter};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// How many hits are listed for one chunk, when all lines are wanted and when one is enough.
const HIT_LIMIT: usize = 512;
const FIRST_ONLY_LIMIT: usize = 2;

/// A longer excerpt is not kept, but read again: such lines have few matches for their size.
const EXCERPT_LIMIT: usize = 64 << 10;

pub(super) fn scan(context: &SearchContext, plan: &ScanPlan, room: usize) -> Result<Reports> {
    context.store.expect_vetting(plan.regions.len())?;
    let keeper = ReportKeeper::new(context.store.repo, room);
    if context.monitor.is_watched() {
        context.monitor.set_total(total_size(context, plan)?);
    }
    // The bridge hands out regions in order, which keeps reads sequential.
    let scanned = context.store.in_turn(&plan.regions).par_bridge().map_init(Vec::new, |raw, region| {
        match scan_region(context, plan, region, raw) {
            Ok(report) => Ok(keeper.put(report).map(|stored| (region, stored))),
            // The logical phase misses the report, and names the files.
            Err(e) if e.affects_one_item() => Ok(None),
            Err(e) => Err(e),
        }
    });
    let mut regions: Vec<_> = scanned.filter_map(Result::transpose).collect::<Result<_>>()?;
    regions.sort_unstable_by_key(|(region, _)| *region);
    Ok(Reports { keeper, regions })
}

/// How many bytes the planned regions have once they are decoded.
fn total_size(context: &SearchContext, plan: &ScanPlan) -> Result<u64> {
    let mut total = 0;
    for region in &plan.regions {
        match context.store.table(region.slot) {
            Ok(table) => total += u64::from(table.regions[usize::from(region.number)].raw_len),
            Err(error) if error.affects_one_item() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(total)
}

fn scan_region(
    context: &SearchContext,
    plan: &ScanPlan,
    region: RegionId,
    raw: &mut Vec<u8>,
) -> Result<RegionReport> {
    context.store.read_vetted(region, raw)?;
    context.monitor.advance(raw.len() as u64);
    let table = context.store.table(region.slot)?;
    let wanted = &plan.containers[region.slot as usize];
    let rows = table.regions[usize::from(region.number)].rows.clone();
    let report = RegionReport {
        first_row: rows.start as u32,
        chunks: Vec::with_capacity(rows.len()),
        ..RegionReport::default()
    };
    let mut scanner = ChunkScanner { context, report, hits: Vec::new() };
    let mut scanned = 0;
    for row in rows {
        let mut record = ChunkRecord::default();
        if wanted.has_row(row) {
            let chunk = &raw[table.rows[row].range()];
            scanned += chunk.len() as u64;
            record = scanner.scan(chunk, wanted.cuts(row as u32));
        }
        scanner.report.chunks.push(record);
    }
    context.scanned.fetch_add(scanned, Relaxed);
    Ok(scanner.report)
}

/// Reduces chunks to what the logical phase needs.
struct ChunkScanner<'a> {
    context: &'a SearchContext<'a>,
    report: RegionReport,
    hits: Vec<Hit>,
}

/// The places of what has been added to `list` since it had `start` items.
fn since<T>(start: usize, list: &[T]) -> Range<u32> {
    start as u32..list.len() as u32
}

impl ChunkScanner<'_> {
    fn scan(&mut self, chunk: &[u8], cuts: impl Iterator<Item = u32>) -> ChunkRecord {
        let first_cut = self.report.cuts.len();
        let first_hit = self.report.hits.len();
        let first_excerpt = self.report.excerpts.len();
        let limit = if self.context.options.first_only { FIRST_ONLY_LIMIT } else { HIT_LIMIT };
        self.hits.clear();
        let is_dense = !self.context.matcher.sieve(chunk, |hit| {
            self.hits.push(hit);
            self.hits.len() < limit
        });
        self.keep_edges(chunk, cuts);
        self.keep_hits(chunk);
        let RegionReport { cuts, hits, excerpts, .. } = &self.report;
        ChunkRecord {
            cuts: since(first_cut, cuts),
            hits: since(first_hit, hits),
            excerpts: since(first_excerpt, excerpts),
            is_dense,
            is_packed: is_packed(chunk),
            needs_closer_look: self.context.options.recognises_closely() && needs_closer_look(chunk),
        }
    }

    /// Keeps the bytes on both sides of each cut that a match across it could use.
    fn keep_edges(&mut self, chunk: &[u8], inner: impl Iterator<Item = u32>) {
        let reach = self.context.reach();
        let stop_at_newlines = !self.context.matcher.spans_lines();
        let mut previous_cut = 0;
        let mut line = 0;
        let mut kept_to = 0;
        for offset in [0].into_iter().chain(inner.map(|offset| offset as usize)).chain([chunk.len()]) {
            line += count_lines(&chunk[previous_cut..offset]) as u32;
            previous_cut = offset;
            let mut from = offset.saturating_sub(reach);
            let mut to = chunk.len().min(offset + reach);
            if let Some(loose) = self.context.matcher.loose() {
                Range { start: from, end: to } = loose.around(chunk, offset);
            } else if stop_at_newlines {
                from += memrchr(b'\n', &chunk[from..offset]).map_or(0, |at| at + 1);
                to = memchr(b'\n', &chunk[offset..to]).map_or(to, |at| offset + at + 1);
            }
            // Neighbouring cuts share the bytes that they have in common.
            self.report.bytes.extend_from_slice(&chunk[from.max(kept_to)..to]);
            kept_to = to;
            let before = (offset - from) as u32;
            let after = (to - offset) as u32;
            let kept_at = self.report.bytes.len() as u32 - after;
            self.report.cuts.push(Cut { offset: offset as u32, line, kept_at, before, after });
        }
    }

    /// Lists the lines with hits, and keeps them with their context.
    fn keep_hits(&mut self, chunk: &[u8]) {
        self.hits.sort_unstable();
        let before = self.context.options.before;
        let after = self.context.lines_after();
        let spans_lines = self.context.matcher.spans_lines();
        let mut counted_to = 0;
        let mut line = 0;
        let mut previous = None;
        let mut open: Option<OpenExcerpt> = None;
        for hit in &self.hits {
            line += count_lines(&chunk[counted_to..hit.start]) as u32;
            counted_to = hit.start;
            let last_byte = hit.end.saturating_sub(1).max(hit.start);
            let inner_lines = if spans_lines { count_lines(&chunk[hit.start..last_byte]) } else { 0 };
            let lines = LineSpan { first: line, last: line + inner_lines as u32 };
            if previous.replace(lines) == Some(lines) {
                continue;
            }
            self.report.hits.push(lines);

            let from = memrchr_iter(b'\n', &chunk[..hit.start]).nth(before).map_or(0, |at| at + 1);
            let newline = memchr_iter(b'\n', &chunk[last_byte..]).nth(after);
            let to = newline.map_or(chunk.len(), |at| last_byte + at + 1);
            let first = lines.first.saturating_sub(before as u32);
            let last = lines.last.saturating_add(after as u32);
            if let Some(excerpt) = &mut open
                && from <= excerpt.bytes.end
            {
                excerpt.bytes.end = excerpt.bytes.end.max(to);
                excerpt.lines.last = excerpt.lines.last.max(last);
            } else if let Some(ended) =
                open.replace(OpenExcerpt { bytes: from..to, lines: LineSpan { first, last } })
            {
                ended.keep(chunk, &mut self.report);
            }
        }
        if let Some(ended) = open {
            ended.keep(chunk, &mut self.report);
        }
    }
}

/// An excerpt that the lines of the next hit may still extend.
struct OpenExcerpt {
    bytes: Range<usize>,
    lines: LineSpan<u32>,
}

impl OpenExcerpt {
    fn keep(self, chunk: &[u8], report: &mut RegionReport) {
        if self.bytes.len() > EXCERPT_LIMIT {
            return;
        }
        let offset = self.bytes.start as u32;
        let start = report.bytes.len();
        report.bytes.extend_from_slice(&chunk[self.bytes]);
        report.excerpts.push(Excerpt { offset, lines: self.lines, kept: since(start, &report.bytes) });
    }
}
