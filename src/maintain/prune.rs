//! Deletes what no snapshot needs: first the dead containers, then the sparse ones, repacked.

use super::mark::{self, LIVE, Marks, NODE};
use super::purge_requests::PurgeRequests;
use super::repack::{self, ContainerFate, RepackPlan};
use super::{continuity, losses, parity, removals, reserve, signatures, vanished};
use crate::base::{Error, IdSet, Monitor, Result, Silent};
use crate::format::{Format, Kind};
use crate::store::catalogue::upkeep::{self, Renew};
use crate::store::{Repo, Snapshots, Store, arrivals, hints::HintStore};
use crate::text::units::{show_count, show_size};

#[derive(Default)]
pub struct Options {
    /// The share of the containers' size that may stay unused.
    pub max_unused: f64,
    pub dry_run: bool,
    /// For a dry run, snapshots to take as gone.
    pub forgotten: IdSet,
    /// Go on even if the snapshots seem to have [vanished].
    pub allow_empty: bool,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub deleted: u64,
    pub repacked: u64,
    pub freed_bytes: u64,
    pub unused_bytes: u64,
    pub stored_bytes: u64,
}

/// Tells a layer above what is live, so that it can drop its own dead entries.
pub struct Survivors<'a> {
    store: &'a Store<'a>,
    marks: &'a Marks,
    /// The share of dead entries that may stay.
    pub tolerance: f64,
    /// Files were rewritten, so dead entries must go at any cost.
    pub is_purge: bool,
}

impl Survivors<'_> {
    /// See [`Marks::has`].
    pub fn has(&self, kind: Kind, prefix: &[u8], flags: u8) -> bool {
        self.marks.has(self.store, kind, prefix, flags)
    }

    /// Whether the recipe whose id starts with `prefix` is in use. A file of one chunk has no recipe,
    /// and goes by the name of that chunk.
    pub fn has_file(&self, prefix: &[u8]) -> bool {
        self.has(Kind::Log, prefix, NODE) || self.has(Kind::Content, prefix, LIVE)
    }
}

/// Needs the exclusive lock. `tidy` is called once the containers are done, when there is most room.
pub fn run(
    repo: &Repo,
    options: &Options,
    tidy: impl FnOnce(&Survivors) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let mut snapshots = Snapshots::load(repo)?;
    if !options.allow_empty {
        vanished::refuse(repo, &snapshots)?;
    }
    let gives_up_all = options.allow_empty && vanished::sign(repo, &snapshots)?.is_some();
    if !gives_up_all {
        continuity::refuse(repo, &snapshots)?;
    }
    snapshots.readable.retain(|snapshot| !(options.dry_run && options.forgotten.contains(&snapshot.id)));
    if let Some((_, e)) = snapshots.unreadable.first() {
        return Err(Error::Refused(format!("{e}; nothing was deleted; run `dedup check`")));
    }
    let store = Store::open_whole(repo, monitor)?;
    monitor.begin("finding what is in use");
    repack::prove_twins(&store)?;
    let marks =
        mark::run(&store, &snapshots.readable, mark::Options { verify_copies: true, ..Default::default() })?;
    let lost = losses::lost_blobs(repo)?;
    refuse_unrecorded_loss(&store, &marks, &lost)?;
    for fault in store.faults() {
        let fate = if marks.is_unused(fault.slot) {
            "no snapshot needs it, so it goes"
        } else {
            "it is left for `dedup repair`"
        };
        monitor.warn(&format!("{}; {fate}", fault.why));
    }
    let purges = PurgeRequests::load(repo)?;
    let tolerance = if purges.is_empty() { options.max_unused } else { 0.0 };
    let mut plan = RepackPlan::new(&store, &marks, tolerance);
    if options.dry_run {
        return Ok(summarise(&store, &plan, plan.bytes_to_free()));
    }

    if gives_up_all {
        continuity::accept(repo, monitor)?;
    }
    vanished::after_prune(repo, &snapshots);
    repo.storage.remove_unfinished()?;
    if repo.storage.free_space().is_some_and(|free| free < repack::BATCH) {
        reserve::release(repo)?;
    }
    let freed_bytes = plan.carry_out(&store, &marks, monitor)?;
    let summary = summarise(&store, &plan, freed_bytes);
    let survivors = Survivors { store: &store, marks: &marks, tolerance, is_purge: !purges.is_empty() };
    tidy(&survivors)?;
    let mut may_close_purges = false;
    if let Some(needed) = plan.room_needed() {
        monitor.warn(&format!(
            "the disk is too full to repack further; free {} and prune again",
            show_size(needed)
        ));
    } else {
        signatures::drop_dead(&store, &marks)?;
        removals::tidy(repo, &snapshots)?;
        // A blob that a backup has brought back must stop a prune if it goes missing again.
        if lost != marks.damage.blobs {
            losses::set_lost_blobs(repo, &marks.damage.blobs)?;
        }
        // Repair may yet salvage rewritten files from a container that was skipped.
        may_close_purges = is_purged(&purges, &survivors, monitor)? && !plan.has_skipped;
    }
    drop((plan, marks));
    drop(store);
    may_close_purges &= tidy_parity(repo, &purges, monitor)?;

    let remaining = Store::open_whole(repo, &Silent)?;
    HintStore::open(&remaining).sweep();
    match upkeep::tidy(&remaining, if purges.is_empty() { Renew::Stale } else { Renew::Inexact }) {
        Ok(()) if may_close_purges => purges.close(repo)?,
        // The disk may still be full, and a stale catalogue costs only time.
        Err(e) if e.affects_one_item() => {
            monitor.warn(&format!("the catalogue was not brought up to date: {e}"))
        }
        other => other?,
    }
    arrivals::tidy(repo)?;
    // On a disk that is still full, the next backup makes it.
    let _ = reserve::keep(repo);
    Ok(summary)
}

