//! Many hosts and one bucket: leases that expire, processes that sleep, and clocks that disagree.

use super::conformance::open_s3;
use super::proxy::{Act, Proxy};
use super::{Cloud, fill, signal, wait_until};
use crate::sandbox::{Run, Sandbox};
use dedup::storage::{Access, remote::Options};
use parking_lot::Mutex;
use rustix::process::Signal;
use std::process::Child;
use std::time::Duration;

const DAY: i64 = 86_400;
/// Longer than a lease.
const NAP: i64 = 400;

/// A process that is stopped, with one request held up on its way.
struct Sleeper {
    child: Child,
    release: crossbeam_channel::Sender<()>,
}

impl Sleeper {
    /// Runs a command up to its first request with this method and part of a target.
    fn at(
        sandbox: &Sandbox,
        proxy: &Proxy,
        (method, part): (&'static str, &'static str),
        command: &[&str],
    ) -> Self {
        let ((arrive, arrived), (release, released)) =
            (crossbeam_channel::bounded(1), crossbeam_channel::bounded(1));
        let arrive = Mutex::new(Some(arrive));
        proxy.follow(move |request| {
            let first = arrive.lock().take_if(|_| request.is(method, part));
            if let Some(arrive) = first {
                arrive.send(()).unwrap();
                let _ = released.recv();
            }
            Act::Pass
        });
        let child = sandbox.command(command).spawn().unwrap();
        wait_until(|| arrived.try_recv().is_ok());
        signal(&child, Signal::STOP);
        Self { child, release }
    }

    fn wake(self) -> Run {
        drop(self.release);
        signal(&self.child, Signal::CONT);
        self.child.wait_with_output().unwrap().into()
    }
}

#[test]
fn a_backup_that_slept_through_a_prune_commits_nothing() {
    // In the last case, the snapshot itself is on its way and arrives too late.
    for (skew, request) in [(0, ("PUT", "/log/")), (-DAY, ("PUT", "/data/")), (DAY, ("PUT", "/snapshots/"))] {
        let cloud = Cloud::used();
        let (sandbox, (other, _proxy)) = (&cloud.sandbox, cloud.neighbour());
        cloud.bucket.shift_clock(skew);
        let old = sandbox.snapshots()[0]["id"].as_str().unwrap().to_string();
        sandbox.write("src/new", "beside old chunks");
        let sleeper = Sleeper::at(sandbox, &cloud.proxy, request, &["backup", "src"]);

        other.run(&["prune", "--lock-wait", "0"]).exits(11).says("in use");
        cloud.bucket.shift_clock(NAP);
        other.ok(&["forget", &old, "--prune", "--lock-wait", "0"]);
        assert_eq!(cloud.bucket.keys("repo/data/"), [""; 0]);

        sleeper.wake().exits(11).says("lost the lease");
        assert_eq!(cloud.bucket.keys("repo/snapshots/"), [""; 0]);
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
    }
}

#[test]
fn a_prune_that_slept_through_a_backup_deletes_nothing() {
    for skew in [-DAY, 0, DAY] {
        let cloud = Cloud::used();
        let (sandbox, (other, proxy)) = (&cloud.sandbox, cloud.neighbour());
        cloud.bucket.shift_clock(skew);
        sandbox.ok(&["forget", "latest"]);
        let sleeper = Sleeper::at(&other, &proxy, ("GET", "prefix=repo/purge/"), &["prune", "--allow-empty"]);

        sandbox.run(&["backup", "src", "--lock-wait", "0"]).exits(11).says("in use by a prune");
        cloud.bucket.shift_clock(NAP);
        let summary = sandbox.backup(&["src", "--lock-wait", "0"]);
        assert!(summary["added_bytes"].as_u64() < Some(10_000), "it counts on the doomed chunks");

        let before = cloud.bucket.keys("repo/data/");
        sleeper.wake().exits(11).says("lost the lease");
        assert_eq!(cloud.bucket.keys("repo/data/"), before);
        sandbox.ok(&["check", "--read-data"]);
    }
}

