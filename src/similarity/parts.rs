//! Plans how a large chunk is stored: as pointers, new bytes and whole chunks, with bounds on how
//! fragmented that may get over the generations.

use super::base::Base;
use super::compare::Comparer;
use super::partition::{PART_COST, Partitioner, Stretch};
use crate::base::{Id, IdSet};
use crate::chunker::Chunk;
use crate::repo::{Finder, Piece, RegionId};
use std::collections::HashMap;

/// A chunk is stored whole once its parts average fewer bytes than this.
const MIN_AVERAGE_PART: usize = 192;
/// How many regions the pointers of one large chunk may lead to. They all fit the region cache.
const MAX_REGIONS: usize = 60;
/// Chunks are stored afresh in spans of this size, when parts times age pass this share of it.
const SPAN: usize = 256 << 10;
const WEAR_PERCENT: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// A chunk of the new data, by index. It is stored under its own fingerprint, or already was.
    Whole(usize),
    Pointer(Piece),
    /// So many bytes, to go into a shared chunk.
    New(u32),
}

impl Part {
    pub fn len(&self, chunks: &[Chunk]) -> usize {
        match *self {
            Self::Whole(index) => chunks[index].len,
            Self::Pointer(Piece { len, .. }) | Self::New(len) => len as usize,
        }
    }

    fn source(&self) -> Option<Id> {
        if let Self::Pointer(piece) = self { Some(piece.chunk) } else { None }
    }

    /// Cuts off and returns the first `len` bytes.
    fn split_off(&mut self, len: u32) -> Self {
        match self {
            Self::Pointer(piece) => {
                let head = Piece { len, ..*piece };
                (piece.start, piece.len) = (piece.start + len, piece.len - len);
                Self::Pointer(head)
            }
            Self::New(own) => {
                *own -= len;
                Self::New(len)
            }
            Self::Whole(_) => *self,
        }
    }
}

fn is_new(part: &Part) -> bool {
    matches!(part, Part::New(_))
}

/// Appends a part, merged with the last if it goes on from it.
fn push(parts: &mut Vec<Part>, part: Part) {
    match (parts.last_mut(), part) {
        (_, Part::New(0)) => {}
        (Some(Part::New(len)), Part::New(more)) => *len += more,
        (Some(Part::Pointer(last)), Part::Pointer(next))
            if (last.chunk, last.end()) == (next.chunk, next.start) =>
        {
            last.len += next.len
        }
        _ => parts.push(part),
    }
}

/// The matches and new bytes of one run of chunks that are not stored. `anchor` is where the run is
/// expected in the base, and becomes where its end is.
pub fn matches(run: &[u8], base: &Base, comparer: &mut Comparer, anchor: &mut usize) -> Vec<Part> {
    let (mut parts, mut done) = (Vec::new(), 0);
    for found in comparer.compare(run, *anchor) {
        push(&mut parts, Part::New((found.new - done) as u32));
        base.resolve(found.old..found.old + found.len)
            .for_each(|piece| push(&mut parts, Part::Pointer(piece)));
        (done, *anchor) = (found.new + found.len, found.old + found.len);
    }
    push(&mut parts, Part::New((run.len() - done) as u32));
    *anchor += run.len() - done;
    parts
}

pub fn stretches(parts: &[Part]) -> Vec<Stretch> {
    parts
        .iter()
        .map(|part| Stretch { len: part.len(&[]) as u64, is_match: matches!(part, Part::Pointer(_)) })
        .collect()
}

