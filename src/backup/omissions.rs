//! Tells the user of what a backup leaves out although it could go on: other file systems,
//! excluded sources, and extended attributes that cannot be read.

use crate::base::Monitor;
use crate::fs::mounts::MountTable;
use crate::text::{escape::Escaped, units::show_number};
use std::fmt::Display;

/// Trouble that may concern every file is spelled out for this many.
const MAX_NAMED: usize = 10;

/// A directory that `--one-file-system` did not enter.
pub(super) struct SkippedMount {
    pub path: Vec<u8>,
    pub device: u64,
    /// A rule excludes all that is in it, so the user knows.
    pub is_excluded: bool,
}

/// The first few paths, and how many more there are.
pub fn show_paths(paths: &[Vec<u8>]) -> String {
    let named: Vec<_> = paths.iter().take(MAX_NAMED).map(|path| Escaped(path).to_string()).collect();
    match paths.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {} more", named.join(", "), show_number(more as u64)),
    }
}

/// A nightly job is warned only of mounts that may hold data, and can be made silent again.
pub(super) fn warn_of_mounts(mounts: &[SkippedMount], monitor: &dyn Monitor) {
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

/// A warning that may concern every file: the first few are spelled out, and the rest counted.
pub(super) struct Repeated<'a> {
    monitor: &'a dyn Monitor,
    /// What follows "12 more".
    summary: &'static str,
    count: u64,
}

impl<'a> Repeated<'a> {
    pub fn new(monitor: &'a dyn Monitor, summary: &'static str) -> Self {
        Self { monitor, summary, count: 0 }
    }

    pub fn warn(&mut self, message: impl Display) {
        self.count += 1;
        if self.count <= MAX_NAMED as u64 {
            self.monitor.warn(&message.to_string());
        }
    }

    /// Sums up the cases that were not spelled out, and gives the number of all.
    pub fn finish(self) -> u64 {
        if self.count > MAX_NAMED as u64 {
            let more = show_number(self.count - MAX_NAMED as u64);
            self.monitor.warn(&format!("{more} more {}", self.summary));
        }
        self.count
    }
}
