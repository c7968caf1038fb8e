//! What an edit makes of one snapshot.

use crate::format::Snapshot;

/// A snapshot in its two forms.
pub struct Change {
    pub old: Snapshot,
    pub new: Snapshot,
    /// How many entries other than directories the new form lacks.
    pub removed_files: u64,
}

impl Change {
    pub(super) fn is_real(&self) -> bool {
        self.new.tree != self.old.tree || self.new.attrs != self.old.attrs
    }
}
