//! What the physical phase remembers of a region, and where that is kept.
//!
//! The paper records each keyword's longest prefix and suffix at a chunk's edges. We keep the few
//! bytes at each edge instead: the size does not depend on the number of keywords or on how
//! common their first letters are, and any number of pieces can be joined.

use crate::base::{Budget, Cache, Result, memory};
use crate::format::record;
use crate::store::spool::{self, Spool, Ticket};
use crate::store::{RegionId, Repo};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

/// Some neighbouring lines, counted from 0. The last is included.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LineSpan<T> {
    pub first: T,
    pub last: T,
}

/// A place where a piece starts or ends. Both ends of a chunk count.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Cut {
    pub offset: u32,
    /// The number of newlines before it in the chunk.
    pub line: u32,
    /// Where it falls in the report's bytes, and how many were kept on either side.
    pub kept_at: u32,
    pub before: u32,
    pub after: u32,
}

/// Whole lines of a chunk around its hits. Here a chunk's edges end lines, too.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Excerpt {
    pub offset: u32,
    pub lines: LineSpan<u32>,
    /// Where it lies in the report's bytes.
    pub kept: Range<u32>,
}

/// One chunk's share of each list of the report.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ChunkRecord {
    pub cuts: Range<u32>,
    pub hits: Range<u32>,
    pub excerpts: Range<u32>,
    /// There were too many hits to list, so any line may match.
    pub is_dense: bool,
    /// A file that starts with this chunk is compressed, an archive, a document or mail.
    pub is_packed: bool,
    /// Only a closer look can tell that of such a file, and the search has to be sure.
    pub needs_closer_look: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct RegionReport {
    /// The table row of the first chunk.
    pub first_row: u32,
    /// A chunk that was not wanted has no cuts.
    pub chunks: Vec<ChunkRecord>,
    pub cuts: Vec<Cut>,
    /// The lines of each hit, in order.
    pub hits: Vec<LineSpan<u32>>,
    pub excerpts: Vec<Excerpt>,
    /// The text around the cuts, and that of the excerpts.
    pub bytes: Vec<u8>,
}

/// Slices by a range of `u32`, which takes half the memory of one of `usize`.
pub(super) fn part<'a, T>(all: &'a [T], range: &Range<u32>) -> &'a [T] {
    &all[range.start as usize..range.end as usize]
}

impl RegionReport {
    fn heap_size(&self) -> usize {
        let lists = size_of_val(&*self.chunks) + size_of_val(&*self.cuts) + size_of_val(&*self.hits);
        size_of::<Self>() + lists + size_of_val(&*self.excerpts) + self.bytes.len()
    }

    fn shrink(&mut self) {
        self.cuts.shrink_to_fit();
        self.hits.shrink_to_fit();
        self.excerpts.shrink_to_fit();
        self.bytes.shrink_to_fit();
    }
}

pub(super) enum KeptReport {
    InMemory(Arc<RegionReport>),
    Spilled(Ticket),
}

/// Keeps reports in memory up to a budget, and the rest in a [`Spool`].
pub(super) struct ReportKeeper {
    /// How many bytes may stay in memory, and how many of them are left.
    limit: usize,
    room: Budget,
    spool: Spool,
    reloaded: Cache<u64, RegionReport>,
}

impl ReportKeeper {
    pub fn new(repo: &Repo, room: usize) -> Self {
        Self {
            limit: room,
            room: Budget::new(room),
            spool: Spool::new(repo.resources.spill_folder(), 0),
            reloaded: Cache::new(repo.resources.share(memory::SEARCH_RELOADED_REPORTS)),
        }
    }

    /// `None` if there is no room on disk either. The files concerned are then read whole.
    pub fn put(&self, mut report: RegionReport) -> Option<KeptReport> {
        if self.room.take(report.heap_size()) {
            report.shrink();
            return Some(KeptReport::InMemory(report.into()));
        }
        self.spool.spill(record::encode(&report)).map(KeptReport::Spilled)
    }

    fn get(&self, kept: &KeptReport) -> Result<Arc<RegionReport>> {
        let ticket = match kept {
            KeptReport::InMemory(report) => return Ok(report.clone()),
            KeptReport::Spilled(ticket) => *ticket,
        };
        if let Some(report) = self.reloaded.get(&ticket.offset()) {
            return Ok(report);
        }
        let report: RegionReport = record::decode(spool::NAME, &self.spool.get(ticket)?)?;
        let size = report.heap_size();
        Ok(self.reloaded.insert(ticket.offset(), report, size))
    }

    /// The size of the reports that stay in memory.
    pub fn heap_size(&self) -> usize {
        self.limit - self.room.left()
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spool.spilled_bytes()
    }
}

/// The reports of all regions that could be read.
pub(super) struct Reports {
    pub keeper: ReportKeeper,
    /// Sorted.
    pub regions: Vec<(RegionId, KeptReport)>,
}

impl Reports {
    /// `None` also if the temporary file fails. The files concerned are then read whole.
    pub fn get(&self, region: RegionId) -> Option<Arc<RegionReport>> {
        let at = self.regions.binary_search_by_key(&region, |(id, _)| *id).ok()?;
        let (_, kept) = &self.regions[at];
        self.keeper.get(kept).ok()
    }
}
