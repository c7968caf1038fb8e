//! Turns documents of terms into sorted terms with their documents, for one field of one segment.
//!
//! A segment repeats the terms of all others, so the index is smallest when segments are few. tantivy's
//! own writer takes several times a segment's size in memory. This one inverts a batch that fits
//! the processor's cache, packs it into a sorted run, and merges the runs at the end.

use crate::base::wire::{Input, Put};
use hashbrown::HashTable;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, binary_heap::PeekMut};
use std::hash::BuildHasher;

/// A document, and how often it holds a term.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Posting {
    pub document: u32,
    pub count: u32,
}

/// A posting in the list of its term, which runs from the last document back to the first.
#[derive(Clone, Copy)]
struct ChainedPosting {
    posting: Posting,
    /// The term's entry before this one, counted from 1, or 0.
    earlier: u32,
}

/// In a run, a posting is a number with these flags in its low bits, and then its count if that is over 1.
const HAS_MORE: u64 = 1;
const HAS_COUNT: u64 = 2;

/// A distinct term of a batch.
#[derive(Clone, Copy)]
struct BatchTerm {
    start: u32,
    len: u32,
    /// Its last entry in [`TermBatch::postings`], counted from 1.
    last: u32,
}

impl BatchTerm {
    fn of(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..][..self.len as usize]
    }
}

#[derive(Default)]
struct TermBatch {
    text: Vec<u8>,
    terms: HashTable<BatchTerm>,
    hasher: foldhash::fast::RandomState,
    postings: Vec<ChainedPosting>,
}

impl TermBatch {
    fn size(&self) -> usize {
        self.text.len() + self.terms.len() * 2 * size_of::<BatchTerm>() + size_of_val(&*self.postings)
    }

    fn add<'a>(&mut self, document: u32, terms: impl Iterator<Item = &'a [u8]>) {
        let Self { text, terms: known, hasher, postings } = self;
        let of_earlier_documents = postings.len() as u32;
        for bytes in terms {
            let hash = hasher.hash_one(bytes);
            let term = match known.find_mut(hash, |term| term.of(text) == bytes) {
                Some(term) => term,
                None => {
                    let term = BatchTerm { start: text.len() as u32, len: bytes.len() as u32, last: 0 };
                    text.extend_from_slice(bytes);
                    known.insert_unique(hash, term, |term| hasher.hash_one(term.of(text))).into_mut()
                }
            };
            if term.last > of_earlier_documents {
                postings[term.last as usize - 1].posting.count += 1;
            } else {
                postings.push(ChainedPosting { posting: Posting { document, count: 1 }, earlier: term.last });
                term.last = postings.len() as u32;
            }
        }
    }

    /// Empties the batch into the form that [`RunCursor::advance`] reads.
    fn take_run(&mut self) -> Box<[u8]> {
        let mut terms: Vec<_> = self.terms.drain().map(|term| (0, term)).collect();
        sort(&mut terms, &self.text, 0);
        let mut run = Vec::new();
        let mut previous: &[u8] = &[];
        for (_, term) in terms {
            let bytes = term.of(&self.text);
            let shared = std::iter::zip(previous, bytes).take_while(|(a, b)| a == b).count();
            run.number(shared as u64);
            run.string(&bytes[shared..]);
            previous = bytes;
            // From the last document back, each as the bits that differ from the one after it.
            let mut entry = term.last;
            let mut later = 0;
            while entry > 0 {
                let ChainedPosting { posting: Posting { document, count }, earlier } =
                    self.postings[entry as usize - 1];
                let flags = (u64::from(count > 1) * HAS_COUNT) | (u64::from(earlier > 0) * HAS_MORE);
                run.number(u64::from(later ^ document) << 2 | flags);
                entry = earlier;
                later = document;
                if count > 1 {
                    run.number(count.into());
                }
            }
        }
        self.text.clear();
        self.postings.clear();
        run.into()
    }
}

/// Sorts distinct terms that agree up to `depth`, eight bytes at a time, as many share a long start.
fn sort(terms: &mut [(u64, BatchTerm)], text: &[u8], depth: usize) {
    for (key, term) in terms.iter_mut() {
        let rest = &term.of(text)[depth..];
        let padded = || std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
        *key = u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded));
    }
    terms.sort_unstable_by_key(|(key, _)| *key);
    for tied in terms.chunk_by_mut(|(a, _), (b, _)| a == b).filter(|tied| tied.len() > 1) {
        sort(tied, text, depth + 8);
    }
}

