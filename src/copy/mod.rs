//! Copies snapshots to another repository, which may have other keys and settings.
//!
//! Every name in a repository depends on its key, so each chunk and record is verified and
//! [translated](translate). Its shape stays, patches included. What the destination holds is not
//! sent again, which is also how a copy that was interrupted resumes.

mod identity;
mod translate;
mod walk;

use crate::base::{Error, Id, IdMap, Monitor, Result};
use crate::repo::{Packer, Repo, Snapshot, Snapshots, Store};
use translate::Translator;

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

fn origin(snapshot: &Snapshot) -> Id {
    snapshot.original.unwrap_or(snapshot.id)
}

/// The destination's snapshots, by origin.
struct Held<'a>(IdMap<Vec<&'a Snapshot>>);

impl<'a> Held<'a> {
    fn new(snapshots: &'a [Snapshot]) -> Self {
        let mut held = Self(IdMap::default());
        snapshots.iter().for_each(|snapshot| held.0.entry(origin(snapshot)).or_default().push(snapshot));
        held
    }

    /// One from which `rewrite` has removed files counts, or the next copy would bring them back.
    fn copy_of(&self, snapshot: &Snapshot) -> Option<&'a Snapshot> {
        self.0.get(&origin(snapshot))?.iter().copied().find(|copy| copy.files <= snapshot.files)
    }
}

/// A snapshot like `snapshot` that both repositories hold, the nearest in time. The two sides stem
/// from one backup, so any path that both have has the same content.
fn precedent<'a>(
    snapshot: &Snapshot,
    pairs: &'a [(&'a Snapshot, Snapshot)],
) -> Option<(&'a Snapshot, &'a Snapshot)> {
    let distance = |(other, _): &&(&Snapshot, Snapshot)| {
        let apart = other.started.as_nanos().abs_diff(snapshot.started.as_nanos());
        (other.paths != snapshot.paths, other.host != snapshot.host, apart)
    };
    pairs.iter().min_by_key(distance).map(|(source, copy)| (*source, copy))
}

/// Copies `chosen`, which are among `all` of the source's snapshots. Each is committed by itself,
/// and then given to `report`. Both repositories need a shared lock.
pub fn run(
    (source, destination): (&Repo, &Repo),
    all: &[Snapshot],
    chosen: &[&Snapshot],
    mut report: impl FnMut(&Snapshot, Outcome) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<()> {
    let present = Snapshots::load(destination)?;
    for (_, e) in &present.unreadable {
        monitor.warn(&format!("in the destination, {e}; run `dedup check` there"));
    }
    let held = Held::new(&present.readable);
    let mut pairs: Vec<_> =
        all.iter().filter_map(|snapshot| Some((snapshot, held.copy_of(snapshot)?.clone()))).collect();
    let (from, to) = (Store::open(source, monitor)?, Store::open(destination, monitor)?);
    let memory = translate::Memory::new(source.resources.memory);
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
                let (original, added_bytes) = (Some(origin(snapshot)), added.stored_bytes);
                let mut copy = Snapshot { tree, attrs, original, added_bytes, ..snapshot.clone() };
                crate::base::interrupt::check()?;
                let added_bytes = added_bytes + copy.commit(destination)?;
                report(snapshot, Outcome::Copied { id: copy.id, added_bytes })?;
                pairs.push((snapshot, copy));
            }
            Err(e) => report(snapshot, Outcome::Failed(e))?,
        }
    }
    Ok(())
}
