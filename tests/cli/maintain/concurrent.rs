//! Backups that meet a prune or a signal.

use super::{Saved, listing};
use crate::library;
use crate::sandbox::{Run, Sandbox, random_bytes};
use dedup::base::{Id, Silent};
use dedup::maintain::prune;
use dedup::storage::Access;
use rustix::process::{Pid, Signal, kill_process};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

/// Starts the binary, and returns once it has said that it waits for the lock.
fn waiting(sandbox: &Sandbox, arguments: &[&str]) -> Child {
    let (mut child, mut line) = (sandbox.command(arguments).spawn().unwrap(), String::new());
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains("waiting for"), "{line}");
    child
}

fn finish(child: Child) -> Run {
    child.wait_with_output().unwrap().into()
}

fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

#[test]
fn a_backup_waits_for_a_prune_for_as_long_as_it_is_told() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", random_bytes(1, 100_000));
    sandbox.ok(&["forget", &Saved::new(&sandbox).id]);
    let (mut repo, mut backup) = (library::open(&sandbox), None);
    // Another test's fork can hold the shared lock's descriptor for a moment.
    repo.resources.lock_wait = std::time::Duration::from_secs(30);
    repo.lock(Access::Exclusive, &Silent).unwrap();
    let midway = |_: &prune::Survivors| {
        sandbox.run(&["backup", "src", "--lock-wait", "1s"]).exits(11).says("--lock-wait");
        let impatient = waiting(&sandbox, &["backup", "src"]);
        signal(&impatient, Signal::INT);
        finish(impatient).exits(130);
        backup = Some(waiting(&sandbox, &["backup", "src"]));
        Ok(())
    };
    let options = prune::Options { max_unused: 0.0, ..Default::default() };
    prune::run(&repo, &options, midway, &Silent).unwrap();
    drop(repo);
    finish(backup.unwrap()).exits(0);
    sandbox.assert_restores("src");
}

#[test]
fn a_paused_backup_keeps_the_old_chunks_that_it_relies_on() {
    let (sandbox, data) = (Sandbox::new(), random_bytes(1, 1 << 20));
    sandbox.write("src/file", &data);
    let old = Saved::new(&sandbox);
    let mut command = sandbox.command(&["backup", "--json", "--stdin-name", "/file"]);
    let mut backup = command.stdin(Stdio::piped()).spawn().unwrap();
    // This is more than a pipe holds, so the backup is under way once it is written.
    backup.stdin.as_mut().unwrap().write_all(&data).unwrap();
    signal(&backup, Signal::STOP);
    let (forget, hasty) = (sandbox.run(&["forget", &old.id]), sandbox.run(&["prune", "--lock-wait", "0"]));
    signal(&backup, Signal::CONT);
    forget.exits(0);
    hasty.exits(11);
    let prune = waiting(&sandbox, &["prune", "--max-unused", "0"]);
    assert_eq!(finish(backup).exits(0).summary()["added_bytes"].as_u64().unwrap() / 100_000, 0);
    finish(prune).exits(0);
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    assert!(sandbox.read("out/file") == data);
}

#[test]
fn the_next_backup_reuses_the_containers_of_an_interrupted_one() {
    for stop in [Signal::INT, Signal::TERM] {
        // Small chunks fill a container soon.
        let (sandbox, mut data) = (Sandbox::with_init(&["--chunk-size", "256"]), Vec::new());
        let arguments = ["backup", "--json", "--threads", "1", "--stdin-name", "/file"];
        let mut backup = sandbox.command(&arguments).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = backup.stdin.take().unwrap();
        let is_container = |name: &String| name.rsplit('/').next().and_then(Id::parse).is_some();
        while !sandbox.names("repo/data").iter().any(is_container) {
            let block = random_bytes(data.len() as u64, 1 << 18);
            input.write_all(&block).unwrap();
            data.extend(block);
        }
        signal(&backup, stop);
        finish(backup).exits(130);
        assert!(sandbox.snapshots().is_empty());
        let finished = *listing(&sandbox, "repo/data").values().max().unwrap();
        let summary = sandbox.pipe(&arguments, [&data[..]]).exits(0).summary();
        assert!(summary["new_bytes"].as_u64().unwrap() < data.len() as u64 - finished * 3 / 4, "{summary}");
        sandbox.ok(&["restore", "latest", "--target", "out"]);
        assert!(sandbox.read("out/file") == data);
    }
}

#[test]
fn a_signal_ends_maintenance_that_is_stuck_in_a_read() {
    let commands = [&["prune"][..], &["check"], &["repair"], &["rewrite", "--exclude", "file"]];
    let stuck = commands.into_iter().zip([Signal::INT, Signal::TERM].repeat(2)).map(|(arguments, stop)| {
        let sandbox = Sandbox::new();
        sandbox.write("src/file", "x");
        let saved = Saved::new(&sandbox);
        let pipe = sandbox.path("repo/snapshots").join(Id::default().to_string());
        rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, 0o600.into()).unwrap();
        let child = sandbox.command(arguments).spawn().unwrap();
        // This returns once the command has opened the other end.
        let held = std::fs::File::create(&pipe).unwrap();
        signal(&child, stop);
        std::fs::remove_file(pipe).unwrap();
        (sandbox, saved, child, held)
    });
    for (sandbox, saved, child, _held) in stuck.collect::<Vec<_>>() {
        finish(child).exits(130);
        sandbox.ok(&["prune", "--lock-wait", "0"]);
        saved.assert_restores(&sandbox);
    }
}
