//! Plans how a large chunk is stored: as pointers, new bytes and whole chunks.

use super::base::Base;
use super::compare::Comparer;
use super::part::{PlannedPart, push};
use super::partition::{ComparedStretch, PART_COST, Partitioner};
use super::wear::{self, Allowance};
use crate::chunker::Chunk;
use crate::store::Finder;
use std::ops::Range;

/// A chunk is stored whole once its parts average fewer bytes than this.
const MIN_AVERAGE_PART: usize = 12;
/// A match of this length is worth keeping even if the rest of its chunk is new.
const LONG_MATCH: usize = 256;
/// A run with more parts than this pays double for each, which bounds the memory that they take.
const MANY_PARTS: usize = 96 << 10;

pub struct PatchPlan {
    pub parts: Vec<PlannedPart>,
    /// How many worn bytes the parts store again.
    pub renewed_bytes: usize,
}

/// One chunk that is stored already, or neighbouring chunks that are not.
pub struct ChunkRun {
    indexes: Range<usize>,
    parts: Vec<PlannedPart>,
}

impl ChunkRun {
    pub fn is_all_new(&self) -> bool {
        self.parts.iter().all(PlannedPart::is_new)
    }
}

/// The parts in which `chunks` are stored, given the `runs` that comparing them gave.
pub fn plan(
    mut runs: Vec<ChunkRun>,
    chunks: &[Chunk],
    partitioner: Partitioner,
    allowance: &Allowance,
    finder: &mut Finder,
) -> PatchPlan {
    for run in &mut runs {
        if !chunks[run.indexes.start].is_stored {
            run.parts = give_up_short_matches(&run.parts, partitioner);
        }
    }
    wear::limit_regions(runs.iter_mut().flat_map(|run| &mut run.parts).collect(), finder);

    let mut by_chunk = Vec::with_capacity(chunks.len());
    for run in runs {
        if chunks[run.indexes.start].is_stored {
            by_chunk.push(run.parts);
            continue;
        }
        let mut rest = run.parts;
        rest.reverse();
        for index in run.indexes {
            let own = take_parts(&mut rest, chunks[index].len);
            by_chunk.push(if pays(&own, chunks[index].len) { own } else { vec![PlannedPart::Whole(index)] });
        }
    }
    let renewed_bytes = wear::renew_spans(&mut by_chunk, chunks, allowance, finder);
    let mut parts = Vec::with_capacity(by_chunk.iter().map(Vec::len).sum());
    for part in by_chunk.into_iter().flatten() {
        push(&mut parts, part);
    }
    PatchPlan { parts, renewed_bytes }
}

/// Compares the chunks that are not stored with the base. The stored ones between them show where
/// in the base to look.
pub fn compare_runs(mut data: &[u8], chunks: &[Chunk], base: &Base) -> Vec<ChunkRun> {
    let mut comparer = Comparer::new(&base.bytes);
    let mut runs = Vec::new();
    let mut first = 0;
    let mut anchor = 0;
    for run in chunks.chunk_by(|a, b| !a.is_stored && !b.is_stored) {
        let (bytes, rest) = data.split_at(run.iter().map(|chunk| chunk.len).sum());
        let parts = if run[0].is_stored {
            if let Some(&place) = base.anchors.get(&run[0].id) {
                anchor = place as usize;
            }
            vec![PlannedPart::Whole(first)]
        } else {
            matches(bytes, base, &mut comparer, &mut anchor)
        };
        runs.push(ChunkRun { indexes: first..first + run.len(), parts });
        first += run.len();
        data = rest;
    }
    runs
}

/// The ranges of the data for which `runs` have new bytes.
pub fn gaps(runs: &[ChunkRun], chunks: &[Chunk]) -> Vec<Range<usize>> {
    let mut gaps = Vec::new();
    let mut offset = 0;
    for part in runs.iter().flat_map(|run| &run.parts) {
        let end = offset + part.len(chunks);
        if part.is_new() {
            gaps.push(offset..end);
        }
        offset = end;
    }
    gaps
}

/// The matches and new bytes of one run of chunks that are not stored. `anchor` is where the run is
/// expected in the base, and becomes where its end is.
pub fn matches(run: &[u8], base: &Base, comparer: &mut Comparer, anchor: &mut usize) -> Vec<PlannedPart> {
    let mut parts = Vec::new();
    let mut done = 0;
    let mut resolver = base.resolver();
    for found in comparer.compare(run, *anchor) {
        push(&mut parts, PlannedPart::New((found.new - done) as u32));
        for piece in resolver.resolve(found.old..found.old_end()) {
            push(&mut parts, PlannedPart::Pointer(piece));
        }
        done = found.new_end();
        *anchor = found.old_end();
    }
    push(&mut parts, PlannedPart::New((run.len() - done) as u32));
    *anchor += run.len() - done;
    parts
}

/// Pointers and new bytes, as the partitioner sees them.
pub fn stretches(parts: &[PlannedPart]) -> Vec<ComparedStretch> {
    parts
        .iter()
        .map(|part| ComparedStretch { len: part.partial_len() as u64, is_match: part.is_pointer() })
        .collect()
}

/// Turns the matches that are not worth a pointer into new bytes.
fn give_up_short_matches(parts: &[PlannedPart], partitioner: Partitioner) -> Vec<PlannedPart> {
    // Data that did not change keeps its parts, so that it costs nothing.
    let partitioner = if parts.iter().any(PlannedPart::is_new) { partitioner } else { Partitioner::None };
    let part_cost = if parts.len() > MANY_PARTS { 2 * PART_COST } else { PART_COST };
    let kept = partitioner.choose(&stretches(parts), part_cost);
    let mut chosen = Vec::with_capacity(parts.len());
    for (part, is_kept) in parts.iter().zip(kept) {
        push(&mut chosen, if is_kept { *part } else { PlannedPart::New(part.partial_len() as u32) });
    }
    chosen
}

/// Takes `len` bytes' worth of parts off the end of `reversed`.
fn take_parts(reversed: &mut Vec<PlannedPart>, mut len: usize) -> Vec<PlannedPart> {
    let mut taken = Vec::new();
    while len > 0
        && let Some(next) = reversed.last_mut()
    {
        let part = next.split_off(next.partial_len().min(len) as u32);
        len -= part.partial_len();
        taken.push(part);
        if next.partial_len() == 0 {
            reversed.pop();
        }
    }
    taken
}

/// A chunk that is mostly new is better stored whole, where identity and hints can find it again.
fn pays(parts: &[PlannedPart], len: usize) -> bool {
    let new: usize = parts.iter().filter(|part| part.is_new()).map(PlannedPart::partial_len).sum();
    let has_long_match = parts.iter().any(|part| part.is_pointer() && part.partial_len() >= LONG_MATCH);
    (new * 4 <= len * 3 || (has_long_match && new * 32 <= len * 31))
        && parts.len() <= (len / MIN_AVERAGE_PART).max(8)
}
