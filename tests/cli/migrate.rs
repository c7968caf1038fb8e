//! The two formats side by side, and the way from one to the other.

use crate::library;
use crate::sandbox::{Sandbox, random_text};
use dedup::base::{Error, Id, Monitor, Silent};
use dedup::crypto::Secret;
use dedup::format::{Format, Snapshot, record};
use dedup::maintain::migrate;
use dedup::storage::{Access, Local};
use dedup::store::{Repo, Resources};
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const CONFIGS: [&str; 2] = ["config", "config.copy"];

fn config_line(sandbox: &Sandbox, name: &str) -> String {
    let file = String::from_utf8(sandbox.read(format!("repo/{name}"))).unwrap();
    file.lines().next().unwrap().into()
}

fn config(sandbox: &Sandbox, name: &str) -> Value {
    serde_json::from_str(&config_line(sandbox, name)).unwrap()
}

/// Writes both files as a later release would, with one more field.
fn add_to_config(sandbox: &Sandbox, field: &str, value: Value) {
    let master = library::open(sandbox).master.clone();
    let mut object = config(sandbox, "config");
    object[field] = value;
    let line = object.to_string();
    let authenticator = hex::encode(*master.derive("config", line.as_bytes()));
    for name in CONFIGS {
        sandbox.write(format!("repo/{name}"), format!("{line}\n{authenticator}\n"));
    }
}

fn contents(sandbox: &Sandbox) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for name in sandbox.names("repo") {
        files.insert(name.clone(), sandbox.read(format!("repo/{name}")));
    }
    files
}

fn back_up_twice(sandbox: &Sandbox) {
    for night in 0..2 {
        sandbox.write(format!("src/{night}"), random_text(night, 5000));
        sandbox.backup(&["src"]);
    }
}

/// The first release reads this and nothing else.
#[track_caller]
fn assert_only_format_1(sandbox: &Sandbox) {
    let repo = library::open(sandbox);
    let expected = format!(
        r#"{{"format":1,"features":[],"id":"{}","encrypted":true,"chunker":"gear","chunk_size":8192,"hash":"blake3","compression":"zstd:3"}}"#,
        repo.config.id
    );
    assert_eq!(config_line(sandbox, "config"), expected);
    for name in sandbox.names("repo") {
        let Some((folder, id)) = name.split_once('/') else { continue };
        let folders = ["keys", "data", "log", "snapshots", "signatures", "lost", "purge"];
        assert!(folders.contains(&folder) && Id::parse(id).is_some(), "{name}");
        if folder == "snapshots" {
            record::decode::<Snapshot>(&name, &repo.read_sealed(&name).unwrap()).unwrap();
        }
    }
}

