//! Saves what is left of damaged files, heals what it can, rebuilds derived data, and records what is lost.
//!
//! Nothing is destroyed: a damaged file is moved aside, once all that it still held is stored anew.

use super::damage::Damage;
use super::heal::Healer;
use super::removals::Removals;
use super::{check, losses, mark, removals, signatures, vanished};
use crate::base::{Error, Id, Monitor, Result};
use crate::format::container::{self, Container};
use crate::format::{config, keys, snapshot};
use crate::store::catalogue::upkeep::{self, Renew};
use crate::store::{Packer, Repo, Snapshots, Store, labels};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Summary {
    /// The repository files that were set aside or written again.
    pub mended: Vec<String>,
    pub salvaged_blobs: u64,
    /// The snapshots that other stored files have made whole again.
    pub healed: u64,
    /// What stays lost.
    pub damage: Damage,
}

/// Needs the exclusive lock.
pub fn run(repo: &Repo, dry_run: bool, monitor: &dyn Monitor) -> Result<Summary> {
    repo.discard_copies();
    let (snapshots, mut summary) = (Snapshots::load(repo)?, Summary::default());
    vanished::refuse(repo, &snapshots)?;
    if !dry_run && let Some(cache) = repo.cache_dir() {
        // If it cannot be deleted it does no harm, as it is never trusted.
        let _ = std::fs::remove_dir_all(cache);
    }
    let store = Store::open_whole_unwarned(repo, monitor)?;
    monitor.begin("reading everything");
    check::read_containers(&store, 1.0, monitor)?;
    let damaged: BTreeSet<u32> = store.faults().into_iter().map(|fault| fault.slot).collect();
    let mut unusable: Vec<_> = snapshots.unreadable.iter().map(|(id, _)| snapshot::file_name(id)).collect();
    for (id, record) in crate::store::keys::list(&*repo.storage)? {
        if check::fault_of(record)?.is_some() {
            unusable.push(keys::file_name(&id));
        }
    }
    let mut bad_configs = Vec::new();
    for name in config::NAMES {
        if check::fault_of(check::check_config(repo, name))?.is_some() {
            bad_configs.push(name);
        }
    }
    summary.mended.extend(damaged.iter().map(|&slot| store.container(slot).name()).chain(unusable.clone()));
    summary.mended.extend(bad_configs.iter().map(|name| name.to_string()));
    let bad_records = damaged_records(repo, &snapshots)?;
    summary.mended.extend(bad_records.iter().cloned());
    if dry_run {
        summary.damage = mark::run(&store, &snapshots.readable, Default::default())?.damage;
        return Ok(summary);
    }

    bad_configs.iter().try_for_each(|name| repo.storage.write(name, &repo.config.encode(&repo.master)))?;
    for slot in damaged {
        let container = store.container(slot);
        let bytes = read_what_is_left(repo, &container)?;
        summary.salvaged_blobs += Packer::run(&store, |packer| salvage(packer, slot, &container, &bytes))?.0;
        set_aside(repo, &container.name(), &bytes)?;
    }
    for name in unusable {
        // A file that can be read after all failed for a passing reason, and stays.
        let bytes = repo.storage.read(&name)?;
        let is_this =
            |(id, e): &(Id, Error)| snapshot::file_name(id) == name && matches!(e, Error::Damaged { .. });
        let is_damaged = match name.starts_with(snapshot::FOLDER) {
            true => Snapshots::load(repo)?.unreadable.iter().any(is_this),
            false => serde_json::from_slice::<keys::KeyRecord>(&bytes).is_err(),
        };
        if is_damaged {
            monitor.warn(&format!("{name} is beyond repair, and is moved to {}/", losses::QUARANTINE));
            if name.starts_with(snapshot::FOLDER) && repo.list(snapshot::FOLDER)?.len() == 1 {
                vanished::expect_none(repo);
            }
            set_aside(repo, &name, &bytes)?;
        }
    }
    drop(store);

    let mut all = Snapshots::load(repo)?;
    if !bad_records.is_empty() {
        mend_records(repo, &mut all, monitor)?;
    }
    removals::accept_losses(repo, &all, monitor)?;
    let Snapshots { readable: snapshots, unreadable, .. } = all;
    let store = Store::open_whole(repo, monitor)?;
    monitor.begin("healing");
    let mut healer = Healer::new(&store, snapshots)?;
    healer.heal(&[])?;
    summary.healed = healer.finish(monitor)?;
    let snapshots = healer.snapshots;
    summary.damage = healer.damage;
    let fault = store.faults().pop().map(|fault| fault.why);
    if let Some(why) = fault.or(unreadable.first().map(|(_, e)| e.to_string())) {
        return Err(Error::unavailable(format!(
            "{why}; the storage is failing now, so run `dedup repair` again"
        )));
    }
    losses::set_lost_blobs(repo, &summary.damage.blobs)?;
    monitor.begin("writing the catalogue");
    upkeep::tidy(&store, Renew::All)?;
    monitor.begin("signing large files");
    signatures::rebuild(&store, &snapshots, monitor)?;
    Ok(summary)
}

