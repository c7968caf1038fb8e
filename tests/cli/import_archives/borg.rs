use super::{assert_restores_as, write_varied_tree};
use crate::sandbox::{Run, Sandbox, random_bytes};
use serde_json::json;
use std::os::unix::fs::symlink;
use std::process::Command;

const PASSPHRASE: &str = "open sesame";

#[track_caller]
fn borg(sandbox: &Sandbox, directory: &str, words: &[&str]) {
    let mut command = Command::new("borg");
    command.args(words).current_dir(sandbox.mkdir(directory)).env("BORG_REPO", sandbox.path("old"));
    command.env("BORG_BASE_DIR", sandbox.path("borg")).env("BORG_PASSPHRASE", PASSPHRASE);
    Run::of(&mut command).exits(0);
}

fn with_borg_repository(encryption: &str) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("BORG_BASE_DIR", sandbox.path("borg"));
    sandbox.set("BORG_PASSPHRASE", PASSPHRASE);
    borg(&sandbox, "", &["init", "--encryption", encryption]);
    sandbox
}

#[test]
fn an_archive_restores_as_borg_extracts_it_and_starts_a_series() {
    let mut sandbox = with_borg_repository("repokey");
    sandbox.set("TZ", "JST-9");
    write_varied_tree(&sandbox);
    let source = sandbox.stored("src");
    borg(&sandbox, "", &["create", "--timestamp=2021-03-04T05:06:07", "::a {{b}}", &source]);
    borg(&sandbox, "theirs", &["extract", "::a {{b}}"]);
    sandbox.ok(&["import", "borg", "old"]).says("file flags");
    assert_restores_as(&sandbox, &source, &format!("theirs{source}"));
    assert!(sandbox.ok(&["import", "borg", "old", "--json"]).objects("import").is_empty());

    assert!(sandbox.backup(&["src"])["added_bytes"].as_u64().unwrap() < 20_000);
    sandbox.set("TZ", "UTC");
    let snapshots = sandbox.snapshots();
    assert!(snapshots[0]["time"].as_str().unwrap().starts_with("2021-03-04T05:06:07"));
    assert_eq!(snapshots[0]["paths"], json!([source]));
    assert_eq!(snapshots[0]["host"], snapshots[1]["host"]);

    sandbox.set("BORG_PASSPHRASE", "another");
    let run = sandbox.run(&["import", "borg", "old"]).says("passphrase of the borg repository is wrong");
    assert_ne!(run.code, Some(0));
}

#[test]
fn a_damaged_chunk_costs_only_its_files() {
    let sandbox = with_borg_repository("none");
    let doomed = random_bytes(9, 30_000);
    for (seed, name) in ["src/a", "src/ä", "src/z"].iter().enumerate() {
        sandbox.write(name, random_bytes(seed as u64, 3000));
    }
    sandbox.write("src/döömed", &doomed);
    std::fs::hard_link(sandbox.path("src/döömed"), sandbox.path("src/twin")).unwrap();
    std::fs::hard_link(sandbox.path("src/a"), sandbox.path("src/y")).unwrap();
    borg(&sandbox, "", &["create", "--compression=none", "::one", "src"]);
    for segment in sandbox.files("old/data") {
        let mut bytes = sandbox.read(&segment);
        if let Some(place) = memchr::memmem::find(&bytes, &doomed[..100]) {
            bytes[place] ^= 1;
            sandbox.write(&segment, bytes);
        }
    }
    sandbox.run(&["import", "borg", "old", "--as-path", "/"]).exits(3).says("döömed").says("twin");
    sandbox.ok(&["restore", "latest:/src", "--target", "out"]);
    assert_eq!(sandbox.names("out"), ["a", "y", "z", "ä"]);
    for name in sandbox.names("out") {
        assert_eq!(sandbox.read(format!("out/{name}")), sandbox.read(format!("src/{name}")));
    }
}

#[test]
fn a_missing_or_unknown_borg_is_named_and_gets_no_secret() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PATH", sandbox.mkdir("bin"));
    sandbox.run(&["import", "borg", "old"]).says("not on the PATH");
    sandbox.set("DEDUP_NEW_PASSWORD", "secret");
    sandbox.set("BORG_PASSPHRASE", "theirs");
    let mock = sandbox.write("mock", "#!/bin/sh\necho \"borg 2.0.0 $DEDUP_NEW_PASSWORD$BORG_PASSPHRASE\"\n");
    sandbox.chmod("mock", 0o755);
    symlink(mock, sandbox.path("bin/borg")).unwrap();
    sandbox.run(&["import", "borg", "old"]).says("'borg 2.0.0 theirs'");
}
