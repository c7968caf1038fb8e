//! `run` does its steps in order, and keeps old snapshots whenever the new one is in doubt.

use super::{config::FILE, ids, shell, text};
use crate::sandbox::{Sandbox, random_bytes};

#[test]
fn a_run_backs_up_indexes_forgets_and_prunes_and_leaves_other_snapshots_alone() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "paths = '../../src'\nindex = true\nkeep-last = 1\nmax-unused = 0");
    sandbox.write("src/file", "early");
    for other in [&["home"][..], &["src", "--tag", "manual"], &["src", "--host", "elsewhere"]] {
        (0..2).for_each(|_| _ = sandbox.backup(other));
    }
    let others = ids(&sandbox);
    sandbox.ok(&["run", "--dry-run"]);
    sandbox.write("src/file", random_bytes(1, 200_000));
    let quiet = sandbox.ok(&["run", "-q"]);
    assert_eq!(quiet.text() + &quiet.stderr, "");
    sandbox.write("src/file", "late");
    let before = ids(&sandbox);
    sandbox.ok(&["run", "--dry-run"]).prints("would save");
    assert_eq!(ids(&sandbox), before);

    let run = sandbox.ok(&["run", "--json"]);
    let steps: Vec<_> = run.objects("step").iter().map(|step| text(step, "step")).collect();
    assert_eq!(steps, ["backup", "forget", "prune"]);
    let summaries = run.objects("summary");
    assert_eq!(ids(&sandbox), [others, vec![text(&summaries[0], "snapshot")]].concat());
    assert!(summaries[2]["freed_bytes"].as_u64().unwrap() > 200_000);
    assert_eq!(sandbox.ok(&["index", "status", "--json"]).objects("index")[0]["snapshots_pending"], 0);
    sandbox.ok(&["index", "query", "late"]);
}

#[test]
fn nothing_is_forgotten_after_a_failed_or_partial_backup() {
    let mut sandbox = Sandbox::new();
    let dump = "[profile.dump]\nstdin-name = '/dump'\ncommand = ['sh', '~/dump.sh']";
    sandbox.write(FILE, format!("keep-last = 1\n[profile.files]\npaths = '../../src'\n{dump}"));
    sandbox.write("home/dump.sh", "echo rows; exit 1");
    ["src/a", "src/b"].iter().for_each(|name| _ = sandbox.write(name, "x"));
    for _ in 0..2 {
        sandbox.backup(&["src"]);
        sandbox.backup(&["--stdin-name", "/dump", "--", "echo", "rows"]);
    }
    let before = ids(&sandbox);
    sandbox.run(&["run", "dump"]).exits(1);
    sandbox.chmod("src/a", 0);
    sandbox.drop_privileges();
    sandbox.run(&["run", "files", "-q"]).exits(3).says("no snapshot was forgotten");
    assert_eq!(ids(&sandbox)[..4], before);
    sandbox.chmod("src/a", 0o600);
    sandbox.ok(&["run", "files"]);
    assert_eq!(ids(&sandbox).len(), 3);
}

#[test]
fn an_emptied_source_gives_3_night_after_night_and_costs_no_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "paths = ['../../disk', '../../small']\nkeep-last = 1");
    (0..20).for_each(|n| _ = sandbox.write(format!("disk/sub/{n}"), "x"));
    sandbox.write("small/file", "x");
    sandbox.ok(&["run"]);
    let full = ids(&sandbox).remove(0);
    shell(&sandbox, "mv disk away; mkdir -p disk/lost+found").exits(0);
    for _ in 0..2 {
        sandbox.run(&["run", "-q"]).exits(3).says("/disk is empty").says(&full[..8]);
    }
    assert_eq!(ids(&sandbox)[0], full);
    sandbox.run(&["backup", "disk"]).exits(3);
    sandbox.ok(&["backup", "disk", "--allow-empty"]);
    sandbox.ok(&["backup", "disk", "--host", "elsewhere"]);
    shell(&sandbox, "mv away disk; rm small/file").exits(0);
    assert_eq!(sandbox.ok(&["run", "-q"]).stderr, "");
}

#[test]
fn a_snapshot_from_the_future_does_not_displace_the_new_one() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "paths = '../../src'\nkeep-last = 1");
    sandbox.write("src/file", "content");
    sandbox.backup(&["src"]);
    let future = text(&sandbox.backup(&["src", "--time", "2999-01-01"]), "snapshot");
    let new = text(&sandbox.ok(&["run", "--json"]).objects("summary")[0], "snapshot");
    assert_eq!(ids(&sandbox), [new, future]);
}
