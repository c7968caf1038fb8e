//! Warns of snapshots that a filter might have been meant to choose, and does not.

use crate::base::Monitor;
use crate::store::snapshots::LATEST;
use crate::store::{SnapshotFilter, Snapshots};
use crate::text::calendar::show_time;

/// Gives both kinds of warning. Returns whether any of those snapshots is unreadable.
pub fn warn_of_doubts(all: &Snapshots, filter: &SnapshotFilter, monitor: &dyn Monitor) -> bool {
    if filter.names_latest() {
        warn_of_future(all, filter, monitor);
    }
    warn_of_unreadable(all, filter, monitor)
}

/// Returns whether there was any to warn of.
pub(super) fn warn_of_unreadable(all: &Snapshots, filter: &SnapshotFilter, monitor: &dyn Monitor) -> bool {
    let doubts = all.doubts(filter);
    for (_, e) in doubts {
        monitor.warn(&format!("{e}; it is left out (see `dedup check`)"));
    }
    !doubts.is_empty()
}

pub(super) fn warn_of_future(all: &Snapshots, filter: &SnapshotFilter, monitor: &dyn Monitor) {
    let future = all.in_future(filter);
    let Some(last) = future.last() else { return };
    let id = last.id.short();
    let time = show_time(last.time.timestamp());
    let others = if future.len() > 1 { format!(" and {} more", future.len() - 1) } else { String::new() };
    let fate = match all.resolve(LATEST, filter) {
        Ok(latest) if latest == last.id => "no other is there to be the latest",
        _ => "`latest` passes over such snapshots",
    };
    monitor
        .warn(&format!("snapshot {id}{others} is dated in the future ({time}), and {fate}; check the clock"));
}
