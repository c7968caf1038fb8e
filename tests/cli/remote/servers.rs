//! The same checks against real servers on loopback. `.ci/servers` starts those and runs these.

use super::conformance::{calls, commands, open_s3};
use super::mounts::Mounted;
use super::proxy::Proxy;
use super::served::serves_a_host_and_refuses_the_rest;
use super::{faults, fill, machine, s3_machine, signal, wait_until};
use crate::migrate::migrates_and_stays_usable;
use crate::sandbox::{Run, Sandbox, random_bytes};
use dedup::storage::remote::{Options, served, sftp};
use dedup::storage::{Access, Storage};
use rustix::process::Signal;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run these tests through .ci/servers"))
}

/// The variables that hold the servers' ports.
const SEAWEED: &str = "TEST_S3_PORT";
const RCLONE_S3: &str = "TEST_RCLONE_S3_PORT";
const SSHD: &str = "TEST_SSH_PORT";
const RCLONE_SFTP: &str = "TEST_RCLONE_SFTP_PORT";

fn proxy_to(server: &str) -> Proxy {
    Proxy::to(setting(server).parse().unwrap())
}

fn s3_location() -> String {
    format!("s3://tests/{}", dedup::base::random_id())
}

/// A machine with a new repository in the server behind `proxy`.
fn s3(proxy: &Proxy) -> Sandbox {
    let sandbox = s3_machine(proxy, &s3_location());
    sandbox.ok(&["init"]);
    sandbox
}

fn ssh() -> Vec<String> {
    ["ssh", "-F", &setting("TEST_SSH_CONFIG")].map(String::from).into()
}

/// For sshd the path lies in the sandbox. rclone makes the same path below its own folder.
fn sftp_location(server: &str, sandbox: &Sandbox, name: &str) -> String {
    format!("sftp://{}@127.0.0.1:{}{}", setting("TEST_SSH_USER"), setting(server), sandbox.stored(name))
}

/// A machine with a new repository on an SFTP server.
fn sftp_machine(server: &str) -> Sandbox {
    let mut sandbox = machine("");
    sandbox.set("DEDUP_REPO", sftp_location(server, &sandbox, "repo"));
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

fn s3_conforms(server: &str) {
    let (proxy, location) = (proxy_to(server), s3_location());
    calls(|| open_s3(&proxy, &location, Options::default()));
    let mut sandbox = s3(&proxy);
    sandbox.set("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", setting(server)));
    commands(&sandbox);
    sandbox.set("AWS_SECRET_ACCESS_KEY", "wrong");
    sandbox.run(&["snapshots"]).exits(1).says("SignatureDoesNotMatch");
}

fn s3_outlasts_passing_faults(server: &str) {
    let proxy = proxy_to(server);
    faults::outlasts_passing_faults(&mut s3(&proxy), &proxy);
}

fn s3_leases_are_renewed_and_expire(server: &str) {
    let (proxy, location) = (proxy_to(server), s3_location());
    renews(|options| open_s3(&proxy, &location, options));
    expires(&mut s3(&proxy));
}

fn sftp_conforms(server: &str) {
    let mut sandbox = sftp_machine(server);
    calls(|| sftp::open(&sftp_location(server, &sandbox, "place"), ssh(), Options::default()).unwrap());
    commands(&sandbox);
    let stranger = [ssh(), vec!["-oUserKnownHostsFile=/dev/null".into()]].concat();
    sandbox.set("DEDUP_SSH_COMMAND", shlex::try_join(stranger.iter().map(String::as_str)).unwrap());
    sandbox.run(&["snapshots"]).exits(1).says("Host key verification failed");
}

fn sftp_leases_are_renewed_and_expire(server: &str) {
    let mut sandbox = sftp_machine(server);
    renews(|options| sftp::open(&sftp_location(server, &sandbox, "place"), ssh(), options).unwrap());
    expires(&mut sandbox);
}

#[test]
#[ignore = "needs SeaweedFS, sshd and rclone"]
fn a_repository_on_each_server_migrates() {
    for server in [SEAWEED, RCLONE_S3] {
        let proxy = proxy_to(server);
        let sandbox = s3_machine(&proxy, &s3_location());
        sandbox.ok(&["init", "--format", "1"]);
        migrates_and_stays_usable(&sandbox);
    }
    for server in [SSHD, RCLONE_SFTP] {
        let mut sandbox = sftp_machine(server);
        sandbox.set("DEDUP_REPO", sftp_location(server, &sandbox, "old"));
        sandbox.ok(&["init", "--format", "1"]);
        migrates_and_stays_usable(&sandbox);
    }
}

