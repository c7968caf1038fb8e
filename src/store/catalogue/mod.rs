//! Finds blobs in closed [sections](super::sections), without listing them or opening their containers.
//!
//! The catalogue is a [chain] of [volumes](volume), each far larger than the next. It is derived
//! data, and like the map it only suggests: a container has to be listed in its section and its own
//! table has to confirm the blob. If it fails to lead to a blob that is needed, the store lists all
//! containers and does without it. So a catalogue that is stale, damaged or forged costs only time.

mod chain;
mod parts;
pub mod upkeep;
mod volume;
pub mod write;

pub use chain::Chain;

use super::{Repo, sections};
use crate::base::{Cache, Id, Result, unless_damaged};
use crate::format::container::{Container, Kind};
use parking_lot::Mutex;
use parts::Parts;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use volume::Volume;

/// Enough for the chunks that all threads have cut and not yet stored.
const RECENT_MISSES: usize = 16 << 10;
/// How many listings of sections are kept, counted in containers.
const LISTED_CONTAINERS: usize = 32 << 10;
/// Section 0 may be of any size. Before it is listed, so many of its containers are opened one by
/// one, and one more for each so many that it has.
const PROBES: u32 = 64;

/// A place at which a blob may be.
pub struct Suggestion {
    pub container: Container,
    pub row: u32,
}

pub struct Catalogue<'r> {
    pub chain: Chain,
    parts: Parts<'r>,
    /// The first section of the oldest volume in which a lookup has met damage.
    damaged_from: Mutex<Option<u32>>,
    /// Keys that no volume has, each at the place that it chooses. A backup asks twice for a new chunk.
    recent_misses: Vec<AtomicU64>,
    listings: Cache<(Kind, u32), Vec<Container>>,
    probes: AtomicU32,
    /// Held while section 0 is listed, so that only one thread does that.
    listing_section_0: Mutex<()>,
}

impl<'r> Catalogue<'r> {
    pub fn open(repo: &'r Repo) -> Result<Self> {
        let chain = Chain::load(repo)?;
        Ok(Self {
            parts: Parts::open(repo, &Vec::from_iter(chain.volumes.iter().map(|volume| volume.id))),
            chain,
            damaged_from: Mutex::default(),
            recent_misses: (0..RECENT_MISSES).map(|_| AtomicU64::new(0)).collect(),
            listings: Cache::new(LISTED_CONTAINERS),
            probes: AtomicU32::new(0),
            listing_section_0: Mutex::default(),
        })
    }

    pub fn damaged_from(&self) -> Option<u32> {
        *self.damaged_from.lock()
    }

    /// Where the blob may be, in the newest volume first.
    pub fn suggest(&self, id: &Id) -> Result<Vec<Suggestion>> {
        let mut suggestions = Vec::new();
        let miss = &self.recent_misses[id.prefix() as usize % RECENT_MISSES];
        if miss.load(Relaxed) == id.prefix() {
            return Ok(suggestions);
        }
        for volume in self.chain.volumes.iter().rev() {
            if let Err(e) = self.suggest_from(volume, id, &mut suggestions) {
                if e.affects_one_item() {
                    let (start, mut known) = (volume.id.sections().start, self.damaged_from.lock());
                    *known = Some(start.min(known.unwrap_or(start)));
                }
                return Err(e);
            }
        }
        if suggestions.is_empty() {
            miss.store(id.prefix(), Relaxed);
        }
        Ok(suggestions)
    }

    fn suggest_from(&self, volume: &Volume, id: &Id, suggestions: &mut Vec<Suggestion>) -> Result<()> {
        for entry in volume.find(&self.parts, id.prefix())? {
            let container = volume.container(&self.parts, entry.container)?;
            suggestions.push(Suggestion { container, row: entry.row });
        }
        Ok(())
    }

    /// The container as the storage has it now. `None` if it is gone, as after a prune.
    pub fn confirm(&self, repo: &Repo, container: Container) -> Result<Option<Container>> {
        let Container { kind, section, .. } = container;
        if section == 0 && self.may_probe() {
            // A table that opens at the stated end proves the size too. If it does not, widening will tell.
            return Ok(unless_damaged(container.read_table(repo))?.map(|_| container));
        }
        let listing = self.listing(repo, kind, section)?;
        Ok(listing.binary_search_by_key(&container.id, |listed| listed.id).ok().map(|index| listing[index]))
    }

    fn may_probe(&self) -> bool {
        let oldest = self.chain.volumes.first().map_or(0, |volume| volume.head.containers);
        self.probes.fetch_add(1, Relaxed) < PROBES + oldest / PROBES
    }

    fn listing(&self, repo: &Repo, kind: Kind, section: u32) -> Result<Arc<Vec<Container>>> {
        let _alone = (section == 0).then(|| self.listing_section_0.lock());
        if let Some(listing) = self.listings.get(&(kind, section)) {
            return Ok(listing);
        }
        let listing = sections::list(repo, kind, section)?;
        // A large section 0 must not push out the others, or be pushed out by them.
        let weight = listing.len().clamp(1, LISTED_CONTAINERS / 8);
        Ok(self.listings.insert((kind, section), listing, weight))
    }
}
