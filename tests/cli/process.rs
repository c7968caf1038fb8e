//! How the binary behaves as a process: usage, locks, signals, pipes and its environment.

use crate::library;
use crate::sandbox::{Run, Sandbox, random_bytes};
use dedup::base::Silent;
use dedup::storage::Access;
use rustix::process::{Pid, Signal, kill_process};
use std::io::Write;
use std::process::Stdio;

#[test]
fn bad_usage_gives_2_and_names_the_cause() {
    let sandbox = Sandbox::new();
    for (line, cause) in [
        ("frobnicate", "frobnicate"),
        ("backup", "PATH"),
        ("backup home --threads 0", "--threads"),
        ("backup home --time soon", "expected a time"),
        ("backup home --exclude {a,b", "{a,b"),
        ("backup home --stdin-name /x", "--stdin-name"),
        ("init --chunk-size 1", "64 bytes"),
        ("init --compression zip", "zip"),
        ("restore latest --include [", "bad glob"),
    ] {
        sandbox.run(&line.split(' ').collect::<Vec<_>>()).exits(2).says(cause);
    }
}

#[test]
fn a_command_that_fails_under_json_ends_with_an_error_object() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "text");
    sandbox.backup(&["src"]);
    for (line, code, cause) in [
        ("--json ls ffffffffff", 1, "no snapshot is named 'ffffffffff'; see `dedup snapshots`"),
        ("-q --json index query text", 2, "has no index; run `dedup index build`"),
        ("snapshots --json -r absent", 10, "create one with `dedup init`"),
        ("forget --json", 2, "--keep-daily"),
        ("backup src --threads 0 --json", 2, "--threads"),
    ] {
        let run = sandbox.run(&line.split(' ').collect::<Vec<_>>()).exits(code).says(cause);
        let errors = run.objects("error");
        assert_eq!((errors.len(), run.text().lines().count()), (1, 1), "{line}");
        assert_eq!(errors[0]["exit_code"], code, "{line}");
        assert!(errors[0]["message"].as_str().unwrap().contains(cause), "{line}");
    }
    // Without the flag there is no object, and the output of `cat` is a file's bytes whatever the flags.
    for line in ["ls ffffffffff", "--json cat latest:/absent"] {
        assert_eq!(sandbox.run(&line.split(' ').collect::<Vec<_>>()).exits(1).text(), "", "{line}");
    }
    assert!(!sandbox.ok(&["--json", "ls", "--help"]).text().contains("exit_code"));
}

#[test]
fn an_exclusive_lock_gives_11_until_it_is_released() {
    let sandbox = Sandbox::new();
    let mut repo = library::open(&sandbox);
    // Another test's fork can hold the shared lock's descriptor for a moment.
    repo.resources.lock_wait = std::time::Duration::from_secs(30);
    repo.lock(Access::Exclusive, &Silent).unwrap();
    sandbox.run(&["backup", "home", "--lock-wait", "0"]).exits(11).says("in use");
    drop(repo);
    sandbox.backup(&["home"]);
}

#[test]
fn a_stopped_backup_leaves_no_snapshot_and_no_lock() {
    for (signal, code) in [(Signal::INT, Some(130)), (Signal::TERM, Some(130)), (Signal::KILL, None)] {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command(&["backup", "--stdin-name", "/x"]);
        let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
        let (mut input, data) = (child.stdin.take().unwrap(), random_bytes(1, 1 << 20));
        // This is more than a pipe holds, so the backup is under way once it is written.
        input.write_all(&data).unwrap();
        kill_process(Pid::from_child(&child), signal).unwrap();
        while input.write_all(&data[..1000]).is_ok() {}
        assert_eq!(child.wait().unwrap().code(), code);
        assert!(sandbox.snapshots().is_empty());
        sandbox.backup(&["home", "--lock-wait", "0"]);
    }
}

#[test]
fn a_closed_pipe_is_no_error_and_hides_none() {
    let sandbox = Sandbox::new();
    (0..1500).for_each(|n| _ = sandbox.write(format!("src/{n:060}"), ""));
    for (line, code) in [
        ("backup src", 0),
        ("backup src --dry-run", 0),
        ("snapshots --json", 0),
        ("restore latest --dry-run", 0),
        ("backup src absent --json", 3),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = Run::of(sandbox.command(&line.split(' ').collect::<Vec<_>>()).stdout(writer)).exits(code);
        assert_eq!(run.stderr.is_empty(), code == 0, "{line}: {}", run.stderr);
    }
    assert_eq!(sandbox.snapshots().len(), 2);
}

#[test]
fn quiet_prints_nothing_before_or_after_the_command() {
    let sandbox = Sandbox::new();
    for arguments in [["-q", "backup", "home"], ["backup", "home", "--quiet"]] {
        let run = sandbox.ok(&arguments);
        assert_eq!(run.text() + &run.stderr, "");
    }
}

#[test]
fn an_empty_environment_with_standard_input_closed_works_and_never_prompts() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "x");
    let run = |variables: &[(&str, &str)]| {
        let mut shell = std::process::Command::new("/bin/sh");
        shell.args(["-c", r#"exec "$0" backup src -r repo <&-"#, env!("CARGO_BIN_EXE_dedup")]);
        // Without this one variable, the cache would land in the real home of whoever runs the tests.
        shell.env_clear().env("XDG_CACHE_HOME", sandbox.path("cache"));
        Run::of(shell.envs(variables.iter().copied()).current_dir(sandbox.path("")))
    };
    run(&[]).exits(12).says("DEDUP_KEY_FILE");
    run(&[("DEDUP_KEY_FILE", "key")]).exits(0);
    sandbox.assert_restores("src");
}