/// Migrates a repository of format 1 on any storage, and goes on using it.
pub fn migrates_and_stays_usable(sandbox: &Sandbox) {
    back_up_twice(sandbox);
    let before = sandbox.snapshots();
    let summary = sandbox.ok(&["migrate", "--json"]).summary();
    assert_eq!([&summary["from_format"], &summary["format"]], [1, 2]);
    assert_eq!(sandbox.snapshots(), before);
    sandbox.ok(&["migrate"]).prints("format 2 already");
    sandbox.assert_restores("src");

    sandbox.write("src/new", random_text(9, 5000));
    assert_eq!(sandbox.backup(&["src"])["new_bytes"], 5000);
    assert_eq!(sandbox.snapshots()[2]["predecessor"], before[1]["id"]);
    sandbox.ok(&["forget", "--keep-last", "1"]);
    sandbox.ok(&["check"]);
    sandbox.ok(&["prune", "--max-unused", "0"]);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_repository_on_a_disk_migrates() {
    migrates_and_stays_usable(&Sandbox::of_format_1());
}

#[test]
fn no_file_but_the_configuration_changes_and_a_dry_run_changes_nothing() {
    let sandbox = Sandbox::of_format_1();
    back_up_twice(&sandbox);
    let before = contents(&sandbox);
    sandbox.ok(&["migrate", "--dry-run"]).prints("would migrate");
    assert!(contents(&sandbox) == before);

    sandbox.ok(&["migrate"]);
    let after = contents(&sandbox);
    for (name, bytes) in &before {
        assert_eq!(after[name] != *bytes, CONFIGS.contains(&&**name), "{name}");
    }
    // The first release refuses any format but 1, and tries both files.
    for name in CONFIGS {
        assert_eq!(config(&sandbox, name)["format"], 2);
    }
}

#[test]
fn a_half_migrated_repository_is_used_as_one_of_format_1() {
    let sandbox = Sandbox::of_format_1();
    back_up_twice(&sandbox);
    let repo = library::open(&sandbox);
    sandbox.write("repo/config.copy", repo.config.migrated().unwrap().encode(&repo.master));
    drop(repo);

    sandbox.ok(&["check", "--read-data"]);
    sandbox.write("src/secret", "to be removed");
    sandbox.backup(&["src", "--exclude", "*.o"]);
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    sandbox.ok(&["forget", "--keep-last", "2", "--prune"]);
    sandbox.ok(&["repair"]);
    assert_only_format_1(&sandbox);
    sandbox.ok(&["migrate"]).prints("finished migrating");
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_catalogue_that_an_interrupted_migration_left_is_not_trusted() {
    let sandbox = Sandbox::of_format_1();
    back_up_twice(&sandbox);
    let unmigrated = sandbox.read("repo/config");
    sandbox.ok(&["migrate"]);
    sandbox.write("repo/config", unmigrated);
    sandbox.write("src/later", random_text(7, 5000));
    sandbox.backup(&["src"]);

    sandbox.ok(&["migrate"]).prints("finished migrating");
    std::fs::remove_dir_all(sandbox.path("cache")).unwrap();
    assert_eq!(sandbox.backup(&["src", "--force", "--host", "other"])["new_bytes"], 0);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn nothing_is_written_on_the_word_of_the_copy_while_the_configuration_is_out_of_reach() {
    let mut sandbox = Sandbox::of_format_1();
    back_up_twice(&sandbox);
    let repo = library::open(&sandbox);
    sandbox.write("repo/config.copy", repo.config.migrated().unwrap().encode(&repo.master));
    drop(repo);
    sandbox.drop_privileges();
    sandbox.chmod("repo/config", 0);
    sandbox.run(&["backup", "src"]).exits(1).says("cannot be read just now");
    assert_eq!(sandbox.snapshots().len(), 2);
}

/// Holds the exclusive lock, and migrates once another process says that it is waiting.
struct MigratesMeanwhile(Mutex<Option<Repo>>);

impl Monitor for MigratesMeanwhile {
    fn note(&self, _: &str) {
        let mut repo = self.0.lock().take().unwrap();
        migrate::run(&mut repo, &Silent).unwrap();
    }
}

#[test]
fn a_process_notices_a_migration_between_opening_and_locking() {
    for has_to_wait in [true, false] {
        let sandbox = Sandbox::of_format_1();
        let secret = || Ok(Secret::from_key_file(&sandbox.read("key")).unwrap());
        let resources = Resources { lock_wait: Duration::from_secs(600), ..Resources::default() };
        let mut late = Repo::open(Arc::new(Local::new(sandbox.path("repo"))), secret, resources).unwrap();
        let mut migrator = library::open(&sandbox);
        migrator.resources.lock_wait = Duration::from_secs(600);
        migrator.lock(Access::Exclusive, &Silent).unwrap();
        let other = MigratesMeanwhile(Mutex::new(Some(migrator)));
        if !has_to_wait {
            other.note("");
        }
        assert_eq!(late.config.format, Format::One);
        late.lock(Access::Shared, if has_to_wait { &other } else { &Silent }).unwrap();
        assert_eq!(late.config.format, Format::Two);
    }
}

#[test]
fn unknown_fields_of_the_configuration_survive_check_repair_and_migration() {
    let sandbox = Sandbox::of_format_1();
    back_up_twice(&sandbox);
    add_to_config(&sandbox, "later", json!({ "share": 10 }));
    let written = sandbox.read("repo/config");
    sandbox.ok(&["check"]);
    sandbox.write("repo/config", "damaged");
    sandbox.ok(&["repair"]);
    assert!(sandbox.read("repo/config") == written && sandbox.read("repo/config.copy") == written);

    sandbox.write("repo/config", "damaged");
    sandbox.ok(&["migrate"]);
    sandbox.ok(&["check"]);
    assert_eq!(config(&sandbox, "config")["later"]["share"], 10);
}

#[test]
fn an_unknown_feature_for_writers_allows_reading_and_refuses_every_change() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    back_up_twice(&sandbox);
    add_to_config(&sandbox, "write_features", json!(["warp"]));
    let before = contents(&sandbox);
    sandbox.assert_restores("src");
    sandbox.ok(&["check", "--read-data"]);
    sandbox.ok(&["backup", "src", "--dry-run"]);
    for command in [
        &["backup", "src"][..],
        &["forget", "latest"],
        &["prune"],
        &["repair"],
        &["migrate"],
        &["rewrite", "--exclude", "0"],
        &["index", "build"],
    ] {
        sandbox.run(command).exits(1).says("'warp'").says("newer dedup");
    }
    let storage = library::open(&sandbox).storage;
    assert!(matches!(storage.write("keys/any", b""), Err(Error::Refused(_))));
    assert!(matches!(storage.remove("config"), Err(Error::Refused(_))));
    assert!(contents(&sandbox) == before);
}

#[test]
fn copy_works_from_either_format_to_the_other() {
    let mut sandbox = Sandbox::with_init(&["--format", "2"]);
    back_up_twice(&sandbox);
    std::fs::rename(sandbox.path("repo"), sandbox.path("first")).unwrap();
    sandbox.ok(&["init", "--format", "1"]);
    sandbox.ok(&["-r", "first", "copy", "--to", "repo"]);
    assert_only_format_1(&sandbox);
    sandbox.assert_restores("src");

    sandbox.ok(&["-r", "third", "init", "--format", "2"]);
    sandbox.ok(&["copy", "--to", "third"]);
    sandbox.set("DEDUP_REPO", sandbox.path("third"));
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
    let copies = sandbox.snapshots();
    assert_eq!(copies[1]["predecessor"], copies[0]["id"]);
    // Format 1 dropped these on the way, and they must not come back as "there were none".
    assert!(copies[1]["excludes"].is_null() && copies[1]["sources"].is_null());
}
