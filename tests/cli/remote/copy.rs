//! `dedup copy`.

use super::proxy::Act;
use super::{Cloud, fill};
use crate::mirror;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use serde_json::Value;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// With a second repository in `far`, which has a key of its own.
fn pair(options: &[&str]) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.ok(&["key", "new", "far-key"]);
    sandbox.set("DEDUP_TO_KEY_FILE", "far-key");
    in_far(&mut sandbox, |far| far.ok(&[&["init"], options].concat()));
    sandbox
}

fn in_far<T>(sandbox: &mut Sandbox, work: impl FnOnce(&Sandbox) -> T) -> T {
    sandbox.set("DEDUP_REPO", "far");
    sandbox.set("DEDUP_KEY_FILE", "far-key");
    let outcome = work(sandbox);
    sandbox.set("DEDUP_REPO", "repo");
    sandbox.set("DEDUP_KEY_FILE", "key");
    outcome
}

fn copy(sandbox: &Sandbox, arguments: &[&str]) -> Value {
    sandbox.ok(&[&["copy", "--json", "--to", "far"], arguments].concat()).summary()
}

fn added(summary: &Value) -> u64 {
    summary["added_bytes"].as_u64().unwrap()
}

/// Changes a byte in most chunks, which only patches store cheaply.
fn scatter(sandbox: &Sandbox, name: &str, round: u64) {
    let file = std::fs::File::options().write(true).open(sandbox.path(name)).unwrap();
    let len = file.metadata().unwrap().len();
    (round * 100..len).step_by(6000).for_each(|offset| file.write_all_at(b"#", offset).unwrap());
}

#[test]
fn every_snapshot_restores_from_the_copy_whatever_its_settings() {
    let other = ["--chunker", "fixed", "--chunk-size", "2K", "--hash", "sha1", "--compression", "lz4"];
    for options in [&[][..], &other, &["--no-encryption", "--chunker", "rabin"]] {
        let mut sandbox = pair(options);
        fill(&sandbox, 1);
        std::os::unix::fs::symlink("notes", sandbox.path("src/link")).unwrap();
        std::fs::hard_link(sandbox.path("src/notes"), sandbox.path("src/again")).unwrap();
        let sparse = std::fs::File::create(sandbox.path("src/sparse")).unwrap();
        sparse.write_all_at(&random_bytes(3, 40_960), 1 << 20).unwrap();
        sparse.set_len(3 << 20).unwrap();
        let mut states = Vec::new();
        for round in 1..=3 {
            sandbox.backup(&["src", "--tag", "t", "--host", "h"]);
            states.push(mirror::describe(&sandbox.path("src")));
            scatter(&sandbox, "src/deep/er/noise", round);
        }
        let originals = sandbox.snapshots();
        assert_eq!(copy(&sandbox, &[])["snapshots_copied"], 3);
        in_far(&mut sandbox, |far| {
            far.ok(&["prune", "--max-unused", "0"]);
            far.ok(&["check", "--read-data"]);
            for ((copy, original), state) in far.snapshots().iter().zip(&originals).zip(&states) {
                ["time", "host", "paths", "tags"]
                    .iter()
                    .for_each(|field| assert_eq!(copy[field], original[field]));
                let id = copy["id"].as_str().unwrap();
                far.ok(&["restore", &format!("{id}:{}", far.stored("src")), "--target", id]);
                mirror::assert_matches(state, &far.path(id));
            }
        });
    }
}

#[test]
fn only_what_is_lacking_is_sent_and_patches_stay_patches() {
    let mut sandbox = pair(&[]);
    sandbox.write("src/large", random_bytes(1, 6 << 20));
    sandbox.write("src/same", random_bytes(2, 500_000));
    for round in 1..=3 {
        let stored = added(&sandbox.backup(&["src"]));
        let summary = copy(&sandbox, &[]);
        assert!(added(&summary) < stored + stored / 10 + 1000, "{summary} for {stored}");
        assert!(round == 1 || stored < 100_000);
        assert_eq!(summary["snapshots_present"], round - 1);
        scatter(&sandbox, "src/large", round);
    }
    let before = sandbox.names("far");
    assert_eq!(copy(&sandbox, &[])["snapshots_copied"], 0);
    assert_eq!(sandbox.names("far"), before);

    // Nor does a copy come back as a new snapshot.
    sandbox.set("DEDUP_TO_KEY_FILE", "key");
    let back = in_far(&mut sandbox, |far| far.ok(&["copy", "--to", "repo", "--json"]).summary());
    assert_eq!(back["snapshots_present"], 3);
}

