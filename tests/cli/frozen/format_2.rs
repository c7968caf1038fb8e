//! The repositories of format 2, which `tests/format/freeze.py` made. Neither they nor [`write_album`]
//! may ever change. Those that were migrated also hold the two nights of format 1.

use super::{copy, frozen, sandbox_for, use_nights};
use crate::mirror::assert_same;
use crate::sandbox::Sandbox;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

/// Those with a key have an index that looks inside files.
const NAMES: [&str; 4] = ["key-new", "plain-new", "key-migrated", "plain-migrated"];
const WITH_PARITY: [&str; 2] = ["key-new", "plain-migrated"];

/// The body is "The zeppelin leaves at noon."
const MAIL: &str = "\
From: sender@example.org
To: receiver@example.org
Subject: Tickets
Date: Thu, 01 Jan 2026 12:00:00 +0000
MIME-Version: 1.0
Content-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: base64

VGhlIHplcHBlbGluIGxlYXZlcyBhdCBub29uLgo=
";

/// A copy of the repository, beside the folders `day1` to `day3`.
fn thaw(name: &str) -> Sandbox {
    let sandbox = sandbox_for(name);
    copy(&frozen("../format-2").join(name), &sandbox.path("repo"));
    for day in 1..=3 {
        write_album(&sandbox, day);
    }
    sandbox
}

/// The photo is stored as one bundle, and each later title as a patch.
fn write_album(sandbox: &Sandbox, day: u64) {
    let top = sandbox.mkdir(format!("day{day}"));
    let mut pixels = [0; 24_000];
    blake3::Hasher::new().update(b"photo").finalize_xof().fill(&mut pixels);
    sandbox.write(top.join("photo"), [format!("title {day} ").as_bytes(), &pixels].concat());
    sandbox.write(top.join("mail"), MAIL);
    sandbox.write(top.join("note"), format!("我们在北京 day{day}\n"));
    sandbox.write(top.join("thumbs/.skip"), "");
    for name in ["photo", "mail", "note", "thumbs/.skip", "thumbs", ""] {
        let path = top.join(name);
        sandbox.chmod(&path, if path.is_dir() { 0o750 } else { 0o640 });
        let time = UNIX_EPOCH + Duration::from_secs(1_000_000_000 + day);
        File::open(path).unwrap().set_modified(time).unwrap();
    }
}

fn studio_snapshots(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.ok(&["snapshots", "--json", "--host", "studio"]).objects("snapshot")
}

/// Restores every frozen snapshot of the host `studio` into a new folder `target`.
fn assert_restores(sandbox: &Sandbox, target: &str) {
    let snapshots = studio_snapshots(sandbox);
    assert_eq!(snapshots.len(), 4);
    for (snapshot, day) in snapshots.iter().zip([1, 2, 3, 5]) {
        let id = snapshot["id"].as_str().unwrap();
        sandbox.ok(&["restore", id, "--target", &format!("{target}/{day}")]);
    }
    for day in [1, 2] {
        assert_same(&sandbox.path(format!("day{day}")), &sandbox.path(format!("{target}/{day}/album")));
    }
    assert_eq!(sandbox.read(format!("{target}/3/stream")), b"a streamed line\n");
    assert_eq!(sandbox.read(format!("{target}/5/imported")), b"an imported line\n");
}

fn assert_finds(sandbox: &Sandbox, name: &str) {
    let mut cases = vec![("day2", "/album/note"), ("北京", "/album/note"), ("imported", "/imported")];
    if name.starts_with("key") {
        cases.push(("zeppelin", "/album/mail"));
    }
    for (word, path) in cases {
        for command in [["search", "-z"], ["index", "query"]] {
            let run = sandbox.ok(&[&command[..], &["--json", "-l", word]].concat());
            let mut paths: Vec<_> = run.objects("file").iter().map(|file| file["path"].clone()).collect();
            paths.dedup();
            assert_eq!(paths, [path], "{name}: {command:?} {word}");
            // The answer comes from the stored index. One from format 1 has no terms for Chinese.
            if command[0] == "index" && (name, word) != ("plain-migrated", "北京") {
                assert_eq!(run.summary()["scanned_bytes"], 0, "{name}: {word}");
            }
        }
    }
    sandbox.run(&["search", "mistake"]).exits(1);
}

