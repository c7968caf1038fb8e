//! IDEA's lookup: from a term to chunks, from chunks to files, and from files up to the trees.

use super::document::{Facts, Key, LINKS, MINUS, OPAQUE, Role, TERMS};
use super::manifest::Manifest;
use super::segment::Segment;
use super::vault::Vault;
use crate::base::Result;
use crate::repo::Repo;
use rayon::prelude::*;
use std::collections::{BTreeMap, HashMap, HashSet};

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

/// How often a file holds a term, and how many words it has.
#[derive(Clone, Copy, Default)]
pub struct Count {
    pub occurrences: i64,
    pub words: Option<u64>,
}

pub struct Lookup {
    segments: Vec<Segment>,
}

impl Lookup {
    pub fn open(repo: &Repo, manifest: &Manifest) -> Result<Self> {
        let vault = Vault::new(repo);
        Ok(Self {
            segments: manifest
                .segments
                .par_iter()
                .map(|files| Segment::open(&vault, files))
                .collect::<Result<_>>()?,
        })
    }

    fn segments(&self, is_map: bool) -> impl ParallelIterator<Item = &Segment> {
        self.segments.par_iter().filter(move |segment| segment.is_map == is_map)
    }

    /// Runs `gather` on each segment of a kind, and gives the records of the documents that it counted.
    fn collect(
        &self,
        is_map: bool,
        gather: impl Fn(&Segment, &mut dyn FnMut(u32, i64)) -> Result<()> + Sync,
    ) -> Result<Vec<(Key, Option<Facts>, i64)>> {
        let each = self.segments(is_map).map(|segment| {
            // In the order of the documents, their records are read block by block.
            let mut counts = BTreeMap::new();
            gather(segment, &mut |document, count| *counts.entry(document).or_default() += count)?;
            let resolve =
                |(document, count)| segment.record(document).map(|record| (record.key, record.facts, count));
            counts.into_iter().map(resolve).collect::<Result<Vec<_>>>()
        });
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }

    /// The files that hold a term.
    pub fn files(&self, probe: &Probe) -> Result<HashMap<Key, Count>> {
        let occurrences = |segment: &Segment, field, sign: i64, add: &mut dyn FnMut(u32, i64)| {
            segment.occurrences(field, &probe.term, probe.is_prefix, |document, count| {
                add(document, sign * i64::from(count))
            })
        };
        let chunks = self.collect(false, |segment, add| occurrences(segment, TERMS, 1, add))?;
        let chunks: HashMap<Key, i64> = chunks.into_iter().map(|(key, _, count)| (key, count)).collect();
        let parts = self.collect(true, |segment, add| {
            segment.linking(&chunks, |document, count, uses| add(document, count * i64::from(uses)))?;
            occurrences(segment, TERMS, 1, add)?;
            occurrences(segment, MINUS, -1, add)
        })?;
        let mut files: HashMap<Key, Count> = HashMap::new();
        for (key, facts, occurrences) in parts {
            let count = files.entry(key).or_default();
            count.occurrences += occurrences;
            count.words = count.words.or(facts.map(|facts| facts.words));
        }
        files.retain(|_, count| count.occurrences > 0);
        for (key, count) in files.iter_mut().filter(|(_, count)| count.words.is_none()) {
            count.words = self.facts(key)?.map(|facts| facts.words);
        }
        Ok(files)
    }

    pub fn facts(&self, key: &Key) -> Result<Option<Facts>> {
        let mut found = None;
        let mut maps = self.segments.iter().filter(|segment| segment.is_map);
        maps.try_for_each(|segment| segment.catalogue(Some(key), |_, facts| found = Some(facts)))?;
        Ok(found)
    }

    /// The files and trees that could not be indexed.
    pub fn opaque(&self) -> Result<HashSet<Key>> {
        let found = self.collect(true, |segment, add| {
            segment.occurrences(LINKS, OPAQUE.as_bytes(), false, |document, _| add(document, 1))
        })?;
        Ok(found.into_iter().map(|(key, ..)| key).collect())
    }

    /// The trees among `keys`, and all that hold any of `keys` at any depth.
    pub fn trees_above(&self, keys: impl Iterator<Item = Key>) -> Result<HashSet<Key>> {
        let mut level: HashMap<Key, ()> = keys.map(|key| (key, ())).collect();
        let mut trees: HashSet<Key> = level.keys().copied().filter(|key| key.role == Role::Tree).collect();
        while !level.is_empty() {
            let parents = self
                .collect(true, |segment, add| segment.linking(&level, |document, (), _| add(document, 1)))?;
            level = parents
                .into_iter()
                .filter(|(key, ..)| trees.insert(*key))
                .map(|(key, ..)| (key, ()))
                .collect();
        }
        Ok(trees)
    }

    /// The segments of files and trees, for a catalogue.
    pub fn into_maps(self) -> impl Iterator<Item = Segment> {
        self.segments.into_iter().filter(|segment| segment.is_map)
    }
}
