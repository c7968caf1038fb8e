//! Answers whether a chunk, file or tree has been indexed. What outgrows the memory budget goes
//! into sorted runs in nameless files, so a lookup never has to try each segment. A query keeps its
//! sets of keys in the same way.

use super::document::{DocumentKey, Facts};
use super::segment::Segment;
use crate::base::wire::word;
use crate::base::{Result, memory};
use crate::store::Repo;
use crate::store::run::{self, Pair, Run};
use std::collections::HashMap;
use std::path::PathBuf;

/// What an entry takes in memory, with the slack of a hash table.
const ENTRY_SIZE: usize = 64;
/// The low bits of a run's value hold the facts, and the others the rest of the key.
const FACT_BITS: u32 = 30;

pub struct KeyTable {
    fresh: HashMap<DocumentKey, Facts, foldhash::fast::RandomState>,
    limit: usize,
    /// Largest first.
    runs: Vec<Run>,
    folder: PathBuf,
}

/// A key's 96 bits, its role and its facts, as the two numbers that a run holds.
fn pair(key: &DocumentKey, facts: Facts) -> Pair {
    let last_four_bytes = word(&key.prefix[4..]) >> 32;
    let rest_of_key = last_four_bytes << 2 | key.role as u64;
    (word(&key.prefix), rest_of_key << FACT_BITS | facts.pack())
}

impl KeyTable {
    pub fn new(repo: &Repo, share: memory::Share) -> Self {
        Self {
            fresh: HashMap::default(),
            limit: repo.resources.share(share) / ENTRY_SIZE,
            runs: Vec::new(),
            folder: repo.resources.spill_folder(),
        }
    }

    /// Adds all keys of a segment.
    pub fn add(&mut self, segment: &Segment) -> Result<()> {
        segment.keys(None, |key, facts| self.insert(key, facts))
    }

    pub fn insert(&mut self, key: DocumentKey, facts: Facts) {
        self.fresh.insert(key, facts);
        if self.fresh.len() >= self.limit {
            self.spill();
        }
    }

    fn spill(&mut self) {
        // The rare file with over 500 million words stays in memory.
        let fitting = self.fresh.extract_if(|_, facts| facts.pack() >> FACT_BITS == 0);
        let mut pairs: Vec<_> = fitting.map(|(key, facts)| pair(&key, facts)).collect();
        pairs.sort_unstable();
        let merged = self.runs.split_off(run::unmerged(self.runs.iter().map(Run::size), pairs.len()));
        let run = Run::create(Some(self.folder.join(crate::base::random_id().to_string())), &[], || {
            let old = merged.iter().map(|run| Box::new(run.pairs()) as Box<dyn Iterator<Item = Pair>>);
            run::merge(old.chain([Box::new(pairs.iter().copied()) as _]))
        });
        // The file loses its name, and stays mapped.
        run.discard();
        self.runs.push(run);
    }

    pub fn contains(&self, key: &DocumentKey) -> bool {
        self.get(key).is_some()
    }

    pub fn get(&self, key: &DocumentKey) -> Option<Facts> {
        if let Some(&facts) = self.fresh.get(key) {
            return Some(facts);
        }
        let (first, rest) = pair(key, Facts::default());
        for run in &self.runs {
            for value in run.get(first) {
                // If the rest of the key is the same, only the facts are left.
                let difference = value ^ rest;
                if difference >> FACT_BITS == 0 {
                    return Some(Facts::unpack(difference));
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::document::Role;

    #[test]
    fn spilled_entries_are_found_as_in_a_plain_map_and_leave_no_file() {
        let folder = tempfile::tempdir().unwrap();
        let (fresh, runs) = Default::default();
        let mut table = KeyTable { fresh, limit: 50, runs, folder: folder.path().into() };
        let (mut random, mut plain) = (fastrand::Rng::with_seed(1), HashMap::new());
        // Keys that differ in one bit, or only in their role.
        let key = |random: &mut fastrand::Rng| DocumentKey {
            role: [Role::Chunk, Role::File, Role::Tree][random.usize(..3)],
            prefix: std::array::from_fn(|_| random.u8(..2) << 7),
        };
        for round in 0..3000 {
            let words = random.u64(..1 << if round % 200 == 0 { 40 } else { 20 });
            let (key, facts) = (key(&mut random), Facts { words, is_flagged: random.bool() });
            table.insert(key, *plain.entry(key).or_insert(facts));
        }
        assert!((1..6).contains(&table.runs.len()) && table.fresh.len() < 50);
        for key in (0..30_000).map(|_| key(&mut random)) {
            assert_eq!(table.get(&key), plain.get(&key).copied());
        }
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
