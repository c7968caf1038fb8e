//! `repair --from` fetches what is lost from a copy, and nothing else.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes};
use dedup::format::snapshot::labels::Labels;
use dedup::store::labels;
use std::fs;
use std::process::Command;

/// Three snapshots, and a copy of them under another key.
fn with_copy() -> Sandbox {
    let mut sandbox = Sandbox::new();
    for night in 0..3 {
        sandbox.write(format!("src/{night}"), random_bytes(night, 1 << 20));
        sandbox.backup(&["src"]);
    }
    sandbox.ok(&["key", "new", "other-key"]);
    sandbox.set("DEDUP_KEY_FILE", sandbox.path("other-key"));
    sandbox.ok(&["init", "-r", "offsite"]);
    sandbox.set("DEDUP_KEY_FILE", sandbox.path("key"));
    sandbox.set("DEDUP_TO_KEY_FILE", sandbox.path("other-key"));
    sandbox.ok(&["copy", "--to", "offsite"]);
    sandbox.set("DEDUP_FROM_KEY_FILE", sandbox.path("other-key"));
    sandbox
}

fn ids(sandbox: &Sandbox) -> Vec<String> {
    sandbox.snapshots().iter().map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
}

fn content_size(sandbox: &Sandbox) -> u64 {
    sandbox.files("repo/data").iter().map(|path| path.metadata().unwrap().len()).sum()
}

#[test]
fn rot_and_a_lost_container_are_healed_under_the_same_ids() {
    let sandbox = with_copy();
    let (before, size, offsite) = (ids(&sandbox), content_size(&sandbox), sandbox.files("offsite"));
    let containers = sandbox.files("repo/data");
    fs::remove_file(&containers[0]).unwrap();
    let mut bytes = sandbox.read(&containers[1]);
    bytes[100] ^= 1;
    sandbox.write(&containers[1], bytes);

    let summary = sandbox.ok(&["repair", "--from", "offsite", "--json"]).summary();
    assert_eq!(summary["damaged_files"], 0);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
    assert_eq!(ids(&sandbox), before);
    assert!(content_size(&sandbox) < size + size / 20);
    assert_eq!(sandbox.files("offsite"), offsite);
}

#[test]
fn lost_directories_and_snapshots_come_back_and_a_forgotten_one_does_not() {
    let sandbox = with_copy();
    let before = ids(&sandbox);
    sandbox.ok(&["forget", &before[0]]);
    sandbox.write(format!("repo/snapshots/{}", before[2]), "rot");
    for path in sandbox.files("repo/log") {
        fs::remove_file(path).unwrap();
    }
    let summary = sandbox.ok(&["repair", "--from", "offsite", "--json"]).says("is back").summary();
    assert_eq!([&summary["fetched_snapshots"], &summary["damaged_files"]], [1, 0]);
    assert_eq!(ids(&sandbox).len(), 2);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.ok(&["prune"]);
    sandbox.assert_restores("src");
    assert_eq!(sandbox.ok(&["repair", "--from", "offsite", "--json"]).summary()["fetched_snapshots"], 0);
}

#[test]
fn a_plain_copy_of_the_folder_serves_too() {
    let mut sandbox = with_copy();
    sandbox.unset("DEDUP_FROM_KEY_FILE");
    assert!(
        Command::new("cp")
            .arg("-a")
            .args([sandbox.path("repo"), sandbox.path("twin")])
            .status()
            .unwrap()
            .success()
    );
    fs::remove_file(&sandbox.files("repo/data")[0]).unwrap();
    sandbox.run(&["repair", "--from", "offsite"]).exits(12).says("DEDUP_FROM_KEY_FILE");
    sandbox.run(&["repair", "--from", &sandbox.stored("repo")]).exits(2);
    sandbox.ok(&["repair", "--from", "twin"]);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_snapshot_that_comes_back_has_its_pin_and_stays_gone_once_it_is_forgotten() {
    let sandbox = with_copy();
    // Format 1 has no pins.
    sandbox.ok(&["migrate"]);
    let repo = library::open(&sandbox);
    let mut pinned = library::latest(&repo);
    labels::write(&repo, &mut pinned, Labels { is_pinned: true, ..Labels::default() }).unwrap();
    sandbox.write(format!("repo/snapshots/{}", pinned.id), "rot");
    drop(repo);
    sandbox.ok(&["repair", "--from", "offsite"]);
    let back = library::latest(&library::open(&sandbox));
    assert!(back.is_pinned && back.origin() == pinned.id);
    sandbox.ok(&["forget", &back.id.to_string()]);
    assert_eq!(sandbox.ok(&["repair", "--from", "offsite", "--json"]).summary()["fetched_snapshots"], 0);
}
