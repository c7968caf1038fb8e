//! Tells the age of a lease where its time may come from the clock of the host that wrote it.
//!
//! Such a time cannot be compared with ours. It does change with each renewal, so a lease is at least as
//! old as the while for which this process has seen it stay the same.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::time::Instant;

#[derive(Default)]
pub(super) struct RivalWatch {
    by_name: Mutex<HashMap<String, Sighting>>,
}

struct Sighting {
    modified: Option<i64>,
    since: Instant,
}

impl RivalWatch {
    /// For how many seconds the lease `name` has had the time `modified`.
    pub fn unchanged_for(&self, name: &str, modified: Option<i64>) -> i64 {
        let now = || Sighting { modified, since: Instant::now() };
        let mut by_name = self.by_name.lock();
        let sighting = by_name.entry(name.into()).or_insert_with(now);
        if sighting.modified != modified {
            *sighting = now();
        }
        sighting.since.elapsed().as_secs() as i64
    }
}
