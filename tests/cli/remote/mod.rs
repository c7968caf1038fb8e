//! Remote repositories and `copy`.
//!
//! These tests bring their own S3 server, and run OpenSSH's `sftp-server` where it is installed.
//! Those in [`servers`] need SeaweedFS, `sshd` and rclone, which `.ci/run` starts.

mod bucket;
mod conformance;
mod copy;
mod faults;
mod leases;
mod locations;
mod migrate;
mod mounts;
mod protection;
mod proxy;
mod quirks;
mod rclone;
mod requests;
mod restic;
pub mod served;
mod servers;
pub mod sftp;
mod size;

use crate::sandbox::{Sandbox, random_bytes, random_text};
use bucket::Bucket;
use proxy::Proxy;
use std::process::Child;
use std::sync::Arc;
use std::time::{Duration, Instant};

const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "testsecret")];

/// A machine with a key, for the repository at `location`, which may not exist yet.
fn machine(location: &str) -> Sandbox {
    let mut sandbox = Sandbox::bare();
    sandbox.write("key", format!("dedup-key-1:{}", "5a".repeat(32)));
    sandbox.set("DEDUP_KEY_FILE", sandbox.path("key"));
    sandbox.set("DEDUP_REPO", location);
    sandbox
}

fn s3_machine(proxy: &Proxy, location: &str) -> Sandbox {
    let mut sandbox = machine(location);
    KEYS.iter().for_each(|(name, value)| sandbox.set(name, value));
    sandbox.set("AWS_ENDPOINT_URL", proxy.url());
    sandbox
}

/// A new repository in a bucket in memory, behind a proxy.
struct Cloud {
    bucket: Arc<Bucket>,
    proxy: Proxy,
    sandbox: Sandbox,
}

impl Cloud {
    fn new() -> Self {
        let bucket = Arc::new(Bucket::default());
        let proxy = bucket.serve();
        let sandbox = s3_machine(&proxy, "s3://bucket/repo");
        sandbox.ok(&["init"]);
        Self { bucket, proxy, sandbox }
    }

    /// With one snapshot of a few files.
    fn used() -> Self {
        let cloud = Self::new();
        fill(&cloud.sandbox, 1);
        cloud.sandbox.backup(&["src"]);
        cloud
    }

    /// Another host, with its own cache, that reaches the bucket by its own way.
    fn neighbour(&self) -> (Sandbox, Proxy) {
        let proxy = self.bucket.serve();
        (s3_machine(&proxy, "s3://bucket/repo"), proxy)
    }
}

fn fill(sandbox: &Sandbox, seed: u64) {
    sandbox.write("src/notes", [random_text(seed, 40_000), b"\nthe NEEDLE\n".into()].concat());
    sandbox.write("src/deep/er/noise", random_bytes(seed, 1_200_000));
    sandbox.write("src/empty", "");
}

fn forget_cache(sandbox: &Sandbox) {
    std::fs::remove_dir_all(sandbox.path("cache")).unwrap();
}

fn signal(child: &Child, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(child), signal).unwrap();
}

#[track_caller]
fn wait_until(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}
