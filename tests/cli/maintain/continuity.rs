//! Deletion and rollback are noticed, and the work of other machines is not taken for either.

use super::{ids, remove};
use crate::library;
use crate::sandbox::{Sandbox, random_text};
use dedup::format::snapshot::labels::Labels;
use dedup::store::labels;
use std::fs;
use std::process::Command;

fn night(sandbox: &Sandbox, seed: u64) -> String {
    sandbox.write("src/notes", random_text(seed, 500));
    let run = sandbox.ok(&["-q", "--json", "backup", "src"]);
    assert_eq!(run.stderr, "");
    run.summary()["snapshot"].as_str().unwrap().into()
}

fn after_nights(format: &str, count: u64) -> Sandbox {
    let sandbox = Sandbox::with_init(&["--format", format]);
    for seed in 0..count {
        night(&sandbox, seed);
    }
    sandbox
}

fn neighbour(sandbox: &Sandbox) -> Sandbox {
    let mut other = Sandbox::bare();
    other.set("DEDUP_KEY_FILE", sandbox.path("key"));
    other.set("DEDUP_REPO", sandbox.path("repo"));
    other
}

fn copy_folder(sandbox: &Sandbox, from: &str, to: &str) {
    let _ = fs::remove_dir_all(sandbox.path(to));
    assert!(
        Command::new("cp").arg("-a").args([sandbox.path(from), sandbox.path(to)]).status().unwrap().success()
    );
}

/// Neither backups, a cleared cache nor plain repair end the alarm, and the flag does.
#[track_caller]
fn assert_alarm_until_accepted(sandbox: &Sandbox, finding: &str) {
    for _ in 0..2 {
        fs::remove_dir_all(sandbox.path("cache")).unwrap();
        sandbox.ok(&["backup", "src"]).says("--accept-missing");
        sandbox.run(&["check"]).exits(1).prints(finding).says("--accept-missing");
        let before = sandbox.files("repo");
        sandbox.run(&["prune"]).exits(1).says("--accept-missing");
        sandbox.run(&["prune", "--allow-empty"]).exits(1).says("--accept-missing");
        sandbox.ok(&["repair", "--accept-missing", "--dry-run"]);
        assert_eq!(sandbox.files("repo"), before);
        sandbox.ok(&["repair"]).says("--accept-missing");
    }
    sandbox.ok(&["repair", "--accept-missing"]).says(finding);
    night(sandbox, 99);
    sandbox.ok(&["prune"]);
    sandbox.ok(&["check"]);
}

#[test]
fn the_loss_of_the_newest_snapshot_is_noticed_by_whoever_made_or_saw_it() {
    let sandbox = after_nights("2", 2);
    let newest = night(&sandbox, 2);
    let other = neighbour(&sandbox);
    other.snapshots();
    remove(&sandbox, format!("repo/snapshots/{newest}"));
    other.run(&["check"]).exits(1).prints(&newest);
    assert_alarm_until_accepted(&sandbox, &newest);
    other.ok(&["check"]);
}

#[test]
fn a_rollback_past_a_backup_a_removal_or_a_pin_is_noticed() {
    let pin = |sandbox: &Sandbox| {
        let repo = library::open(sandbox);
        let pinned = Labels { is_pinned: true, ..Labels::default() };
        labels::write(&repo, &mut library::latest(&repo), pinned).unwrap();
        sandbox.snapshots();
    };
    type Change = fn(&Sandbox);
    let changes: [(Change, &str); 3] = [
        (|sandbox| _ = night(sandbox, 5), "was seen by this machine"),
        (|sandbox| _ = sandbox.ok(&["forget", "--keep-last", "1", "--prune"]), "is back"),
        (pin, "the pin of"),
    ];
    for (change, finding) in changes {
        let sandbox = after_nights("2", 3);
        copy_folder(&sandbox, "repo", "old");
        change(&sandbox);
        // In its own place the older copy is just another repository.
        sandbox.ok(&["-r", "old", "check"]);
        sandbox.ok(&["check"]);
        copy_folder(&sandbox, "old", "repo");
        assert_alarm_until_accepted(&sandbox, finding);
    }
}

#[test]
fn what_other_machines_remove_raises_no_alarm() {
    for format in ["1", "2"] {
        let sleeper = after_nights(format, 3);
        let machines = [neighbour(&sleeper), neighbour(&sleeper)];
        let mut random = fastrand::Rng::with_seed(7);
        for step in 0..40 {
            let machine = &machines[random.usize(..2)];
            machine.write("src/secret", "x");
            match random.u8(..8) {
                0 => _ = machine.ok(&["forget", "--keep-last", "1", "--group-by", "host", "--prune"]),
                1 => _ = machine.ok(&["rewrite", "--exclude", "secret"]),
                2 if ids(machine).len() > 1 => _ = machine.ok(&["forget", "latest"]),
                3 => _ = machine.ok(&["check"]),
                _ => _ = night(machine, step),
            }
        }
        machines[0].ok(&["forget", "--keep-last", "1", "--group-by", "host", "--prune"]);
        night(&sleeper, 50);
        sleeper.ok(&["check"]);
        sleeper.ok(&["prune"]);
    }
}

#[test]
fn the_prunes_of_another_machine_do_not_hide_a_loss() {
    let sandbox = after_nights("2", 2);
    let newest = night(&sandbox, 2);
    remove(&sandbox, format!("repo/snapshots/{newest}"));
    let other = neighbour(&sandbox);
    for seed in 0..4 {
        night(&other, seed);
        other.ok(&["forget", "--keep-last", "1", "--prune"]);
    }
    let checked = sandbox.run(&["check", "--json"]).exits(1).prints(&newest);
    assert_eq!(checked.summary()["missing_snapshots"], 1);
}

#[test]
fn repair_can_be_told_to_accept_the_loss_of_all_snapshots() {
    for format in ["1", "2"] {
        let sandbox = after_nights(format, 2);
        fs::remove_dir_all(sandbox.path("repo/snapshots")).unwrap();
        sandbox.run(&["repair"]).exits(1);
        sandbox.ok(&["repair", "--accept-missing"]);
        sandbox.ok(&["check"]);
        sandbox.ok(&["prune"]);
    }
}
