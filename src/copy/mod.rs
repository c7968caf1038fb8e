//! Copies snapshots to another repository, which may have other keys and settings.
//!
//! Every name in a repository depends on its key, so each chunk and record is verified and
//! [translated](translate). Its shape stays, patches included. What the destination holds is not
//! sent again, which is also how a copy that was interrupted resumes. Where both sides hold a
//! snapshot, each [heals](heal) the other's damage.

pub mod fetch;
mod heal;
mod identity;
mod origins;
mod translate;
mod unrewritten;
mod walk;

pub use unrewritten::Unrewritten;

use crate::base::{Error, Id, IdMap, Monitor, Result, interrupt, random_id};
use crate::format::{Format, Snapshot};
use crate::store::arrivals::Arrivals;
use crate::store::catalogue::upkeep;
use crate::store::{Packer, Repo, Snapshots, Store, labels};
use crate::walk::build::RootLinks;
use heal::OpenRepository;
use origins::{CopiedPair, SnapshotsByOrigin};
use translate::{Translation, TranslationCache};
use walk::Precedent;

/// What became of one snapshot.
pub enum SnapshotOutcome {
    Copied {
        id: Id,
        added_bytes: u64,
    },
    Present,
    /// Part of it cannot be read, so the destination did not get it.
    Failed(Error),
}

/// What a copy found beside the snapshots that it sent.
#[derive(Default)]
pub struct Summary {
    /// Snapshots that were damaged and are whole again, on either side.
    pub healed: u64,
    /// Snapshots of the destination that neither side could make whole.
    pub damaged: Vec<Id>,
    /// Snapshots of the destination that still hold files which `rewrite` took from the source's.
    pub unrewritten: Vec<Unrewritten>,
}

/// A snapshot like `snapshot` that both repositories hold: of the same paths and host if there is
/// one, and the nearest in time.
fn precedent<'a>(snapshot: &Snapshot, pairs: &'a [CopiedPair]) -> Option<Precedent<'a>> {
    let nearest = pairs.iter().min_by_key(|pair| {
        let apart = pair.source.started.as_nanos().abs_diff(snapshot.started.as_nanos());
        (pair.source.paths != snapshot.paths, pair.source.host != snapshot.host, apart)
    })?;
    Some(Precedent { source: nearest.source, copy: &nearest.copy, is_healed: false })
}

/// Gives the copies that are `present` the tags and pins that `chosen` have got since they were made.
fn pass_on_labels(
    destination: &Repo,
    chosen: &[&Snapshot],
    present: &mut [Snapshot],
    monitor: &dyn Monitor,
) -> Result<()> {
    if destination.config.format == Format::One {
        if chosen.iter().any(|snapshot| snapshot.is_pinned) {
            monitor
                .warn("the destination is of format 1, which has no pins; `dedup migrate` would change that");
        }
        return Ok(());
    }
    let by_origin: IdMap<&Snapshot> = chosen.iter().map(|&snapshot| (snapshot.origin(), snapshot)).collect();
    for copy in present {
        if let Some(original) = by_origin.get(&copy.origin()) {
            labels::pass_on(destination, original, copy)?;
        }
    }
    Ok(())
}

/// Copies `chosen`, which are among `all` of the source's snapshots. Each is committed by itself,
/// and then given to `report`. Both repositories need a shared lock.
pub fn run(
    (source, destination): (&Repo, &Repo),
    all: &[Snapshot],
    chosen: &[&Snapshot],
    mut report: impl FnMut(&Snapshot, SnapshotOutcome) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    destination.require_writable()?;
    let mut present = Snapshots::load(destination)?;
    pass_on_labels(destination, chosen, &mut present.readable, monitor)?;
    for (_, e) in &present.unreadable {
        monitor.warn(&format!("in the destination, {e}; run `dedup check` there"));
    }
    let from = Store::open_whole(source, monitor)?;
    let to = Store::open_whole(destination, monitor)?;
    let mut summary = Summary::default();
    let held = SnapshotsByOrigin::new(&present.readable);
    // First, because a snapshot that is new may share lost chunks with one that both sides hold.
    if chosen.iter().any(|snapshot| !held.forms_of(snapshot).is_empty()) {
        heal::both(
            OpenRepository { store: &from, snapshots: all },
            OpenRepository { store: &to, snapshots: &present.readable },
            &mut summary,
            monitor,
        )?;
    }
    let mut pairs = Vec::new();
    for snapshot in all {
        if let Some(copy) = held.copy_of(snapshot) {
            pairs.push(CopiedPair { source: snapshot, copy: copy.clone() });
        }
    }
    let arrivals = Arrivals::load(source)?;
    let cache = TranslationCache::new(&source.resources);
    monitor.begin("copying");
    let due = chosen.iter().filter(|snapshot| held.copy_of(snapshot).is_none());
    monitor.set_total(due.map(|snapshot| snapshot.bytes).fold(0, u64::saturating_add));

    for &snapshot in chosen {
        if held.copy_of(snapshot).is_some() {
            report(snapshot, SnapshotOutcome::Present)?;
            continue;
        }
        // Damage in the source ends one snapshot. What was packed is still stored, as `cache` assumes.
        let (roots, added) = Packer::run(&to, |packer| {
            let translation = Translation { source: &from, packer, cache: &cache, avoids_patches: false };
            match walk::snapshot(&translation, snapshot, precedent(snapshot, &pairs), monitor) {
                Err(e) if !e.affects_one_item() => Err(e),
                roots => Ok(roots),
            }
        })?;
        match roots {
            Ok(RootLinks { tree, attrs }) => {
                let original = Some(snapshot.origin());
                let added_bytes = added.stored_bytes;
                let mut copy = Snapshot { tree, attrs, original, added_bytes, ..snapshot.clone() };
                // The predecessor's id in the source means nothing in the destination.
                copy.follow(present.readable.iter().chain(pairs.iter().map(|pair| &pair.copy)));
                interrupt::check()?;
                // Otherwise junk would leave its quarantine by being copied.
                let id = random_id();
                arrivals.pass_on(destination, &snapshot.id, &id)?;
                let added_bytes = added_bytes + copy.commit_as(destination, id)?;
                report(snapshot, SnapshotOutcome::Copied { id: copy.id, added_bytes })?;
                pairs.push(CopiedPair { source: snapshot, copy });
            }
            Err(e) => report(snapshot, SnapshotOutcome::Failed(e))?,
        }
    }
    if present.is_empty() && !pairs.is_empty() {
        crate::maintain::vanished::after_first_snapshot(destination)?;
    }
    upkeep::extend(&to, monitor)?;
    summary.unrewritten = unrewritten::find(&to, &present.readable, &pairs, &SnapshotsByOrigin::new(all))?;
    Ok(summary)
}
