//! Where the secret comes from, and what it hides.

use crate::sandbox::{Sandbox, random_text};
use std::os::unix::fs::MetadataExt;

#[test]
fn every_source_of_a_password_opens_the_same_repository() {
    let mut sandbox = Sandbox::bare();
    sandbox.set("DEDUP_PASSWORD", "café noir");
    sandbox.ok(&["init"]).prints("it is encrypted");
    sandbox.unset("DEDUP_PASSWORD");
    sandbox.write("windows", "\u{feff}café noir\r\n");
    sandbox.write("two words", "café noir\nuser: me\n");
    for (variable, value) in
        [("DEDUP_PASSWORD_FILE", "windows"), ("DEDUP_PASSWORD_COMMAND", "cat 'two words'")]
    {
        sandbox.set(variable, value);
        sandbox.ok(&["snapshots"]);
        sandbox.unset(variable);
    }
    sandbox.set("DEDUP_PASSWORD", "cafe noir");
    sandbox.run(&["snapshots"]).exits(12);
}

#[test]
fn a_wrong_or_missing_secret_gives_12_and_names_the_cause() {
    let mut sandbox = Sandbox::of_format_1();
    sandbox.ok(&["key", "new", "other"]);
    sandbox.write("empty", "");
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.run(&["backup", "home"]).exits(12).says("DEDUP_PASSWORD");
    sandbox.run(&["init", "-r", "new"]).exits(12).says("--no-encryption");
    assert!(!sandbox.path("new").exists());
    for (variable, value, cause) in [
        ("DEDUP_KEY_FILE", "other", "key"),
        ("DEDUP_KEY_FILE", "absent", "absent"),
        ("DEDUP_PASSWORD_FILE", "empty", "empty"),
        ("DEDUP_PASSWORD_COMMAND", "false", "command failed"),
    ] {
        sandbox.set(variable, value);
        sandbox.run(&["snapshots"]).exits(12).says(cause);
        sandbox.unset(variable);
    }
}

#[test]
fn a_new_key_is_private_and_never_replaces_a_file() {
    let sandbox = Sandbox::of_format_1();
    let key = sandbox.read("key");
    assert_eq!(sandbox.path("key").metadata().unwrap().mode() & 0o777, 0o600);
    sandbox.run(&["key", "new", "key"]).exits(1).says("exists");
    assert_eq!(sandbox.read("key"), key);
}

#[test]
fn a_key_file_works_after_an_editor_saved_it() {
    let sandbox = Sandbox::of_format_1();
    let text = String::from_utf8(sandbox.read("key")).unwrap();
    sandbox.write("key", format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")));
    sandbox.ok(&["snapshots"]);
}

#[test]
fn only_an_unencrypted_repository_holds_anything_in_the_clear() {
    let markers = ["marked-content", "marked-name", "marked-host", "marked-tag", "marked-target"];
    let exposed = |options: &[&str]| {
        let sandbox = Sandbox::with_init(&[&["--compression", "none"], options].concat());
        sandbox.write("src/marked-name", [b"marked-content".to_vec(), random_text(1, 100_000)].concat());
        std::os::unix::fs::symlink("marked-target", sandbox.path("src/link")).unwrap();
        sandbox.backup(&["src", "--host", "marked-host", "--tag", "marked-tag"]);
        sandbox.assert_restores("src");
        let files = [sandbox.files("repo"), sandbox.files("cache")].concat();
        let bytes: Vec<_> = files.iter().flat_map(|path| sandbox.read(path)).collect();
        markers.iter().filter(|marker| memchr::memmem::find(&bytes, marker.as_bytes()).is_some()).count()
    };
    assert_eq!(exposed(&["--no-encryption"]), markers.len());
    assert_eq!(exposed(&[]), 0);
}
