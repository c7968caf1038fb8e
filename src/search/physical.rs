//! DedupSearch's physical phase: scans each wanted chunk once, in container order, on all cores.

use super::SearchContext;
use super::matcher::Hit;
use super::plan::ScanPlan;
use super::report::{ChunkRecord, Cut, Excerpt, RegionReport, ReportKeeper, Reports};
use super::scanner::count_lines;
use crate::base::Result;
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
    let keeper = ReportKeeper::new(context.store.repo, room);
    if context.monitor.is_watched() {
        let mut total = 0;
        for region in &plan.regions {
            match context.store.table(region.slot) {
                Ok(table) => total += u64::from(table.regions[usize::from(region.number)].raw_len),
                Err(e) if e.is_local() => {}
                Err(e) => return Err(e),
            }
        }
        context.monitor.set_total(total);
    }
    // The bridge hands out regions in order, which keeps reads sequential.
    let scanned = context.store.in_turn(&plan.regions).par_bridge().map_init(Vec::new, |raw, region| {
        match scan_region(context, plan, region, raw) {
            Ok(report) => Ok(keeper.put(report).map(|stored| (region, stored))),
            // The logical phase misses the report, and names the files.
            Err(e) if e.is_local() => Ok(None),
            Err(e) => Err(e),
        }
    });
    let mut regions: Vec<_> = scanned.filter_map(Result::transpose).collect::<Result<_>>()?;
    regions.sort_unstable_by_key(|(region, _)| *region);
    Ok(Reports { keeper, regions })
}

fn scan_region(
    context: &SearchContext,
    plan: &ScanPlan,
    region: RegionId,
    raw: &mut Vec<u8>,
) -> Result<RegionReport> {
    context.store.read_region(region, raw)?;
    context.monitor.advance(raw.len() as u64);
    let (table, wanted) = (context.store.table(region.slot)?, &plan.containers[region.slot as usize]);
    let rows = table.regions[usize::from(region.number)].rows.clone();
    let report = RegionReport {
        first_row: rows.start as u32,
        chunks: Vec::with_capacity(rows.len()),
        ..RegionReport::default()
    };
    let mut sieve = ChunkScanner { context, report, hits: Vec::new() };
    let mut scanned = 0;
    for row in rows {
        let chunk = &raw[table.rows[row].range()];
        let record = wanted.has_row(row).then(|| {
            scanned += chunk.len() as u64;
            sieve.chunk(chunk, wanted.cuts(row as u32))
        });
        sieve.report.chunks.push(record.unwrap_or_default());
    }
    context.scanned.fetch_add(scanned, Relaxed);
    Ok(sieve.report)
}

/// Reduces chunks to what the logical phase needs.
struct ChunkScanner<'a> {
    context: &'a SearchContext<'a>,
    report: RegionReport,
    hits: Vec<Hit>,
}

fn since<T>(start: usize, list: &[T]) -> Range<u32> {
    start as u32..list.len() as u32
}

impl ChunkScanner<'_> {
    fn chunk(&mut self, chunk: &[u8], cuts: impl Iterator<Item = u32>) -> ChunkRecord {
        let starts = (self.report.cuts.len(), self.report.hits.len(), self.report.excerpts.len());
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
            cuts: since(starts.0, cuts),
            hits: since(starts.1, hits),
            excerpts: since(starts.2, excerpts),
            is_dense,
        }
    }

    /// Keeps the bytes on both sides of each cut that a match across it could use.
    fn keep_edges(&mut self, chunk: &[u8], inner: impl Iterator<Item = u32>) {
        let (reach, stop_at_newlines) = (self.context.reach(), !self.context.matcher.spans_lines());
        let (mut counted, mut line, mut kept_to) = (0, 0, 0);
        for offset in [0].into_iter().chain(inner.map(|offset| offset as usize)).chain([chunk.len()]) {
            line += count_lines(&chunk[std::mem::replace(&mut counted, offset)..offset]) as u32;
            let (mut from, mut to) = (offset.saturating_sub(reach), chunk.len().min(offset + reach));
            if stop_at_newlines {
                from += memrchr(b'\n', &chunk[from..offset]).map_or(0, |at| at + 1);
                to = memchr(b'\n', &chunk[offset..to]).map_or(to, |at| offset + at + 1);
            }
            // Neighbouring cuts share the bytes that they have in common.
            self.report.bytes.extend_from_slice(&chunk[from.max(kept_to)..to]);
            kept_to = to;
            let (before, after) = ((offset - from) as u32, (to - offset) as u32);
            let kept_at = self.report.bytes.len() as u32 - after;
            self.report.cuts.push(Cut { offset: offset as u32, line, kept_at, before, after });
        }
    }

    /// Lists the lines with hits, and keeps them with their context.
    fn keep_hits(&mut self, chunk: &[u8]) {
        self.hits.sort_unstable();
        let (before, after) = (self.context.options.before, self.context.lines_after());
        let (mut counted, mut line) = (0, 0);
        let mut open: Option<(Range<usize>, (u32, u32))> = None;
        let mut previous = None;
        let spans_lines = self.context.matcher.spans_lines();
        for hit in &self.hits {
            line += count_lines(&chunk[std::mem::replace(&mut counted, hit.start)..hit.start]) as u32;
            let last_byte = hit.end.saturating_sub(1).max(hit.start);
            let inner_lines = if spans_lines { count_lines(&chunk[hit.start..last_byte]) } else { 0 };
            let lines = (line, line + inner_lines as u32);
            if previous.replace(lines) == Some(lines) {
                continue;
            }
            self.report.hits.push(lines);
            let from = memrchr_iter(b'\n', &chunk[..hit.start]).nth(before).map_or(0, |at| at + 1);
            let to = memchr_iter(b'\n', &chunk[last_byte..])
                .nth(after)
                .map_or(chunk.len(), |at| last_byte + at + 1);
            let lines = (lines.0.saturating_sub(before as u32), lines.1.saturating_add(after as u32));
            match &mut open {
                Some((range, covered)) if from <= range.end => {
                    (range.end, covered.1) = (range.end.max(to), covered.1.max(lines.1))
                }
                _ => keep_excerpt(&mut self.report, chunk, open.replace((from..to, lines))),
            }
        }
        keep_excerpt(&mut self.report, chunk, open);
    }
}

fn keep_excerpt(report: &mut RegionReport, chunk: &[u8], excerpt: Option<(Range<usize>, (u32, u32))>) {
    if let Some((range, lines)) = excerpt.filter(|(range, _)| range.len() <= EXCERPT_LIMIT) {
        let (offset, start) = (range.start as u32, report.bytes.len());
        report.bytes.extend_from_slice(&chunk[range]);
        report.excerpts.push(Excerpt { offset, lines, kept: since(start, &report.bytes) });
    }
}
