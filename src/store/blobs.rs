//! Finds blobs by fingerprint, and keeps the tables and regions that were read last.

use super::Repo;
use super::finder::Finder;
use super::map::Map;
use super::remote::fetch::Fetcher;
use crate::base::{Cache, Error, Monitor, Result, interrupt, memory};
use crate::format::container::{Container, Kind, Row, Table};
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// A region, by its container's slot in this [`Store`]. The order is that of the files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RegionId {
    pub slot: u32,
    pub number: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Location {
    pub slot: u32,
    /// The row's place in the table.
    pub index: u32,
    pub row: Row,
}

impl Location {
    pub fn region(&self) -> RegionId {
        RegionId { slot: self.slot, number: self.row.region }
    }
}

pub struct Store<'r> {
    pub repo: &'r Repo,
    pub(super) map: RwLock<Map>,
    tables: Cache<u32, Table>,
    regions: Cache<RegionId, Vec<u8>>,
    /// What failed to read, by slot and region (`None` for the table), and why. Lookups pass over
    /// it, so readers turn to another copy and a backup stores the blob again.
    faults: RwLock<BTreeMap<(u32, Option<u16>), String>>,
    has_faults: AtomicBool,
    /// Only for remote storage.
    fetcher: Option<Fetcher>,
}

impl<'r> Store<'r> {
    /// Lists the containers, and reads the tables of those that the cache does not know.
    pub fn open(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        let store = Self::open_unwarned(repo, monitor)?;
        store.faults().iter().for_each(|(.., why)| monitor.warn(&format!("{why}; run `dedup check`")));
        Ok(store)
    }

    /// For a caller that reports the [`Self::faults`] itself.
    pub fn open_unwarned(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        let mut containers = Vec::new();
        let list = |kind: &Kind| repo.list(kind.folder());
        let is_remote = repo.storage.is_remote();
        let listings = if is_remote {
            repo.storage.overlap(&Kind::ALL, list)
        } else {
            Kind::ALL.iter().map(list).collect()
        };
        for (kind, listing) in Kind::ALL.into_iter().zip(listings) {
            containers.extend(listing?.into_iter().map(|(id, size)| Container { kind, id, size }));
        }
        let (map, unknown) = Map::open(repo.cache_dir().map(|dir| dir.join("map")), containers);
        let store = Self {
            repo,
            map: RwLock::new(map),
            tables: Cache::new(repo.resources.share(memory::TABLES)),
            regions: Cache::new(repo.resources.share(memory::REGIONS)),
            faults: RwLock::default(),
            has_faults: AtomicBool::new(false),
            fetcher: is_remote.then(|| Fetcher::new(repo)),
        };
        store.catch_up(&unknown, monitor)?;
        Ok(store)
    }

    /// Enters the tables of the `uncovered` slots in the map. Also copies the other remote tables that
    /// the cache lacks, which lookups would fetch one by one.
    fn catch_up(&self, uncovered: &[u32], monitor: &dyn Monitor) -> Result<()> {
        let is_uncovered = |slot: &u32| uncovered.binary_search(slot).is_ok();
        let is_lacking =
            |container| self.fetcher.as_ref().is_some_and(|fetcher| fetcher.lacks_table(container));
        let containers = self.containers();
        let due: Vec<_> = (0..)
            .zip(&containers)
            .filter(|(slot, container)| is_uncovered(slot) || is_lacking(container))
            .collect();
        if due.is_empty() {
            return Ok(());
        }
        monitor.begin("filling the cache");
        monitor.set_total(due.iter().map(|(_, container)| container.size).sum());
        for batch in due.chunks(if self.fetcher.is_some() { 32 } else { 16 }) {
            interrupt::check()?;
            let tables = self.repo.storage.overlap(batch, |&(slot, _)| self.table(slot));
            for (&(slot, container), table) in batch.iter().zip(tables) {
                match table {
                    Ok(table) if is_uncovered(&slot) => self.map.write().add(slot, &table),
                    Err(e) if !e.is_local() => return Err(e),
                    _ => {}
                }
                monitor.advance(container.size);
            }
        }
        self.flush();
        monitor.end();
        Ok(())
    }

    /// All containers, by slot.
    pub fn containers(&self) -> Vec<Container> {
        self.map.read().containers.clone()
    }

    pub fn container(&self, slot: u32) -> Container {
        self.map.read().containers[slot as usize]
    }

