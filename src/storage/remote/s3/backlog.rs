//! Shows that an upload still moves after it has been handed to the kernel.
//!
//! A socket takes megabytes at once, which a slow line needs minutes to carry. The HTTP client does not
//! give out its sockets, so this reads Linux's table of them. Elsewhere it sees nothing.

use crate::storage::remote::idle::IdleTimer;
use std::collections::{HashMap, HashSet};
use std::fs;
use std::time::Duration;

/// Resets `idle` whenever a socket of this process has got on with its backlog. It never ends.
pub(super) async fn follow<Never>(idle: &IdleTimer, interval: Duration) -> Never {
    let mut before = HashMap::new();
    loop {
        tokio::time::sleep(interval).await;
        let now = backlogs();
        if before.iter().any(|(socket, bytes)| now.get(socket) != Some(bytes)) {
            idle.reset();
        }
        before = now;
    }
}

/// By inode, how many bytes each socket has that its peer has not acknowledged. Idle ones are left out.
fn backlogs() -> HashMap<String, u64> {
    let own = own_sockets();
    let mut backlogs = HashMap::new();
    for table in ["/proc/self/net/tcp", "/proc/self/net/tcp6"] {
        for row in fs::read_to_string(table).unwrap_or_default().lines() {
            let columns: Vec<_> = row.split_whitespace().collect();
            if let [_, _, _, _, queues, _, _, _, _, inode, ..] = columns[..]
                && own.contains(inode)
                && let Some((to_send, _to_read)) = queues.split_once(':')
                && let Ok(bytes @ 1..) = u64::from_str_radix(to_send, 16)
            {
                backlogs.insert(inode.into(), bytes);
            }
        }
    }
    backlogs
}

fn own_sockets() -> HashSet<String> {
    let mut inodes = HashSet::new();
    let Ok(descriptors) = fs::read_dir("/proc/self/fd") else { return inodes };
    for descriptor in descriptors.flatten() {
        let target = fs::read_link(descriptor.path()).unwrap_or_default();
        if let Some(rest) = target.to_string_lossy().strip_prefix("socket:[") {
            inodes.insert(rest.trim_end_matches(']').into());
        }
    }
    inodes
}
