//! Keeps warnings short when they concern many paths.

use crate::base::Monitor;
use crate::text::{escape::Escaped, units::show_number};
use std::fmt::Display;

/// Trouble that may concern every file is spelled out for this many.
const MAX_NAMED: usize = 10;

/// The first few paths, and how many more there are.
pub fn show_paths(paths: &[Vec<u8>]) -> String {
    let named: Vec<_> = paths.iter().take(MAX_NAMED).map(|path| Escaped(path).to_string()).collect();
    match paths.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {} more", named.join(", "), show_number(more as u64)),
    }
}

/// A warning that may concern every file: the first few are spelled out, and the rest counted.
pub struct RepeatedWarning<'a> {
    monitor: &'a dyn Monitor,
    /// What follows "12 more".
    summary: &'static str,
    count: u64,
}

impl<'a> RepeatedWarning<'a> {
    pub fn new(monitor: &'a dyn Monitor, summary: &'static str) -> Self {
        Self { monitor, summary, count: 0 }
    }

    pub fn warn(&mut self, message: impl Display) {
        self.count += 1;
        if self.count <= MAX_NAMED as u64 {
            self.monitor.warn(&message.to_string());
        }
    }

    pub fn count(&self) -> u64 {
        self.count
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
