//! Keeps the catalogue in step with the containers, and verifies it.
//!
//! Backups only add volumes, so many hosts can do that at once: of two volumes for the same
//! sections, either will do. Whatever holds the exclusive lock deletes those that no longer count.

use super::volume::Volume;
use super::{Catalogue, Chain, write};
use crate::base::{Error, Monitor, Result, Silent, SpillVec, interrupt, unless_damaged};
use crate::format::catalogue::{CatalogueEntry, FOLDER, PARTS, SEALED_BLOCK, VolumeId};
use crate::format::config::Format;
use crate::format::container::Container;
use crate::store::{Repo, Store, run};
use std::collections::HashMap;
use std::ops::Range;

/// A backup leaves this many sections open, because a slower one may still be writing to them.
const LEFT_OPEN: u32 = 2;
/// A volume is written again once more than one of so many of its containers are gone.
const STALE_SHARE: u32 = 4;

/// Which volumes are written again, beside those that lack a container or are damaged.
#[derive(Clone, Copy, PartialEq)]
pub enum Renew {
    /// Those of which much is gone.
    Stale,
    /// Those of which anything is gone, so that no fingerprint of a purged file is left.
    Inexact,
    /// Those from this section on, whatever they hold.
    From(u32),
}

/// For the end of a backup or a copy through `store`. The catalogue is derived data, so a failure
/// gives only a warning.
pub fn extend(store: &Store, monitor: &dyn Monitor) -> Result<()> {
    let repo = store.repo;
    if repo.config.format == Format::One || !(store.has_widened() || store.open_sections() > LEFT_OPEN) {
        return Ok(());
    }
    match extend_anew(store) {
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        Err(e) => monitor.warn(&format!("the catalogue was not brought up to date: {e}")),
        Ok(()) => {}
    }
    Ok(())
}

/// Works on a new store, which knows what other hosts have added meanwhile.
fn extend_anew(used: &Store) -> Result<()> {
    if !used.has_widened() {
        match update(&Store::open(used.repo, &Silent)?, Renew::Stale, LEFT_OPEN) {
            // A volume that was to be joined is damaged. A whole store does without it.
            Err(Error::Damaged { .. }) => {}
            Err(e) if e.is_missing_file() => {}
            other => return other,
        }
    }
    let renew = used.catalogue().and_then(Catalogue::damaged_from).map_or(Renew::Stale, Renew::From);
    update(&Store::open_whole(used.repo, &Silent)?, renew, LEFT_OPEN)
}

/// Brings the catalogue up to date, and deletes the rest of its files. Needs the exclusive lock, and
/// a `store` that was opened whole after the last container was deleted.
pub fn tidy(store: &Store, renew: Renew) -> Result<()> {
    let repo = store.repo;
    if repo.config.format == Format::One {
        return Ok(());
    }
    if cannot_be_outdone(store)? {
        repo.remove_all(repo.list(FOLDER)?.into_iter().map(|(id, _)| VolumeId(id).head_name()))?;
        store.reset_frontier();
    }
    // On a disk that is nearly full, this makes room.
    sweep(repo)?;
    // Prune leaves sections half empty, and then readers would not look beyond them.
    let updated = update(store, renew, 1);
    updated.and(sweep(repo))
}

/// Whether the chain has the highest generation, or is wrong and reaches beyond all containers. A new volume
/// would have to claim as much to take its place.
fn cannot_be_outdone(store: &Store) -> Result<bool> {
    let catalogue = Catalogue::open(store.repo)?;
    let last_used = store.containers().map(|container| container.section).max().unwrap_or(0);
    Ok(catalogue.chain.next_generation() == u32::MAX
        || (catalogue.chain.first_open() - 1 > last_used
            && first_unsound(store, &catalogue, Renew::Stale)?.is_some()))
}

/// Describes the containers of a repository of format 1, which has no catalogue of its own yet.
pub fn start(store: &Store) -> Result<()> {
    let catalogue = Catalogue::open(store.repo)?;
    add_volume(store, &catalogue, VolumeId::new(0..1, catalogue.chain.next_generation()), &[], 0)
}

/// Deletes the files of the volumes that do not count, or were never finished.
fn sweep(repo: &Repo) -> Result<()> {
    let chain = Chain::load(repo)?;
    // The heads go first, so that none is left without its parts.
    let heads = repo.list(FOLDER)?.into_iter().map(|(id, _)| VolumeId(id));
    repo.remove_all(heads.filter(|&id| !chain.contains(id)).map(VolumeId::head_name))?;
    let mut parts = repo.storage.list(PARTS)?;
    parts.retain(|file| VolumeId::of_part(&file.name).is_some_and(|id| !chain.contains(id)));
    repo.remove_all(parts.iter().map(|file| format!("{PARTS}/{}", file.name)))
}

/// Writes at most one volume, which covers all that is due.
fn update(store: &Store, renew: Renew, left_open: u32) -> Result<()> {
    let catalogue = Catalogue::open(store.repo)?;
    let mut first_due = catalogue.chain.first_open();
    // Another host's volume may have taken the place of later ones, whose sections this store has not listed.
    if !store.is_whole() && first_due < store.first_open() {
        return Ok(());
    }
    let end = store.last_section().saturating_add(1).saturating_sub(left_open).max(first_due);
    let mut kept = &catalogue.chain.volumes[..];
    if store.is_whole()
        && let Some(section) = first_unsound(store, &catalogue, renew)?
    {
        first_due = section;
        kept = &kept[..kept.partition_point(|volume| volume.id.sections().end <= section)];
    } else if first_due >= end {
        return Ok(());
    }
    // Joining the newest volumes keeps each far larger than the next, and so there are few.
    let sizes = kept.iter().map(|volume| volume.head.containers as usize);
    let due = store.containers().filter(|container| (first_due..end).contains(&container.section)).count();
    let joined = &kept[run::unmerged(sizes, due)..];
    let start = joined.first().map_or(first_due, |volume| volume.id.sections().start);
    let id = VolumeId::new(start..end, catalogue.chain.next_generation());
    if store.is_whole() {
        // The map has it all, without what was deleted and without trust in the old volumes.
        add_volume(store, &catalogue, id, &[], start)
    } else {
        add_volume(store, &catalogue, id, joined, first_due)
    }
}

