//! Bounds how fragmented data gets over the generations, by storing some of its bytes again.

use super::parts::Part;
use crate::base::{Budget, IdSet};
use crate::chunker::Chunk;
use crate::store::{Finder, RegionId};
use std::collections::{HashMap, HashSet};

/// The regions that the pointers of one large chunk may lead to. They all fit the region cache.
const MAX_REGIONS: usize = 256;
const MAX_REGION_BYTES: usize = 30 << 20;

/// Chunks are stored afresh in spans of this size.
pub const SPAN: usize = 256 << 10;
/// A span is overdue when parts times age pass its size, and due at this fraction of that.
const DUE: usize = 8;
/// A backup renews due spans for one in so many of the bytes that it compares.
const RATION: usize = 64;

/// The bytes that one backup may still renew. Evenly edited data all comes due on the same night,
/// and this spreads the cost over the following ones.
pub type Allowance = Budget;

/// Each generation writes all the parts of a changed span again. So what its recipes have cost
/// grows as its parts times its age, and once that nears the cost of its bytes, they are stored
/// whole. Neighbouring chunks go together, so that a restore can pass over their old regions.
/// Gives the number of bytes renewed.
pub fn renew_spans(
    by_chunk: &mut [Vec<Part>],
    chunks: &[Chunk],
    allowance: &Allowance,
    finder: &mut Finder,
) -> usize {
    let (mut first, mut offset, mut renewed) = (0, 0, 0);
    while first < chunks.len() {
        let (number, start, mut end) = (offset / SPAN, offset, first);
        while end < chunks.len() && offset / SPAN == number {
            (offset, end) = (offset + chunks[end].len, end + 1);
        }
        let (parts, size) = (|| by_chunk[first..end].iter().flatten(), offset - start);
        let sources: IdSet = parts().filter_map(Part::source).collect();
        // Each generation whose edits survive has left a shared chunk, which ends in no cut.
        let age = sources.iter().filter(|id| finder.find(id).is_some_and(|at| !at.row.is_cut)).count();
        let wear = if parts().any(Part::is_new) { parts().count() * age } else { 0 };
        allowance.give(size / RATION);
        if wear > size || (wear * DUE > size && allowance.take(size)) {
            (first..end).for_each(|index| by_chunk[index] = vec![Part::Whole(index)]);
            renewed += size;
        }
        first = end;
    }
    renewed
}

/// Each generation leaves its edits in other regions, all of which a restore would have to read.
/// Gives up the pointers into the regions that contribute least, so their bytes are stored again.
pub fn limit_regions(mut parts: Vec<&mut Part>, finder: &mut Finder) {
    if !parts.iter().any(|part| part.is_new()) {
        return;
    }
    let regions: Vec<_> = parts.iter().map(|part| Some(finder.find(&part.source()?)?.region())).collect();
    let mut shares: HashMap<RegionId, usize, foldhash::fast::RandomState> = HashMap::default();
    for (part, region) in parts.iter().zip(&regions) {
        region.inspect(|&region| *shares.entry(region).or_default() += part.len(&[]));
    }
    let mut ranked: Vec<_> = shares.into_iter().map(|(region, share)| (share, region)).collect();
    ranked.sort_unstable_by(|a, b| b.cmp(a));
    let (mut count, mut bytes, mut given_up) = (0, 0, HashSet::new());
    for (_, region) in ranked {
        let table = finder.store.table(region.slot);
        let size = table.map_or(0, |table| table.regions[usize::from(region.number)].raw_len as usize);
        if count < MAX_REGIONS && bytes + size <= MAX_REGION_BYTES {
            (count, bytes) = (count + 1, bytes + size);
        } else {
            given_up.insert(region);
        }
    }
    for (part, region) in parts.iter_mut().zip(regions) {
        if region.is_some_and(|region| given_up.contains(&region)) {
            **part = Part::New(part.len(&[]) as u32);
        }
    }
}
