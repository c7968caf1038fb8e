//! Reads one volume of the catalogue.

use super::parts::Parts;
use crate::base::{Error, Result, interrupt};
use crate::format::catalogue::{
    self, BLOCK, CONTAINERS_PER_BLOCK, CatalogueEntry, ENTRIES_PER_BLOCK, VolumeHead, VolumeId,
};
use crate::format::container::Container;
use crate::store::Repo;

/// A lookup gives up after so many blocks. Fingerprints that are spread evenly never get that far.
const MAX_PROBE: u64 = 64;
/// No blob has more copies than this that are worth trying.
const MAX_FOUND: usize = 16;

pub struct Volume {
    pub id: VolumeId,
    pub head: VolumeHead,
}

impl Volume {
    pub fn open(repo: &Repo, id: VolumeId) -> Result<Self> {
        match VolumeHead::decode(&repo.read_sealed(&id.head_name())?) {
            Some(head) => Ok(Self { id, head }),
            None => Err(Error::damaged(id.head_name(), "it does not decode")),
        }
    }

    /// The entries with this key.
    pub fn find(&self, parts: &Parts, key: u64) -> Result<Vec<CatalogueEntry>> {
        let (home, mut found) = (self.head.home(key), Vec::new());
        for number in home..self.head.blocks.min(home + MAX_PROBE) {
            let block = parts.read(self.id, &self.head, number)?;
            let mut passed = 0;
            for entry in CatalogueEntry::all_in(&block[..BLOCK]).take_while(|entry| entry.key <= key) {
                passed += 1;
                if entry.key == key && found.len() < MAX_FOUND {
                    found.push(entry);
                }
            }
            // Only a block that is full of keys up to ours can have pushed one into the next.
            if passed < ENTRIES_PER_BLOCK {
                break;
            }
        }
        Ok(found)
    }

    pub fn container(&self, parts: &Parts, number: u32) -> Result<Container> {
        let malformed = || Error::damaged(self.id.head_name(), "it names a container that it lacks");
        if number >= self.head.containers {
            return Err(malformed());
        }
        let number = number as usize;
        let block = parts.read(self.id, &self.head, (number / CONTAINERS_PER_BLOCK) as u64)?;
        catalogue::decode_container(&block[..BLOCK], number % CONTAINERS_PER_BLOCK).ok_or_else(malformed)
    }

    /// Passes each container to `visit`, in the order of their numbers.
    pub fn each_container(&self, parts: &Parts, mut visit: impl FnMut(Container)) -> Result<()> {
        let mut left = self.head.containers as usize;
        for number in 0..self.head.first_entry_block() {
            interrupt::check()?;
            let block = parts.read(self.id, &self.head, number)?;
            for index in 0..left.min(CONTAINERS_PER_BLOCK) {
                let container = catalogue::decode_container(&block[..BLOCK], index);
                visit(container.ok_or_else(|| Error::damaged(self.id.head_name(), "it lists no container"))?);
            }
            left = left.saturating_sub(CONTAINERS_PER_BLOCK);
        }
        Ok(())
    }

    /// All entries, in order of their keys. An error takes the place of a block.
    pub fn entries<'a>(&'a self, parts: &'a Parts) -> impl Iterator<Item = Result<CatalogueEntry>> {
        (self.head.first_entry_block()..self.head.blocks).flat_map(move |number| {
            match parts.read(self.id, &self.head, number) {
                Ok(block) => CatalogueEntry::all_in(&block[..BLOCK]).map(Ok).collect(),
                Err(e) => vec![Err(e)],
            }
        })
    }
}
