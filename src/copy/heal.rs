//! Heals a damaged snapshot from its form in the other repository.
//!
//! That form is translated as for a copy, which sends only the files that are damaged. They mostly
//! arrive under their old names, and otherwise serve as donors.

use super::Summary;
use super::origins::SnapshotsByOrigin;
use super::translate::{Translation, TranslationCache};
use super::walk::{self, Precedent};
use crate::base::{Error, Monitor, Result, unless_damaged};
use crate::format::Snapshot;
use crate::maintain::heal::Healer;
use crate::maintain::rewrite::Change;
use crate::store::{Packer, Store};
use crate::walk::build::RootLinks;
use std::collections::HashMap;

#[derive(Clone, Copy)]
pub(super) struct OpenRepository<'a> {
    pub store: &'a Store<'a>,
    pub snapshots: &'a [Snapshot],
}

/// Heals each repository from the other.
pub(super) fn both(
    source: OpenRepository,
    destination: OpenRepository,
    summary: &mut Summary,
    monitor: &dyn Monitor,
) -> Result<()> {
    monitor.begin("comparing");
    match heal_from(source, destination, monitor) {
        Ok((_, healed)) => summary.healed += healed,
        Err(e @ (Error::Interrupted | Error::Locked(_))) => return Err(e),
        // The source may be read-only, which is no reason not to copy it.
        Err(e) => monitor.warn(&format!("the source could not be checked and healed: {e}")),
    }
    let (healer, healed) = heal_from(destination, source, monitor)?;
    summary.healed += healed;
    let ours = SnapshotsByOrigin::new(source.snapshots);
    for snapshot in &healer.snapshots {
        if healer.is_damaged(snapshot) && !ours.forms_of(snapshot).is_empty() {
            summary.damaged.push(snapshot.id);
        }
    }
    Ok(())
}

/// Heals `target` from `other`. Also returns how many of its snapshots are whole again.
pub(super) fn heal_from<'a>(
    target: OpenRepository<'a>,
    other: OpenRepository,
    monitor: &dyn Monitor,
) -> Result<(Healer<'a>, u64)> {
    let mut healer = Healer::new(target.store, target.snapshots.to_vec())?;
    if healer.damage.snapshots.is_empty() {
        return Ok((healer, 0));
    }
    let held = SnapshotsByOrigin::new(other.snapshots);
    let cache = TranslationCache::new(&other.store.repo.resources);
    let mut donors = Vec::new();
    // The translations that have all the files of a damaged snapshot, by its origin and its files.
    let mut equals = HashMap::new();
    for damaged in target.snapshots.iter().filter(|snapshot| healer.is_damaged(snapshot)) {
        // A form with more files would bring back what `rewrite` has removed here.
        let Some(twin) = held.copy_of(damaged) else { continue };
        let (roots, _) = Packer::run(target.store, |packer| {
            let translation =
                Translation { source: other.store, packer, cache: &cache, avoids_patches: true };
            let precedent = Precedent { source: twin, copy: damaged, is_healed: true };
            unless_damaged(walk::snapshot(&translation, twin, Some(precedent), monitor))
        })?;
        let Some(RootLinks { tree, attrs }) = roots else { continue };
        donors.push(tree);
        if twin.files == damaged.files && twin.bytes == damaged.bytes {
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
    let candidates = Healer::new(target.store, changes.iter().map(|change| change.new.clone()).collect())?;
    changes.retain(|change| !candidates.is_damaged(&change.new));
    healer.replace(changes)?;
    let healed = healer.finish(monitor)?;
    Ok((healer, healed))
}
