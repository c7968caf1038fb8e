//! The store: its containers by slot, the tables and regions that were read last, and what failed.

use super::Repo;
use super::finder::Finder;
use super::map::{Map, MapRuns};
use super::open::Reach;
use super::remote::fetch::Fetcher;
use super::sections::Frontier;
use crate::base::{Cache, Error, Result, interrupt, memory};
use crate::format::container::{Container, Row, Table};
use parking_lot::{Mutex, RwLock};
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

/// The blobs of a region, and how far they have been [checked](super::proof).
#[derive(Default)]
pub struct DecodedRegion {
    pub raw: Vec<u8>,
    pub(super) is_vetted: AtomicBool,
    pub(super) is_proven: AtomicBool,
}

struct FaultCause {
    why: String,
    /// The seal is good, and the bytes are not those that the table names.
    is_false: bool,
}

/// A table or a region that failed to read.
pub struct ReadFault {
    pub slot: u32,
    pub why: String,
}

pub struct Store<'r> {
    pub repo: &'r Repo,
    pub(super) map: Map,
    pub(super) reach: Reach<'r>,
    pub(super) frontier: Mutex<Frontier>,
    tables: Cache<u32, Table>,
    regions: Cache<RegionId, DecodedRegion>,
    /// What failed to read, by slot and region (`None` for the table), and why. Lookups pass over
    /// it, so readers turn to another copy and a backup stores the blob again.
    faults: RwLock<BTreeMap<(u32, Option<u16>), FaultCause>>,
    has_faults: AtomicBool,
    /// Only for remote storage.
    pub(super) fetcher: Option<Fetcher>,
}

impl<'r> Store<'r> {
    /// See [`open`](super::open) for the ways to get one.
    pub(super) fn new(repo: &'r Repo, map: Map, reach: Reach<'r>, frontier: Frontier) -> Self {
        Self {
            repo,
            map,
            reach,
            frontier: Mutex::new(frontier),
            tables: Cache::new(repo.resources.share(memory::TABLES)),
            regions: Cache::new(repo.resources.share(memory::REGIONS)),
            faults: RwLock::default(),
            has_faults: AtomicBool::new(false),
            fetcher: repo.storage.is_remote().then(|| Fetcher::new(repo)),
        }
    }

    /// How many containers have a slot so far. Unless the store [is whole](Self::is_whole), lookups add more.
    pub fn slots(&self) -> u32 {
        self.map.slots()
    }

    /// The containers that have a slot so far, in that order.
    pub fn containers(&self) -> impl Iterator<Item = Container> + Send {
        (0..self.slots()).map(|slot| self.container(slot))
    }

    pub fn container(&self, slot: u32) -> Container {
        self.map.container(slot)
    }

    pub fn table(&self, slot: u32) -> Result<Arc<Table>> {
        if let Some(table) = self.tables.get(&slot) {
            return Ok(table);
        }
        let container = self.container(slot);
        let table = match &self.fetcher {
            Some(fetcher) => {
                fetcher.table(self.repo, &container).or_else(|e| container.table_from_parity(self.repo, e))
            }
            None => container.read_table(self.repo),
        };
        let table = table.inspect_err(|e| self.distrust_table(slot, e))?;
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

    /// Only its seal is checked; see [`proof`](super::proof) for more.
    pub fn region(&self, region: RegionId) -> Result<Arc<DecodedRegion>> {
        if let Some(raw) = self.regions.get(&region) {
            return Ok(raw);
        }
        let mut raw = Vec::new();
        self.read_region(region, &mut raw)?;
        let size = raw.capacity();
        Ok(self.regions.insert(region, DecodedRegion { raw, ..Default::default() }, size))
    }

    /// Makes lookups pass over a region from now on.
    pub fn distrust(&self, region: RegionId, why: &Error) {
        self.fault(region.slot, Some(region.number), why, false);
    }

    pub(super) fn distrust_table(&self, slot: u32, why: &Error) {
        self.fault(slot, None, why, false);
    }

    pub(super) fn note_false(&self, region: RegionId, why: &Error) {
        self.fault(region.slot, Some(region.number), why, true);
    }

    fn fault(&self, slot: u32, region: Option<u16>, why: &Error, is_false: bool) {
        if why.affects_one_item() {
            self.faults
                .write()
                .entry((slot, region))
                .or_insert_with(|| FaultCause { why: why.to_string(), is_false });
            self.has_faults.store(true, Ordering::Release);
        }
    }

    /// How many tables and regions have failed to read so far.
    pub fn fault_count(&self) -> usize {
        if self.has_faults.load(Ordering::Acquire) { self.faults.read().len() } else { 0 }
    }

    pub fn faults(&self) -> Vec<ReadFault> {
        self.faults
            .read()
            .iter()
            .map(|(&(slot, _), cause)| ReadFault { slot, why: cause.why.clone() })
            .collect()
    }

    pub fn is_faulty(&self, slot: u32) -> bool {
        self.faults.read().range((slot, None)..(slot + 1, None)).next().is_some()
    }

    /// Whether a container has false blobs, and no other fault so far. Reading it again would not help.
    pub fn is_false(&self, slot: u32) -> bool {
        self.is_faulty(slot)
            && self.faults.read().range((slot, None)..(slot + 1, None)).all(|(_, cause)| cause.is_false)
    }

    /// The slot and row of each blob whose fingerprint may start with these 64 bits. It knows only
    /// the containers that were listed.
    pub fn with_prefix(&self, prefix: u64) -> Vec<(u32, usize)> {
        self.map.with_prefix(prefix).into_iter().map(|address| (address.slot, address.row as usize)).collect()
    }

    /// What [`Self::with_prefix`] knows now, for many lookups that take no lock.
    pub fn map_runs(&self) -> MapRuns {
        self.map.runs()
    }

    pub(super) fn fault_at(&self, slot: u32, region: Option<u16>) -> Option<String> {
        let any = self.has_faults.load(Ordering::Acquire);
        any.then(|| self.faults.read().get(&(slot, region)).map(|cause| cause.why.clone())).flatten()
    }

    /// Enters a container that has just been written.
    pub(super) fn add(&self, container: Container, bytes: &[u8], table: Table) {
        if let Some(fetcher) = &self.fetcher {
            fetcher.keep(&container, bytes);
        }
        let slot = self.map.push(container);
        let size = table.heap_size();
        self.map.add(slot, &self.tables.insert(slot, table, size));
    }

    /// Saves what the map has learnt to the cache.
    pub(super) fn flush(&self) {
        self.map.flush();
    }

    pub fn finder(&self) -> Finder<'_> {
        Finder::new(self)
    }
}
