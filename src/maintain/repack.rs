//! Chooses the containers that prune deletes and repacks, and does that.

use super::mark::{HOT, LIVE, Marks};
use super::parity::remove_containers;
use super::rows::RowId;
use crate::base::{Error, Monitor, Result, SpillVec, unless_damaged};
use crate::format::Kind;
use crate::store::{Packer, RegionId, Store, container_size};
use rayon::prelude::*;
use std::collections::BTreeSet;

/// Old containers are deleted after each batch of this many live bytes, which bounds the room needed.
pub const BATCH: u64 = 256 << 20;
/// Each backup leaves a small container or two. They are merged once there are this many.
const SMALL_COUNT: usize = 32;
const SMALL_SIZE: u64 = 1 << 20;
/// A container of tiny blobs is full long before it has that size, and merging would gain nothing.
const SMALL_ROWS: u32 = 4 << 10;

/// A container is not split for the sake of parity unless it is this much larger than a new one would be.
const SPLIT_MARGIN: u64 = 600 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum ContainerFate {
    Keep,
    Delete,
    Repack,
    /// It was to be repacked, and the disk has had no room for that so far.
    Wait,
}

/// A container, and how much of its size is live.
#[derive(Clone, Copy)]
struct Occupancy {
    slot: u32,
    size: u64,
    live: u64,
    is_small: bool,
    /// When a restore of the newest snapshots would come to it.
    rank: u32,
    fate: ContainerFate,
}

impl Occupancy {
    fn dead(&self) -> u64 {
        self.size - self.live
    }

    fn density(&self) -> f64 {
        self.live as f64 / self.size as f64
    }
}

pub struct RepackPlan {
    containers: SpillVec<Occupancy>,
    /// How many containers the store had.
    pub slots: u32,
    /// Some could not be read or are listed twice, and are left as they are.
    pub has_skipped: bool,
    live_bytes: u64,
}

impl RepackPlan {
    /// Repacks the sparsest containers, until no more than the share `tolerance` is unused.
    pub fn new(store: &Store, marks: &Marks, tolerance: f64) -> Self {
        let twins = twins(store);
        let mut containers = store.repo.resources.spill().vec();
        for (slot, marked) in (0..).zip(marks.rows.containers()) {
            let Some(live) = marked.live_bytes else { continue };
            let size = store.container(slot).size;
            // With a link from one section to another, deleting the second name would delete the file.
            if twins.contains(&slot) {
                continue;
            }
            // Parity may stand in for a file that is cut short.
            let size = size.max(live);
            let is_small = size < SMALL_SIZE && marked.row_count < SMALL_ROWS;
            let fate = if live == 0 { ContainerFate::Delete } else { ContainerFate::Keep };
            containers.push(Occupancy { slot, size, live, is_small, rank: marked.rank, fate });
        }
        containers.sort_unstable_by(|a, b| a.density().total_cmp(&b.density()).then(a.slot.cmp(&b.slot)));
        let first_live = containers.partition_point(|container| container.live == 0);
        let in_use = &mut containers[first_live..];
        let live: u64 = in_use.iter().map(|container| container.live).sum();
        let mut unused: u64 = in_use.iter().map(Occupancy::dead).sum();
        let usual_size = container_size(store.repo, live) as u64;
        for container in &mut *in_use {
            container.is_small &= container.size < usual_size / 2;
        }
        let merges_small = in_use.iter().filter(|container| container.is_small).count() >= SMALL_COUNT;
        for container in in_use {
            let is_wasteful = container.dead() > 0 && unused as f64 > tolerance * (live + unused) as f64;
            let is_too_large =
                store.repo.parity.is_some() && container.size > usual_size / 2 * 3 + SPLIT_MARGIN;
            if is_wasteful || is_too_large || (merges_small && container.is_small) {
                container.fate = ContainerFate::Repack;
                unused -= container.dead();
            }
        }
        let slots = marks.rows.containers().len();
        Self { has_skipped: containers.len() < slots, slots: slots as u32, containers, live_bytes: live }
    }

    fn with_fate(&self, fate: ContainerFate) -> impl Iterator<Item = &Occupancy> {
        self.containers.iter().filter(move |container| container.fate == fate)
    }

    pub fn count(&self, fate: ContainerFate) -> u64 {
        self.with_fate(fate).count() as u64
    }

    pub fn bytes_to_free(&self) -> i64 {
        self.with_fate(ContainerFate::Delete)
            .chain(self.with_fate(ContainerFate::Repack))
            .map(Occupancy::dead)
            .sum::<u64>() as i64
    }

    /// What stays unused.
    pub fn unused_bytes(&self) -> u64 {
        self.with_fate(ContainerFate::Keep)
            .chain(self.with_fate(ContainerFate::Wait))
            .map(Occupancy::dead)
            .sum()
    }

    /// The free space with which one more container could be repacked, if any still waits.
    pub fn room_needed(&self) -> Option<u64> {
        let least = self.with_fate(ContainerFate::Wait).map(|container| container.live).min()?;
        Some(least / 3 * 4 + SMALL_SIZE)
    }

