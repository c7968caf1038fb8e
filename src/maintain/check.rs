//! Verifies a repository: always its structure, and on request all or a share of its content.

use super::{damage::Damage, mark};
use crate::base::{Error, Monitor, Result, interrupt, wire};
use crate::repo::{Kind, RegionId, Repo, Snapshots, Store, config, keys};
use crate::similarity::index as signatures;
use rayon::prelude::*;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Report {
    pub snapshots: u64,
    pub containers: u64,
    /// The size of the regions of content, and how much of that was read.
    pub content_bytes: u64,
    pub read_bytes: u64,
    /// Repository files that are damaged, whether or not a snapshot needs them.
    pub faults: Vec<Error>,
    pub damage: Damage,
    /// Repair has seen all of this damage, and can do no more.
    pub is_recorded: bool,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.damage.snapshots.is_empty()
    }
}

/// Reads each region of content with the probability `share`, and all of the recipe log.
pub fn run(repo: &Repo, share: f64, monitor: &dyn Monitor) -> Result<Report> {
    repo.discard_copies();
    let snapshots = Snapshots::load(repo)?;
    let store = Store::open_unwarned(repo, monitor)?;
    let mut report = Report { snapshots: snapshots.readable.len() as u64, ..Report::default() };
    report.faults.extend(snapshots.unreadable.into_iter().map(|(_, e)| e));
    report.faults.extend(small_files(repo)?);
    monitor.begin("checking");
    (report.content_bytes, report.read_bytes) = read_containers(&store, share, monitor)?;
    report.containers = store.containers().len() as u64;
    let options = mark::Options { verify_patches: share >= 1.0, ..Default::default() };
    report.damage = mark::run(&store, &snapshots.readable, options)?.damage;
    report.faults.extend(store.faults().into_iter().map(|(.., why)| Error::Failed(why)));
    report.is_recorded = !report.damage.snapshots.is_empty()
        && report.faults.is_empty()
        && report.damage.blobs.is_subset(&super::ledger::lost_blobs(repo)?);
    Ok(report)
}

/// The faults of the configuration, the key records and the signatures.
fn small_files(repo: &Repo) -> Result<Vec<Error>> {
    let mut faults: Vec<_> = config::NAMES.iter().filter_map(|name| check_config(repo, name).err()).collect();
    faults.extend(keys::list(&*repo.storage)?.into_iter().filter_map(|(_, record)| record.err()));
    faults
        .extend(repo.list(signatures::FOLDER)?.iter().filter_map(|(id, _)| signatures::read(repo, id).err()));
    Ok(faults)
}

pub(super) fn check_config(repo: &Repo, name: &str) -> Result<()> {
    match repo.storage.read(name)? == repo.config.encode(&repo.master) {
        true => Ok(()),
        false => Err(Error::damaged(name, "it differs from its copy")),
    }
}

/// Reads every table, and regions as [`run`] says. The store remembers what fails.
/// Returns the size of the regions of content, and of those that were read.
pub(super) fn read_containers(store: &Store, share: f64, monitor: &dyn Monitor) -> Result<(u64, u64)> {
    let containers = store.containers();
    let share_of = |kind| if kind == Kind::Log { 1.0 } else { share };
    monitor.set_total(
        containers.iter().map(|container| (container.size as f64 * share_of(container.kind)) as u64).sum(),
    );
    let (all, read) = (AtomicU64::new(0), AtomicU64::new(0));
    let tolerant = |outcome: Result<()>| outcome.or_else(|e| if e.is_local() { Ok(()) } else { Err(e) });
    let seed = crate::base::random::<32>();
    (0..).zip(&containers).par_bridge().try_for_each_init(Vec::new, |raw, (slot, container)| {
        interrupt::check()?;
        let table = match store.table(slot) {
            Ok(table) => table,
            Err(e) => return tolerant(Err(e)),
        };
        let is_drawn = |region: &RegionId| {
            let place = [slot, region.number.into()].map(u32::to_le_bytes).concat();
            let draw = wire::word(blake3::keyed_hash(&seed, &place).as_bytes());
            ((draw >> 11) as f64) < share_of(container.kind) * (1u64 << 53) as f64
        };
        let regions = (0..table.regions.len() as u16).map(|number| RegionId { slot, number });
        let drawn: Vec<_> = regions.clone().filter(is_drawn).collect();
        let size = |region: RegionId| u64::from(table.regions[usize::from(region.number)].sealed_len);
        if container.kind == Kind::Content {
            all.fetch_add(regions.map(size).sum(), Relaxed);
            read.fetch_add(drawn.iter().copied().map(size).sum(), Relaxed);
        }
        for region in store.in_turn(&drawn) {
            monitor.advance(size(region));
            let checked = store
                .read_region(region, raw)
                .and_then(|()| container.check_blobs(store.repo, &table, region.number.into(), raw));
            tolerant(checked.inspect_err(|e| store.distrust(region, e)))?;
        }
        Ok(())
    })?;
    Ok((all.into_inner(), read.into_inner()))
}
