//! Tells the user of the file systems that `--one-file-system` left out.

use crate::base::Monitor;
use crate::fs::mounts::MountTable;
use crate::source::warnings::show_paths;

/// A directory that was not entered.
pub(super) struct SkippedMount {
    pub path: Vec<u8>,
    pub device: u64,
    /// A rule excludes all that is in it, so the user knows.
    pub is_excluded: bool,
}

/// A nightly job is warned only of mounts that may hold data, and can be made silent again.
pub(super) fn warn_of(mounts: &[SkippedMount], monitor: &dyn Monitor) {
    if mounts.is_empty() {
        return;
    }
    let table = MountTable::load();
    let mut paths = Vec::new();
    for mount in mounts {
        if !mount.is_excluded && table.may_hold_data(mount.device, &mount.path) {
            paths.push(mount.path.clone());
        }
    }
    if !paths.is_empty() {
        let advice = "name each as a source to save it, or exclude it to end this warning";
        monitor.warn(&format!("--one-file-system leaves out what is in {}; {advice}", show_paths(&paths)));
    }
}
