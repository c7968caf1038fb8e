//! Saves what is left of damaged files, heals what it can, rebuilds derived data, and records what is lost.
//!
//! Nothing is destroyed: a damaged file is moved aside, once all that it still held is stored anew.

use super::damage::Damage;
use super::heal::Healer;
use super::removals::Removals;
use super::{check, losses, mark, parity, removals, salvage, signatures, vanished};
use crate::base::{Error, Id, Monitor, Result};
use crate::format::{config, keys, snapshot};
use crate::store::catalogue::upkeep::{self, Renew};
use crate::store::{Repo, Snapshots, Store, config_check, labels};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Summary {
    /// The repository files that were set aside or written again.
    pub mended: Vec<String>,
    pub salvaged_blobs: u64,
    /// The snapshots that other stored files have made whole again.
    pub healed: u64,
    /// The snapshots that were lost whole, and came back from a copy.
    pub fetched_snapshots: u64,
    /// What stays lost.
    pub damage: Damage,
}

/// The repository's files that are damaged.
struct DamagedFiles {
    containers: BTreeSet<u32>,
    snapshots: Vec<Id>,
    keys: Vec<Id>,
    configs: Vec<&'static str>,
    /// Labels and removal records.
    records: Vec<String>,
}

/// Needs the exclusive lock.
pub fn run(repo: &Repo, dry_run: bool, monitor: &dyn Monitor) -> Result<Summary> {
    repo.discard_copies();
    let mut mended = parity::mend_mirrored_files(repo, dry_run)?;
    let snapshots = Snapshots::load(repo)?;
    vanished::refuse(repo, &snapshots)?;
    if !dry_run && let Some(cache) = repo.cache_dir() {
        // If it cannot be deleted it does no harm, as it is never trusted.
        let _ = std::fs::remove_dir_all(cache);
    }
    let store = Store::open_whole_unwarned(repo, monitor)?;
    monitor.begin("reading everything");
    let mut damaged = DamagedFiles::find(&store, &snapshots, monitor)?;
    mended.extend(mend_from_parity(&store, &mut damaged.containers, dry_run)?);
    mended.extend(damaged.names(&store));
    mended.sort_unstable();
    mended.dedup();
    let mut summary = Summary { mended, ..Summary::default() };
    if dry_run {
        summary.damage = mark::run(&store, &snapshots.readable, Default::default())?.damage;
        if let Some(protection) = &repo.parity {
            protection.findings().take_bypassed();
        }
        return Ok(summary);
    }

    for name in &damaged.configs {
        repo.storage.write(name, &repo.config.encode(&repo.master))?;
    }
    summary.salvaged_blobs = salvage_containers(&store, &damaged.containers, monitor)?;
    drop(store);
    set_aside_snapshots_and_keys(repo, &damaged, monitor)?;
    let mut snapshots = Snapshots::load(repo)?;
    if !damaged.records.is_empty() {
        mend_records(repo, &mut snapshots, monitor)?;
    }
    heal_and_rebuild(repo, snapshots, &mut summary, monitor)?;
    summary.mended.extend(parity::tidy(repo, 1.0, monitor)?);
    Ok(summary)
}

/// Writes back the containers that parity has stood in for, and gives their names. One that it cannot
/// supply in full joins the `damaged`.
fn mend_from_parity(store: &Store, damaged: &mut BTreeSet<u32>, dry_run: bool) -> Result<Vec<String>> {
    let Some(protection) = &store.repo.parity else { return Ok(Vec::new()) };
    let bypassed = protection.findings().take_bypassed();
    let mut mended = Vec::new();
    for (slot, container) in (0..).zip(store.containers()) {
        if damaged.contains(&slot) || !bypassed.contains_key(&container.name()) {
            continue;
        }
        if dry_run || parity::mend::write_back(store.repo, protection, &container)?.is_some() {
            mended.push(container.name());
        } else {
            damaged.insert(slot);
        }
    }
    Ok(mended)
}

/// Stores anew what is left of the containers in `slots`, and sets them aside. Gives the number of blobs.
fn salvage_containers(store: &Store, slots: &BTreeSet<u32>, monitor: &dyn Monitor) -> Result<u64> {
    let repo = store.repo;
    let mut salvaged = 0;
    let mut waiting = Vec::new();
    for &slot in slots {
        let container = store.container(slot);
        let bytes = salvage::read_what_is_left(repo, &container)?;
        salvaged += salvage::run(store, slot, &bytes)?;
        let Some(protection) = &repo.parity else {
            set_aside(repo, &container.name(), &bytes)?;
            continue;
        };
        for partly_recovered in protection.recover(&container)?.iter() {
            salvaged += salvage::run(store, slot, partly_recovered)?;
        }
        losses::keep_aside(repo, &container.name(), &bytes)?;
        // Its intact blocks may be needed to recover parts of the next one.
        waiting.push(container);
    }
    parity::remove_containers(repo, &waiting, monitor)?;
    Ok(salvaged)
}

