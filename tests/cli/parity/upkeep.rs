//! Parity is turned on and off, and follows what is added and deleted.

use super::*;
use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

#[test]
fn it_can_be_added_changed_and_removed() {
    let sandbox = Sandbox::new();
    fill(&sandbox);
    assert_eq!(status(&sandbox)["parity_percent"], 0);
    sandbox.ok(&["parity", "set", "10%"]).prints("parity of 10%");
    assert_survives_a_loss(&sandbox);
    // The first prune splits the containers, which are too large for so small a repository.
    sandbox.ok(&["prune"]);
    let stored = size_of(&sandbox.files("repo/data"));
    assert!(size_of(&groups(&sandbox)) < stored / 4);
    sandbox.ok(&["parity", "set", "50"]);
    assert!(size_of(&groups(&sandbox)) > stored / 2);

    fs::remove_file(largest_container(&sandbox)).unwrap();
    sandbox.ok(&["parity", "off"]).says("mended from parity");
    assert_eq!(sandbox.files("repo/parity"), [] as [PathBuf; 0]);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
}

#[test]
fn it_needs_format_2_and_a_sensible_share() {
    let sandbox = Sandbox::of_format_1();
    fill(&sandbox);
    sandbox.run(&["parity", "set", "10%"]).exits(1).says("dedup migrate");
    sandbox.run(&["init", "-r", "other", "--format", "1", "--parity", "5"]).exits(2).says("format 2");
    for share in ["0", "0.5%", "101%", "much"] {
        sandbox.run(&["parity", "set", share]).exits(2).says("to 100%");
    }
    sandbox.ok(&["migrate"]);
    sandbox.ok(&["parity", "set", "1%"]);
    assert_survives_a_loss(&sandbox);
}

#[test]
fn a_forgotten_snapshot_and_a_removed_key_do_not_come_back() {
    let sandbox = protected();
    sandbox.ok(&["key", "new", "second"]);
    let old_key = sandbox.names("repo/keys").remove(0);
    sandbox.ok(&["key", "add", "--new-key-file", "second"]);
    let mut sandbox = sandbox;
    sandbox.set("DEDUP_KEY_FILE", sandbox.path("second"));
    sandbox.ok(&["key", "remove", &old_key]);
    sandbox.ok(&["forget", "--keep-last", "1", "--prune"]);
    assert_survives_a_loss(&sandbox);
    assert_eq!(sandbox.snapshots().len(), 1);
    sandbox.set("DEDUP_KEY_FILE", sandbox.path("key"));
    sandbox.run(&["snapshots"]).exits(12);
}

#[test]
fn a_purge_leaves_nothing_that_parity_could_bring_back() {
    let sandbox = Sandbox::with_init(&["--parity", "100%", "--no-encryption", "--compression", "none"]);
    sandbox.write("src/secret", "qx7hunter2");
    fill(&sandbox);
    let holds_secret = |path: &PathBuf| memchr::memmem::find(&sandbox.read(path), b"qx7hunter2").is_some();
    let holder = sandbox.files("repo/data").into_iter().find(holds_secret).unwrap();
    let holder_id = hex::decode(holder.file_name().unwrap().as_encoded_bytes()).unwrap();
    let names_holder = |path: &PathBuf| memchr::memmem::find(&sandbox.read(path), &holder_id).is_some();
    let old_group = groups(&sandbox).into_iter().find(names_holder).unwrap();

    fs::remove_file(sandbox.path("src/secret")).unwrap();
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    sandbox.ok(&["prune"]);
    assert!(!old_group.exists() && !groups(&sandbox).iter().any(names_holder));
    sandbox.ok(&["repair"]);
    assert!(!sandbox.files("repo").iter().any(holds_secret));
    assert_eq!(sandbox.names("repo/parity/snapshots"), sandbox.names("repo/snapshots"));
}

#[test]
fn the_next_backup_protects_what_a_killed_one_left() {
    let sandbox = Sandbox::with_init(&["--parity", "10%"]);
    sandbox.write("src/photo", random_bytes(1, 32 << 20));
    let mut killed =
        sandbox.command(&["backup", "--stdin-name", "/photo"]).stdin(Stdio::piped()).spawn().unwrap();
    // The input stays open, so the backup cannot end by itself.
    killed.stdin.as_mut().unwrap().write_all(&sandbox.read("src/photo")).unwrap();
    while sandbox.files("repo/data").len() < 3 {
        assert_eq!(killed.try_wait().unwrap(), None);
        std::thread::sleep(Duration::from_millis(20));
    }
    killed.kill().unwrap();
    killed.wait().unwrap();
    assert!(status(&sandbox)["unprotected_bytes"].as_u64().unwrap() > 0);
    sandbox.backup(&["src"]);
    assert_survives_a_loss(&sandbox);
}

#[test]
fn a_copy_gets_the_parity_of_its_destination() {
    let mut sandbox = Sandbox::new();
    fill(&sandbox);
    fs::rename(sandbox.path("repo"), sandbox.path("origin")).unwrap();
    sandbox.ok(&["init", "--parity", "10%"]);
    sandbox.set("DEDUP_TO_KEY_FILE", sandbox.path("key"));
    sandbox.ok(&["copy", "-r", "origin", "--to", "repo"]);
    assert_survives_a_loss(&sandbox);
}
