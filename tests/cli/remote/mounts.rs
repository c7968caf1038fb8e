//! One repository behind several mounts, between which the kernel's locks do not reach.

use super::{fill, machine, sftp, wait_until};
use crate::sandbox::{Run, Sandbox, skip};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

/// A FUSE program that runs in the foreground, until this is dropped.
pub struct Mounted {
    point: PathBuf,
    program: Child,
}

impl Mounted {
    /// Runs `command` in the sandbox, and waits for it to mount `point`. `None` if it cannot.
    pub fn new(sandbox: &Sandbox, point: &str, mut command: Command) -> Option<Self> {
        let point = sandbox.mkdir(point);
        let device = || point.metadata().map(|status| status.dev()).ok();
        let beneath = device();
        command.current_dir(sandbox.path("")).stdin(Stdio::null()).stderr(Stdio::null());
        if let Ok(mut program) = command.spawn() {
            while program.try_wait().unwrap().is_none() {
                if device() != beneath {
                    return Some(Self { point, program });
                }
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
        skip(&format!("{command:?} cannot mount a file system"));
        None
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("fusermount3").arg("-uz").arg(&self.point).status();
        let _ = self.program.kill();
        let _ = self.program.wait();
    }
}

/// Mounts `repo` on `point`, with `sftp-server` in place of `ssh`.
fn sshfs(sandbox: &Sandbox, point: &str) -> Option<Mounted> {
    let mut command = Command::new("sshfs");
    command.args(["-f", "-o", &format!("ssh_command=sh {}", sandbox.stored("ssh"))]);
    command.args([&format!("host:{}", sandbox.stored("repo")), point]);
    Mounted::new(sandbox, point, command)
}

/// Has a backup into `writer` count on chunks that no snapshot holds, while `pruner` is pruned.
fn a_prune_waits_for_a_backup(sandbox: &Sandbox, writer: &str, pruner: &str) {
    fill(sandbox, 1);
    let old = sandbox.backup(&["src", "-r", writer])["snapshot"].as_str().unwrap().to_string();
    sandbox.ok(&["forget", &old, "-r", pruner]);
    let noise = sandbox.read("src/deep/er/noise");
    let mut command = sandbox.command(&["backup", "--stdin-name", "/noise", "-r", writer]);
    let mut backup = command.stdin(Stdio::piped()).spawn().unwrap();
    // This is more than a pipe holds, so the backup has begun to read when it returns.
    backup.stdin.as_mut().unwrap().write_all(&noise).unwrap();
    let prune = ["prune", "--lock-wait", "0", "-r", pruner];
    let early = sandbox.run(&prune);
    Run::from(backup.wait_with_output().unwrap()).exits(0);
    early.exits(11).says("in use");

    // The pruner's mount has listed the snapshots a moment ago, and must not go by that listing.
    wait_until(|| sandbox.run(&prune).code == Some(0));
    assert!(sandbox.ok(&["cat", "latest:/noise", "-r", "repo"]).stdout == noise);
    sandbox.ok(&["check", "--read-data", "-r", "repo"]);
}

#[test]
fn a_prune_on_one_sshfs_mount_waits_for_a_backup_on_another() {
    let mut sandbox = machine("repo");
    sftp::replace_ssh(&mut sandbox, "exec $server");
    sandbox.ok(&["init"]);
    let Some(_first) = sshfs(&sandbox, "first") else { return };
    let Some(_second) = sshfs(&sandbox, "second") else { return };
    a_prune_waits_for_a_backup(&sandbox, "first", "second");
}

#[test]
fn the_disks_own_machine_and_a_host_that_comes_by_sftp_wait_for_each_other() {
    for is_writer_remote in [true, false] {
        let Some(sandbox) = sftp::machine_with_server("") else { return };
        let remote = format!("sftp://host{}", sandbox.stored("repo"));
        if is_writer_remote {
            a_prune_waits_for_a_backup(&sandbox, &remote, "repo");
        } else {
            a_prune_waits_for_a_backup(&sandbox, "repo", &remote);
        }
    }
}

#[test]
fn a_backup_commits_nothing_if_the_first_other_host_has_come_meanwhile() {
    let Some(mut sandbox) = sftp::machine_with_server("") else { return };
    std::fs::remove_dir(sandbox.path("repo/locks")).unwrap();
    fill(&sandbox, 1);
    let mut command = sandbox.command(&["backup", "--stdin-name", "/noise", "-r", "repo"]);
    let mut backup = command.stdin(Stdio::piped()).spawn().unwrap();
    backup.stdin.as_mut().unwrap().write_all(&sandbox.read("src/deep/er/noise")).unwrap();
    sandbox.ok(&["prune"]);
    Run::from(backup.wait_with_output().unwrap()).exits(11).says("another host");
    sandbox.set("DEDUP_REPO", "repo");
    assert!(sandbox.snapshots().is_empty());
}
