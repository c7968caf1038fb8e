//! Verifies a repository: always its structure, and on request all or a share of its content.

use super::damage::Damage;
use super::parity::{self, ParityStatus};
use super::removals::{MissingSnapshot, Removals};
use super::{continuity, mark, vanished};
use crate::base::{Error, Monitor, Result, interrupt, unless_damaged, wire};
use crate::format::container::Container;
use crate::format::{Kind, config};
use crate::similarity::index as signatures;
use crate::store::catalogue::upkeep;
use crate::store::{RegionId, Repo, Snapshots, Store};
use crate::store::{config_check, keys};
use rayon::prelude::*;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Report {
    pub snapshots: u64,
    pub containers: u64,
    pub damaged_containers: u64,
    pub unreadable_snapshots: u64,
    /// Why the snapshots seem to have [vanished], if they do.
    pub vanished: Option<String>,
    /// The snapshots that are gone with no record of their removal.
    pub missing_snapshots: Vec<MissingSnapshot>,
    /// The other signs that the repository is older than this machine last saw it.
    pub rollbacks: Vec<String>,
    /// The size of the regions of content, and how much of that was read.
    pub content_bytes: u64,
    pub read_bytes: u64,
    /// Repository files that are damaged, whether or not a snapshot needs them.
    pub faults: Vec<Error>,
    pub damage: Damage,
    pub parity: Option<ParityStatus>,
    /// Repair has seen all of this damage, and can do no more.
    pub is_recorded: bool,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
            && self.vanished.is_none()
            && self.missing_snapshots.is_empty()
            && self.rollbacks.is_empty()
            && self.damage.snapshots.is_empty()
    }
}

/// Reads the regions of content in `sample`, all that have a blob with several copies,
/// and all of the recipe log.
pub fn run(repo: &Repo, sample: ContentSample, monitor: &dyn Monitor) -> Result<Report> {
    let share = sample.share;
    repo.discard_copies();
    let snapshots = Snapshots::load(repo)?;
    let store = Store::open_whole_unwarned(repo, monitor)?;
    let mut report = Report { snapshots: snapshots.readable.len() as u64, ..Report::default() };
    report.vanished = vanished::sign(repo, &snapshots)?;
    let removals = Removals::load(repo)?;
    let gaps = continuity::find(repo, &snapshots, &removals)?;
    report.missing_snapshots = gaps.missing;
    report.rollbacks = gaps.rollbacks;
    report.faults.extend(removals.damaged.into_iter().map(|damaged| damaged.error));
    report.faults.extend(snapshots.damaged_labels.into_iter().map(|damaged| damaged.error));
    report.unreadable_snapshots = snapshots.unreadable.len() as u64;
    report.faults.extend(snapshots.unreadable.into_iter().map(|(_, e)| e));
    report.faults.extend(small_files(repo)?);
    report.faults.extend(upkeep::verify(repo, share >= 1.0)?);
    monitor.begin("checking");
    let coverage = read_containers(&store, sample, monitor)?;
    report.content_bytes = coverage.content_bytes.into_inner();
    report.read_bytes = coverage.read_bytes.into_inner();
    report.containers = store.slots().into();
    let options = mark::Options { verify_patches: share >= 1.0, ..Default::default() };
    report.damage = mark::run(&store, &snapshots.readable, options)?.damage;
    report.faults.extend(store.faults().into_iter().map(|fault| Error::Unreadable(fault.why)));
    add_damaged_files(&mut report, &store, share)?;
    report.is_recorded = !report.damage.snapshots.is_empty()
        && report.faults.is_empty()
        && report.missing_snapshots.is_empty()
        && report.damage.blobs.is_subset(&super::losses::lost_blobs(repo)?);
    Ok(report)
}

/// Counts the damaged containers, and adds what parity has stood in for, and the state of that.
fn add_damaged_files(report: &mut Report, store: &Store, share: f64) -> Result<()> {
    let bypassed = store.repo.resources.parity_findings.take_bypassed();
    let mut damaged: BTreeSet<_> =
        store.faults().iter().map(|fault| store.container(fault.slot).name()).collect();
    damaged.extend(bypassed.keys().cloned());
    if !damaged.is_empty() {
        report.damaged_containers =
            store.containers().filter(|each| damaged.contains(&each.name())).count() as u64;
    }
    report
        .faults
        .extend(bypassed.into_values().map(|why| Error::Unreadable(format!("{why}; parity stands in"))));
    report.parity = parity::status(store.repo, share, &damaged)?;
    if let Some(status) = &mut report.parity {
        report.faults.append(&mut status.faults);
    }
    Ok(())
}

