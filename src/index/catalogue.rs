//! Answers whether a chunk, file or tree has been indexed, from memory as far as the budget goes.

use super::document::{Facts, Key};
use super::segment::Segment;
use crate::base::Result;
use std::collections::HashMap;

/// What an entry takes in memory, with the slack of a hash table.
const ENTRY_SIZE: usize = 64;

pub struct Catalogue {
    loaded: HashMap<Key, Facts, foldhash::fast::RandomState>,
    /// The segments that did not fit.
    searched: Vec<Segment>,
    limit: usize,
}

impl Catalogue {
    pub fn new(budget: usize) -> Self {
        Self { loaded: HashMap::default(), searched: Vec::new(), limit: budget / ENTRY_SIZE }
    }

    pub fn add(&mut self, segment: Segment) -> Result<()> {
        if self.loaded.len() + segment.documents().len() > self.limit {
            self.searched.push(segment);
            return Ok(());
        }
        segment.catalogue(None, |key, facts| _ = self.loaded.insert(key, facts))
    }

    pub fn get(&self, key: &Key) -> Result<Option<Facts>> {
        let mut found = self.loaded.get(key).copied();
        for segment in self
            .searched
            .iter()
            .filter(|segment| segment.is_map == (key.role != super::document::Role::Chunk))
        {
            if found.is_none() {
                segment.catalogue(Some(key), |_, facts| found = Some(facts))?;
            }
        }
        Ok(found)
    }
}
