//! Copies snapshots to another repository, which may have other keys and settings.
//!
//! Every name in a repository depends on its key, so each chunk and record is verified and
//! [translated](translate). Its shape stays, patches included. What the destination holds is not
//! sent again, which is also how a copy that was interrupted resumes. Where both sides hold a
//! snapshot, each [heals](heal) the other's damage.

mod heal;
mod identity;
mod translate;
mod unrewritten;
mod walk;

pub use unrewritten::Unrewritten;

use crate::base::{Error, Id, IdMap, Monitor, Result};
use crate::format::Snapshot;
use crate::store::{Packer, Repo, Snapshots, Store};
use translate::Translator;
use walk::Precedent;

/// What became of one snapshot.
pub enum Outcome {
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

/// A repository's snapshots, by origin.
struct Held<'a>(IdMap<Vec<&'a Snapshot>>);

impl<'a> Held<'a> {
    fn new(snapshots: &'a [Snapshot]) -> Self {
        let mut held = Self(IdMap::default());
        for snapshot in snapshots {
            held.0.entry(snapshot.origin()).or_default().push(snapshot);
        }
        held
    }

    /// Those that stem from the same backup as `snapshot`.
    fn forms_of(&self, snapshot: &Snapshot) -> &[&'a Snapshot] {
        self.0.get(&snapshot.origin()).map_or(&[], Vec::as_slice)
    }

    /// One from which `rewrite` has removed files counts, or the next copy would bring them back.
    fn copy_of(&self, snapshot: &Snapshot) -> Option<&'a Snapshot> {
        let candidates = self.forms_of(snapshot).iter().copied().filter(|copy| copy.files <= snapshot.files);
        candidates.max_by_key(|copy| copy.files)
    }
}

/// A snapshot like `snapshot` that both repositories hold, the nearest in time.
fn precedent<'a>(snapshot: &Snapshot, pairs: &'a [(&'a Snapshot, Snapshot)]) -> Option<Precedent<'a>> {
    let distance = |(other, _): &&(&Snapshot, Snapshot)| {
        let apart = other.started.as_nanos().abs_diff(snapshot.started.as_nanos());
        (other.paths != snapshot.paths, other.host != snapshot.host, apart)
    };
    pairs.iter().min_by_key(distance).map(|(source, copy)| Precedent { source, copy, is_healed: false })
}

/// Copies `chosen`, which are among `all` of the source's snapshots. Each is committed by itself,
/// and then given to `report`. Both repositories need a shared lock.
pub fn run(
    (source, destination): (&Repo, &Repo),
    all: &[Snapshot],
    chosen: &[&Snapshot],
    mut report: impl FnMut(&Snapshot, Outcome) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let present = Snapshots::load(destination)?;
    for (_, e) in &present.unreadable {
        monitor.warn(&format!("in the destination, {e}; run `dedup check` there"));
    }
    let (from, to) = (Store::open(source, monitor)?, Store::open(destination, monitor)?);
    let mut summary = Summary::default();
    let held = Held::new(&present.readable);
    // First, because a snapshot that is new may share lost chunks with one that both sides hold.
    if chosen.iter().any(|snapshot| !held.forms_of(snapshot).is_empty()) {
        heal::both(
            heal::Side { store: &from, snapshots: all },
            heal::Side { store: &to, snapshots: &present.readable },
            &mut summary,
            monitor,
        )?;
    }
    let mut pairs: Vec<_> =
        all.iter().filter_map(|snapshot| Some((snapshot, held.copy_of(snapshot)?.clone()))).collect();
    let memory = translate::Memory::new(&source.resources);
    monitor.begin("copying");
    let due = chosen.iter().filter(|snapshot| held.copy_of(snapshot).is_none());
    monitor.set_total(due.map(|snapshot| snapshot.bytes).fold(0, u64::saturating_add));

    for &snapshot in chosen {
        if held.copy_of(snapshot).is_some() {
            report(snapshot, Outcome::Present)?;
            continue;
        }
        // Damage in the source ends one snapshot. What was packed is still stored, as `memory` assumes.
        let (roots, added) = Packer::run(&to, |packer| {
            let translator = Translator { source: &from, packer, memory: &memory };
            match walk::snapshot(&translator, snapshot, precedent(snapshot, &pairs), monitor) {
                Err(e) if !e.is_local() => Err(e),
                roots => Ok(roots),
            }
        })?;
        match roots {
            Ok((tree, attrs)) => {
                let (original, added_bytes) = (Some(snapshot.origin()), added.stored_bytes);
                let mut copy = Snapshot { tree, attrs, original, added_bytes, ..snapshot.clone() };
                crate::base::interrupt::check()?;
                let added_bytes = added_bytes + copy.commit(destination)?;
                report(snapshot, Outcome::Copied { id: copy.id, added_bytes })?;
                pairs.push((snapshot, copy));
            }
            Err(e) => report(snapshot, Outcome::Failed(e))?,
        }
    }
    summary.unrewritten = unrewritten::find(&to, &present.readable, &pairs, &Held::new(all))?;
    Ok(summary)
}