/// The names of the damaged files of labels and of removal records.
fn damaged_records(repo: &Repo, snapshots: &Snapshots) -> Result<Vec<String>> {
    let mut names: Vec<_> = snapshots.damaged_labels.iter().map(|damaged| damaged.file.name()).collect();
    names.extend(Removals::load(repo)?.damaged.into_iter().map(|damaged| damaged.name));
    Ok(names)
}

/// Sets those files aside. A snapshot whose labels were damaged gets a pin that lasts.
fn mend_records(repo: &Repo, snapshots: &mut Snapshots, monitor: &dyn Monitor) -> Result<()> {
    let names = damaged_records(repo, snapshots)?;
    for snapshot in &mut snapshots.readable {
        if snapshots.damaged_labels.iter().any(|damaged| damaged.file.snapshot == snapshot.id) {
            let id = snapshot.id.short();
            monitor.warn(&format!(
                "changes to the tags of snapshot {id} are lost; it is pinned, in case it was"
            ));
            labels::write(repo, snapshot, snapshot.labels())?;
        }
    }
    for name in names {
        // What a bad sector hides cannot be kept.
        let bytes = match repo.storage.read(&name) {
            Err(e) if e.affects_one_item() => Vec::new(),
            read => read?,
        };
        set_aside(repo, &name, &bytes)?;
    }
    Ok(())
}

/// A container's bytes, with zeros for the sectors that the disk has lost.
fn read_what_is_left(repo: &Repo, container: &Container) -> Result<Vec<u8>> {
    let bad_sector = Some(rustix::io::Errno::IO.raw_os_error());
    let is_bad_sector =
        |e: &Error| matches!(e, Error::Io { source, .. } if source.raw_os_error() == bad_sector);
    let name = container.name();
    repo.storage.read(&name).or_else(|e| {
        if !is_bad_sector(&e) {
            return Err(e);
        }
        let mut bytes = vec![0; container.size as usize];
        for (offset, block) in (0..).step_by(4096).zip(bytes.chunks_mut(4096)) {
            repo.storage
                .read_at(&name, offset, block)
                .or_else(|e| if is_bad_sector(&e) { Ok(()) } else { Err(e) })?;
        }
        Ok(bytes)
    })
}

/// Stores the blobs of every region that still opens. Without the table, each region's own length
/// leads to the next.
fn salvage(packer: &Packer, slot: u32, container: &Container, bytes: &[u8]) -> Result<u64> {
    let repo = packer.store.repo;
    let table = container.table_from(&repo.master, container::read_from(bytes)).ok();
    let (mut offset, mut count, mut raw) = (0, 0, Vec::new());
    let mut finder = packer.store.finder();
    for number in 0..usize::from(u16::MAX) {
        let len = match &table {
            Some(table) => table.regions.get(number).map(|region| region.sealed_len as usize),
            None => bytes.get(offset..).and_then(container::stated_len),
        };
        let Some(stored) = len.and_then(|len| bytes.get(offset..offset + len)) else { break };
        offset += stored.len();
        let mut start = 0;
        for (len, is_cut) in
            container.open_region(&repo.master, number, &mut stored.to_vec(), &mut raw).unwrap_or_default()
        {
            let blob = &raw[start..start + len as usize];
            let id = repo.fingerprint(container.kind, blob);
            // All the other containers have just been read, so a copy in an undamaged one is good.
            let is_safe =
                finder.copies(&id).any(|copy| copy.slot != slot && !packer.store.is_faulty(copy.slot));
            if !is_safe {
                packer.put_copy(container.kind, &id, blob, is_cut)?;
            }
            (start, count) = (start + blob.len(), count + 1);
        }
    }
    Ok(count)
}

fn set_aside(repo: &Repo, name: &str, bytes: &[u8]) -> Result<()> {
    if !bytes.is_empty() {
        repo.storage.write(&format!("{}/{}", losses::QUARANTINE, name.replace('/', "-")), bytes)?;
    }
    repo.remove_all([name.to_string()])
}