    /// Returns by how many bytes the repository has shrunk.
    pub fn carry_out(&mut self, store: &Store, marks: &Marks, monitor: &dyn Monitor) -> Result<i64> {
        let dead = self.with_fate(ContainerFate::Delete).map(|container| store.container(container.slot));
        let mut dead = store.repo.resources.spill().collect(dead);
        // The log goes first, so no recipe outlives its chunks.
        dead.sort_unstable_by_key(|container| container.kind != Kind::Log);
        remove_containers(store.repo, &dead, monitor)?;

        monitor.begin("repacking");
        monitor.set_total(self.with_fate(ContainerFate::Repack).map(|container| container.live).sum());
        self.containers
            .sort_unstable_by_key(|container| (container.fate != ContainerFate::Repack, container.rank));
        let count = self.count(ContainerFate::Repack) as usize;
        for container in &mut self.containers[..count] {
            container.fate = ContainerFate::Wait;
        }
        let (mut waiting, mut written) = (&mut self.containers[..count], 0);
        while let batch = take_batch(store, waiting)
            && !batch.is_empty()
        {
            written += repack(store, marks, &batch, self.live_bytes)?;
            let old: Vec<_> = batch.iter().map(|container| store.container(container.slot)).collect();
            remove_containers(store.repo, &old, monitor)?;
            monitor.advance(batch.iter().map(|container| container.live).sum());
            let done = waiting.iter().take_while(|container| container.fate != ContainerFate::Wait).count();
            waiting = &mut waiting[done..];
        }
        let gone = self.with_fate(ContainerFate::Delete).chain(self.with_fate(ContainerFate::Repack));
        Ok(gone.map(|container| container.size).sum::<u64>() as i64 - written as i64)
    }
}

/// The slots of the containers that may be one file under two names. A false one is no twin of a true one.
fn twins(store: &Store) -> BTreeSet<u32> {
    let described = (0..).zip(store.containers()).filter(|&(slot, _)| !store.is_false(slot));
    let mut files =
        store.repo.resources.spill().collect(described.map(|(slot, each)| ((each.id, each.size), slot)));
    files.sort_unstable();
    let alike = files.chunk_by(|(a, _), (b, _)| a == b).filter(|group| group.len() > 1);
    alike.flatten().map(|&(_, slot)| slot).collect()
}

/// Reads the containers that look like twins, so that the false ones among them are known.
pub fn prove_twins(store: &Store) -> Result<()> {
    for slot in twins(store) {
        let Some(table) = unless_damaged(store.table(slot))? else { continue };
        for number in 0..table.regions.len() as u16 {
            unless_damaged(store.prove(RegionId { slot, number }))?;
        }
    }
    Ok(())
}

/// The first containers that wait, as many as there is room for.
fn take_batch(store: &Store, containers: &mut [Occupancy]) -> Vec<Occupancy> {
    // Live blobs may compress less well without their dead neighbours.
    let free = store.repo.storage.free_space().map(|free| free.saturating_sub(16 << 10) / 4 * 3);
    let (mut room, mut batch) = (BATCH.min(free.unwrap_or(BATCH)), Vec::new());
    for container in containers.iter_mut().filter(|container| container.fate == ContainerFate::Wait) {
        if container.live <= room {
            room -= container.live;
            container.fate = ContainerFate::Repack;
            batch.push(*container);
        } else if batch.len() >= 16 {
            // Looking through all that wait for a smaller one, batch after batch, would take too long.
            break;
        }
    }
    batch
}

/// Stores the live blobs of `batch` anew, in a repository with `live_bytes` in all. Returns the bytes written.
fn repack(store: &Store, marks: &Marks, batch: &[Occupancy], live_bytes: u64) -> Result<u64> {
    let ((), added) = Packer::run(store, |packer| {
        packer.set_stored_bytes(
            live_bytes.saturating_sub(batch.iter().map(|container| container.live).sum::<u64>() / 2),
        );
        // What the newest snapshots use goes apart from what only old ones do, and will die together.
        for class in [LIVE | HOT, LIVE] {
            let slots = batch.iter().map(|container| container.slot);
            let (content, log): (Vec<_>, Vec<_>) =
                slots.partition(|&slot| store.container(slot).kind == Kind::Content);
            content.into_iter().par_bridge().try_for_each(|slot| copy_rows(packer, marks, slot, class))?;
            for slot in log {
                copy_rows(packer, marks, slot, class)?;
                // The packer holds back the log until this, and a whole batch of it would outgrow the memory.
                packer.checkpoint()?;
            }
            packer.flush_all()?;
        }
        Ok(())
    })?;
    Ok(added.stored_bytes)
}

fn copy_rows(packer: &Packer, marks: &Marks, slot: u32, class: u8) -> Result<()> {
    let store = packer.store;
    let (kind, table) = (store.container(slot).kind, store.table(slot)?);
    let wanted = |number: u16| {
        let all = table.regions[usize::from(number)].rows.clone();
        all.filter(|&row| marks.rows.flags(RowId { slot, row }) & (LIVE | HOT) == class)
            .map(|row| &table.rows[row])
    };
    let numbers = (0..table.regions.len() as u16).filter(|&number| wanted(number).next().is_some());
    let regions: Vec<_> = numbers.map(|number| RegionId { slot, number }).collect();
    let mut raw = Vec::new();
    for region in store.in_turn(&regions) {
        match store.read_region(region, &mut raw).and_then(|()| store.prove_bytes(region, &raw)) {
            Err(e) if e.affects_one_item() => {
                let advice = "prune stopped, and kept all that is in use; run `dedup check --read-data`";
                return Err(Error::Refused(format!("{e}; {advice}")));
            }
            other => other?,
        }
        for row in wanted(region.number) {
            packer.put_copy(kind, &row.id, &raw[row.range()], row.is_cut)?;
        }
    }
    Ok(())
}
