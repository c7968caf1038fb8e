//! The steps after the backup, several profiles in one run, and mistakes in their keys.

use super::{configured, text_of, wait_until};
use crate::sandbox::{Run, Sandbox, random_bytes};
use std::fs;

#[test]
fn a_mistake_gives_its_line_before_anything_runs() {
    let sandbox = configured("");
    for (line, advice) in [
        ("copy-to = 'nowhere'", "no [profile.nowhere]"),
        ("copy-to = ['b']", "itself"),
        ("copy-to = 'a'", "a repo of its own"),
        ("after = [['a'], 'b']", "not a mix"),
        ("after = [[]]", "empty"),
        ("after = 'a && b'", "no shell"),
        ("on-fail = 'x'", "did you mean 'on-failure'"),
        ("check = 0.5", "3%"),
        ("check = '300%'", "percentage"),
        ("hook-timeout = 0", "more than 0"),
        ("lock-wait = 'soon'", "expected a time"),
        ("limit-upload = 5", "16K"),
    ] {
        sandbox.write(
            "job.toml",
            format!("paths = 'src'\n[profile.a]\nbefore = 'touch ran'\n[profile.b]\n{line}\n"),
        );
        sandbox.run(&["run", "a"]).exits(2).says("line 5: ").says(advice);
    }
    sandbox.write("job.toml", "[profile.a]\npaths = 'src'\nbefore = 'touch ran'\n[profile.b]");
    sandbox.run(&["run", "a", "b"]).exits(2).says("no paths");
    sandbox.run(&["run", "a", "c"]).exits(2).says("no profile 'c'");
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn one_failing_profile_does_not_stop_the_others() {
    let sandbox =
        configured("[profile.a]\npaths = 'absent'\n[profile.b]\npaths = 'src'\n[profile.c]\nrepo = 'x'");
    for arguments in [&["run", "--json", "--all"][..], &["run", "--json", "a", "b"]] {
        let runs = sandbox.run(arguments).exits(1).says("1 of 2 profiles failed: a").objects("run");
        assert_eq!(Vec::from_iter(runs.iter().map(|run| &run["status"])), ["failure", "success"]);
    }
    assert_eq!(sandbox.snapshots().len(), 2);
}

#[test]
fn copies_catch_up_and_nothing_is_forgotten_before_that() {
    let far = "[profile.far]\nrepo = 'far'\nkey-file = 'far.key'";
    let mut sandbox =
        configured(&format!("paths = 'src'\ncopy-to = 'far'\nkeep-last = 1\n[profile.home]\n{far}"));
    sandbox.ok(&["key", "new", "far.key"]);
    let in_far = |sandbox: &Sandbox, arguments: &[&str]| {
        let mut command = sandbox.command(&[arguments, &["--profile", "far"]].concat());
        Run::of(command.env_remove("DEDUP_REPO").env_remove("DEDUP_KEY_FILE")).exits(0)
    };
    in_far(&sandbox, &["init"]);
    sandbox.backup(&["home"]);
    sandbox.set("DEDUP_PROFILE", "home");
    sandbox.ok(&["run", "--all"]);

    fs::rename(sandbox.path("far"), sandbox.path("unplugged")).unwrap();
    sandbox.write("src/file", "only in the second night");
    sandbox.run(&["run"]).exits(1).says("the copy to 'far' failed").says("no snapshot was forgotten");
    assert_eq!(sandbox.snapshots().len(), 3);
    fs::rename(sandbox.path("unplugged"), sandbox.path("far")).unwrap();
    sandbox.write("src/file", "third");
    sandbox.ok(&["run"]);
    assert_eq!(sandbox.snapshots().len(), 2);
    assert_eq!(in_far(&sandbox, &["snapshots", "--json"]).objects("snapshot").len(), 3);
    in_far(&sandbox, &["search", "second night"]);
}

#[test]
fn a_prune_that_another_backup_blocks_is_put_off() {
    let sandbox = configured("paths = 'src'\nkeep-last = 1\nlock-wait = 0\ncheck = '1%'\nmetrics-file = 'm'");
    let dump = "touch started; for _ in $(seq 1200); do [ -e go ] || sleep 0.05; done; echo rows";
    let other =
        sandbox.command(&["backup", "--stdin-name", "/dump", "--", "sh", "-c", dump]).spawn().unwrap();
    wait_until(|| sandbox.path("started").exists());
    sandbox.ok(&["run"]).says("warning: the snapshot is saved, but the prune is put off").prints("checked");
    let metrics = text_of(&sandbox, "m");
    assert!(
        metrics.contains("_success{profile=\"default\"} 1")
            && metrics.contains("_off{profile=\"default\"} 1")
    );
    sandbox.run(&["prune"]).exits(11);
    sandbox.write("go", "");
    Run::from(other.wait_with_output().unwrap()).exits(0);
    assert_eq!(sandbox.ok(&["run", "-q"]).stderr, "");
}

#[test]
fn a_round_of_checks_reads_each_byte_once() {
    let sandbox = configured("paths = 'src'\ncheck = '25%'");
    sandbox.write("src/large", random_bytes(1, 6 << 20));
    let (mut read, mut all) = (0, 0);
    for _ in 0..4 {
        let check = sandbox.ok(&["run", "--json"]).objects("summary").pop().unwrap();
        read += check["read_bytes"].as_u64().unwrap();
        all = check["read_bytes"].as_u64().unwrap() + check["unread_bytes"].as_u64().unwrap();
    }
    assert!(all > 6 << 20);
    assert_eq!(read, all);
}

#[test]
fn damage_is_found_within_a_round_while_containers_come_and_go_and_stays_reported() {
    let sandbox = configured("paths = 'src'\ncheck = '20%'\nkeep-last = 1\nmax-unused = '50%'");
    sandbox.write("old/large", random_bytes(1, 3 << 20));
    sandbox.backup(&["old"]);
    let container = sandbox.files("repo/data").remove(0);
    let mut bytes = fs::read(&container).unwrap();
    bytes[1 << 20] ^= 1;
    fs::remove_file(&container).unwrap();
    fs::write(&container, bytes).unwrap();
    let night = |seed| {
        sandbox.write("src/file", random_bytes(seed, 100_000));
        sandbox.run(&["run"])
    };
    (10..15)
        .map(night)
        .find(|run| run.code != Some(0))
        .unwrap()
        .exits(1)
        .says("the check found damage")
        .prints("old/large");
    night(20).exits(1).says("the check found damage");
}

#[test]
fn snapshots_whose_first_copies_failed_are_sent_before_they_are_forgotten() {
    let mut sandbox = configured(
        "paths = 'src'\ncopy-to = 'far'\nkeep-last = 1\n[profile.home]\n[profile.far]\nrepo = 'far'",
    );
    sandbox.set("DEDUP_PROFILE", "home");
    sandbox.run(&["run"]).exits(1).says("the copy to 'far' failed");
    let mut init = sandbox.command(&["init", "--profile", "far"]);
    Run::of(init.env_remove("DEDUP_REPO")).exits(0);
    sandbox.ok(&["run"]);
    let mut listing = sandbox.command(&["snapshots", "--json", "--profile", "far"]);
    assert_eq!(Run::of(listing.env_remove("DEDUP_REPO")).objects("snapshot").len(), 2);
}
