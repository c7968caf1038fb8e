//! Deletes what no snapshot needs: first the dead containers, then the sparse ones, repacked.

use super::mark::{self, HOT, LIVE, Marks, Rows};
use super::{ledger, reserve};
use crate::base::{Error, Monitor, Result};
use crate::repo::container::{Container, Region, Table};
use crate::repo::hints::HintStore;
use crate::repo::{Kind, Packer, RegionId, Repo, Snapshot, Snapshots, Store};
use crate::similarity::index as signatures;
use crate::text::units::{show_count, show_size};
use rayon::prelude::*;

/// Old containers are deleted after each batch of this many live bytes, which bounds the room needed.
const BATCH: u64 = 256 << 20;
/// Each backup leaves a small container or two. They are merged once there are this many.
const SMALL_COUNT: usize = 32;
const SMALL_SIZE: u64 = 1 << 20;

pub struct Options {
    /// The share of the containers' size that may stay unused.
    pub max_unused: f64,
    pub dry_run: bool,
    /// For a dry run, snapshots to take as gone.
    pub forgotten: Vec<crate::base::Id>,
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
}

impl Usage {
    fn dead(&self) -> u64 {
        self.container.size - self.live
    }
}

/// Tells a layer above what is live, so that it can drop its own dead entries.
pub struct Survivors<'a> {
    store: &'a Store<'a>,
    marks: &'a Marks,
    /// The share of dead entries that may stay.
    pub tolerance: f64,
}

impl Survivors<'_> {
    /// Whether a blob of this kind whose id starts with `prefix` has any of the [`mark`]'s `flags`.
    /// In rare cases it says yes of a dead blob, never no of a live one.
    pub fn has(&self, kind: Kind, prefix: &[u8], flags: u8) -> bool {
        let places = self.store.with_prefix(crate::base::wire::word(prefix).swap_bytes());
        places.into_iter().any(|(slot, row)| {
            self.store.container(slot).kind == kind
                && self.marks.containers[slot as usize].flags(row) & flags != 0
        })
    }
}

/// The share of a container's size that the rows with `is_counted` take.
pub(super) fn weigh(container: &Container, table: &Table, is_counted: impl Fn(usize) -> bool) -> u64 {
    let counted = |region: &Region| {
        region
            .rows
            .clone()
            .filter(|&row| is_counted(row))
            .map(|row| u64::from(table.rows[row].len))
            .sum::<u64>()
    };
    let share =
        |region: &Region| counted(region) as f64 / f64::from(region.raw_len) * f64::from(region.sealed_len);
    let sealed: f64 = table.regions.iter().map(|region| f64::from(region.sealed_len)).sum();
    let weight = (table.regions.iter().map(share).sum::<f64>() / sealed * container.size as f64) as u64;
    // Rounding must never make a container look wholly dead or wholly live.
    match (0..table.rows.len()).filter(|&row| is_counted(row)).count() {
        0 => 0,
        all if all == table.rows.len() => container.size,
        _ => weight.clamp(1, container.size - 1),
    }
}

/// Needs the exclusive lock. `tidy` is called once the dead containers are gone.
pub fn run(
    repo: &Repo,
    options: &Options,
    tidy: impl FnOnce(&Survivors) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let mut snapshots = Snapshots::load(repo)?;
    snapshots.readable.retain(|snapshot| !(options.dry_run && options.forgotten.contains(&snapshot.id)));
    if let Some((_, e)) = snapshots.unreadable.first() {
        return Err(Error::Failed(format!("{e}; nothing was deleted; run `dedup check`")));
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
        return Err(Error::Failed(format!(
            "part of {count} cannot be read, so nothing was deleted; run `dedup check`"
        )));
    }
    let purges = ledger::purge_requests(repo)?;
    let tolerance = if purges.is_empty() { options.max_unused } else { 0.0 };
    let mut usages = Vec::new();
    for (slot, container) in (0..).zip(store.containers()) {
        match store.table(slot) {
            Ok(table) => {
                let live =
                    weigh(&container, &table, |row| marks.containers[slot as usize].flags(row) & LIVE != 0);
                usages.push(Usage { slot, container, live });
            }
            Err(e) if e.is_local() => monitor.warn(&format!("{e}; it is left for `dedup repair`")),
            Err(e) => return Err(e),
        }
    }
    let has_skipped = usages.len() < marks.containers.len();
    let before: u64 = usages.iter().map(|usage| usage.container.size).sum();
    let (dead, sparse, unused_bytes) = plan(usages, tolerance);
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

    repo.storage.remove_unfinished()?;
    // The log goes first, so no recipe outlives its chunks.
    let (dead_log, dead_content): (Vec<&Usage>, Vec<_>) =
        dead.iter().partition(|usage| usage.container.kind == Kind::Log);
    let survivors = Survivors { store: &store, marks: &marks, tolerance };
    let live_signatures = signatures_to_keep(repo, &survivors)?;
    if repo.storage.free_space().is_some_and(|free| free < BATCH) {
        reserve::release(repo)?;
    }
    repo.remove_all(dead_log.iter().chain(&dead_content).map(|usage| usage.container.name()))?;
    tidy(&survivors)?;
    let (written, left) = repack(&store, &marks, sparse.clone(), monitor)?;
    let gone: u64 = dead.iter().chain(&sparse).map(|usage| usage.container.size).sum::<u64>()
        - left.iter().map(|usage| usage.container.size).sum::<u64>();
    summary.repacked -= left.len() as u64;
    summary.unused_bytes += left.iter().map(Usage::dead).sum::<u64>();
    (summary.freed_bytes, summary.stored_bytes) = (gone.saturating_sub(written), before + written - gone);
    if !left.is_empty() {
        let needed = show_size(left.iter().map(|usage| usage.live).min().unwrap_or(0) + SMALL_SIZE);
        monitor.warn(&format!("the disk is too full to repack further; free {needed} and prune again"));
    } else {
        replace_signatures(repo, live_signatures)?;
        // A blob that a backup has brought back must stop a prune if it goes missing again.
        if lost != damage.blobs {
            ledger::set_lost_blobs(repo, &damage.blobs)?;
        }
        if !purges.is_empty() && !repo.storage.list(ledger::QUARANTINE)?.is_empty() {
            monitor
                .warn("the repository's folder damaged/ may still hold rewritten files; delete it by hand");
        }
        // Repair may yet salvage rewritten files from a container that was skipped.
        if !has_skipped {
            repo.remove_all(purges)?;
        }
    }
    drop(store);
    HintStore::open(&Store::open(repo, &crate::base::Silent)?).sweep();
    // On a disk that is still full, the next backup makes it.
    let _ = reserve::keep(repo);
    Ok(summary)
}

