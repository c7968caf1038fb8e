//! Names the hosts that snapshots came from.

use crate::format::Snapshot;
use crate::text::escape::Escaped;
use crate::walk::versions::Version;
use std::collections::BTreeSet;

/// How many hosts one line names.
const HOSTS_SHOWN: usize = 4;

/// Each host once, sorted.
pub fn hosts_of<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>) -> BTreeSet<&'a str> {
    snapshots.into_iter().map(|snapshot| snapshot.host.as_str()).collect()
}

/// The hosts whose snapshots hold a version.
pub fn holders<'a>(version: &Version, snapshots: &[&'a Snapshot]) -> BTreeSet<&'a str> {
    hosts_of(version.snapshots.iter().map(|&index| snapshots[index as usize]))
}

/// The first few of `hosts`, for a terminal.
pub fn show_hosts(hosts: &BTreeSet<&str>) -> String {
    let shown: Vec<_> =
        hosts.iter().take(HOSTS_SHOWN).map(|host| Escaped(host.as_bytes()).to_string()).collect();
    match hosts.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