/// A place in a run. The order is that of the terms, and then of the runs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RunCursor<'a> {
    term: Vec<u8>,
    number: usize,
    rest: &'a [u8],
}

impl RunCursor<'_> {
    /// Moves on to the next term. `None` at the end.
    fn advance(&mut self) -> Option<()> {
        let mut input = Input(self.rest);
        self.term.truncate(input.number()? as usize);
        self.term.extend_from_slice(input.string()?);
        self.rest = input.0;
        Some(())
    }

    /// Appends the current term's postings, in order.
    fn read(&mut self, postings: &mut Vec<Posting>) -> Option<()> {
        let mut input = Input(self.rest);
        let first = postings.len();
        let mut document = 0;
        loop {
            let number = input.number()?;
            document ^= (number >> 2) as u32;
            let count = if number & HAS_COUNT == 0 { 1 } else { input.u32()? };
            postings.push(Posting { document, count });
            if number & HAS_MORE == 0 {
                break;
            }
        }
        postings[first..].reverse();
        self.rest = input.0;
        Some(())
    }
}

pub struct Inverter {
    batch: TermBatch,
    batch_limit: usize,
    runs: Vec<Box<[u8]>>,
    runs_size: usize,
    /// With their repeats.
    pub terms_added: u64,
}

impl Inverter {
    pub fn new(batch_limit: usize) -> Self {
        Self { batch: TermBatch::default(), batch_limit, runs: Vec::new(), runs_size: 0, terms_added: 0 }
    }

    pub fn heap_size(&self) -> usize {
        self.runs_size + self.batch.size()
    }

    /// Documents come in order, and no term holds a NUL.
    pub fn add<'a>(&mut self, document: u32, terms: impl ExactSizeIterator<Item = &'a [u8]>) {
        self.terms_added += terms.len() as u64;
        self.batch.add(document, terms);
        if self.batch.size() >= self.batch_limit {
            let run = self.batch.take_run();
            self.runs_size += run.len();
            self.runs.push(run);
        }
    }

    /// Visits the terms in order.
    pub fn finish<E>(self, mut visit: impl FnMut(&[u8], &[Posting]) -> Result<(), E>) -> Result<(), E> {
        let Self { mut batch, mut runs, .. } = self;
        runs.push(batch.take_run());
        drop(batch);
        let mut heap = BinaryHeap::new();
        for (number, rest) in runs.iter().enumerate() {
            let mut cursor = RunCursor { term: Vec::new(), number, rest };
            if cursor.advance().is_some() {
                heap.push(Reverse(cursor));
            }
        }
        let mut term = Vec::new();
        let mut postings = Vec::new();
        while let Some(Reverse(least)) = heap.peek() {
            term.clone_from(&least.term);
            postings.clear();
            while let Some(mut top) = heap.peek_mut() {
                let Reverse(least) = &*top;
                if least.term != term {
                    break;
                }
                let Reverse(least) = &mut *top;
                if least.read(&mut postings).is_none() || least.advance().is_none() {
                    PeekMut::pop(top);
                }
            }
            visit(&term, &postings)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn the_postings_are_those_of_a_plain_map_wherever_batches_end() {
        let mut random = fastrand::Rng::with_seed(1);
        for batch_limit in [0, 300, 5000, usize::MAX] {
            let mut inverter = Inverter::new(batch_limit);
            let mut plain: BTreeMap<Vec<u8>, BTreeMap<u32, u32>> = BTreeMap::new();
            for document in (0..300).map(|number| number * 1001) {
                // Many terms are the start of others, or differ only late.
                let term =
                    |_| (0..random.usize(1..30)).map(|_| b"aaaaaaaaab\xf4"[random.usize(..11)]).collect();
                let terms: Vec<Vec<u8>> = (0..document % 200).map(term).collect();
                inverter.add(document, terms.iter().map(Vec::as_slice));
                for term in terms {
                    *plain.entry(term).or_default().entry(document).or_default() += 1;
                }
            }
            let mut expected = plain.into_iter().map(|(term, counts)| (term, Vec::from_iter(counts)));
            let compare = |term: &[u8], postings: &[Posting]| {
                let postings = postings.iter().map(|posting| (posting.document, posting.count)).collect();
                assert_eq!(Some((term.to_vec(), postings)), expected.next());
                Ok::<(), ()>(())
            };
            inverter.finish(compare).unwrap();
            assert_eq!(expected.next(), None);
        }
    }
}
