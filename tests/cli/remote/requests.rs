//! How many requests a command makes, whether they overlap, and how fast they may go.

use super::proxy::{Act, Proxy};
use super::{Cloud, forget_cache};
use crate::sandbox::{random_bytes, random_text};
use parking_lot::{Condvar, Mutex};
use std::sync::Arc;
use std::time::{Duration, Instant};

fn count(requests: &[(String, usize)], part: &str) -> usize {
    requests.iter().filter(|(line, _)| line.contains(part)).count()
}

#[test]
fn a_backup_with_nothing_changed_makes_as_many_requests_for_many_files_as_for_few() {
    let counts = [3, 3000].map(|files| {
        let Cloud { proxy, mut sandbox, .. } = Cloud::new();
        // No renewal falls within the test.
        sandbox.set("DEDUP_LEASE", "24h");
        (0..files).for_each(|n| _ = sandbox.write(format!("src/{}/{n}", n / 10), random_text(n, 300)));
        sandbox.backup(&["src"]);
        let warm = proxy.watch(|| sandbox.backup(&["src"]));
        assert_eq!(count(&warm, "GET /bucket/repo/log/") + count(&warm, "/bucket/repo/data/"), 0, "{warm:?}");
        forget_cache(&sandbox);
        let cold = proxy.watch(|| sandbox.backup(&["src"]));
        assert!(cold.len() <= 22, "{cold:?}");
        // The log grows only if the files were too fresh to be trusted.
        warm.len() - count(&warm, "PUT /bucket/repo/log/")
    });
    assert!(counts[0] == counts[1] && counts[0] <= 14, "{counts:?}");
}

/// Holds each chosen request until a second one has come. Gives whether that happened.
fn meet(proxy: &Proxy, method: &'static str) -> impl Fn() -> bool {
    let meeting = Arc::new((Mutex::new((0, false)), Condvar::new()));
    let seen = meeting.clone();
    proxy.follow(move |request| {
        if request.is(method, "/bucket/repo/data/") {
            let mut state = meeting.0.lock();
            *state = (state.0 + 1, state.1 || state.0 > 0);
            meeting.1.notify_all();
            meeting.1.wait_while_for(&mut state, |(_, has_met)| !*has_met, Duration::from_secs(20));
            state.0 -= 1;
        }
        Act::Pass
    });
    move || seen.0.lock().1
}

#[test]
fn one_thread_keeps_several_merged_requests_in_flight() {
    let Cloud { proxy, sandbox, .. } = &Cloud::new();
    const SIZE: usize = 16 << 20;
    (0..128).for_each(|n| _ = sandbox.write(format!("src/{n:03}"), random_bytes(n, SIZE / 256)));
    sandbox.write("src/large", random_bytes(999, SIZE / 2));
    let has_met = meet(proxy, "PUT");
    sandbox.backup(&["src", "--threads", "1"]);
    assert!(has_met());
    for command in [&["restore", "latest"][..], &["search", "NEEDLE"]] {
        let has_met = meet(proxy, "GET");
        let requests = proxy.watch(|| {
            sandbox.run(&[command, &["--threads", "1"]].concat()).exits(command.contains(&"search").into())
        });
        // There are over 32 regions, and each is fetched once.
        assert!(has_met() && count(&requests, "/bucket/repo/data/") <= 16, "{requests:?}");
        assert!((SIZE..SIZE + SIZE / 50).contains(&requests.iter().map(|(_, bytes)| bytes).sum()));
    }
    proxy.mend();
    let one = proxy.watch(|| sandbox.restore("src/007", "one", &[]).exits(0));
    assert!(one.iter().map(|(_, bytes)| bytes).sum::<usize>() < SIZE / 12, "{one:?}");
    let mut checked = 0;
    let share = proxy.watch(|| {
        checked =
            sandbox.ok(&["check", "--read-data", "20%", "--json"]).summary()["read_bytes"].as_u64().unwrap()
    });
    assert!(share.iter().map(|(_, bytes)| *bytes as u64).sum::<u64>() < checked + (1 << 20), "{share:?}");
    sandbox.restore("src", "tight", &["--memory", "16M"]).exits(0);
    crate::mirror::assert_same(&sandbox.path("src"), &sandbox.path("tight"));
}

/// Only the least time is asserted, which no load on the machine can break.
pub fn obeys_limits(sandbox: &crate::sandbox::Sandbox) {
    sandbox.write("src/file", random_bytes(1, 1 << 20));
    for command in
        [["backup", "src", "--limit-upload", "1M"], ["restore", "latest", "--limit-download", "1M"]]
    {
        let start = Instant::now();
        sandbox.ok(&command);
        assert!(start.elapsed() > Duration::from_millis(850), "{command:?}");
    }
}

#[test]
fn limits_hold_for_every_kind_of_storage() {
    obeys_limits(&Cloud::new().sandbox);
    obeys_limits(&crate::sandbox::Sandbox::new());
    super::sftp::machine_with_server("").inspect(obeys_limits);
}
