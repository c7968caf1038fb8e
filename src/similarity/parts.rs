//! Plans how a large chunk is stored: as pointers, new bytes and whole chunks.

use super::base::Base;
use super::compare::Comparer;
use super::partition::{PART_COST, Partitioner, Stretch};
use super::wear::{self, Allowance};
use crate::base::Id;
use crate::chunker::Chunk;
use crate::format::Piece;
use crate::store::Finder;

/// A chunk is stored whole once its parts average fewer bytes than this.
const MIN_AVERAGE_PART: usize = 64;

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

    pub(super) fn is_new(&self) -> bool {
        matches!(self, Self::New(_))
    }

    pub(super) fn source(&self) -> Option<Id> {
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

/// The parts of `data`, which consists of `chunks`, and how many worn bytes they store again.
pub fn plan(
    data: &[u8],
    chunks: &[Chunk],
    base: &Base,
    partitioner: Partitioner,
    allowance: &Allowance,
    finder: &mut Finder,
) -> (Vec<Part>, usize) {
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
    wear::limit_regions(runs.iter_mut().flat_map(|(_, parts)| parts).collect(), finder);

    let mut by_chunk = Vec::with_capacity(chunks.len());
    for (indexes, parts) in runs {
        if chunks[indexes.start].is_stored {
            by_chunk.push(parts);
            continue;
        }
        // Data that did not change keeps its parts, so that it costs nothing.
        let partitioner = if parts.iter().any(Part::is_new) { partitioner } else { Partitioner::None };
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
    let renewed = wear::renew_spans(&mut by_chunk, chunks, allowance, finder);
    let mut planned = Vec::new();
    by_chunk.into_iter().flatten().for_each(|part| push(&mut planned, part));
    (planned, renewed)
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
    let new: usize = parts.iter().filter(|part| part.is_new()).map(|part| part.len(&[])).sum();
    new * 4 <= len * 3 && parts.len() <= (len / MIN_AVERAGE_PART).max(8)
}