/// The section from which on the catalogue has to be written again, if any.
fn first_unsound(store: &Store, catalogue: &Catalogue, renew: Renew) -> Result<Option<u32>> {
    let spill = store.repo.resources.spill();
    let mut listed = spill.collect(store.containers());
    listed.sort_unstable_by_key(|container| (container.section, container.id));
    let volumes = &catalogue.chain.volumes;
    let start = volumes.first().map_or(1, |volume| volume.id.sections().start);
    if start > 0 && listed.first().is_some_and(|container| container.section == 0) {
        return Ok(Some(0));
    }
    for volume in volumes {
        let sections = volume.id.sections();
        let first = listed.partition_point(|container| container.section < sections.start);
        let end = listed.partition_point(|container| container.section < sections.end);
        let is_asked_for = matches!(renew, Renew::From(section) if section < sections.end);
        if is_asked_for
            || unless_damaged(describes(volume, catalogue, &listed[first..end], renew))? != Some(true)
        {
            return Ok(Some(sections.start));
        }
    }
    Ok(None)
}

/// Whether `volume` has all of `listed`, which are in order of section and id, and not too many more.
fn describes(volume: &Volume, catalogue: &Catalogue, listed: &[Container], renew: Renew) -> Result<bool> {
    let mut present = 0;
    volume.each_container(&catalogue.parts, |container| {
        let found = listed.binary_search_by_key(&(container.section, container.id), |c| (c.section, c.id));
        present += u32::from(found.is_ok_and(|index| listed[index] == container));
    })?;
    let (gone, all) = (volume.head.containers - present, volume.head.containers);
    let tolerated = if renew == Renew::Inexact { 0 } else { all / STALE_SHARE };
    Ok(present as usize == listed.len() && gone <= tolerated)
}

/// Writes a volume from the `joined` ones, and from what the map has of the sections from `first_new` on.
fn add_volume(
    store: &Store,
    catalogue: &Catalogue,
    id: VolumeId,
    joined: &[Volume],
    first_new: u32,
) -> Result<()> {
    let spill = store.repo.resources.spill();
    let mut containers: SpillVec<Container> = spill.vec();
    let (mut numbers, map);
    let mut sources: Vec<Box<dyn Iterator<Item = Result<CatalogueEntry>> + '_>> = Vec::new();
    let mut most_entries = 0;
    for volume in joined {
        let offset = containers.len() as u32;
        volume.each_container(&catalogue.parts, |container| containers.push(container))?;
        most_entries += volume.head.entries;
        let renumber = move |entry: CatalogueEntry| CatalogueEntry {
            container: entry.container.saturating_add(offset),
            ..entry
        };
        sources.push(Box::new(volume.entries(&catalogue.parts).map(move |entry| entry.map(renumber))));
    }

    let new_sections: Range<u32> = first_new..id.sections().end;
    numbers = spill.vec();
    for container in store.containers() {
        let is_new = new_sections.contains(&container.section);
        numbers.push(is_new.then_some(containers.len() as u32));
        if is_new {
            containers.push(container);
        }
    }
    map = store.map.runs();
    let mapped = || {
        map.addresses().filter_map(|(key, address)| {
            Some(CatalogueEntry { key, container: numbers[address.slot as usize]?, row: address.row })
        })
    };
    most_entries += mapped().count() as u64;
    sources.push(Box::new(mapped().map(Ok)));
    // An error sorts first, and so ends the writing at once.
    let merged = run::merge_by(sources.into_iter(), |entry| entry.as_ref().map_or(0, |entry| entry.key));
    write::volume(store.repo, id, &containers, most_entries, merged)
}

/// The damage to the catalogue's files in the storage. Only `is_thorough` reads their blocks.
pub fn verify(repo: &Repo, is_thorough: bool) -> Result<Vec<Error>> {
    if repo.config.format == Format::One {
        return Ok(Vec::new());
    }
    let Chain { volumes, mut faults } = Chain::load(repo)?;
    let listed: HashMap<_, _> = repo
        .storage
        .list(PARTS)?
        .into_iter()
        .map(|file| (format!("{PARTS}/{}", file.name), file.size))
        .collect();
    for volume in volumes {
        match verify_parts(repo, &volume, &listed, is_thorough) {
            Err(e) if e.affects_one_item() => faults.push(e),
            other => other?,
        }
    }
    Ok(faults)
}

fn verify_parts(repo: &Repo, volume: &Volume, sizes: &HashMap<String, u64>, is_thorough: bool) -> Result<()> {
    for number in 0..volume.head.parts() {
        interrupt::check()?;
        let name = volume.id.part_name(number);
        if sizes.get(&name) != Some(&(volume.head.part_size(number) as u64)) {
            return Err(Error::damaged(name, "it is missing or cut off"));
        }
        if is_thorough {
            let seal = repo.master.seal(&name);
            for (index, block) in (0..).zip(repo.storage.read(&name)?.chunks_mut(SEALED_BLOCK)) {
                if seal.open(index, block).is_none() {
                    return Err(Error::damaged(name, "it fails verification"));
                }
            }
        }
    }
    Ok(())
}
