//! Chooses the volumes that count, among all that hosts have written.

use super::volume::Volume;
use crate::base::{Error, Result};
use crate::format::catalogue::{FOLDER, VolumeId};
use crate::store::Repo;
use std::collections::HashMap;

#[derive(Default)]
pub struct Chain {
    /// Oldest first. Each starts at the section where the one before ends.
    pub volumes: Vec<Volume>,
    /// The heads that would have counted, and cannot be read. Anyone can make a file with such a name.
    pub faults: Vec<Error>,
}

impl Chain {
    pub fn load(repo: &Repo) -> Result<Self> {
        let mut ids: Vec<_> = repo.list(FOLDER)?.into_iter().map(|(id, _)| VolumeId(id)).collect();
        ids.retain(|id| !id.sections().is_empty());
        // By first section, with the best last.
        ids.sort_by_key(|id| (id.sections().end, id.generation()));
        let mut candidates = HashMap::<u32, Vec<VolumeId>>::new();
        for id in ids {
            candidates.entry(id.sections().start).or_default().push(id);
        }

        let mut chain = Self::default();
        // Only a repository that was migrated has anything in section 0.
        let mut section = 0;
        loop {
            let Some(id) = candidates.get_mut(&section).and_then(Vec::pop) else {
                if section > 0 {
                    return Ok(chain);
                }
                section = 1;
                continue;
            };
            match Volume::open(repo, id) {
                Ok(volume) => {
                    section = id.sections().end;
                    chain.volumes.push(volume);
                }
                Err(e) if e.affects_one_item() => chain.faults.push(e),
                Err(e) => return Err(e),
            }
        }
    }

    pub fn contains(&self, id: VolumeId) -> bool {
        self.volumes.iter().any(|volume| volume.id == id)
    }

    /// The first section that no volume covers.
    pub fn first_open(&self) -> u32 {
        self.volumes.last().map_or(1, |volume| volume.id.sections().end)
    }

    /// With this, a new volume takes the place of one of these that covers the same sections.
    pub fn next_generation(&self) -> u32 {
        let generations = self.volumes.iter().map(|volume| volume.id.generation());
        generations.max().map_or(0, |last| last.saturating_add(1))
    }
}
