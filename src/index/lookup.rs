//! IDEA's lookup: from a term to chunks, from chunks to files, and from files up to the trees.
//!
//! The paper holds the result of each step in a set. Here it goes through a [`Sorter`], and the next
//! step takes it in batches, so a word may be in any number of chunks.

use super::document::{DocumentKey, DocumentRecord, Facts, KeyTerm, LINKS, MINUS, TERMS};
use super::key_table::KeyTable;
use super::manifest::Manifest;
use super::part_store::PartStore;
use super::segment::Segment;
use crate::base::Result;
use crate::store::sorter::{self, Sortable, Sorter};
use crate::store::{Repo, Resources};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;

/// A term of the index, or the start of any number of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub term: Vec<u8>,
    pub is_prefix: bool,
}

impl Probe {
    pub fn matches(&self, term: &[u8]) -> bool {
        if self.is_prefix { term.starts_with(&self.term) } else { term == self.term }
    }
}

/// A document, and part or all of its count.
pub struct Counted {
    pub record: DocumentRecord,
    pub count: i64,
    /// The document's number among those of all segments.
    origin: u64,
}

/// Receives counts, on any thread.
pub trait CountReceiver: Fn(Counted) -> Result<()> + Sync {}

impl<F: Fn(Counted) -> Result<()> + Sync> CountReceiver for F {}

/// A key whose links are to be followed back, and what each link counts for.
#[derive(Clone, Serialize, Deserialize)]
struct LinkedKey {
    term: KeyTerm,
    origin: u64,
    count: i64,
}

impl Sortable for LinkedKey {
    type Order = (KeyTerm, u64);

    fn order(&self) -> Self::Order {
        (self.term, self.origin)
    }
}

/// What one link adds to the count of the document that has it.
#[derive(Clone, Serialize, Deserialize)]
struct LinkCount {
    segment: u32,
    document: u32,
    count: i64,
}

impl Sortable for LinkCount {
    type Order = u64;

    fn order(&self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.document)
    }
}

/// Keys on their way to the documents that link to them.
pub struct LinkedKeys {
    sorter: Sorter<LinkedKey>,
    len: usize,
}

impl LinkedKeys {
    pub fn new(resources: &Resources) -> Self {
        Self { sorter: Sorter::new(resources), len: 0 }
    }

    pub fn add(&mut self, key: DocumentKey) -> Result<()> {
        self.push(LinkedKey { term: key.term(), origin: 0, count: 1 })
    }

    fn push(&mut self, target: LinkedKey) -> Result<()> {
        self.len += 1;
        self.sorter.push(target)
    }
}

/// Adds up the counts of one segment's documents, so that each record is read seldom, and in order.
struct DocumentCounter<'a> {
    segment: &'a Segment,
    first_origin: u64,
    receive: &'a dyn CountReceiver,
    counts: Vec<DocumentCount>,
    limit: usize,
}

struct DocumentCount {
    document: u32,
    count: i64,
}

impl DocumentCounter<'_> {
    fn add(&mut self, document: u32, count: i64) -> Result<()> {
        self.counts.push(DocumentCount { document, count });
        if self.counts.len() >= self.limit {
            self.combine();
            // Unless that has freed much, it would soon have to be done again.
            if self.counts.len() > self.limit / 2 {
                return self.flush();
            }
        }
        Ok(())
    }

    fn combine(&mut self) {
        self.counts.sort_unstable_by_key(|entry| entry.document);
        self.counts.dedup_by(|later, first| {
            let is_same = later.document == first.document;
            if is_same {
                first.count += later.count;
            }
            is_same
        });
    }

    fn flush(&mut self) -> Result<()> {
        self.combine();
        for DocumentCount { document, count } in self.counts.drain(..) {
            let origin = self.first_origin + u64::from(document);
            (self.receive)(Counted { record: self.segment.record(document)?, count, origin })?;
        }
        Ok(())
    }
}

pub struct Lookup<'r> {
    pub resources: &'r Resources,
    segments: Vec<Segment>,
}

impl<'r> Lookup<'r> {
    pub fn open(repo: &'r Repo, manifest: &Manifest) -> Result<Self> {
        let part_store = PartStore::new(repo);
        let segments = manifest.segments.par_iter().map(|files| Segment::open(&part_store, files));
        Ok(Self { resources: &repo.resources, segments: segments.collect::<Result<_>>()? })
    }

    /// Runs `gather` on each segment of a kind, and passes on the documents that it counted.
    fn count(
        &self,
        is_map: bool,
        gather: impl Fn(&Segment, &mut DocumentCounter) -> Result<()> + Sync,
        receive: &dyn CountReceiver,
    ) -> Result<()> {
        let limit = sorter::share(self.resources) / rayon::current_num_threads() / size_of::<DocumentCount>();
        let segments = self.segments.par_iter().enumerate().filter(|(_, segment)| segment.is_map == is_map);
        segments.try_for_each(|(number, segment)| {
            let first_origin = (number as u64) << 32;
            let mut counter = DocumentCounter { segment, first_origin, receive, counts: Vec::new(), limit };
            gather(segment, &mut counter)?;
            counter.flush()
        })
    }

