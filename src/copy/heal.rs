//! Heals a damaged snapshot from its form in the other repository.
//!
//! That form is translated as for a copy, which sends only the files that are damaged. They mostly
//! arrive under their old names, and otherwise serve as donors.

use super::translate::{Memory, Translator};
use super::walk::{self, Precedent};
use super::{Held, Summary};
use crate::base::{Error, Monitor, Result};
use crate::format::Snapshot;
use crate::maintain::heal::Healer;
use crate::maintain::rewrite::Change;
use crate::store::{Packer, Store};
use std::collections::HashMap;

#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub store: &'a Store<'a>,
    pub snapshots: &'a [Snapshot],
}

pub(super) fn both(
    source: Side,
    destination: Side,
    summary: &mut Summary,
    monitor: &dyn Monitor,
) -> Result<()> {
    monitor.begin("comparing");
    match one(source, destination, monitor) {
        Ok((_, healed)) => summary.healed += healed,
        Err(e @ (Error::Interrupted | Error::Locked(_))) => return Err(e),
        // The source may be read-only, which is no reason not to copy it.
        Err(e) => monitor.warn(&format!("the source could not be checked and healed: {e}")),
    }
    let (healer, healed) = one(destination, source, monitor)?;
    summary.healed += healed;
    let ours = Held::new(source.snapshots);
    let is_left = |snapshot: &&Snapshot| healer.is_damaged(snapshot) && !ours.forms_of(snapshot).is_empty();
    summary.damaged = healer.snapshots.iter().filter(is_left).map(|snapshot| snapshot.id).collect();
    Ok(())
}

/// Heals `patient` from `other`. Also returns how many of its snapshots are whole again.
fn one<'a>(patient: Side<'a>, other: Side, monitor: &dyn Monitor) -> Result<(Healer<'a>, u64)> {
    let mut healer = Healer::new(patient.store, patient.snapshots.to_vec())?;
    if healer.damage.snapshots.is_empty() {
        return Ok((healer, 0));
    }
    let (held, memory) = (Held::new(other.snapshots), Memory::new(&other.store.repo.resources));
    let (mut donors, mut equals) = (Vec::new(), HashMap::new());
    for damaged in patient.snapshots.iter().filter(|snapshot| healer.is_damaged(snapshot)) {
        // A form with more files would bring back what `rewrite` has removed here.
        let Some(twin) = held.copy_of(damaged) else { continue };
        let (roots, _) = Packer::run(patient.store, |packer| {
            let translator = Translator { source: other.store, packer, memory: &memory };
            let precedent = Precedent { source: twin, copy: damaged, is_healed: true };
            match walk::snapshot(&translator, twin, Some(precedent), monitor) {
                Err(e) if e.is_local() => Ok(None),
                roots => roots.map(Some),
            }
        })?;
        let Some((tree, attrs)) = roots else { continue };
        donors.push(tree);
        if (twin.files, twin.bytes) == (damaged.files, damaged.bytes) {
            let new = Snapshot { tree, attrs, original: Some(damaged.origin()), ..damaged.clone() };
            equals.insert((damaged.origin(), damaged.files), new);
        }
    }
    healer.review()?;
    healer.heal(&donors)?;

    // What is left has lost directories. A translation with all its files can take its place.
    let mut changes = Vec::new();
    for damaged in healer.snapshots.iter().filter(|snapshot| healer.is_damaged(snapshot)) {
        if let Some(new) = equals.remove(&(damaged.origin(), damaged.files)) {
            changes.push(Change { old: damaged.clone(), new, removed_files: 0 });
        }
    }
    let candidates = Healer::new(patient.store, changes.iter().map(|change| change.new.clone()).collect())?;
    changes.retain(|change| !candidates.is_damaged(&change.new));
    healer.replace(changes)?;
    let healed = healer.finish(monitor)?;
    Ok((healer, healed))
}
