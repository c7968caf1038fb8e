//! Sorts any number of records within a share of the memory budget.
//!
//! Each time the share is full, its records go to a [`Spool`] as a sorted run. A [`MergeCursor`] merges
//! the runs. Most queries fill no share, and write nothing.

use super::Resources;
use super::spool::{self, Spool, Ticket};
use crate::base::{Result, interrupt, memory};
use crate::format::record;
use serde::{Serialize, de::DeserializeOwned};
use std::cmp::Ordering;

/// A run is written and read in blocks that take about this much memory.
const BLOCK: usize = 32 << 10;
/// At most this many runs are read side by side.
const MAX_RUNS: usize = 32;

pub trait Sortable: Clone + Serialize + DeserializeOwned {
    type Order: Ord;

    /// Records of equal order come in any sequence.
    fn order(&self) -> Self::Order;

    /// For records whose order is costly to copy.
    fn compare(&self, other: &Self) -> Ordering {
        self.order().cmp(&other.order())
    }

    fn heap_size(&self) -> usize {
        0
    }
}

/// The blocks of some sorted records.
type SortedRun = Vec<Ticket>;

pub struct Sorter<T> {
    fresh: Vec<T>,
    fresh_size: usize,
    share: usize,
    runs: Vec<SortedRun>,
    spool: Spool,
}

/// The share of one sorter. A query has only a few at a time.
pub fn share(resources: &Resources) -> usize {
    resources.share(memory::QUERY_LIST)
}

fn write_run<T: Sortable>(spool: &Spool, records: impl Iterator<Item = Result<T>>) -> Result<SortedRun> {
    let mut run = SortedRun::new();
    let mut block = Vec::new();
    let mut size = 0;
    for item in records {
        let item = item?;
        size += size_of::<T>() + item.heap_size();
        block.push(item);
        if size >= BLOCK {
            interrupt::check()?;
            run.push(spool.keep(&record::encode(&block)));
            block.clear();
            size = 0;
        }
    }
    if !block.is_empty() {
        run.push(spool.keep(&record::encode(&block)));
    }
    Ok(run)
}

impl<T: Sortable> Sorter<T> {
    pub fn new(resources: &Resources) -> Self {
        Self::with_share(resources, memory::QUERY_LIST)
    }

    pub fn with_share(resources: &Resources, share: memory::Share) -> Self {
        let spool = Spool::new(resources.spill_folder(), 0);
        Self { fresh: Vec::new(), fresh_size: 0, share: resources.share(share), runs: Vec::new(), spool }
    }

    pub fn push(&mut self, item: T) -> Result<()> {
        self.fresh_size += size_of::<T>() + item.heap_size();
        if self.fresh.len() == self.fresh.capacity() {
            // Doubling would go up to twice the share.
            let most = self.share / size_of::<T>() + 1;
            self.fresh.reserve_exact(self.fresh.len().max(16).min(most.saturating_sub(self.fresh.len())));
        }
        self.fresh.push(item);
        if self.fresh_size >= self.share { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        self.fresh.sort_unstable_by(T::compare);
        self.runs.push(write_run(&self.spool, self.fresh.drain(..).map(Ok))?);
        self.fresh_size = 0;
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted<T>> {
        if !self.runs.is_empty() {
            self.spill()?;
            self.fresh = Vec::new();
        }
        self.fresh.sort_unstable_by(T::compare);
        while self.runs.len() > MAX_RUNS {
            let oldest: Vec<SortedRun> = self.runs.drain(..MAX_RUNS).collect();
            self.runs.push(write_run(&self.spool, MergeCursor::<T>::new(&self.spool, &oldest, &[]))?);
        }
        Ok(Sorted { in_memory: self.fresh, runs: self.runs, spool: self.spool })
    }
}

/// Records that can be read in order, any number of times.
pub struct Sorted<T> {
    in_memory: Vec<T>,
    runs: Vec<SortedRun>,
    spool: Spool,
}

impl<T: Sortable> Sorted<T> {
    pub fn cursor(&self) -> MergeCursor<'_, T> {
        MergeCursor::new(&self.spool, &self.runs, &self.in_memory)
    }
}

/// What is left of one run.
struct RunReader<'a, T> {
    block: std::vec::IntoIter<T>,
    unread: std::slice::Iter<'a, Ticket>,
}

