//! Finds the files that `rewrite` has taken from the source's snapshots, and not from their copies.

use super::Held;
use crate::base::{Id, IdMap, Result, interrupt};
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot};
use crate::store::{Reader, Store};
use crate::text::path;
use std::collections::BTreeMap;

/// More paths than this are not listed.
const MAX_PATHS: usize = 20;

/// Snapshots of the destination that hold the same removed paths.
pub struct Unrewritten {
    pub snapshots: Vec<Id>,
    /// Empty if they are too many, or not known.
    pub paths: Vec<Vec<u8>>,
}

/// `pairs` has each snapshot of the `source` that the destination holds, with its form there.
pub(super) fn find(
    destination: &Store,
    copies: &[Snapshot],
    pairs: &[(&Snapshot, Snapshot)],
    source: &Held,
) -> Result<Vec<Unrewritten>> {
    let twins: IdMap<&Snapshot> = pairs.iter().map(|(ours, twin)| (ours.id, twin)).collect();
    let mut reader = Reader::new(destination);
    let mut by_paths = BTreeMap::<_, Vec<Id>>::new();
    for copy in copies {
        let fullest = source.forms_of(copy).iter().max_by_key(|form| form.files);
        let Some(rewritten) = fullest.filter(|form| form.files < copy.files) else { continue };
        let mut paths = Vec::new();
        if let Some(twin) = twins.get(&rewritten.id).filter(|twin| twin.files == rewritten.files) {
            match surplus(&mut reader, [copy.tree, twin.tree], &mut b"/".to_vec(), 0, &mut paths) {
                Err(e) if !e.is_local() => return Err(e),
                Ok(()) if paths.len() <= MAX_PATHS => {}
                _ => paths.clear(),
            }
        }
        by_paths.entry(paths).or_default().push(copy.id);
    }
    Ok(by_paths.into_iter().map(|(paths, snapshots)| Unrewritten { snapshots, paths }).collect())
}

/// Adds to `found` the paths that the first tree has and the second lacks.
fn surplus(
    reader: &mut Reader,
    [fuller, rewritten]: [Link; 2],
    path: &mut Vec<u8>,
    depth: usize,
    found: &mut Vec<Vec<u8>>,
) -> Result<()> {
    if fuller == rewritten || found.len() > MAX_PATHS {
        return Ok(());
    }
    interrupt::check()?;
    check_depth(depth)?;
    let (fuller, rewritten) = (reader.tree(fuller)?, reader.tree(rewritten)?);
    for (name, item) in fuller.iter() {
        let parent_len = path::push(path, name);
        match (item, rewritten.find(name)) {
            (_, None) if found.len() <= MAX_PATHS => found.push(path.clone()),
            (Item::Dir(old), Some(Item::Dir(new))) => surplus(reader, [*old, *new], path, depth + 1, found)?,
            _ => {}
        }
        path.truncate(parent_len);
    }
    Ok(())
}
