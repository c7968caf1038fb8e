//! The system calls behind the promise that a write to a local repository is durable on return.

use crate::sandbox::{Run, Sandbox, random_bytes, skip};
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

/// The calls of a run that sync, close, rename or delete, one per line. `None` where `strace` cannot run.
fn trace(sandbox: &Sandbox, arguments: &[&str]) -> Option<String> {
    if !Command::new("strace").arg("true").output().is_ok_and(|output| output.status.success()) {
        skip("strace cannot run");
        return None;
    }
    let (dedup, mut strace) = (sandbox.command(arguments), Command::new("strace"));
    strace.args([
        "-f",
        "-y",
        "-z",
        "-s4096",
        "-o",
        "trace",
        "-e",
        "trace=/^(f(data)?sync|close$|rename|unlink|mkdir)",
    ]);
    strace.arg(dedup.get_program()).args(arguments).current_dir(sandbox.path("")).env_clear();
    Run::of(strace.envs(dedup.get_envs().filter_map(|(name, value)| Some((name, value?))))).exits(0);
    Some(String::from_utf8(sandbox.read("trace")).unwrap())
}

#[test]
fn each_file_is_synced_and_closed_before_it_is_named_and_each_folder_before_the_next_step() {
    let sandbox = Sandbox::new();
    (0..2).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, 50_000)));
    let Some(first) = trace(&sandbox, &["backup", "src"]) else { return };
    std::fs::remove_file(sandbox.path("src/0")).unwrap();
    sandbox.backup(&["src"]);
    let second = trace(&sandbox, &["forget", "--keep-last", "1", "--prune"]).unwrap();
    let (repo, mut changes) = (sandbox.path("repo"), 0);
    let (mut synced, mut closed, mut unsynced_folder) = (BTreeSet::new(), BTreeSet::new(), None);
    for line in first.lines().chain(second.lines()) {
        let paths: Vec<_> =
            line.split(['"', '<', '>']).map(Path::new).filter(|p| p.starts_with(&repo)).collect();
        let Some(&last) = paths.last() else { continue };
        if line.contains("sync(") {
            synced.insert(last);
            unsynced_folder.take_if(|folder| *folder == last);
        } else if line.contains("close(") {
            closed.insert(last);
        } else {
            assert!(paths.len() == 1 || closed.contains(paths[0]), "not closed before: {line}");
            assert!(paths.len() == 1 || synced.contains(paths[0]), "not synced before: {line}");
            assert_eq!(unsynced_folder.replace(last.parent().unwrap()), None, "not synced before: {line}");
            changes += 1;
        }
    }
    assert!(unsynced_folder.is_none() && changes >= 8, "{first}{second}");
}
