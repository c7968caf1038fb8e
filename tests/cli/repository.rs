//! Making, finding and listing a repository.

use crate::mirror;
use crate::sandbox::Sandbox;
use serde_json::json;

#[test]
fn the_first_backup_creates_the_default_repository_and_says_so_once() {
    let sandbox = Sandbox::bare();
    sandbox.write("src/file", "x");
    sandbox.run(&["snapshots"]).exits(10);
    sandbox.run(&["backup", "absent"]).exits(1);
    sandbox.ok(&["backup", "src", "--dry-run"]);
    assert!(!sandbox.path("data").exists());
    sandbox.ok(&["backup", "src"]).says(&sandbox.stored("data/dedup/repo")).says("not encrypted");
    assert_eq!(sandbox.ok(&["backup", "src"]).stderr, "");
    sandbox.assert_restores("src");
}

#[test]
fn the_default_repository_is_under_home_and_is_encrypted_when_a_secret_is_set() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("src/file", "x");
    sandbox.ok(&["key", "new", "key"]);
    sandbox.unset("XDG_DATA_HOME");
    sandbox.set("DEDUP_KEY_FILE", "key");
    sandbox.ok(&["backup", "src"]).says("home/.local/share/dedup/repo").says("it is encrypted");
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.run(&["snapshots"]).exits(12);
}

#[test]
fn first_backups_that_race_share_one_repository() {
    let sandbox = Sandbox::bare();
    sandbox.write("src/file", "x");
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| sandbox.backup(&["src"]))));
    assert_eq!(sandbox.snapshots().len(), 4);
    sandbox.assert_restores("src");
}

#[test]
fn no_other_location_is_created_unasked() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("src/file", "x");
    sandbox.run(&["backup", "src", "-r", "absent"]).exits(10).says("dedup init");
    sandbox.set("DEDUP_REPO", sandbox.mkdir("mount-point"));
    sandbox.run(&["backup", "src"]).exits(10);
    assert!(!sandbox.path("absent").exists() && !sandbox.path("data").exists());
    assert_eq!(sandbox.path("mount-point").read_dir().unwrap().count(), 0);
}

#[test]
fn init_leaves_a_repository_alone_even_one_that_lost_its_configuration() {
    let sandbox = Sandbox::new();
    sandbox.backup(&["home"]);
    let before = mirror::describe(&sandbox.path("repo"));
    sandbox.run(&["init"]).exits(1).says("already a repository");
    mirror::assert_matches(&before, &sandbox.path("repo"));
    std::fs::remove_file(sandbox.path("repo/config")).unwrap();
    assert_eq!(sandbox.snapshots().len(), 1);
    std::fs::remove_file(sandbox.path("repo/config.copy")).unwrap();
    sandbox.run(&["init"]).exits(1).says("already has files");
}

#[test]
fn an_unknown_format_or_feature_is_refused() {
    let edits = [(r#""format":2"#, r#""format":99"#, "format 99"), ("[]", r#"["warp"]"#, "'warp'")];
    for (old, new, named) in edits {
        let sandbox = Sandbox::with_init(&["--format", "2"]);
        for name in ["repo/config", "repo/config.copy"] {
            sandbox.write(name, String::from_utf8(sandbox.read(name)).unwrap().replace(old, new));
        }
        sandbox.run(&["backup", "home"]).exits(1).says(named).says("newer dedup");
    }
}

#[test]
fn snapshots_are_listed_oldest_first_and_can_be_filtered() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "four");
    let new = sandbox.backup(&["src", "--time", "2024-05-02", "--host", "b"])["snapshot"].clone();
    let old = sandbox.backup(&["src", "--time", "2024-05-01 12:30", "--host", "a", "--tag", "y,x"]);
    let listed = sandbox.snapshots();
    let expected = json!({
        "id": old["snapshot"], "time": "2024-05-01T12:30:00Z", "host": "a",
        "paths": [sandbox.stored("src")], "tags": ["x", "y"], "files": 1, "bytes": 4,
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&listed[0][key], value));
    let old = old["snapshot"].clone();
    for (option, value, id) in [
        ("--host", "b", &new),
        ("--tag", "x", &old),
        ("--since", "2024-05-02", &new),
        ("--until", "2024-05-01", &old),
        ("--snapshot", "latest", &new),
    ] {
        let found = sandbox.ok(&["snapshots", "--json", option, value]).objects("snapshot");
        assert_eq!(found.iter().map(|snapshot| &snapshot["id"]).collect::<Vec<_>>(), [id], "{option}");
    }
}

#[test]
fn a_damaged_snapshot_is_named_and_the_others_are_listed() {
    let sandbox = Sandbox::new();
    let [bad, good] = [(); 2].map(|()| sandbox.backup(&["home"])["snapshot"].as_str().unwrap().to_string());
    sandbox.write(format!("repo/snapshots/{bad}"), "");
    sandbox.run(&["snapshots"]).exits(3).says(&bad).prints(&good[..8]);
}