#[test]
#[ignore = "needs SeaweedFS"]
fn seaweedfs_conforms() {
    s3_conforms(SEAWEED);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn seaweedfs_outlasts_passing_faults() {
    s3_outlasts_passing_faults(SEAWEED);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn seaweedfs_leases_are_renewed_and_expire() {
    s3_leases_are_renewed_and_expire(SEAWEED);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_s3_conforms() {
    s3_conforms(RCLONE_S3);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_s3_outlasts_passing_faults() {
    s3_outlasts_passing_faults(RCLONE_S3);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_s3_leases_are_renewed_and_expire() {
    s3_leases_are_renewed_and_expire(RCLONE_S3);
}

#[test]
#[ignore = "needs sshd"]
fn sshd_conforms() {
    sftp_conforms(SSHD);
}

/// A machine whose own ssh key has `dedup serve OPTIONS` on its folder `repo` as the forced command.
fn machine_with_forced_command(options: &str) -> (Sandbox, Vec<String>) {
    let mut sandbox = machine(&format!("ssh://{}@127.0.0.1:{}/", setting("TEST_SSH_USER"), setting(SSHD)));
    let key = sandbox.stored("ssh-key");
    Run::of(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f", &key])).exits(0);
    let command = format!("'{}' serve {options} '{}'", env!("CARGO_BIN_EXE_dedup"), sandbox.stored("repo"));
    let line =
        [format!("restrict,command=\"{command}\" ").into_bytes(), sandbox.read("ssh-key.pub")].concat();
    let authorized = std::fs::File::options().append(true).open(setting("TEST_AUTHORIZED_KEYS"));
    authorized.unwrap().write_all(&line).unwrap();
    // A key that is named here is offered before the one in the configuration.
    let ssh = [ssh(), vec!["-i".into(), key]].concat();
    sandbox.set("DEDUP_SSH_COMMAND", shlex::try_join(ssh.iter().map(String::as_str)).unwrap());
    (sandbox, ssh)
}

#[test]
#[ignore = "needs sshd"]
fn dedup_serve_behind_sshd_conforms() {
    let (mut sandbox, ssh) = machine_with_forced_command("");
    let top = format!("ssh://127.0.0.1:{}", setting(SSHD));
    calls(|| served::open(&format!("{top}/place"), ssh.clone(), Options::default()).unwrap());
    sandbox.set("DEDUP_REPO", format!("{top}{}", sandbox.stored("repo/main")));
    sandbox.ok(&["init"]);
    commands(&sandbox);
    sandbox.ok(&["check", "-r", "repo/main"]);
}

#[test]
#[ignore = "needs sshd"]
fn an_append_only_key_adds_and_never_removes() {
    let (sandbox, _) = machine_with_forced_command("--append-only --quota 1G");
    sandbox.ok(&["init"]);
    serves_a_host_and_refuses_the_rest(&sandbox);
    // The key gives no way round the server.
    sandbox.run(&["prune", "-r", &sftp_location(SSHD, &sandbox, "repo")]).exits(1).says("dedup protocol");
}

#[test]
#[ignore = "needs sshd"]
fn sshd_leases_are_renewed_and_expire() {
    sftp_leases_are_renewed_and_expire(SSHD);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_sftp_conforms() {
    sftp_conforms(RCLONE_SFTP);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_sftp_leases_are_renewed_and_expire() {
    sftp_leases_are_renewed_and_expire(RCLONE_SFTP);
}

#[test]
#[ignore = "needs rclone"]
fn https_works_only_with_a_trusted_certificate_for_that_host() {
    let mut sandbox = s3_machine(&proxy_to(RCLONE_S3), &s3_location());
    let port = setting("TEST_HTTPS_PORT");
    sandbox.set("DEDUP_RETRIES", "0");
    sandbox.set("AWS_ENDPOINT_URL", format!("https://127.0.0.1:{port}"));
    sandbox.run(&["init"]).exits(1).says("UnknownIssuer");

    sandbox.set("AWS_CA_BUNDLE", setting("TEST_CA_BUNDLE"));
    sandbox.ok(&["init"]);
    commands(&sandbox);

    sandbox.set("AWS_ENDPOINT_URL", format!("https://localhost:{port}"));
    sandbox.run(&["snapshots"]).exits(1).says("not valid for name");
}

#[test]
#[ignore = "needs rclone"]
fn a_write_that_fails_only_at_close_fails_the_backup() {
    let sandbox = machine("disk");
    sandbox.ok(&["init"]);
    // rclone holds back a file of this size until it is closed, and then finds no room for it.
    sandbox.write("src/file", random_bytes(1, 90_000));
    let mut rclone = Command::new("prlimit");
    rclone.args(["--fsize=80000", "rclone", "mount", "disk", "mnt", "--config", "", "--cache-dir", "rclone"]);
    let Some(_mounted) = Mounted::new(&sandbox, "mnt", rclone) else { return };
    sandbox.run(&["backup", "src", "-r", "mnt"]).exits(1).says("cannot write mnt/data/");
    assert!(sandbox.snapshots().is_empty());
    sandbox.ok(&["check", "--read-data"]);
}
