//! What became of the trees and files that were brought over, so that each is read once.
//!
//! It is a hash table whose parts move to temporary files when they outgrow their share of the memory.

use super::node::{NodeKind, ResticNode};
use crate::base::Id;
use crate::base::{Spill, SpillVec};
use crate::format::snapshot::OwnerNames;
use crate::format::{Content, Item, Link};
use crate::source::{EntryCounts, SavedEntry};
use crate::store::Resources;
use crate::walk::Entry;
use parking_lot::Mutex;

#[derive(Clone, Copy)]
struct SavedDirectory {
    tree: Link,
    children: Link,
    counts: EntryCounts,
}

pub struct Remembered {
    spill: Spill,
    files: Mutex<SpillingMap<Content>>,
    directories: Mutex<SpillingMap<SavedDirectory>>,
    /// The names in all nodes so far, since those below a skipped directory are not met again.
    pub owners: Mutex<OwnerNames>,
}

impl Remembered {
    pub fn new(resources: &Resources) -> Self {
        let spill = resources.spill();
        Self {
            files: Mutex::new(SpillingMap::new(&spill)),
            directories: Mutex::new(SpillingMap::new(&spill)),
            owners: Mutex::default(),
            spill,
        }
    }

    pub fn clear(&self) {
        *self.files.lock() = SpillingMap::new(&self.spill);
        *self.directories.lock() = SpillingMap::new(&self.spill);
    }

    pub fn add(&self, key: Id, saved: &SavedEntry) {
        match saved.entry.item {
            Item::File(content) => self.files.lock().insert(key, content),
            Item::Dir(tree) => {
                let directory =
                    SavedDirectory { tree, children: saved.entry.attrs.children, counts: saved.counts };
                self.directories.lock().insert(key, directory);
            }
            _ => {}
        }
    }

    pub fn has_directory(&self, key: Id) -> bool {
        self.directories.lock().get(key).is_some()
    }

    /// The entry for a node whose content is stored.
    pub fn find(&self, node: &ResticNode) -> Option<SavedEntry> {
        let key = node.content_key()?;
        let entry = |item| Entry { name: node.name.clone(), item, attrs: node.attrs() };
        if let NodeKind::Dir(_) = node.kind {
            let directory = self.directories.lock().get(key)?;
            let mut entry = entry(Item::Dir(directory.tree));
            entry.attrs.children = directory.children;
            return Some(SavedEntry { entry, counts: directory.counts });
        }
        let content = self.files.lock().get(key)?;
        Some(SavedEntry::file(entry(Item::File(content))))
    }

    pub fn note_owners(&self, node: &ResticNode) {
        let OwnerNames { users, groups } = &mut *self.owners.lock();
        for (names, id, name) in
            [(users, node.status.uid, &node.user), (groups, node.status.gid, &node.group)]
        {
            if let Some(name) = name
                && !name.is_empty()
                && names.get(&id) != Some(name)
            {
                names.insert(id, name.clone());
            }
        }
    }
}

const FIRST_SLOT_COUNT: usize = 1024;

struct SpillingMap<V> {
    spill: Spill,
    /// In the order of their arrival, which later snapshots mostly follow.
    entries: SpillVec<(Id, V)>,
    /// Each holds 0, or the number of an entry from 1. At most half are in use.
    slots: SpillVec<u32>,
}

impl<V: Copy> SpillingMap<V> {
    fn new(spill: &Spill) -> Self {
        Self { spill: spill.clone(), entries: spill.vec(), slots: spill.repeat(0, FIRST_SLOT_COUNT) }
    }

    /// The slot that has the key, or else the free one where it belongs.
    fn slot_of(&self, key: Id) -> usize {
        let mut slot = key.prefix() as usize % self.slots.len();
        while self.slots[slot] != 0 && self.entries[self.slots[slot] as usize - 1].0 != key {
            slot = (slot + 1) % self.slots.len();
        }
        slot
    }

    fn get(&self, key: Id) -> Option<V> {
        let number = self.slots[self.slot_of(key)].checked_sub(1)?;
        Some(self.entries[number as usize].1)
    }

    /// The first value for a key stays. A map that is full takes no more, which costs only time.
    fn insert(&mut self, key: Id, value: V) {
        let slot = self.slot_of(key);
        let Ok(number) = u32::try_from(self.entries.len() + 1) else { return };
        if self.slots[slot] != 0 {
            return;
        }
        self.entries.push((key, value));
        self.slots[slot] = number;
        if self.entries.len() * 2 > self.slots.len() {
            self.slots = self.spill.repeat(0, self.slots.len() * 2);
            for number in 1..=number {
                let slot = self.slot_of(self.entries[number as usize - 1].0);
                self.slots[slot] = number;
            }
        }
    }
}