/// The containers to delete and to repack, and the unused bytes that then stay.
fn plan(usages: Vec<Usage>, tolerance: f64) -> (Vec<Usage>, Vec<Usage>, u64) {
    let (dead, mut rest): (Vec<_>, Vec<_>) = usages.into_iter().partition(|usage| usage.live == 0);
    let live: u64 = rest.iter().map(|usage| usage.live).sum();
    let mut unused: u64 = rest.iter().map(Usage::dead).sum();
    let merges_small = rest.iter().filter(|usage| usage.container.size < SMALL_SIZE).count() >= SMALL_COUNT;
    let density = |usage: &Usage| usage.live as f64 / usage.container.size as f64;
    rest.sort_by(|a, b| density(a).total_cmp(&density(b)));
    rest.retain(|usage| {
        let is_wasteful = usage.dead() > 0 && unused as f64 > tolerance * (live + unused) as f64;
        let goes = is_wasteful || (merges_small && usage.container.size < SMALL_SIZE);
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
    let (table, mut raw) = (packer.store.table(usage.slot)?, Vec::new());
    for (number, region) in (0..).zip(&table.regions) {
        let mut wanted =
            region.rows.clone().filter(|&row| rows.flags(row) & (LIVE | HOT) == class).peekable();
        if wanted.peek().is_some() {
            packer.store.read_region(RegionId { slot: usage.slot, number }, &mut raw).map_err(|e| match e
                .is_local()
            {
                true => Error::Failed(format!(
                    "{e}; prune stopped, and kept all that is in use; run `dedup check --read-data`"
                )),
                false => e,
            })?;
        }
        wanted.map(|row| &table.rows[row]).try_for_each(|row| {
            packer.put_copy(usage.container.kind, &row.id, &raw[row.range()], row.is_cut)
        })?;
    }
    Ok(())
}

/// Keeps backups from finding, and so pointing into, any file that `snapshots` do not hold.
pub(super) fn drop_dead_signatures(store: &Store, snapshots: &[Snapshot]) -> Result<()> {
    if store.repo.list(signatures::FOLDER)?.is_empty() {
        return Ok(());
    }
    let marks = &mark::run(store, snapshots, Default::default())?;
    replace_signatures(
        store.repo,
        signatures_to_keep(store.repo, &Survivors { store, marks, tolerance: 0.0 })?,
    )
}

/// The signature index's files, and its live entries.
type Signatures = (Vec<String>, Vec<signatures::Signed>);

fn replace_signatures(repo: &Repo, kept: Option<Signatures>) -> Result<()> {
    let Some((old, live)) = kept else { return Ok(()) };
    signatures::save(repo, &live)?;
    repo.remove_all(old)
}

/// `None` if the signature index is not worth writing again.
fn signatures_to_keep(repo: &Repo, survivors: &Survivors) -> Result<Option<Signatures>> {
    let files = repo.list(signatures::FOLDER)?;
    let (mut live, mut has_dead) = (Vec::new(), false);
    for (id, _) in &files {
        let Ok(entries) = signatures::read(repo, id) else {
            has_dead = true;
            continue;
        };
        for signed in entries {
            let is_live = signed.recipe.id().is_some_and(|id| survivors.has(Kind::Log, &id.0, mark::NODE));
            has_dead |= !is_live;
            live.extend(is_live.then_some(signed));
        }
    }
    Ok((has_dead || files.len() >= SMALL_COUNT)
        .then(|| (files.iter().map(|(id, _)| signatures::file_name(id)).collect(), live)))
}
