//! Finds blobs in closed [sections](super::sections), without listing them or opening their containers.
//!
//! The catalogue is a chain of [volumes](volume), each far larger than the next. It is derived
//! data, and like the map it only suggests: a container has to be listed in its section and its own
//! table has to confirm the blob. If it fails to lead to a blob that is needed, the store lists all
//! containers and does without it. So a catalogue that is stale, damaged or forged costs only time.

mod parts;
pub mod upkeep;
mod volume;
pub mod write;

use super::{Repo, sections};
use crate::base::{Cache, Error, Id, Result};
use crate::format::catalogue::{FOLDER, VolumeId};
use crate::format::config::Format;
use crate::format::container::{Container, Kind};
use parts::Parts;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use volume::Volume;

/// How many listings of sections are kept, counted in containers.
const LISTED_CONTAINERS: usize = 32 << 10;
/// Section 0 may be of any size, so this many of its containers are tried before it is listed.
const PROBES: u32 = 64;

/// The volumes that count, oldest first. Each starts at the section where the one before ends.
fn chain(repo: &Repo) -> Result<Vec<VolumeId>> {
    if repo.config.format == Format::One {
        return Ok(Vec::new());
    }
    let mut best = HashMap::<u32, VolumeId>::new();
    let rank = |id: VolumeId| (id.sections().end, id.generation());
    for (id, _) in repo.list(FOLDER)? {
        let id = VolumeId(id);
        if !id.sections().is_empty() {
            let known = best.entry(id.sections().start).or_insert(id);
            if rank(id) > rank(*known) {
                *known = id;
            }
        }
    }
    // Only a repository that was migrated has anything in section 0.
    let first = best.get(&0).or(best.get(&1));
    Ok(std::iter::successors(first, |id| best.get(&id.sections().end)).copied().collect())
}

/// The first section that no volume of `chain` covers.
fn first_open(chain: &[VolumeId]) -> u32 {
    chain.last().map_or(1, |id| id.sections().end)
}

/// A place at which a blob may be.
pub struct Suggestion {
    pub container: Container,
    pub row: u32,
}

pub struct Catalogue<'r> {
    parts: Parts<'r>,
    volumes: Vec<Volume>,
    pub first_open: u32,
    /// Some volume of the chain has a head that cannot be read.
    pub is_damaged: bool,
    listings: Cache<(Kind, u32), Vec<Container>>,
    probes: AtomicU32,
}

impl<'r> Catalogue<'r> {
    pub fn open(repo: &'r Repo) -> Result<Self> {
        let chain = chain(repo)?;
        let mut volumes = Vec::new();
        for volume in repo.storage.overlap(&chain, |&id| Volume::open(repo, id)) {
            match volume {
                Err(e) if e.affects_one_item() => {}
                volume => volumes.push(volume?),
            }
        }
        Ok(Self {
            parts: Parts::open(repo, &chain),
            first_open: first_open(&chain),
            is_damaged: volumes.len() < chain.len(),
            volumes,
            listings: Cache::new(LISTED_CONTAINERS),
            probes: AtomicU32::new(0),
        })
    }

    /// As [`Self::first_open`], without reading a volume.
    pub fn first_open_section(repo: &Repo) -> Result<u32> {
        Ok(first_open(&chain(repo)?))
    }

    pub fn is_empty(&self) -> bool {
        self.volumes.is_empty()
    }

    /// Where the blob may be, in the newest volume first.
    pub fn suggest(&self, id: &Id) -> Result<Vec<Suggestion>> {
        let mut suggestions = Vec::new();
        for volume in self.volumes.iter().rev() {
            for entry in volume.find(&self.parts, id.prefix())? {
                let container = volume.container(&self.parts, entry.container)?;
                suggestions.push(Suggestion { container, row: entry.row });
            }
        }
        Ok(suggestions)
    }

    /// The container as the storage has it now. `None` if it is gone, as after a prune.
    pub fn confirm(&self, repo: &Repo, container: Container) -> Result<Option<Container>> {
        let Container { kind, section, .. } = container;
        let listing = match self.listings.get(&(kind, section)) {
            Some(listing) => listing,
            None if section == 0 && self.probes.fetch_add(1, Relaxed) < PROBES => {
                return match repo.storage.read_at(
                    &container.name(),
                    container.size.saturating_sub(1),
                    &mut [0],
                ) {
                    Ok(()) => Ok(Some(container)),
                    Err(e) if Error::affects_one_item(&e) => Ok(None),
                    Err(e) => Err(e),
                };
            }
            None => {
                let listing = sections::list(repo, kind, section)?;
                // A large section 0 must not push out the others, or be pushed out by them.
                let weight = listing.len().clamp(1, LISTED_CONTAINERS / 8);
                self.listings.insert((kind, section), listing, weight)
            }
        };
        Ok(listing.binary_search_by_key(&container.id, |listed| listed.id).ok().map(|index| listing[index]))
    }
}