/// Returns whether no parity is left of anything that was deleted.
fn tidy_parity(repo: &Repo, purges: &PurgeRequests, monitor: &dyn Monitor) -> Result<bool> {
    if repo.parity.is_none() && repo.config.format == Format::Two && !purges.is_empty() {
        // Turning parity off may have been cut short.
        parity::delete_all(repo)?;
    }
    let outcome = parity::tidy(repo, 0.0, monitor);
    if let (Err(e), true) = (&outcome, removals::lacks_room(repo, &outcome)) {
        monitor.warn(&format!("parity was not brought up to date: {e}"));
        return Ok(false);
    }
    for name in outcome? {
        monitor.warn(&format!("{name} was damaged, and is replaced"));
    }
    Ok(true)
}

/// A loss that repair has recorded is final. A read that failed just now may not be.
fn refuse_unrecorded_loss(store: &Store, marks: &Marks, recorded: &IdSet) -> Result<()> {
    let damage = &marks.damage;
    let is_recorded = !damage.is_unexplained && store.fault_count() == 0 && damage.blobs.is_subset(recorded);
    if damage.snapshots.is_empty() || is_recorded {
        return Ok(());
    }
    let count = show_count(damage.snapshots.len() as u64, "snapshot");
    let mut message = format!("part of {count} cannot be read, so nothing was deleted; run `dedup check`");
    if damage.is_unexplained {
        // Repair can record only lost blobs.
        message += ", and `dedup forget` the snapshots that `dedup repair` cannot mend";
    }
    Err(Error::Refused(message))
}

fn summarise(store: &Store, plan: &RepackPlan, freed_bytes: i64) -> Summary {
    let planned = store.containers().take(plan.slots as usize);
    Summary {
        deleted: plan.count(ContainerFate::Delete),
        repacked: plan.count(ContainerFate::Repack),
        freed_bytes: freed_bytes.max(0) as u64,
        unused_bytes: plan.unused_bytes(),
        stored_bytes: planned
            .map(|container| container.size)
            .sum::<u64>()
            .saturating_add_signed(-freed_bytes),
    }
}

/// Whether no bytes of rewritten files are left in use.
fn is_purged(purges: &PurgeRequests, survivors: &Survivors, monitor: &dyn Monitor) -> Result<bool> {
    if !purges.is_empty() && !survivors.store.repo.storage.list(losses::QUARANTINE)?.is_empty() {
        monitor.warn("the repository's folder damaged/ may still hold rewritten files; delete it by hand");
    }
    let is_in_use = purges.chunks.iter().any(|id| survivors.has(Kind::Content, &id.0, LIVE));
    if is_in_use {
        monitor.warn("bytes of rewritten files are still in use; run the same `dedup rewrite` again");
    }
    Ok(!is_in_use)
}
