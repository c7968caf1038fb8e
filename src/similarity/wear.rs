//! Bounds how fragmented data gets over the generations, by storing some of its bytes again.

use super::part::PlannedPart;
use crate::base::{Budget, IdSet};
use crate::chunker::Chunk;
use crate::store::{Finder, RegionId, Store};
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

/// The regions that the pointers of one large chunk may lead to. They all fit the region cache.
const MAX_REGIONS: usize = 256;
const MAX_REGION_BYTES: usize = 30 << 20;
/// Beyond this many bytes, a region has to be used to a quarter, or lie in a container with one that is.
/// That admits records that moved far within one version, and keeps out the crumbs of many versions.
const FREE_REGION_BYTES: usize = 6 << 20;

/// Chunks are stored afresh in spans of this size.
pub const SPAN: usize = 256 << 10;
/// A span is due when parts times age pass a sixteenth of its size, and overdue at a sixth.
const DUE: usize = 16;
const OVERDUE: usize = 6;
/// A backup renews due spans for one in so many of the bytes that it compares.
const RATION: usize = 16;

/// The bytes that one backup may still renew. Evenly edited data all comes due on the same night,
/// and this spreads the cost over the following ones.
pub type Allowance = Budget;

/// Each generation writes all the parts of a changed span again. So what its recipes have cost
/// grows as its parts times its age, and once that nears half the cost of its bytes, they are stored
/// whole. Neighbouring chunks go together, so that a restore can pass over their old regions.
/// Gives the number of bytes renewed.
pub fn renew_spans(
    by_chunk: &mut [Vec<PlannedPart>],
    chunks: &[Chunk],
    allowance: &Allowance,
    finder: &mut Finder,
) -> usize {
    let mut renewed = 0;
    let mut first = 0;
    let mut offset = 0;
    while first < chunks.len() {
        // A span has the chunks that start in one multiple of its size.
        let start = offset;
        let mut end = first;
        while end < chunks.len() && offset / SPAN == start / SPAN {
            offset += chunks[end].len;
            end += 1;
        }
        let size = offset - start;
        let wear = wear_of(&by_chunk[first..end], finder);
        allowance.give(size / RATION);
        if wear * OVERDUE > size || (wear * DUE > size && allowance.take(size)) {
            for (index, parts) in (first..end).zip(&mut by_chunk[first..end]) {
                *parts = vec![PlannedPart::Whole(index)];
            }
            renewed += size;
        }
        first = end;
    }
    renewed
}

/// The parts of a span times its age, or 0 if it has not changed.
fn wear_of(span: &[Vec<PlannedPart>], finder: &mut Finder) -> usize {
    if !span.iter().flatten().any(PlannedPart::is_new) {
        return 0;
    }
    let sources: IdSet = span.iter().flatten().filter_map(PlannedPart::source).collect();
    // Each generation whose edits survive has left a shared chunk, which ends in no cut.
    let mut age = 0;
    for id in &sources {
        if let Some(location) = finder.find(id)
            && !location.row.is_cut
        {
            age += 1;
        }
    }
    span.iter().map(Vec::len).sum::<usize>() * age
}

/// Each generation leaves its edits in other regions, all of which a restore would have to read.
/// Gives up the pointers into the regions that contribute least, so their bytes are stored again.
pub fn limit_regions(mut parts: Vec<&mut PlannedPart>, finder: &mut Finder) {
    if !parts.iter().any(|part| part.is_new()) {
        return;
    }
    let regions: Vec<_> = parts.iter().map(|part| Some(finder.find(&part.source()?)?.region())).collect();
    let mut shares = RegionShares::default();
    for (part, region) in parts.iter().zip(&regions) {
        if let Some(region) = region {
            *shares.entry(*region).or_default() += part.partial_len();
        }
    }
    let given_up = regions_over_the_limit(shares, finder.store);
    for (part, region) in parts.iter_mut().zip(regions) {
        if let Some(region) = region
            && given_up.contains(&region)
        {
            **part = PlannedPart::New(part.partial_len() as u32);
        }
    }
}

/// How many bytes the pointers take from each region.
type RegionShares = HashMap<RegionId, usize, foldhash::fast::RandomState>;

/// The regions for which there is no room once those with larger shares have theirs.
fn regions_over_the_limit(shares: RegionShares, store: &Store) -> HashSet<RegionId> {
    let mut ranked = Vec::from_iter(shares);
    ranked.sort_unstable_by_key(|&(region, share)| Reverse((share, region)));
    let mut kept_count = 0;
    let mut kept_bytes = 0;
    let mut given_up = HashSet::new();
    let mut well_used_containers = HashSet::new();
    for (region, share) in ranked {
        // Every pointer is followed before it is stored, which brings a failure here to light.
        let size = match store.table(region.slot) {
            Ok(table) => table.regions[usize::from(region.number)].raw_len as usize,
            Err(_) => 0,
        };
        if share * 4 >= size {
            well_used_containers.insert(region.slot);
        }
        let is_worth_decoding =
            kept_bytes + size <= FREE_REGION_BYTES || well_used_containers.contains(&region.slot);
        if is_worth_decoding && kept_count < MAX_REGIONS && kept_bytes + size <= MAX_REGION_BYTES {
            kept_count += 1;
            kept_bytes += size;
        } else {
            given_up.insert(region);
        }
    }
    given_up
}
