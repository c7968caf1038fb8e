//! Which paths a rewrite removes.

use crate::text::glob::{PathFilter, Position};

/// What goes: the paths that `excludes` leaves out, as far as `within` selects them.
#[derive(Default)]
pub struct Removal {
    pub excludes: PathFilter,
    pub within: PathFilter,
}

/// Where a path that stays stands in the two filters of a [`Removal`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RemovalPosition {
    /// `None` once the path is excluded.
    excludes: Option<Position>,
    /// `None` once nothing at or below the path can be selected.
    within: Option<Position>,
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
    /// `None` for a path that goes.
    pub(super) fn position(&self, path: &[u8], is_dir: bool) -> Option<RemovalPosition> {
        let excludes = self.excludes.position(path, is_dir);
        RemovalPosition { excludes, within: self.within.position(path, is_dir) }.unless_removed()
    }

    /// The position of `name` in a directory that stays.
    pub(super) fn step(&self, from: &RemovalPosition, name: &[u8], is_dir: bool) -> Option<RemovalPosition> {
        let excludes = from.excludes.as_ref().and_then(|at| self.excludes.step(at, name, is_dir));
        let within = from.within.as_ref().and_then(|at| self.within.step(at, name, is_dir));
        RemovalPosition { excludes, within }.unless_removed()
    }
}
