//! Deletes what no snapshot needs: first the dead containers, then the sparse ones, repacked.

use super::mark::{self, HOT, LIVE, Marks};
use super::rows::Rows;
use super::{ledger, reserve, signatures, vanished};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::format::Kind;
use crate::format::container::Container;
use crate::store::hints::HintStore;
use crate::store::{Packer, RegionId, Repo, Snapshots, Store};
use crate::text::units::{show_count, show_size};
use rayon::prelude::*;

/// Old containers are deleted after each batch of this many live bytes, which bounds the room needed.
const BATCH: u64 = 256 << 20;
/// Each backup leaves a small container or two. They are merged once there are this many.
const SMALL_COUNT: usize = 32;
const SMALL_SIZE: u64 = 1 << 20;
/// A container of tiny blobs is full long before it has that size, and merging would gain nothing.
const SMALL_ROWS: usize = 4 << 10;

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

/// A container, and how much of its size is live.
#[derive(Clone, Copy)]
struct Usage {
    slot: u32,
    container: Container,
    live: u64,
    rows: usize,
}

impl Usage {
    fn dead(&self) -> u64 {
        self.container.size - self.live
    }

    fn is_small(&self) -> bool {
        self.container.size < SMALL_SIZE && self.rows < SMALL_ROWS
    }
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
}

/// Needs the exclusive lock. `tidy` is called once the containers are done, when there is most room.
pub fn run(
    repo: &Repo,
    options: &Options,
    tidy: impl FnOnce(&Survivors) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    repo.discard_copies();
    let mut snapshots = Snapshots::load(repo)?;
    if !options.allow_empty {
        vanished::refuse(repo, &snapshots)?;
    }
    snapshots.readable.retain(|snapshot| !(options.dry_run && options.forgotten.contains(&snapshot.id)));
    if let Some((_, e)) = snapshots.unreadable.first() {
        return Err(Error::Refused(format!("{e}; nothing was deleted; run `dedup check`")));
    }
    let store = Store::open(repo, monitor)?;
    monitor.begin("finding what is in use");
    let marks =
        mark::run(&store, &snapshots.readable, mark::Options { verify_copies: true, ..Default::default() })?;
    let (damage, lost) = (&marks.damage, ledger::lost_blobs(repo)?);
    // A loss that repair has recorded is final. A read that failed just now may not be.
    if !damage.snapshots.is_empty()
        && (damage.is_unexplained || store.fault_count() > 0 || !damage.blobs.is_subset(&lost))
    {
        let count = show_count(damage.snapshots.len() as u64, "snapshot");
        return Err(Error::Refused(format!(
            "part of {count} cannot be read, so nothing was deleted; run `dedup check`"
        )));
    }
    store
        .faults()
        .iter()
        .for_each(|(.., why)| monitor.warn(&format!("{why}; it is left for `dedup repair`")));
    let purges = ledger::Purges::load(repo)?;
    let tolerance = if purges.is_empty() { options.max_unused } else { 0.0 };
    let usages: Vec<_> = (0..)
        .zip(store.containers())
        .zip(&marks.containers)
        .filter_map(|((slot, container), rows)| {
            Some(Usage { slot, container, live: rows.live_bytes?, rows: rows.count })
        })
        .collect();
    let has_skipped = usages.len() < marks.containers.len();
    let before: u64 = store.containers().iter().map(|container| container.size).sum();
    let (mut dead, sparse, unused_bytes) = plan(usages, tolerance);
    let expected = dead.iter().chain(&sparse).map(Usage::dead).sum();
    let mut summary = Summary {
        deleted: dead.len() as u64,
        repacked: sparse.len() as u64,
        freed_bytes: expected,
        unused_bytes,
        stored_bytes: before - expected,
    };
    if options.dry_run {
        return Ok(summary);
    }

    vanished::after_prune(repo, &snapshots);
    repo.storage.remove_unfinished()?;
    if repo.storage.free_space().is_some_and(|free| free < BATCH) {
        reserve::release(repo)?;
    }
    // The log goes first, so no recipe outlives its chunks.
    dead.sort_by_key(|usage| usage.container.kind != Kind::Log);
    repo.remove_all(dead.iter().map(|usage| usage.container.name()))?;
    let (written, left) = repack(&store, &marks, sparse.clone(), monitor)?;
    let size = |usages: &[Usage]| usages.iter().map(|usage| usage.container.size).sum::<u64>();
    let gone = size(&dead) + size(&sparse) - size(&left);
    summary.repacked -= left.len() as u64;
    summary.unused_bytes += left.iter().map(Usage::dead).sum::<u64>();
    (summary.freed_bytes, summary.stored_bytes) = (gone.saturating_sub(written), before + written - gone);
    let survivors = Survivors { store: &store, marks: &marks, tolerance, is_purge: !purges.is_empty() };
    tidy(&survivors)?;
    if let Some(least) = left.iter().map(|usage| usage.live).min() {
        let needed = show_size(least / 3 * 4 + SMALL_SIZE);
        monitor.warn(&format!("the disk is too full to repack further; free {needed} and prune again"));
    } else {
        signatures::drop_dead(&store, &marks)?;
        // A blob that a backup has brought back must stop a prune if it goes missing again.
        if lost != damage.blobs {
            ledger::set_lost_blobs(repo, &damage.blobs)?;
        }
        close_purges(purges, &survivors, has_skipped, monitor)?;
    }
    drop((marks, store));
    HintStore::open(&Store::open(repo, &crate::base::Silent)?).sweep();
    // On a disk that is still full, the next backup makes it.
    let _ = reserve::keep(repo);
    Ok(summary)
}

