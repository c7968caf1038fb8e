//! Opens a store on as little of the repository as the work needs.
//!
//! A store is *whole* if it has listed every container and has all their tables in its map. That
//! is how format 1 always works, and how any command works that judges or deletes. Otherwise it has
//! listed only the open [sections], and asks the [`Catalogue`] about the rest. If that fails it for
//! a blob that is needed, it *widens*, and is whole from then on.

use super::catalogue::{Catalogue, Chain};
use super::map::{Address, Map};
use super::sections::{self, Frontier};
use super::{Repo, Store};
use crate::base::{Error, Id, IdMap, Monitor, Result, Silent, SpillVec, interrupt};
use crate::format::config::Format;
use crate::format::container::Container;
use parking_lot::{Mutex, RwLock};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// The cache's folders for the map: that of all containers, and that of the open sections alone.
const WHOLE_MAP: &str = "map";
const OPEN_MAP: &str = "open-map";

/// How much of the repository a store knows.
pub(super) struct Reach<'r> {
    /// `None` if the store was opened whole.
    catalogue: Option<Catalogue<'r>>,
    /// Every container has a slot; and the map has all their tables, too.
    has_listed_all: AtomicBool,
    is_whole: AtomicBool,
    /// Whether the open sections turned out to hold every container.
    has_all_in_open: OnceLock<bool>,
    /// Held by the thread that widens the store.
    widening: Mutex<()>,
    /// The slot of each container that the catalogue has suggested. `None` if it does not exist.
    admitted: RwLock<IdMap<Option<u32>>>,
}

impl<'r> Store<'r> {
    /// Costs about the same in a repository of any size, if that has a catalogue.
    pub fn open(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        Ok(Self::open_unwarned(repo, monitor)?.warn_of_faults(monitor))
    }

    /// Lists all containers, and reads the tables of those that the cache does not know.
    pub fn open_whole(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        Ok(Self::open_whole_unwarned(repo, monitor)?.warn_of_faults(monitor))
    }

    fn warn_of_faults(self, monitor: &dyn Monitor) -> Self {
        for fault in self.faults() {
            monitor.warn(&format!("{}; run `dedup check`", fault.why));
        }
        self
    }

    /// For a caller that reports the [`Self::faults`] itself.
    pub fn open_unwarned(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        if repo.config.format == Format::One {
            return Self::open_whole_unwarned(repo, monitor);
        }
        let catalogue = Catalogue::open(repo)?;
        let containers = sections::list_open(repo, catalogue.chain.first_open())?;
        let frontier = Frontier::new(catalogue.chain.first_open(), &containers);
        let is_damaged = !catalogue.chain.faults.is_empty();
        // Until a section is closed, the open ones are all there is, and one map serves both ways.
        let folder = if catalogue.chain.volumes.is_empty() && !is_damaged { WHOLE_MAP } else { OPEN_MAP };
        let store = Self::on(repo, containers, folder, Some(catalogue), frontier, monitor)?;
        if is_damaged {
            store.widen()?;
        }
        Ok(store)
    }

    pub fn open_whole_unwarned(repo: &'r Repo, monitor: &dyn Monitor) -> Result<Self> {
        let containers = sections::list_readable(repo)?;
        let chain = if repo.config.format == Format::One { Chain::default() } else { Chain::load(repo)? };
        let frontier = Frontier::new(chain.first_open(), &containers);
        Self::on(repo, containers, WHOLE_MAP, None, frontier, monitor)
    }

    fn on(
        repo: &'r Repo,
        containers: SpillVec<Container>,
        map_folder: &str,
        catalogue: Option<Catalogue<'r>>,
        frontier: Frontier,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let folder = repo.cache_dir().map(|cache| cache.join(map_folder));
        let (map, uncovered) = Map::open(folder, containers, repo.resources.spill());
        let [has_listed_all, is_whole] = [catalogue.is_none(); 2].map(AtomicBool::new);
        let reach = Reach {
            catalogue,
            has_listed_all,
            is_whole,
            has_all_in_open: OnceLock::new(),
            widening: Mutex::default(),
            admitted: RwLock::default(),
        };
        let store = Self::new(repo, map, reach, frontier);
        store.catch_up(&uncovered, monitor)?;
        Ok(store)
    }

    /// Enters the tables of the `uncovered` slots in the map. Also copies the other remote tables that
    /// the cache lacks, which lookups would fetch one by one.
    fn catch_up(&self, uncovered: &[u32], monitor: &dyn Monitor) -> Result<()> {
        let is_uncovered = |slot: &u32| uncovered.binary_search(slot).is_ok();
        let lacks_copy =
            |slot| self.fetcher.as_ref().is_some_and(|fetcher| fetcher.lacks_table(&self.container(slot)));
        let due = self
            .repo
            .resources
            .spill()
            .collect((0..self.slots()).filter(|slot| is_uncovered(slot) || lacks_copy(*slot)));
        if due.is_empty() {
            return Ok(());
        }
        monitor.begin("filling the cache");
        monitor.set_total(due.iter().map(|&slot| self.container(slot).size).sum());
        for batch in due.chunks(if self.fetcher.is_some() { 32 } else { 16 }) {
            interrupt::check()?;
            let tables = self.repo.storage.overlap(batch, |&slot| self.table(slot));
            for (slot, table) in batch.iter().zip(tables) {
                match table {
                    Ok(table) if is_uncovered(slot) => self.map.add(*slot, &table),
                    Err(e) if !e.affects_one_item() => return Err(e),
                    _ => {}
                }
                monitor.advance(self.container(*slot).size);
            }
        }
        self.flush();
        monitor.end();
        Ok(())
    }

    pub fn is_whole(&self) -> bool {
        self.reach.is_whole.load(Ordering::Acquire)
    }