/// Reads either runs, or records that were never spilled.
pub struct MergeCursor<'a, T> {
    spool: &'a Spool,
    sources: Vec<RunReader<'a, T>>,
    in_memory: std::slice::Iter<'a, T>,
    /// The next record, if it has been looked at.
    head: Option<T>,
}

impl<'a, T: Sortable> MergeCursor<'a, T> {
    fn new(spool: &'a Spool, runs: &'a [SortedRun], in_memory: &'a [T]) -> Self {
        let sources = runs.iter().map(|run| RunReader { block: Vec::new().into_iter(), unread: run.iter() });
        Self { spool, sources: sources.collect(), in_memory: in_memory.iter(), head: None }
    }

    /// There are few runs, so looking at each is as quick as a heap.
    fn take_least(&mut self) -> Result<Option<T>> {
        let mut least: Option<&mut RunReader<T>> = None;
        for source in &mut self.sources {
            if source.block.as_slice().is_empty() {
                let Some(&ticket) = source.unread.next() else { continue };
                interrupt::check()?;
                source.block = record::decode::<Vec<T>>(spool::NAME, &self.spool.get(ticket)?)?.into_iter();
            }
            let first = &source.block.as_slice()[0];
            if least.as_ref().is_none_or(|least| first.compare(&least.block.as_slice()[0]).is_lt()) {
                least = Some(source);
            }
        }
        Ok(match least {
            Some(source) => source.block.next(),
            None => self.in_memory.next().cloned(),
        })
    }

    pub fn peek(&mut self) -> Result<Option<&T>> {
        if self.head.is_none() {
            self.head = self.take_least()?;
        }
        Ok(self.head.as_ref())
    }

    /// Takes the next record if it passes `test`.
    pub fn next_if(&mut self, test: impl FnOnce(&T) -> bool) -> Result<Option<T>> {
        self.peek()?;
        Ok(self.head.take_if(|head| test(head)))
    }

    /// Moves on to the first record of this order, if there is one, and stays there.
    pub fn seek(&mut self, order: &T::Order) -> Result<Option<&T>> {
        while self.next_if(|item| item.order() < *order)?.is_some() {}
        Ok(self.head.as_ref().filter(|head| head.order() == *order))
    }
}

impl<T: Sortable> Iterator for MergeCursor<'_, T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        self.next_if(|_| true).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sortable for u64 {
        type Order = u64;

        fn order(&self) -> u64 {
            *self
        }
    }

    #[test]
    fn any_share_gives_the_order_of_a_plain_sort_even_with_no_disk() {
        let folder = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for (count, memory) in [(0, 1), (3000, 1), (3000, 5000), (30_000, 1 << 20), (3000, 1 << 30)] {
            for cache in [folder.path().into(), folder.path().join("absent")] {
                let mut sorter =
                    Sorter::new(&Resources { memory, cache: Some(cache), ..Resources::default() });
                let mut plain: Vec<u64> = (0..count).map(|_| random.u64(..count)).collect();
                for &number in &plain {
                    sorter.push(number).unwrap();
                }
                plain.sort_unstable();
                let sorted = sorter.finish().unwrap();
                assert!(sorted.runs.len() <= MAX_RUNS);
                assert!(sorted.cursor().map(Result::unwrap).eq(plain.iter().copied()));
                let mut cursor = sorted.cursor();
                for number in (0..count).step_by(7).flat_map(|number| [number; 2]) {
                    assert_eq!(cursor.seek(&number).unwrap().is_some(), plain.binary_search(&number).is_ok());
                }
            }
        }
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
