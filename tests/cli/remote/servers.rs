//! The same checks against real servers on loopback. `.ci/servers` starts those and runs these.

use super::conformance::{calls, commands, open_s3};
use super::proxy::Proxy;
use super::{faults, fill, machine, s3_machine, signal, wait_until};
use crate::sandbox::{Run, Sandbox};
use dedup::storage::remote::{Options, sftp};
use dedup::storage::{Access, Storage};
use rustix::process::Signal;
use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run these tests through .ci/servers"))
}

fn seaweed() -> (Proxy, String) {
    let proxy = Proxy::to(setting("TEST_S3_PORT").parse().unwrap());
    (proxy, format!("s3://tests/{}", dedup::base::random_id()))
}

/// A machine with a new repository in SeaweedFS.
fn s3() -> (Sandbox, Proxy) {
    let (proxy, location) = seaweed();
    let sandbox = s3_machine(&proxy, &location);
    sandbox.ok(&["init"]);
    (sandbox, proxy)
}

fn ssh() -> Vec<String> {
    ["ssh", "-F", &setting("TEST_SSH_CONFIG")].map(String::from).into()
}

fn sftp_location(sandbox: &Sandbox, name: &str) -> String {
    format!(
        "sftp://{}@127.0.0.1:{}{}",
        setting("TEST_SSH_USER"),
        setting("TEST_SSH_PORT"),
        sandbox.stored(name)
    )
}

/// A machine with a new repository behind sshd.
fn sshd() -> Sandbox {
    let mut sandbox = machine("");
    sandbox.set("DEDUP_REPO", sftp_location(&sandbox, "repo"));
    sandbox.set("DEDUP_SSH_COMMAND", shlex::try_join(ssh().iter().map(String::as_str)).unwrap());
    sandbox.ok(&["init"]);
    sandbox
}

/// The server has to put a new time on a lease that is written again.
fn renews(open: impl Fn(Options) -> Arc<dyn Storage>) {
    let options = Options { lease: Duration::from_secs(12), ..Options::default() };
    let lease = open(options.clone()).try_lock(Access::Exclusive).unwrap().unwrap();
    std::thread::sleep(options.lease + Duration::from_secs(2));
    assert!(open(options).try_lock(Access::Shared).unwrap().is_none());
    lease.confirm().unwrap();
}

/// In real time, and by the server's real clock.
fn expires(sandbox: &mut Sandbox) {
    fill(sandbox, 1);
    let old = sandbox.backup(&["src"])["snapshot"].as_str().unwrap().to_string();
    sandbox.set("DEDUP_LEASE", "5s");
    let mut child =
        sandbox.command(&["backup", "--stdin-name", "/noise"]).stdin(Stdio::piped()).spawn().unwrap();
    sandbox.unset("DEDUP_LEASE");
    // This is more than a pipe holds, so the backup has begun to read when it returns.
    child.stdin.as_mut().unwrap().write_all(&sandbox.read("src/deep/er/noise")).unwrap();
    signal(&child, Signal::STOP);
    wait_until(|| sandbox.run(&["forget", &old, "--prune", "--lock-wait", "10s"]).code == Some(0));
    signal(&child, Signal::CONT);
    Run::from(child.wait_with_output().unwrap()).exits(11).says("lost the lease");
    assert!(sandbox.snapshots().is_empty());
}

#[test]
#[ignore = "needs SeaweedFS"]
fn s3_conforms() {
    let (proxy, location) = seaweed();
    calls(|| open_s3(&proxy, &location, Options::default()));
    let (mut sandbox, _) = s3();
    sandbox.set("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", setting("TEST_S3_PORT")));
    commands(&sandbox);
    sandbox.set("AWS_SECRET_ACCESS_KEY", "wrong");
    sandbox.run(&["snapshots"]).exits(1).says("SignatureDoesNotMatch");
}

#[test]
#[ignore = "needs SeaweedFS"]
fn s3_outlasts_passing_faults() {
    let (mut sandbox, proxy) = s3();
    faults::outlasts_passing_faults(&mut sandbox, &proxy);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn s3_leases_are_renewed_and_expire() {
    let (proxy, location) = seaweed();
    renews(|options| open_s3(&proxy, &location, options));
    let (mut sandbox, _proxy) = s3();
    expires(&mut sandbox);
}

#[test]
#[ignore = "needs sshd"]
fn sftp_conforms() {
    let mut sandbox = sshd();
    calls(|| sftp::open(&sftp_location(&sandbox, "place"), ssh(), Options::default()).unwrap());
    commands(&sandbox);
    let stranger = [ssh(), vec!["-oUserKnownHostsFile=/dev/null".into()]].concat();
    sandbox.set("DEDUP_SSH_COMMAND", shlex::try_join(stranger.iter().map(String::as_str)).unwrap());
    sandbox.run(&["snapshots"]).exits(1).says("Host key verification failed");
}

#[test]
#[ignore = "needs sshd"]
fn sftp_leases_are_renewed_and_expire() {
    let mut sandbox = sshd();
    renews(|options| sftp::open(&sftp_location(&sandbox, "place"), ssh(), options).unwrap());
    expires(&mut sandbox);
}