#[test]
fn a_patch_whose_base_is_partly_pruned_is_copied() {
    let mut sandbox = pair(&[]);
    let text = random_text(1, 400_000);
    sandbox.write("src/file", &text);
    sandbox.backup(&["src"]);
    sandbox.write("src/file", [&text[..100_000], &text[200_000..]].concat());
    scatter(&sandbox, "src/file", 1);
    sandbox.backup(&["src"]);
    sandbox.ok(&["forget", "--keep-last", "1"]);
    sandbox.ok(&["prune", "--max-unused", "0"]);
    copy(&sandbox, &[]);
    in_far(&mut sandbox, |far| {
        far.ok(&["check", "--read-data"]);
        far.assert_restores("src");
    });
}

#[test]
fn copies_and_the_destinations_own_backups_share_data_and_versions() {
    for is_copied_first in [true, false] {
        let mut sandbox = pair(&[]);
        fill(&sandbox, 1);
        sandbox.write("src/large", [random_bytes(2, 5 << 20), b"\nNEEDLE\n".into()].concat());
        sandbox.backup(&["src"]);
        if is_copied_first {
            copy(&sandbox, &[]);
        }
        in_far(&mut sandbox, |far| far.backup(&["src", "--force"]));
        assert!(added(&copy(&sandbox, &[])) < 10_000);
        let files = in_far(&mut sandbox, |far| far.ok(&["search", "-l", "--json", "NEEDLE"]).objects("file"));
        assert_eq!(files.len(), 2, "each file has one version: {files:?}");
    }
}

#[test]
fn an_interrupted_copy_resumes() {
    let Cloud { bucket, proxy, mut sandbox } = Cloud::new();
    sandbox.ok(&["init", "-r", "near"]);
    (0..8).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, 2 << 20)));
    sandbox.backup(&["src", "-r", "near"]);
    let small = AtomicUsize::new(0);
    proxy.follow(move |request| match request.is("PUT", "/data/") && request.body.len() < 10 << 20 {
        true => [Act::Drop, Act::Answer(503, "SlowDown")][small.fetch_add(1, Relaxed) % 2],
        false => Act::Pass,
    });
    sandbox.set("DEDUP_RETRIES", "1");
    let command = ["copy", "-r", "near", "--to", "s3://bucket/repo", "--json"];
    sandbox.run(&command).exits(1).says("SlowDown");
    assert_eq!((bucket.keys("repo/data/").len(), sandbox.snapshots().len()), (1, 0));
    proxy.mend();
    assert!(added(&sandbox.ok(&command).summary()) < 5 << 20);
    sandbox.assert_restores("src");
}

#[test]
fn filters_choose_and_a_damaged_snapshot_is_left_out() {
    let mut sandbox = pair(&[]);
    sandbox.write("lost/file", "will be lost");
    sandbox.backup(&["lost"]);
    sandbox.files("repo/data").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    fill(&sandbox, 1);
    sandbox.backup(&["src", "--tag", "wanted"]);
    sandbox.backup(&["src"]);
    assert_eq!(copy(&sandbox, &["--tag", "wanted"])["snapshots_copied"], 1);
    let run = sandbox.run(&["copy", "--to", "far", "--json"]).exits(3).says("lost/file");
    assert_eq!(
        ["snapshots_copied", "snapshots_present", "errors"].map(|field| run.summary()[field].clone()),
        [1; 3]
    );
    in_far(&mut sandbox, |far| far.ok(&["check", "--read-data"]));
}

#[test]
fn what_was_rewritten_out_of_the_destination_stays_out() {
    let mut sandbox = pair(&[]);
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    copy(&sandbox, &[]);
    in_far(&mut sandbox, |far| far.ok(&["rewrite", "--exclude", "notes"]));
    assert_eq!(copy(&sandbox, &[])["snapshots_copied"], 0);
}

#[test]
fn the_destination_must_exist_and_open() {
    let mut sandbox = pair(&[]);
    sandbox.run(&["copy", "--to", "nowhere"]).exits(10).says("dedup init");
    sandbox.unset("DEDUP_TO_KEY_FILE");
    sandbox.run(&["copy", "--to", "far"]).exits(12).says("DEDUP_TO_KEY_FILE");
}
