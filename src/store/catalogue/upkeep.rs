//! Keeps the catalogue in step with the containers, and verifies it.
//!
//! Backups only add volumes, so many hosts can do that at once: of two volumes for the same
//! sections, either will do. Whatever holds the exclusive lock deletes those that no longer count.

use super::volume::Volume;
use super::{Catalogue, chain, write};
use crate::base::{Error, Monitor, Result, Silent, SpillVec, interrupt};
use crate::format::catalogue::{CatalogueEntry, FOLDER, PARTS, SEALED_BLOCK, VolumeId};
use crate::format::config::Format;
use crate::format::container::Container;
use crate::store::{Repo, Store, run};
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
    All,
}

/// For the end of a backup or a copy through `store`. The catalogue is derived data, so a failure
/// gives only a warning.
pub fn extend(store: &Store, monitor: &dyn Monitor) -> Result<()> {
    let repo = store.repo;
    if repo.config.format == Format::One || !(store.has_widened() || store.open_sections() > LEFT_OPEN) {
        return Ok(());
    }
    // A new store knows what other hosts have added meanwhile.
    let reopened =
        if store.has_widened() { Store::open_whole(repo, &Silent) } else { Store::open(repo, &Silent) };
    match reopened.and_then(|store| update(&store, Renew::Stale, LEFT_OPEN)) {
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        Err(e) => monitor.warn(&format!("the catalogue was not brought up to date: {e}")),
        Ok(()) => {}
    }
    Ok(())
}

/// Brings the catalogue up to date, and deletes the rest of its files. Needs the exclusive lock, and
/// a `store` that was opened whole after the last container was deleted.
pub fn tidy(store: &Store, renew: Renew) -> Result<()> {
    let repo = store.repo;
    if repo.config.format == Format::One {
        return Ok(());
    }
    // Prune leaves sections half empty, and then readers would not look beyond them.
    update(store, renew, 1)?;
    sweep(repo)
}

/// Describes the containers of a repository of format 1, which has no catalogue of its own yet.
pub fn start(store: &Store) -> Result<()> {
    let repo = store.repo;
    let generation = next_generation(repo)?;
    add_volume(store, &Catalogue::open(repo)?, VolumeId::new(0..1, generation), &[], 0)
}

fn sweep(repo: &Repo) -> Result<()> {
    let chain = chain(repo)?;
    // The heads go first, so that none is left without its parts.
    let heads = repo.list(FOLDER)?.into_iter().map(|(id, _)| VolumeId(id));
    repo.remove_all(heads.filter(|id| !chain.contains(id)).map(VolumeId::head_name))?;
    let mut parts = repo.storage.list(PARTS)?;
    parts.retain(|file| VolumeId::of_part(&file.name).is_some_and(|id| !chain.contains(&id)));
    repo.remove_all(parts.iter().map(|file| format!("{PARTS}/{}", file.name)))
}

fn next_generation(repo: &Repo) -> Result<u32> {
    let generations = repo.list(FOLDER)?.into_iter().map(|(id, _)| VolumeId(id).generation());
    Ok(generations.max().map_or(0, |last| last.saturating_add(1)))
}

/// Writes at most one volume, which covers all that is due.
fn update(store: &Store, renew: Renew, left_open: u32) -> Result<()> {
    let repo = store.repo;
    let catalogue = Catalogue::open(repo)?;
    // Another host may have closed sections since the store was opened, but has not opened any.
    let end = (store.last_section().saturating_add(1).saturating_sub(left_open)).max(catalogue.first_open);
    let mut kept = &catalogue.volumes[..];
    let mut first_due = catalogue.first_open;
    if store.is_whole()
        && let Some(section) = first_unsound(store, &catalogue, renew)?
    {
        first_due = section;
        kept = &kept[..kept.partition_point(|volume| volume.id.sections().end <= section)];
    } else if catalogue.is_damaged || first_due >= end {
        return Ok(());
    }
    // Joining the newest volumes keeps each far larger than the next, and so there are few.
    let sizes = kept.iter().map(|volume| volume.head.containers as usize);
    let due = store.containers().filter(|container| (first_due..end).contains(&container.section)).count();
    let joined = &kept[run::unmerged(sizes, due)..];
    let start = joined.first().map_or(first_due, |volume| volume.id.sections().start);
    let id = VolumeId::new(start..end, next_generation(repo)?);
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
    let chain = chain(store.repo)?;
    let start = chain.first().map_or(1, |id| id.sections().start);
    if start > 0 && listed.first().is_some_and(|container| container.section == 0) {
        return Ok(Some(0));
    }
    for id in chain {
        let sections = id.sections();
        let [first, end] =
            [sections.start, sections.end].map(|at| listed.partition_point(|c| c.section < at));
        let volume = catalogue.volumes.iter().find(|volume| volume.id == id);
        let is_sound = match volume.map(|volume| describes(volume, catalogue, &listed[first..end], renew)) {
            Some(Err(e)) if !e.affects_one_item() => return Err(e),
            verdict => matches!(verdict, Some(Ok(true))),
        };
        if !is_sound {
            return Ok(Some(sections.start));
        }
    }
    Ok(None)
}

/// Whether `volume` has all of `listed`, which are in order of section and id, and not too many more.
fn describes(volume: &Volume, catalogue: &Catalogue, listed: &[Container], renew: Renew) -> Result<bool> {
    if renew == Renew::All {
        return Ok(false);
    }
    let mut present = 0;
    volume.each_container(&catalogue.parts, |container| {
        let found = listed.binary_search_by_key(&(container.section, container.id), |c| (c.section, c.id));
        present += u32::from(found.is_ok());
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
    map = store.map.read();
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
    let chain = chain(repo)?;
    let mut parts = if chain.is_empty() { Vec::new() } else { repo.storage.list(PARTS)? };
    parts.sort_unstable();
    let verify_volume = |id: VolumeId| {
        let head = Volume::open(repo, id)?.head;
        for number in 0..head.parts() {
            interrupt::check()?;
            let name = id.part_name(number);
            let listed = parts.binary_search_by(|file| file.name[..].cmp(&name[PARTS.len() + 1..]));
            if !listed.is_ok_and(|index| parts[index].size == head.part_size(number) as u64) {
                return Err(Error::damaged(name, "it is missing or cut off"));
            }
            if is_thorough {
                let (seal, mut bytes) = (repo.master.seal(&name), repo.storage.read(&name)?);
                if !(0..)
                    .zip(bytes.chunks_mut(SEALED_BLOCK))
                    .all(|(index, block)| seal.open(index, block).is_some())
                {
                    return Err(Error::damaged(name, "it fails verification"));
                }
            }
        }
        Ok(())
    };
    let mut faults = Vec::new();
    for id in chain {
        match verify_volume(id) {
            Err(e) if e.affects_one_item() => faults.push(e),
            other => other?,
        }
    }
    Ok(faults)
}