impl DamagedFiles {
    fn find(store: &Store, snapshots: &Snapshots, monitor: &dyn Monitor) -> Result<Self> {
        let repo = store.repo;
        check::read_containers(store, check::ContentSample::ALL, monitor)?;
        let mut damaged = Self {
            containers: store.faults().into_iter().map(|fault| fault.slot).collect(),
            snapshots: snapshots.unreadable.iter().map(|(id, _)| *id).collect(),
            keys: Vec::new(),
            configs: Vec::new(),
            records: damaged_records(repo, snapshots)?,
        };
        for (id, record) in crate::store::keys::list(&*repo.storage)? {
            if check::fault_of(record)?.is_some() {
                damaged.keys.push(id);
            }
        }
        for name in config::NAMES {
            if check::fault_of(config_check::run(repo, name))?.is_some() {
                damaged.configs.push(name);
            }
        }
        Ok(damaged)
    }

    fn names(&self, store: &Store) -> Vec<String> {
        let mut names: Vec<_> = self.containers.iter().map(|&slot| store.container(slot).name()).collect();
        names.extend(self.snapshots.iter().map(snapshot::file_name));
        names.extend(self.keys.iter().map(keys::file_name));
        names.extend(self.configs.iter().map(|name| name.to_string()));
        names.extend(self.records.iter().cloned());
        names
    }
}

/// Each is read once more. One that is sound this time failed for a passing reason, and stays.
fn set_aside_snapshots_and_keys(repo: &Repo, damaged: &DamagedFiles, monitor: &dyn Monitor) -> Result<()> {
    let give_up = |name: &str, bytes: &[u8]| {
        monitor.warn(&format!("{name} is beyond repair, and is moved to {}/", losses::QUARANTINE));
        set_aside(repo, name, bytes)
    };
    if !damaged.snapshots.is_empty() {
        let again = Snapshots::load(repo)?;
        let mut left = again.len();
        for (id, error) in &again.unreadable {
            let name = snapshot::file_name(id);
            let bytes = repo.storage.read(&name)?;
            if damaged.snapshots.contains(id) && matches!(error, Error::Damaged { .. }) {
                if left == 1 {
                    vanished::expect_none(repo);
                }
                removals::record_as_lost(repo, [*id])?;
                give_up(&name, &bytes)?;
                left -= 1;
            }
        }
    }
    for name in damaged.keys.iter().map(keys::file_name) {
        let bytes = repo.storage.read(&name)?;
        if serde_json::from_slice::<keys::KeyRecord>(&bytes).is_err() {
            give_up(&name, &bytes)?;
        }
    }
    Ok(())
}

/// With all damaged files out of the way: heals, records what stays lost, and makes derived data anew.
fn heal_and_rebuild(
    repo: &Repo,
    snapshots: Snapshots,
    summary: &mut Summary,
    monitor: &dyn Monitor,
) -> Result<()> {
    let store = Store::open_whole(repo, monitor)?;
    monitor.begin("healing");
    let mut healer = Healer::new(&store, snapshots.readable)?;
    healer.heal(&[])?;
    summary.healed = healer.finish(monitor)?;
    summary.damage = healer.damage;
    // Whatever fails now was sound a moment ago, so it must not be recorded as lost.
    let fault = store.faults().pop().map(|fault| fault.why);
    if let Some(why) = fault.or(snapshots.unreadable.first().map(|(_, e)| e.to_string())) {
        return Err(Error::unavailable(format!(
            "{why}; the storage is failing now, so run `dedup repair` again"
        )));
    }
    losses::set_lost_blobs(repo, &summary.damage.blobs)?;
    monitor.begin("writing the catalogue");
    upkeep::tidy(&store, Renew::From(0))?;
    monitor.begin("signing large files");
    signatures::rebuild(&store, &healer.snapshots, monitor)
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
                "changes to the tags of snapshot {id} are lost; it is pinned, in case it was; \
                 `dedup tag {id} --unpin` undoes that"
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

fn set_aside(repo: &Repo, name: &str, bytes: &[u8]) -> Result<()> {
    losses::keep_aside(repo, name, bytes)?;
    repo.remove_all([name.to_string()])
}