    /// Passes on the files and trees that link to any of `targets`.
    fn follow(&self, targets: LinkedKeys, receive: &dyn CountReceiver) -> Result<()> {
        // A file's chunks fall into many batches. Sorting spares reading its record for each of them.
        let link_counts = self.link_counts(targets)?.finish()?;
        let mut link_counts = link_counts.cursor();
        while let Some(mut total) = link_counts.next().transpose()? {
            while let Some(same) = link_counts.next_if(|next| next.order() == total.order())? {
                total.count += same.count;
            }
            let record = self.segments[total.segment as usize].record(total.document)?;
            receive(Counted { record, count: total.count, origin: total.order() })?;
        }
        Ok(())
    }

    fn link_counts(&self, targets: LinkedKeys) -> Result<Sorter<LinkCount>> {
        let link_counts = Mutex::new(Sorter::new(self.resources));
        let total = targets.len;
        let sorted = targets.sorter.finish()?;
        let batch_len = sorter::share(self.resources).div_ceil(size_of::<LinkedKey>());
        let mut terms = Vec::new();
        let mut counts = Vec::new();
        let mut cursor = sorted.cursor();
        loop {
            while terms.len() < batch_len
                && let Some(mut target) = cursor.next().transpose()?
            {
                while let Some(same) = cursor.next_if(|next| next.term == target.term)? {
                    // A chunk that was indexed twice counts once.
                    if same.origin == target.origin {
                        target.count += same.count;
                    }
                }
                terms.push(target.term);
                counts.push(target.count);
            }
            if terms.is_empty() {
                return Ok(link_counts.into_inner());
            }
            let maps = self.segments.par_iter().enumerate().filter(|(_, segment)| segment.is_map);
            maps.try_for_each(|(number, segment)| {
                segment.linking(&terms, total, |document, index, uses| {
                    let count = counts[index] * i64::from(uses);
                    link_counts.lock().push(LinkCount { segment: number as u32, document, count })
                })
            })?;
            terms.clear();
            counts.clear();
        }
    }

    /// Passes on counts of files. Those of one file add up to how often it holds the term, which may be 0.
    pub fn files(&self, probe: &Probe, receive: &dyn CountReceiver) -> Result<()> {
        let occurrences = |segment: &Segment, counter: &mut DocumentCounter, field, sign: i64| {
            segment.occurrences(field, &probe.term, probe.is_prefix, |document, count| {
                counter.add(document, sign * i64::from(count))
            })
        };
        // First the chunks that hold the term, then the files that use those, then the files' corrections.
        let chunks = Mutex::new(LinkedKeys::new(self.resources));
        let keep = |Counted { record, count, origin }| {
            chunks.lock().push(LinkedKey { term: record.key.term(), origin, count })
        };
        self.count(false, |segment, counter| occurrences(segment, counter, TERMS, 1), &keep)?;
        self.follow(chunks.into_inner(), receive)?;
        let corrections = |segment: &Segment, counter: &mut DocumentCounter| {
            occurrences(segment, counter, TERMS, 1)?;
            occurrences(segment, counter, MINUS, -1)
        };
        self.count(true, corrections, receive)
    }

    /// Whether some term starts with a character of the commonest scripts without spaces.
    pub fn has_unspaced(&self) -> Result<bool> {
        let ranges = [
            ("\u{e00}", "\u{f00}"),
            ("\u{1000}", "\u{10a0}"),
            ("\u{1780}", "\u{1800}"),
            ("\u{3040}", "\u{d7a4}"),
        ];
        for segment in &self.segments {
            for (first, end) in ranges {
                if segment.has_term_between(TERMS, first.as_bytes(), end.as_bytes())? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub fn facts(&self, key: &DocumentKey) -> Result<Option<Facts>> {
        let mut found = None;
        for segment in &self.segments {
            if segment.is_map {
                segment.keys(Some(key), |_, facts| found = Some(facts))?;
            }
        }
        Ok(found)
    }

    /// The files and trees that link to `mark`, such as those that could not be indexed.
    pub fn marked(&self, mark: &str) -> Result<HashSet<DocumentKey>> {
        let keys = Mutex::new(HashSet::new());
        let gather = |segment: &Segment, counter: &mut DocumentCounter| {
            segment.occurrences(LINKS, mark.as_bytes(), false, |document, _| counter.add(document, 1))
        };
        self.count(true, gather, &|found: Counted| {
            keys.lock().insert(found.record.key);
            Ok(())
        })?;
        Ok(keys.into_inner())
    }

    /// Adds to `marked` the trees that hold any of `level`, at any depth.
    pub fn mark_trees_above(&self, mut level: LinkedKeys, marked: &mut KeyTable) -> Result<()> {
        let marked = Mutex::new(marked);
        while level.len > 0 {
            let parents = Mutex::new(LinkedKeys::new(self.resources));
            self.follow(level, &|parent: Counted| {
                let key = parent.record.key;
                let mut marked = marked.lock();
                if marked.contains(&key) {
                    return Ok(());
                }
                marked.insert(key, Facts::default());
                parents.lock().add(key)
            })?;
            level = parents.into_inner();
        }
        Ok(())
    }

    /// The segments of files and trees.
    pub fn into_maps(self) -> impl Iterator<Item = Segment> {
        self.segments.into_iter().filter(|segment| segment.is_map)
    }
}