/// The faults of the configuration, the key records and the signatures.
fn small_files(repo: &Repo) -> Result<Vec<Error>> {
    let mut outcomes: Vec<_> =
        config::NAMES.iter().map(|name| config_check::run(repo, name).map(drop)).collect();
    outcomes.extend(keys::list(&*repo.storage)?.into_iter().map(|(_, record)| record.map(drop)));
    for (id, _) in repo.list(signatures::FOLDER)? {
        outcomes.push(signatures::read(repo, &id).map(drop));
    }
    outcomes.into_iter().filter_map(|outcome| fault_of(outcome).transpose()).collect()
}

/// The damage that a read has shown. Any other error says nothing about the file, and is passed on.
pub(super) fn fault_of<T>(outcome: Result<T>) -> Result<Option<Error>> {
    match outcome {
        Ok(_) => Ok(None),
        Err(e) if e.affects_one_item() => Ok(Some(e)),
        Err(e) => Err(e),
    }
}

/// The size of the regions of content, and of those among them that were read.
#[derive(Default)]
pub(super) struct ContentCoverage {
    content_bytes: AtomicU64,
    read_bytes: AtomicU64,
}

/// A share of the regions of content.
///
/// Each region has a fixed place on a circle of 2^64 points, by a hash of its container's id and its number.
/// A sample is an arc of that circle. So samples that follow each other reach every region that lasts for a
/// round, whichever others come and go.
#[derive(Clone, Copy)]
pub struct ContentSample {
    pub start: u64,
    pub share: f64,
}

impl ContentSample {
    pub const ALL: Self = Self { start: 0, share: 1.0 };

    pub fn random(share: f64) -> Self {
        Self { start: u64::from_le_bytes(crate::base::random()), share }
    }

    /// The sample whose turn it is, so many `turns` later.
    pub fn after(self, turns: u64) -> Self {
        Self { start: self.start.wrapping_add(self.length().wrapping_mul(turns)), ..self }
    }

    fn length(self) -> u64 {
        (self.share * 2f64.powi(64)).ceil() as u64
    }

    /// The recipe log is always read in full.
    fn share_of(self, kind: Kind) -> f64 {
        if kind == Kind::Log { 1.0 } else { self.share }
    }

    fn has(self, container: &Container, region: u16) -> bool {
        let hash = blake3::hash(&[&container.id.0[..], &region.to_le_bytes()].concat());
        self.share_of(container.kind) >= 1.0
            || wire::word(hash.as_bytes()).wrapping_sub(self.start) < self.length()
    }
}

/// Reads every table, and regions as [`run`] says. The store remembers what fails.
pub(super) fn read_containers(
    store: &Store,
    sample: ContentSample,
    monitor: &dyn Monitor,
) -> Result<ContentCoverage> {
    let expected =
        store.containers().map(|container| (container.size as f64 * sample.share_of(container.kind)) as u64);
    monitor.set_total(expected.sum());
    let coverage = ContentCoverage::default();
    (0..store.slots()).par_bridge().try_for_each_init(Vec::new, |raw, slot| -> Result<()> {
        interrupt::check()?;
        let Some(table) = unless_damaged(store.table(slot))? else { return Ok(()) };
        let container = store.container(slot);
        let size = |region: &RegionId| u64::from(table.regions[usize::from(region.number)].sealed_len);
        let all: Vec<_> = (0..table.regions.len() as u16).map(|number| RegionId { slot, number }).collect();
        let drawn: Vec<_> = all
            .iter()
            .copied()
            .filter(|&region| sample.has(&container, region.number) || store.is_contested(region, &table))
            .collect();
        if container.kind == Kind::Content {
            coverage.content_bytes.fetch_add(all.iter().map(size).sum(), Relaxed);
            coverage.read_bytes.fetch_add(drawn.iter().map(size).sum(), Relaxed);
        }
        for region in store.in_turn(&drawn) {
            monitor.advance(size(&region));
            unless_damaged(store.read_region(region, raw).and_then(|()| store.prove_bytes(region, raw)))?;
        }
        Ok(())
    })?;
    Ok(coverage)
}