/// Deletes the requests for a purge, unless bytes of rewritten files may be left in use.
fn close_purges(
    purges: ledger::Purges,
    survivors: &Survivors,
    has_skipped: bool,
    monitor: &dyn Monitor,
) -> Result<()> {
    let repo = survivors.store.repo;
    if !purges.is_empty() && !repo.storage.list(ledger::QUARANTINE)?.is_empty() {
        monitor.warn("the repository's folder damaged/ may still hold rewritten files; delete it by hand");
    }
    if purges.chunks.iter().any(|id| survivors.has(Kind::Content, &id.0, LIVE)) {
        monitor.warn("bytes of rewritten files are still in use; run the same `dedup rewrite` again");
        return Ok(());
    }
    // Repair may yet salvage rewritten files from a container that was skipped.
    if has_skipped { Ok(()) } else { purges.close(repo) }
}

/// The containers to delete and to repack, and the unused bytes that then stay.
fn plan(usages: Vec<Usage>, tolerance: f64) -> (Vec<Usage>, Vec<Usage>, u64) {
    let (dead, mut rest): (Vec<_>, Vec<_>) = usages.into_iter().partition(|usage| usage.live == 0);
    let live: u64 = rest.iter().map(|usage| usage.live).sum();
    let mut unused: u64 = rest.iter().map(Usage::dead).sum();
    let merges_small = rest.iter().filter(|usage| usage.is_small()).count() >= SMALL_COUNT;
    let density = |usage: &Usage| usage.live as f64 / usage.container.size as f64;
    rest.sort_by(|a, b| density(a).total_cmp(&density(b)));
    rest.retain(|usage| {
        let is_wasteful = usage.dead() > 0 && unused as f64 > tolerance * (live + unused) as f64;
        let goes = is_wasteful || (merges_small && usage.is_small());
        unused -= if goes { usage.dead() } else { 0 };
        goes
    });
    (dead, rest, unused)
}

/// Returns the bytes written, and the containers for which there was no room.
fn repack(
    store: &Store,
    marks: &Marks,
    mut sparse: Vec<Usage>,
    monitor: &dyn Monitor,
) -> Result<(u64, Vec<Usage>)> {
    let rows = |usage: &Usage| &marks.containers[usage.slot as usize];
    monitor.begin("repacking");
    monitor.set_total(sparse.iter().map(|usage| usage.live).sum());
    // In the order in which a restore of the newest snapshots comes to them.
    sparse.sort_by_key(|usage| rows(usage).rank);
    let mut written = 0;
    loop {
        // Live blobs may compress less well without their dead neighbours.
        let mut room = store
            .repo
            .storage
            .free_space()
            .map_or(BATCH, |free| BATCH.min(free.saturating_sub(16 << 10) / 4 * 3));
        let batch: Vec<_> = sparse
            .extract_if(.., |usage| room.checked_sub(usage.live).map(|left| room = left).is_some())
            .collect();
        if batch.is_empty() {
            return Ok((written, sparse));
        }
        // What the newest snapshots use goes apart from what only old ones do, and will die together.
        let ((), added) = Packer::run(store, |packer| {
            [LIVE | HOT, LIVE].into_iter().try_for_each(|class| {
                batch
                    .iter()
                    .par_bridge()
                    .try_for_each(|usage| copy_rows(packer, usage, rows(usage), class))?;
                packer.flush_all()
            })
        })?;
        written += added.stored_bytes;
        store.repo.remove_all(batch.iter().map(|usage| usage.container.name()))?;
        monitor.advance(batch.iter().map(|usage| usage.live).sum());
    }
}

fn copy_rows(packer: &Packer, usage: &Usage, rows: &Rows, class: u8) -> Result<()> {
    let (store, slot) = (packer.store, usage.slot);
    let (table, mut raw) = (store.table(slot)?, Vec::new());
    let wanted = |number: u16| {
        let all = table.regions[usize::from(number)].rows.clone();
        all.filter(|&row| rows.flags(row) & (LIVE | HOT) == class).map(|row| &table.rows[row])
    };
    let numbers = (0..table.regions.len() as u16).filter(|&number| wanted(number).next().is_some());
    let regions: Vec<_> = numbers.map(|number| RegionId { slot, number }).collect();
    for region in store.in_turn(&regions) {
        let advice = "prune stopped, and kept all that is in use; run `dedup check --read-data`";
        let advise = |e: Error| if e.is_local() { Error::Refused(format!("{e}; {advice}")) } else { e };
        store.read_region(region, &mut raw).map_err(advise)?;
        wanted(region.number).try_for_each(|row| {
            packer.put_copy(usage.container.kind, &row.id, &raw[row.range()], row.is_cut)
        })?;
    }
    Ok(())
}
