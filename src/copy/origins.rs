//! Tells which snapshots of two repositories stem from the same backup.

use crate::base::IdMap;
use crate::format::Snapshot;

/// A snapshot of the source, and the form in which the destination holds it.
pub(super) struct CopiedPair<'a> {
    pub source: &'a Snapshot,
    pub copy: Snapshot,
}

/// A repository's snapshots, by the backup that each stems from.
pub(super) struct SnapshotsByOrigin<'a> {
    forms: IdMap<Vec<&'a Snapshot>>,
}

impl<'a> SnapshotsByOrigin<'a> {
    pub fn new(snapshots: &'a [Snapshot]) -> Self {
        let mut forms = IdMap::<Vec<_>>::default();
        for snapshot in snapshots {
            forms.entry(snapshot.origin()).or_default().push(snapshot);
        }
        Self { forms }
    }

    /// Those that stem from the same backup as `snapshot`.
    pub fn forms_of(&self, snapshot: &Snapshot) -> &[&'a Snapshot] {
        self.forms.get(&snapshot.origin()).map_or(&[], Vec::as_slice)
    }

    /// One from which `rewrite` has removed files counts, or the next copy would bring them back.
    pub fn copy_of(&self, snapshot: &Snapshot) -> Option<&'a Snapshot> {
        let candidates = self.forms_of(snapshot).iter().copied().filter(|copy| copy.files <= snapshot.files);
        candidates.max_by_key(|copy| copy.files)
    }
}
