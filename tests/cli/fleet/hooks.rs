//! Hooks run in order, are kept in bounds, and clean up however a run ends.

use super::{configured, text_of, wait_until};
use crate::sandbox::{Run, Sandbox};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

const ENDINGS: &str = r#"
after = [["sh", "-c", "echo after >>log"]]
on-success = ["sh", "-c", "echo success >>log; cat >summary"]
on-failure = ["sh", "-c", "echo $DEDUP_RUN_STATUS $DEDUP_RUN_FAILED_STEP >>log"]
"#;

#[test]
fn hooks_surround_the_backup_with_no_shell_and_no_secret() {
    let before = r#"before = [["touch", "src/$HOME; x"], ["sh", "-c", "env >variables; echo noise"]]"#;
    let mut sandbox = configured(&format!("paths = 'src'\n{before}{ENDINGS}"));
    for name in ["DEDUP_PASSWORD", "DEDUP_TO_PASSWORD", "AWS_SECRET_ACCESS_KEY", "DEDUP_TO_AWS_SESSION_TOKEN"]
    {
        sandbox.set(name, "swordfish");
    }
    sandbox.set("PGPASSWORD", "its own");
    sandbox.ok(&["run", "--dry-run"]).says("would run touch");
    assert!(!sandbox.path("log").exists() && !sandbox.path("variables").exists());

    let saved = sandbox.ok(&["run", "--json"]).says("noise").summary();
    sandbox.ok(&["ls", "latest"]).prints("$HOME; x");
    assert_eq!(text_of(&sandbox, "log"), "after\nsuccess\n");
    let told: Value = serde_json::from_slice(&sandbox.read("summary")).unwrap();
    assert_eq!(
        (&told["snapshot"], &told["files"], &told["status"]),
        (&saved["snapshot"], &2.into(), &"success".into())
    );
    let variables = text_of(&sandbox, "variables");
    assert!(!variables.contains("swordfish") && !variables.contains("DEDUP_KEY_FILE"), "{variables}");
    assert!(variables.contains("PGPASSWORD=its own") && variables.contains("DEDUP_RUN_PROFILE=default"));
}

#[test]
fn output_that_cannot_be_written_is_a_failure_to_the_hooks_the_monitor_and_the_caller() {
    let server = super::PingServer::start(200);
    let sandbox = configured(&format!("paths = 'src'\nping = '{}/job'{ENDINGS}", server.address));
    for (earlier, arguments) in [&["run"][..], &["run", "--all", "--json"]].into_iter().enumerate() {
        sandbox.write("log", "");
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        Run::of(sandbox.command(arguments).stdout(full)).exits(1).says("cannot write the output");
        assert_eq!(text_of(&sandbox, "log"), "after\nfailure output\n");
        assert_eq!(server.heard(), ["/job/start", "/job/fail"]);
        assert_eq!(sandbox.snapshots().len(), earlier + 1);
    }
}

#[test]
fn after_follows_each_kind_of_failure() {
    for (keys, step) in [
        ("paths = 'src'\nbefore = [['false'], ['sh', '-c', 'echo second >>log']]", "before"),
        ("paths = 'src'\nbefore = ['no such program']", "before"),
        ("command = 'false'\nstdin-name = '/dump'", "backup"),
    ] {
        let sandbox = configured(&format!("{keys}{ENDINGS}"));
        sandbox.run(&["run"]).exits(1);
        assert_eq!(text_of(&sandbox, "log"), format!("after\nfailure {step}\n"));
        assert!(sandbox.snapshots().is_empty());
    }
}

#[test]
fn a_failing_after_fails_the_run_but_stops_nothing() {
    let sandbox = configured("paths = 'src'\nafter = [['false'], ['touch', 'second']]");
    sandbox.run(&["run"]).exits(1).says("the 'after' hook false failed");
    assert!(sandbox.path("second").exists());
    sandbox.write("job.toml", "paths = 'src'\non-success = 'false'");
    sandbox.ok(&["run"]).says("warning: the 'on-success' hook");
    assert_eq!(sandbox.snapshots().len(), 2);
}

#[test]
fn the_time_limit_kills_a_hook_with_its_children() {
    // The child holds standard error open, so the run is over only once it is dead.
    let before = r#"before = ["sh", "-c", "trap '' TERM; (sleep 60; touch survived) & wait"]"#;
    let sandbox = configured(&format!("paths = 'src'\nhook-timeout = '1s'\n{before}{ENDINGS}"));
    sandbox.run(&["run"]).exits(1).says("timed out");
    assert!(!sandbox.path("survived").exists());
    assert_eq!(text_of(&sandbox, "log"), "after\nfailure before\n");
}

fn interrupt(sandbox: &Sandbox, signal: Signal) -> Run {
    let child = sandbox.command(&["run"]).spawn().unwrap();
    wait_until(|| sandbox.path("started").exists());
    kill_process(Pid::from_child(&child), signal).unwrap();
    child.wait_with_output().unwrap().into()
}

#[test]
fn a_signal_stops_before_and_waits_for_a_slow_after() {
    let before = r#"before = ["sh", "-c", "touch started; sleep 60; touch survived"]"#;
    let sandbox = configured(&format!(
        "paths = 'src'\n{before}{}",
        ENDINGS.replace("echo after", "sleep 3; echo after")
    ));
    interrupt(&sandbox, Signal::INT).exits(130);
    assert_eq!(text_of(&sandbox, "log"), "after\ninterrupted before\n");
    assert!(!sandbox.path("survived").exists());
}

#[test]
fn after_runs_though_the_backup_is_stuck_in_a_read() {
    let dump = r#"command = ["sh", "-c", "exec 2>/dev/null; touch started; while kill -0 $PPID; do sleep 0.1; done"]"#;
    let sandbox = configured(&format!("stdin-name = '/dump'\n{dump}{ENDINGS}"));
    interrupt(&sandbox, Signal::TERM).exits(130);
    assert_eq!(text_of(&sandbox, "log"), "after\ninterrupted backup\n");
}

#[test]
fn two_runs_of_one_profile_never_overlap() {
    let before = r#"before = ["sh", "-c", "touch started; until [ -e go ]; do sleep 0.05; done"]"#;
    let sandbox =
        configured(&format!("paths = 'src'\nhook-timeout = 60\n[profile.b]\n[profile.a]\n{before}{ENDINGS}"));
    let first = sandbox.command(&["run", "a"]).spawn().unwrap();
    wait_until(|| sandbox.path("started").exists());
    sandbox.run(&["run", "a", "--config", "src/../job.toml"]).exits(11).says("already running");
    sandbox.ok(&["run", "b"]);
    sandbox.write("go", "");
    Run::from(first.wait_with_output().unwrap()).exits(0);
    assert_eq!(text_of(&sandbox, "log"), "after\nsuccess\n");
    sandbox.ok(&["run", "a"]);
}

#[test]
fn after_runs_when_the_login_drops() {
    let before = r#"before = ["sh", "-c", "touch started; sleep 60"]"#;
    let sandbox = configured(&format!("paths = 'src'\n{before}{ENDINGS}"));
    // The tests themselves may run under nohup.
    let child = sandbox.command_under(&["env", "--default-signal=HUP"], &["run"]).spawn().unwrap();
    wait_until(|| sandbox.path("started").exists());
    kill_process(Pid::from_child(&child), Signal::HUP).unwrap();
    Run::from(child.wait_with_output().unwrap()).exits(130);
    assert_eq!(text_of(&sandbox, "log"), "after\ninterrupted before\n");
}