/// The parts of `data`, which consists of `chunks`.
pub fn plan(
    data: &[u8],
    chunks: &[Chunk],
    base: &Base,
    partitioner: Partitioner,
    finder: &mut Finder,
) -> Vec<Part> {
    let mut comparer = Comparer::new(&base.bytes);
    let (mut runs, mut first, mut offset, mut anchor) = (Vec::new(), 0, 0, 0);
    for run in chunks.chunk_by(|a, b| !a.is_stored && !b.is_stored) {
        let len: usize = run.iter().map(|chunk| chunk.len).sum();
        let parts = if run[0].is_stored {
            anchor = base.anchors.get(&run[0].id).map_or(anchor, |&at| at as usize);
            vec![Part::Whole(first)]
        } else {
            matches(&data[offset..offset + len], base, &mut comparer, &mut anchor)
        };
        runs.push((first..first + run.len(), parts));
        (first, offset) = (first + run.len(), offset + len);
    }
    limit_regions(runs.iter_mut().flat_map(|(_, parts)| parts).collect(), finder);

    let mut by_chunk = Vec::with_capacity(chunks.len());
    for (indexes, parts) in runs {
        if chunks[indexes.start].is_stored {
            by_chunk.push(parts);
            continue;
        }
        // Data that did not change keeps its parts, so that it costs nothing.
        let partitioner = if parts.iter().any(is_new) { partitioner } else { Partitioner::None };
        let kept = partitioner.choose(&stretches(&parts), PART_COST);
        let mut rest = Vec::new();
        parts.iter().zip(kept).for_each(|(part, is_kept)| {
            push(&mut rest, if is_kept { *part } else { Part::New(part.len(&[]) as u32) })
        });
        rest.reverse();
        for index in indexes {
            let own = take_parts(&mut rest, chunks[index].len);
            by_chunk.push(if pays(&own, chunks[index].len) { own } else { vec![Part::Whole(index)] });
        }
    }
    renew_worn_spans(&mut by_chunk, chunks, finder);
    let mut planned = Vec::new();
    by_chunk.into_iter().flatten().for_each(|part| push(&mut planned, part));
    planned
}

/// Each generation writes all the parts of a changed span again. So what its recipes have cost
/// grows as its parts times its age, and once that matches the cost of its bytes, they are stored
/// whole. Neighbouring chunks go together, so that a restore can pass over their old regions.
fn renew_worn_spans(by_chunk: &mut [Vec<Part>], chunks: &[Chunk], finder: &mut Finder) {
    let (mut first, mut offset) = (0, 0);
    while first < chunks.len() {
        let (number, start, mut end) = (offset / SPAN, offset, first);
        while end < chunks.len() && offset / SPAN == number {
            (offset, end) = (offset + chunks[end].len, end + 1);
        }
        let parts = || by_chunk[first..end].iter().flatten();
        let sources: IdSet = parts().filter_map(Part::source).collect();
        // Each generation whose edits survive has left a shared chunk, which ends in no cut.
        let age = sources.iter().filter(|id| finder.find(id).is_some_and(|at| !at.row.is_cut)).count();
        // Spans differ in their limit, or evenly edited data would all come due on the same night.
        let percent = WEAR_PERCENT * (24 - number % 16 * 4 / 3) / 14;
        if parts().any(is_new) && parts().count() * age * 100 > (offset - start) * percent {
            (first..end).for_each(|index| by_chunk[index] = vec![Part::Whole(index)]);
        }
        first = end;
    }
}

/// Takes `len` bytes' worth of parts off the end of `reversed`.
fn take_parts(reversed: &mut Vec<Part>, mut len: usize) -> Vec<Part> {
    let mut taken = Vec::new();
    while let Some(next) = reversed.last_mut().filter(|_| len > 0) {
        let part = next.split_off(next.len(&[]).min(len) as u32);
        len -= part.len(&[]);
        taken.push(part);
        reversed.pop_if(|next| next.len(&[]) == 0);
    }
    taken
}

/// A chunk that is mostly new is better stored whole, where identity and hints can find it again.
fn pays(parts: &[Part], len: usize) -> bool {
    let new: usize = parts.iter().filter(|part| is_new(part)).map(|part| part.len(&[])).sum();
    new * 4 <= len * 3 && parts.len() <= (len / MIN_AVERAGE_PART).max(8)
}

/// Each generation leaves its edits in other regions, all of which a restore would have to read.
/// Gives up the pointers into the regions that contribute least, so their bytes are stored again.
fn limit_regions(mut parts: Vec<&mut Part>, finder: &mut Finder) {
    if !parts.iter().any(|part| is_new(part)) {
        return;
    }
    let mut region_of = |part: &Part| match part {
        Part::Pointer(piece) => finder.find(&piece.chunk).map(|location| (location.region(), piece.len)),
        _ => None,
    };
    let mut shares: HashMap<RegionId, u32, foldhash::fast::RandomState> = HashMap::default();
    parts
        .iter()
        .filter_map(|part| region_of(part))
        .for_each(|(region, len)| *shares.entry(region).or_default() += len);
    if shares.len() <= MAX_REGIONS {
        return;
    }
    let mut ranked: Vec<_> = shares.iter().map(|(&region, &share)| (share, region)).collect();
    let &mut least_kept = ranked.select_nth_unstable(shares.len() - MAX_REGIONS).1;
    for part in &mut parts {
        if let Some((_, len)) = region_of(part).filter(|(region, _)| (shares[region], *region) < least_kept) {
            **part = Part::New(len);
        }
    }
}