#[test]
fn it_restores_searches_checks_and_takes_a_backup() {
    for name in NAMES {
        let sandbox = thaw(name);
        sandbox.ok(&["check", "--read-data"]);
        assert_restores(&sandbox, "before");
        assert_finds(&sandbox, name);

        // The same cuts, bundles and fingerprints as then, so only a title and a note are ever new.
        assert_eq!(sandbox.backup(&["day1", "--host", "other"])["new_bytes"], 0, "{name}");
        let summary = sandbox.backup(&["day3", "--as-path", "/album", "--host", "studio", "--index"]);
        assert!(summary["new_bytes"].as_u64().unwrap() < 1000, "{name}: {summary}");
        sandbox.ok(&["restore", "latest", "--target", "newest"]);
        assert_same(&sandbox.path("day3"), &sandbox.path("newest/album"));
        sandbox.ok(&["index", "query", "-l", "day3"]).prints("/album/note");

        sandbox.ok(&["forget", summary["snapshot"].as_str().unwrap()]);
        sandbox.ok(&["prune", "--max-unused", "0%"]);
        sandbox.ok(&["check", "--read-data"]);
        assert_restores(&sandbox, "after");
    }
}

#[test]
fn a_migrated_one_still_serves_its_snapshots_of_format_1() {
    for name in ["key-migrated", "plain-migrated"] {
        use_nights(&thaw(name), name);
    }
}

#[test]
fn labels_rules_and_removals_keep_their_meaning() {
    for name in NAMES {
        let sandbox = thaw(name);
        let snapshots = studio_snapshots(&sandbox);
        let (first, second) = (&snapshots[0], &snapshots[1]);
        assert_eq!((&first["tags"], &first["pinned"]), (&json!(["day1", "kept"]), &json!(true)));
        assert_eq!((&first["excludes"], &first["sources"]), (&json!(["*.tmp"]), &json!(["/srv/album"])));
        assert_eq!(first["exclude_if_present"], json!([".skip"]));
        assert_eq!(first["exclude_larger_than"], 100_000);
        assert_eq!((&second["predecessor"], &second["rewritten"]), (&first["id"], &json!(true)));

        // Only the pin keeps the first album.
        sandbox.ok(&["forget", "--host", "studio", "--group-by", "paths", "--keep-last", "1"]);
        assert_eq!(studio_snapshots(&sandbox), snapshots);

        // Only the record of the forgotten snapshot names the stream before it.
        let sandbox = thaw(name);
        let stream = snapshots[2]["id"].as_str().unwrap();
        fs::remove_file(sandbox.path(format!("repo/snapshots/{stream}"))).unwrap();
        if WITH_PARITY.contains(&name) {
            fs::remove_file(sandbox.path(format!("repo/parity/snapshots/{stream}"))).unwrap();
        }
        let run = sandbox.run(&["check"]).exits(1);
        assert!((run.text() + &run.stderr).contains(&stream[..8]), "{name}: {run:?}");
    }
}

#[test]
fn the_frozen_parity_mends_a_damaged_copy() {
    for name in WITH_PARITY {
        let sandbox = thaw(name);
        let protected = || -> BTreeMap<PathBuf, Vec<u8>> {
            let folders = ["repo/data", "repo/log", "repo/snapshots", "repo/removed", "repo/keys"];
            let files = folders.into_iter().flat_map(|folder| sandbox.files(folder));
            files.map(|file| (file.clone(), sandbox.read(file))).collect()
        };
        let before = protected();
        let largest = before.keys().max_by_key(|file| before[*file].len()).unwrap();
        fs::remove_file(largest).unwrap();
        for folder in ["repo/log", "repo/snapshots", "repo/removed"] {
            let file = &sandbox.files(folder)[0];
            let mut bytes = sandbox.read(file);
            bytes[9] ^= 1;
            sandbox.write(file, bytes);
        }

        sandbox.run(&["check", "--read-data"]).exits(1);
        sandbox.ok(&["repair"]).prints("mended");
        assert!(protected() == before, "{name}: the files are not as they were");
        sandbox.ok(&["check", "--read-data"]);
        assert_restores(&sandbox, "mended");
    }
}
