//! Storage that fails for a while, has no locks, or is not what the user takes it for.

use crate::sandbox::{Run, Sandbox, random_bytes, skip};
use std::fs;
use std::path::Path;
use std::process::Command;

/// With one snapshot of `src`, whose content is in one container.
fn used() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", random_bytes(1, 100_000));
    sandbox.backup(&["src"]);
    sandbox
}

fn has_strace() -> bool {
    let works = Command::new("strace").arg("true").output().is_ok_and(|output| output.status.success());
    if !works {
        skip("strace cannot run");
    }
    works
}

/// Runs the binary while system calls on `path` fail as `fault` says, in the words of `strace`.
fn run_with_fault(sandbox: &Sandbox, path: &Path, fault: &str, arguments: &[&str]) -> Run {
    let inject = format!("inject={fault}");
    let strace = ["strace", "-f", "-o", "trace", "-P", path.to_str().unwrap(), "-e", &inject];
    let run = Run::of(&mut sandbox.command_under(&strace, arguments));
    assert!(String::from_utf8_lossy(&sandbox.read("trace")).contains("INJECTED"), "{fault}: {run:?}");
    run
}

#[track_caller]
fn assert_blames_no_data(run: &Run) {
    let words = run.text() + &run.stderr;
    assert!(!words.contains("damage") && !words.contains("lost"), "{words}");
}

#[test]
fn a_read_or_listing_that_fails_once_is_tried_again() {
    if !has_strace() {
        return;
    }
    let sandbox = used();
    for path in [&sandbox.files("repo/data")[0], &sandbox.path("repo/snapshots")] {
        for error in ["EMFILE", "ENFILE", "ENOMEM", "EACCES", "EIO", "ETIMEDOUT"] {
            let fault = format!("openat:error={error}:when=1");
            run_with_fault(&sandbox, path, &fault, &["check", "--read-data"]).exits(0);
        }
    }
}

#[test]
fn a_read_that_keeps_failing_is_damage_only_if_the_disk_says_so() {
    if !has_strace() {
        return;
    }
    let sandbox = used();
    let (container, before) = (&sandbox.files("repo/data")[0], sandbox.names("repo"));
    for (error, cause) in
        [("EMFILE", "Too many open files"), ("EACCES", "Permission denied"), ("ETIMEDOUT", "timed out")]
    {
        for command in ["check", "repair"] {
            let run = run_with_fault(&sandbox, container, &format!("openat:error={error}"), &[command]);
            assert_blames_no_data(&run.exits(1).says(cause));
        }
    }
    assert_eq!(sandbox.names("repo"), before);
    run_with_fault(&sandbox, container, "pread64:error=EIO", &["check"]).exits(1).prints("damage");
    sandbox.assert_restores("src");
}

#[test]
fn a_folder_on_an_absent_disk_is_not_taken_for_an_empty_one() {
    let sandbox = used();
    fs::rename(sandbox.path("repo/data"), sandbox.path("unplugged")).unwrap();
    std::os::unix::fs::symlink(sandbox.path("disk"), sandbox.path("repo/data")).unwrap();
    for command in ["check", "repair", "prune"] {
        assert_blames_no_data(&sandbox.run(&[command]).exits(1).says("leads nowhere"));
    }
    fs::rename(sandbox.path("unplugged"), sandbox.path("disk")).unwrap();
    sandbox.assert_restores("src");
}

#[test]
fn a_file_system_without_locks_gets_leases() {
    if !has_strace() {
        return;
    }
    let sandbox = used();
    let lock = sandbox.path("repo/lock");
    let run = |arguments: &[&str]| run_with_fault(&sandbox, &lock, "flock:error=ENOLCK", arguments);
    run(&["backup", "src"]).exits(0);
    run(&["prune"]).exits(0);
    sandbox.write("repo/locks/shared-900-elsewhere-99999999-0", "");
    run(&["prune", "--lock-wait", "0"]).exits(11).says("in use");
}

#[test]
fn another_tools_spelling_of_a_remote_place_makes_no_folder() {
    let sandbox = Sandbox::new();
    for (location, spelling) in [
        ("b2:bucket:path", "s3://bucket/path"),
        ("gs:c:/p", "s3://c/p"),
        ("me@nas:backup", "sftp://me@nas/~/backup"),
        ("nas:/srv/backup", "sftp://nas/srv/backup"),
        ("sftp:me@nas:/srv", "sftp://me@nas/srv"),
        ("azure:box:/backup", "rclone:REMOTE:PATH"),
    ] {
        sandbox.run(&["init", "-r", location]).exits(2).says(spelling).says("./");
        sandbox.write("profile.toml", format!("repo = '{location}'"));
        let mut configured = sandbox.command(&["init", "--config", "profile.toml"]);
        Run::of(configured.env_remove("DEDUP_REPO")).exits(2).says(spelling);
        assert!(!sandbox.path(location).exists());
    }
    sandbox.run(&["snapshots", "-r", "me@nas:backup"]).exits(10);
    sandbox.ok(&["init", "-r", "./me@nas:backup"]);
    sandbox.ok(&["snapshots", "-r", "me@nas:backup"]);
}

#[test]
fn another_tools_repository_is_named_and_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("one/config", random_bytes(1, 155));
    sandbox.write(format!("one/keys/{}", "5a".repeat(32)), "{}");
    sandbox.write("two/config", "[repository]\nversion = 1\n");
    for (place, tool) in [("one", "restic"), ("two", "borg")] {
        let before = sandbox.names(place);
        for command in ["snapshots", "check", "repair", "init"] {
            let run = sandbox.run(&[command, "-r", place]).exits(1).says(&format!("a {tool} repository"));
            assert_blames_no_data(&run.says(&format!("`dedup import {tool}`")));
        }
        assert_eq!(sandbox.names(place), before);
    }
}
