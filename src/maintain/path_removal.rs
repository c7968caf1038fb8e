//! Which paths a rewrite removes.

use super::version_set::{PathNumber, VersionSet};
use crate::base::{Id, Result};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::walk::Entry;

/// What goes: the paths that `excludes` leaves out and the `versions`, as far as `within` selects them.
#[derive(Default)]
pub struct Removal {
    pub excludes: PathFilter,
    pub versions: VersionSet,
    pub within: PathFilter,
    /// Chunks whose unused bytes have to go as well, though no file that goes has them.
    pub chunks: Vec<Id>,
}

/// Where a path that stays stands in a [`Removal`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RemovalPosition {
    /// `None` once the path is excluded.
    excludes: Option<Position>,
    /// `None` once nothing at or below the path can be selected.
    within: Option<Position>,
    /// `None` once the path leads to none of the versions.
    versions: Option<PathNumber>,
}

impl RemovalPosition {
    /// `None` for a path that goes, with all that is in it.
    fn unless_removed(self) -> Option<Self> {
        let is_within = self.within.as_ref().is_some_and(|at| at.is_selected && at.is_final());
        if self.excludes.is_none() && is_within { None } else { Some(self) }
    }

    /// Whether a directory is there only for the sake of what stays in it.
    pub fn is_shell(&self) -> bool {
        self.excludes.is_none() && self.within.as_ref().is_some_and(|at| at.is_selected)
    }
}

impl Removal {
    /// `None` if everything goes.
    pub(super) fn root(&self) -> Option<RemovalPosition> {
        let versions = self.versions.root();
        RemovalPosition { excludes: self.excludes.root(), within: self.within.root(), versions }
            .unless_removed()
    }

    /// Whether a file at `path` goes, whatever it holds.
    pub(super) fn takes(&self, path: &[u8]) -> bool {
        (!self.excludes.selects(path) || self.versions.has_directory_over(path)) && self.within.selects(path)
    }

    /// The position of an entry in a directory that stays. `None` for one that goes.
    pub(super) fn step(
        &self,
        from: &RemovalPosition,
        entry: &Entry,
        reader: &mut Reader,
    ) -> Result<Option<RemovalPosition>> {
        let is_dir = entry.item.is_dir();
        let mut excludes = from.excludes.as_ref().and_then(|at| self.excludes.step(at, &entry.name, is_dir));
        let within = from.within.as_ref().and_then(|at| self.within.step(at, &entry.name, is_dir));
        let versions = from.versions.and_then(|at| self.versions.step(at, &entry.name));
        if let Some(at) = versions
            && self.versions.has(at, &entry.item, reader)?
        {
            excludes = None;
        }
        Ok(RemovalPosition { excludes, within, versions }.unless_removed())
    }
}