    pub fn table(&self, slot: u32) -> Result<Arc<Table>> {
        if let Some(table) = self.tables.get(&slot) {
            return Ok(table);
        }
        let table = match &self.fetcher {
            Some(fetcher) => fetcher.table(self.repo, &self.container(slot)),
            None => self.container(slot).read_table(self.repo),
        };
        let table = table.inspect_err(|e| self.fault(slot, None, e))?;
        let size = table.heap_size();
        Ok(self.tables.insert(slot, table, size))
    }

    /// Reads a region into `raw`, bypassing the cache.
    pub fn read_region(&self, region: RegionId, raw: &mut Vec<u8>) -> Result<()> {
        interrupt::check()?;
        let table = self.table(region.slot)?;
        let (container, number) = (self.container(region.slot), region.number.into());
        let outcome = match &self.fetcher {
            Some(fetcher) => fetcher.region(self.repo, (region.slot, container), &table, number, raw),
            None => container.read_region(self.repo, &table, number, raw),
        };
        outcome.inspect_err(|e| self.distrust(region, e))
    }

    /// Says that `regions`, which are sorted, will soon be read. Remote storage starts on them.
    pub fn announce(&self, regions: &[RegionId]) {
        let Some(fetcher) = &self.fetcher else { return };
        for group in regions.chunk_by(|a, b| a.slot == b.slot) {
            let slot = group[0].slot;
            if let Ok(table) = self.table(slot) {
                let undecoded = group.iter().filter(|region| self.regions.get(region).is_none());
                fetcher.announce(slot, self.container(slot), &table, undecoded.map(|region| region.number));
            }
        }
    }

    /// Hands out sorted `regions` for reading, and announces each in good time.
    pub fn in_turn<'a>(&'a self, regions: &'a [RegionId]) -> impl Iterator<Item = RegionId> + 'a {
        const LEAD: usize = 512;
        self.announce(&regions[..regions.len().min(LEAD)]);
        regions.chunks(LEAD).enumerate().flat_map(move |(at, group)| {
            self.announce(regions.chunks(LEAD).nth(at + 1).unwrap_or_default());
            group.iter().copied()
        })
    }

    pub fn region(&self, region: RegionId) -> Result<Arc<Vec<u8>>> {
        if let Some(raw) = self.regions.get(&region) {
            return Ok(raw);
        }
        let mut raw = Vec::new();
        self.read_region(region, &mut raw)?;
        let size = raw.capacity();
        Ok(self.regions.insert(region, raw, size))
    }

    /// Makes lookups pass over a region from now on.
    pub fn distrust(&self, region: RegionId, why: &Error) {
        self.fault(region.slot, Some(region.number), why);
    }

    fn fault(&self, slot: u32, region: Option<u16>, why: &Error) {
        if why.is_local() {
            self.faults.write().entry((slot, region)).or_insert_with(|| why.to_string());
            self.has_faults.store(true, Ordering::Release);
        }
    }

    /// How many tables and regions have failed to read so far.
    pub fn fault_count(&self) -> usize {
        if self.has_faults.load(Ordering::Acquire) { self.faults.read().len() } else { 0 }
    }

    /// What has failed to read: slot, region or else the table, and why.
    pub fn faults(&self) -> Vec<(u32, Option<u16>, String)> {
        self.faults.read().iter().map(|(&(slot, region), why)| (slot, region, why.clone())).collect()
    }

    pub fn is_faulty(&self, slot: u32) -> bool {
        self.faults.read().range((slot, None)..(slot + 1, None)).next().is_some()
    }

    /// The slot and row of each blob whose fingerprint may start with these 64 bits.
    pub fn with_prefix(&self, prefix: u64) -> Vec<(u32, usize)> {
        self.map.read().with_prefix(prefix).map(|address| (address.slot, address.row as usize)).collect()
    }

    pub(super) fn fault_at(&self, slot: u32, region: Option<u16>) -> Option<String> {
        let any = self.has_faults.load(Ordering::Acquire);
        any.then(|| self.faults.read().get(&(slot, region)).cloned()).flatten()
    }

    /// Enters a container that has just been written.
    pub(super) fn add(&self, container: Container, bytes: &[u8], table: Table) {
        self.fetcher.iter().for_each(|fetcher| fetcher.keep(&container, bytes));
        let mut map = self.map.write();
        let slot = map.containers.len() as u32;
        map.containers.push(container);
        map.add(slot, &table);
        let size = table.heap_size();
        self.tables.insert(slot, table, size);
    }

    /// Saves what the map has learnt to the cache.
    pub(super) fn flush(&self) {
        self.map.write().flush();
    }

    pub fn finder(&self) -> Finder<'_> {
        Finder::new(self)
    }
}
