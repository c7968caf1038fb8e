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
pub type Posting = (u32, u32);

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
    /// Each with the entry before it of the same term, or 0.
    postings: Vec<(Posting, u32)>,
}

impl TermBatch {
    fn size(&self) -> usize {
        self.text.len() + self.terms.len() * 2 * size_of::<BatchTerm>() + size_of_val(&*self.postings)
    }

    fn add<'a>(&mut self, document: u32, terms: impl Iterator<Item = &'a [u8]>) {
        let Self { text, terms: known, hasher, postings } = self;
        let earlier = postings.len() as u32;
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
            if term.last > earlier {
                postings[term.last as usize - 1].0.1 += 1;
            } else {
                postings.push(((document, 1), term.last));
                term.last = postings.len() as u32;
            }
        }
    }

    /// Empties the batch into the form that [`RunCursor::advance`] reads.
    fn take_run(&mut self) -> Box<[u8]> {
        let mut terms: Vec<_> = self.terms.drain().map(|term| (0, term)).collect();
        sort(&mut terms, &self.text, 0);
        let (mut run, mut previous) = (Vec::new(), &[][..]);
        for (_, term) in terms {
            let bytes = term.of(&self.text);
            let shared = std::iter::zip(previous, bytes).take_while(|(a, b)| a == b).count();
            run.number(shared as u64);
            run.string(&bytes[shared..]);
            previous = bytes;
            // From the last document back, each as the bits that differ from the one after it.
            let (mut entry, mut later) = (term.last, 0);
            while entry > 0 {
                let (document, count);
                ((document, count), entry) = self.postings[entry as usize - 1];
                let step = u64::from(std::mem::replace(&mut later, document) ^ document);
                run.number(step << 2 | u64::from(count > 1) << 1 | u64::from(entry > 0));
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
    for tied in terms.chunk_by_mut(|a, b| a.0 == b.0).filter(|tied| tied.len() > 1) {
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
        let (mut input, first, mut document, mut flags) = (Input(self.rest), postings.len(), 0, 1);
        while flags & 1 == 1 {
            flags = input.number()?;
            document ^= (flags >> 2) as u32;
            postings.push((document, if flags & 2 == 0 { 1 } else { input.u32()? }));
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
}

impl Inverter {
    pub fn new(batch_limit: usize) -> Self {
        Self { batch: TermBatch::default(), batch_limit, runs: Vec::new(), runs_size: 0 }
    }

    pub fn heap_size(&self) -> usize {
        self.runs_size + self.batch.size()
    }

    /// Documents come in order, and no term holds a NUL.
    pub fn add<'a>(&mut self, document: u32, terms: impl Iterator<Item = &'a [u8]>) {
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
        let cursors =
            runs.iter().enumerate().map(|(number, rest)| RunCursor { term: Vec::new(), number, rest });
        let mut heap: BinaryHeap<_> =
            cursors.filter_map(|mut cursor| cursor.advance().map(|()| Reverse(cursor))).collect();
        let (mut term, mut postings) = (Vec::new(), Vec::new());
        while let Some(Reverse(least)) = heap.peek() {
            term.clone_from(&least.term);
            postings.clear();
            while let Some(mut least) = heap.peek_mut().filter(|least| least.0.term == term) {
                if least.0.read(&mut postings).and_then(|()| least.0.advance()).is_none() {
                    PeekMut::pop(least);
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
                assert_eq!(Some((term.to_vec(), postings.to_vec())), expected.next());
                Ok::<(), ()>(())
            };
            inverter.finish(compare).unwrap();
            assert_eq!(expected.next(), None);
        }
    }
}
