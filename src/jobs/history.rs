//! Finds the versions of one path, under the name that the snapshots have for it.

use crate::base::{Error, Missing, Monitor, Result};
use crate::browse::{alias, find};
use crate::format::{Item, Snapshot};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::walk::versions::Version;
use std::collections::BTreeMap;

/// Is told of each directory on the way to the path that cannot be read.
pub type UnreadableHandler<'a> = &'a mut dyn FnMut(&Version, Error);

pub struct PathHistory {
    /// The path as it is stored, which may be an alias of the one that was asked for.
    pub path: Vec<u8>,
    /// Oldest first. There is at least one.
    held: Vec<HeldItem>,
}

struct HeldItem {
    item: Item,
    /// Positions in the list of snapshots that was searched.
    snapshots: Vec<u32>,
}

impl PathHistory {
    pub fn find(
        reader: &mut Reader,
        snapshots: &[&Snapshot],
        typed: &[u8],
        unreadable: UnreadableHandler,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let held = held_items(reader, snapshots, typed, unreadable)?;
        if !held.is_empty() {
            return Ok(Self { path: typed.to_vec(), held });
        }
        for path in alias::of(typed, snapshots) {
            let held = held_items(reader, snapshots, &path, unreadable)?;
            if !held.is_empty() {
                alias::note(typed, &path, monitor);
                return Ok(Self { path, held });
            }
        }
        Err(Error::not_found(Missing::StoredPath, format!("{} was found in no snapshot", Escaped(typed))))
    }

    pub fn versions(&self) -> impl Iterator<Item = Version<'_>> {
        self.held.iter().map(|held| Version {
            path: &self.path,
            item: &held.item,
            snapshots: &held.snapshots,
        })
    }

    /// The history that each host has by itself, so that no version follows another host's.
    pub fn by_host<'a>(&self, snapshots: &[&'a Snapshot]) -> BTreeMap<&'a str, Self> {
        let mut histories = BTreeMap::<&str, Self>::new();
        for held in &self.held {
            let mut holders = BTreeMap::<&str, Vec<u32>>::new();
            for &index in &held.snapshots {
                holders.entry(&snapshots[index as usize].host).or_default().push(index);
            }
            for (host, snapshots) in holders {
                let empty = || Self { path: self.path.clone(), held: Vec::new() };
                let history = histories.entry(host).or_insert_with(empty);
                history.held.push(HeldItem { item: held.item.clone(), snapshots });
            }
        }
        // Another host may have had the same versions in another order.
        for history in histories.values_mut() {
            history.held.sort_by_key(|held| held.snapshots[0]);
        }
        histories
    }

    /// The first of the searched `snapshots` that would hold the path if it still existed: one that
    /// covers it, and follows the last holder on the same host.
    pub fn gone_from<'a>(&self, snapshots: &[&'a Snapshot]) -> Option<&'a Snapshot> {
        let last = *self.held.iter().flat_map(|held| &held.snapshots).max()? as usize;
        let host = &snapshots[last].host;
        snapshots[last + 1..].iter().copied().find(|later| later.host == *host && later.covers(&self.path))
    }
}

fn held_items(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    path: &[u8],
    unreadable: UnreadableHandler,
) -> Result<Vec<HeldItem>> {
    let mut held = Vec::new();
    find::run(reader, snapshots, &PathFilter::only(path), |version, error| {
        match error {
            Some(error) => unreadable(version, error),
            None => held.push(HeldItem { item: version.item.clone(), snapshots: version.snapshots.to_vec() }),
        }
        Ok(())
    })?;
    Ok(held)
}