#[test]
fn a_lease_that_the_servers_clock_has_outrun_allows_no_write_or_delete() {
    let Cloud { bucket, proxy, .. } = &Cloud::used();
    let options = Options { lease: Duration::from_secs(20), ..Options::default() };
    let storage = open_s3(proxy, "s3://bucket/repo", options);
    let lease = storage.try_lock(Access::Exclusive).unwrap().unwrap();
    bucket.shift_clock(NAP);
    wait_until(|| lease.confirm().is_err());
    let before = bucket.keys("");
    for outcome in [lease.confirm(), storage.remove("config"), storage.write("data/new", b"")] {
        assert!(outcome.unwrap_err().to_string().contains("by the server's clock"));
    }
    assert_eq!(bucket.keys(""), before);
}

#[test]
fn a_short_pause_does_no_harm() {
    let cloud = Cloud::used();
    let sleeper = Sleeper::at(&cloud.sandbox, &cloud.proxy, ("PUT", "/snapshots/"), &["backup", "src"]);
    cloud.bucket.shift_clock(60);
    cloud.neighbour().0.ok(&["snapshots", "--lock-wait", "0"]);
    sleeper.wake().exits(0);
}

#[test]
fn a_killed_prune_needs_no_unlocking() {
    let Cloud { bucket, proxy, sandbox } = &Cloud::used();
    let Sleeper { mut child, .. } = Sleeper::at(sandbox, proxy, ("GET", "prefix=repo/data/"), &["prune"]);
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(bucket.keys("repo/locks/exclusive").len(), 1);
    // Its own machine knows that it is dead, if it has /proc. Any other has to wait.
    bucket.shift_clock(if cfg!(target_os = "linux") { 0 } else { NAP });
    sandbox.backup(&["src", "--lock-wait", "0"]);

    bucket.put("repo/locks/exclusive-900-elsewhere-99999999-0", b"");
    bucket.shift_clock(NAP);
    sandbox.run(&["backup", "src", "--lock-wait", "0"]).exits(11);
    bucket.shift_clock(2 * NAP);
    sandbox.backup(&["src", "--lock-wait", "0"]);
    assert_eq!(bucket.keys("repo/locks/"), [""; 0]);
}

#[test]
fn hosts_back_up_at_once_and_share_what_is_committed() {
    let cloud = Cloud::used();
    let hosts: Vec<_> = (0..3).map(|_| cloud.neighbour()).collect();
    for (number, (host, _)) in hosts.iter().enumerate() {
        fill(host, 1);
        host.write("src/own", format!("host {number}"));
    }
    let start = |(host, _): &(Sandbox, _)| host.command(&["backup", "src", "--json"]).spawn().unwrap();
    let children: Vec<_> = hosts.iter().map(start).collect();
    for (child, (host, _)) in children.into_iter().zip(&hosts) {
        let summary = Run::from(child.wait_with_output().unwrap()).exits(0).summary();
        assert!(summary["added_bytes"].as_u64() < Some(10_000), "{summary}");
        let source = format!("{}:{}", summary["snapshot"].as_str().unwrap(), host.stored("src"));
        host.ok(&["restore", &source, "--target", "out"]);
        crate::mirror::assert_same(&host.path("src"), &host.path("out"));
    }
    cloud.sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn read_only_credentials_restore_but_do_not_back_up() {
    let Cloud { proxy, sandbox, .. } = &Cloud::used();
    proxy.follow(|request| if request.is("GET", "") { Act::Pass } else { Act::Answer(403, "AccessDenied") });
    sandbox.assert_restores("src");
    sandbox.run(&["backup", "src"]).exits(1).says("AccessDenied");
    sandbox.run(&["prune"]).exits(1).says("AccessDenied");
}
