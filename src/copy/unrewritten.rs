//! Finds the files that `rewrite` has taken from the source's snapshots, and not from their copies.

use super::origins::{CopiedPair, SnapshotsByOrigin};
use crate::base::{Error, Id, IdMap, Result};
use crate::format::Snapshot;
use crate::store::{Reader, Store};
use crate::text::glob::PathFilter;
use crate::text::shared_path::SharedPath;
use crate::walk::pair::{PairVisitor, PairWalk, Side, Sides};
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
    pairs: &[CopiedPair],
    source: &SnapshotsByOrigin,
) -> Result<Vec<Unrewritten>> {
    let twins: IdMap<&Snapshot> = pairs.iter().map(|pair| (pair.source.id, &pair.copy)).collect();
    let mut reader = Reader::new(destination);
    let mut by_paths = BTreeMap::<_, Vec<Id>>::new();
    for copy in copies {
        let fullest = source.forms_of(copy).iter().max_by_key(|form| form.files);
        // With as many files but other bytes, the two sides have each had different ones removed.
        let lacks_some = |form: &&&Snapshot| {
            form.files < copy.files || (form.files == copy.files && form.bytes != copy.bytes)
        };
        let Some(rewritten) = fullest.filter(lacks_some) else { continue };
        let paths = match twins.get(&rewritten.id) {
            Some(twin) if twin.files == rewritten.files && twin.id != copy.id => {
                match surplus(&mut reader, copy, twin) {
                    Err(e) if e.affects_one_item() => Vec::new(),
                    paths => paths?,
                }
            }
            _ => Vec::new(),
        };
        by_paths.entry(paths).or_default().push(copy.id);
    }
    Ok(by_paths.into_iter().map(|(paths, snapshots)| Unrewritten { snapshots, paths }).collect())
}

/// The paths that `fuller` has and `rewritten` lacks. Empty if they are too many.
fn surplus(reader: &mut Reader, fuller: &Snapshot, rewritten: &Snapshot) -> Result<Vec<Vec<u8>>> {
    let old = Side::stored(SharedPath::new(b"/"), reader.require(fuller, b"/")?);
    let new = Side::stored(SharedPath::new(b"/"), reader.require(rewritten, b"/")?);
    let mut removed = SurplusPaths::default();
    let mut walk =
        PairWalk { reader, filter: &PathFilter::default(), with_attrs: false, visitor: &mut removed };
    walk.run(Sides { old: Some(&old), new: Some(&new) })?;
    Ok(if removed.are_too_many { Vec::new() } else { removed.paths })
}

#[derive(Default)]
struct SurplusPaths {
    paths: Vec<Vec<u8>>,
    are_too_many: bool,
}

impl PairVisitor for SurplusPaths {
    fn visit(&mut self, _: &mut Reader, sides: Sides, _: bool) -> Result<bool> {
        match (sides.old, sides.new) {
            (Some(old), Some(new)) => {
                return Ok(old.entry.item.is_dir() && new.entry.item.is_dir() && !self.are_too_many);
            }
            (Some(old), None) if self.paths.len() < MAX_PATHS => self.paths.push(old.path.to_vec()),
            (Some(_), None) => self.are_too_many = true,
            (None, _) => {}
        }
        Ok(false)
    }

    /// A list with gaps would pass for the whole one.
    fn fail(&mut self, _: &SharedPath, error: Error) -> Result<()> {
        Err(error)
    }
}