    /// Whether the map knows every container, and `holds` says yes of it.
    pub(super) fn holds_of_all_containers(&self, holds: impl FnOnce() -> bool) -> bool {
        if self.is_whole() {
            return holds();
        }
        // While the store widens, the map may lack what it had before.
        *self.reach.has_all_in_open.get_or_init(|| self.has_all_in_open())
            && holds()
            && !self.reach.widening.is_locked()
            && !self.is_whole()
    }

    /// A small repository on a disk is quicker listed once more than its regions are proven.
    fn has_all_in_open(&self) -> bool {
        let known = self.slots() as usize;
        !self.repo.storage.is_remote()
            && self.catalogue().is_some_and(|catalogue| catalogue.chain.volumes.is_empty())
            && sections::list_all(self.repo, &crate::format::Kind::ALL)
                .is_ok_and(|listed| listed.len() == known)
    }

    /// Says that so many regions are about to be [vetted](super::proof). Only a whole store can tell which
    /// need no proof, so it widens if that costs less than proving them all.
    pub fn expect_vetting(&self, regions: usize) -> Result<()> {
        /// Reading a container's table into the map takes about as long as proving so many regions.
        /// Passing over its entries there takes about as long as looking up the blobs of as many.
        const REGIONS_PER_TABLE: u64 = 2;
        let is_most_of = |containers: u64| containers > 0 && regions as u64 >= containers * REGIONS_PER_TABLE;
        if let Some(catalogue) = self.catalogue()
            && !self.repo.storage.is_remote()
            && is_most_of(
                catalogue.chain.volumes.iter().map(|volume| u64::from(volume.head.containers)).sum(),
            )
        {
            self.widen()?;
        }
        if is_most_of(self.slots().into()) && self.holds_of_all_containers(|| true) {
            self.map.count_sole_copies();
        }
        Ok(())
    }

    /// Makes new containers go after the last that exists, whatever a catalogue has said.
    pub(super) fn reset_frontier(&self) {
        *self.frontier.lock() = Frontier::new(1, &self.repo.resources.spill().collect(self.containers()));
    }

    /// Whether the store was opened on the catalogue, and then had to do without.
    pub(super) fn has_widened(&self) -> bool {
        self.reach.catalogue.is_some() && self.is_whole()
    }

    /// The section that the next container would go to, unless that is full.
    pub(super) fn last_section(&self) -> u32 {
        self.frontier.lock().section
    }

    pub(super) fn catalogue(&self) -> Option<&Catalogue<'r>> {
        self.reach.catalogue.as_ref()
    }

    /// The first section that was listed when the store was opened.
    pub(super) fn first_open(&self) -> u32 {
        self.catalogue().map_or(1, |catalogue| catalogue.chain.first_open())
    }

    /// How many sections are open, as far as this store knows.
    pub(super) fn open_sections(&self) -> u32 {
        self.last_section().saturating_add(1).saturating_sub(self.first_open())
    }

    /// Makes the store whole. The slots that it has given out stay as they are.
    pub fn widen(&self) -> Result<()> {
        let _alone = self.reach.widening.lock();
        if self.is_whole() {
            return Ok(());
        }
        // All of the pool's threads may be waiting for this, so the work needs threads of its own.
        let work = || match rayon::ThreadPoolBuilder::new().num_threads(2).build() {
            Ok(pool) => pool.install(|| self.take_in_all()),
            Err(e) => Err(Error::unavailable(format_args!("cannot start threads: {e}"))),
        };
        std::thread::scope(|scope| scope.spawn(work).join().expect("widening the store panicked"))?;
        self.reach.is_whole.store(true, Ordering::Release);
        Ok(())
    }

    fn take_in_all(&self) -> Result<()> {
        let listed = sections::list_readable(self.repo)?;
        let uncovered = {
            let _no_admissions = self.reach.admitted.write();
            let uncovered =
                self.map.reopen(self.repo.cache_dir().map(|cache| cache.join(WHOLE_MAP)), &listed);
            // No container may get a second slot from now on.
            self.reach.has_listed_all.store(true, Ordering::Release);
            uncovered
        };
        self.catch_up(&uncovered, &Silent)
    }

    /// Adds the addresses at which the catalogue has the blob, in containers that exist.
    pub(super) fn suggest_from_catalogue(&self, id: &Id, found: &mut Vec<Address>) -> Result<()> {
        let Some(catalogue) = self.reach.catalogue.as_ref().filter(|_| !self.is_whole()) else {
            return Ok(());
        };
        let suggestions = match catalogue.suggest(id) {
            // Going on with a damaged catalogue would store again what it hides.
            Err(e) if e.affects_one_item() => {
                self.widen()?;
                self.map.suggest(id, found);
                return Ok(());
            }
            suggestions => suggestions?,
        };
        for suggestion in suggestions {
            if let Some(slot) = self.admit(catalogue, suggestion.container)? {
                found.push(Address { slot, row: suggestion.row });
            }
        }
        Ok(())
    }

    /// The slot of a container that the catalogue names, unless it is gone.
    fn admit(&self, catalogue: &Catalogue, named: Container) -> Result<Option<u32>> {
        if let Some(slot) = self.reach.admitted.read().get(&named.id) {
            return Ok(*slot);
        }
        // The open sections were listed, so the map has all that is in them.
        let is_closed = named.section < self.first_open();
        let container = if is_closed { catalogue.confirm(self.repo, named)? } else { None };
        let mut admitted = self.reach.admitted.write();
        if self.reach.has_listed_all.load(Ordering::Acquire) {
            return Ok(None);
        }
        Ok(*admitted.entry(named.id).or_insert_with(|| container.map(|container| self.map.push(container))))
    }
}
