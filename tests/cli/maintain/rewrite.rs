//! Removing files from snapshots, until no byte of them is left.

use super::{Saved, edit, holders, ids, listing, remove, size, transparent};
use crate::sandbox::{Sandbox, random_bytes};
use std::path::{Path, PathBuf};

const SECRET: &[u8] = b"qx7hunter2zzyzx9w4k";

/// Text of few distinct words, so that the index is too small to be compressed.
fn prose(seed: u64, len: usize) -> Vec<u8> {
    let word = |byte: u8| [b'a' + byte % 8, b'a' + byte / 8 % 8, if byte < 240 { b' ' } else { b'\n' }];
    random_bytes(seed, len / 3).into_iter().flat_map(word).collect()
}

fn with_secret(text: &[u8]) -> Vec<u8> {
    let (before, after) = text.split_at(text.len() / 2);
    [before, b" ", SECRET, b" ", after].concat()
}

/// Runs `rewrite`, and follows `saved` to their new ids.
fn rewrite(sandbox: &Sandbox, options: &[&str], saved: &mut [Saved]) {
    for change in sandbox.ok(&[&["rewrite", "--json"], options].concat()).objects("rewritten") {
        let same = saved.iter_mut().filter(|saved| change["old"] == saved.id);
        same.for_each(|saved| saved.id = change["snapshot"].as_str().unwrap().into());
    }
}

#[track_caller]
fn assert_prune_purges(sandbox: &Sandbox) {
    assert!(!holders(sandbox, "repo/data", SECRET).is_empty());
    sandbox.ok(&["prune"]);
    assert_eq!(holders(sandbox, "", SECRET), [] as [PathBuf; 0]);
    assert!(sandbox.files("repo/purge").is_empty());
    sandbox.ok(&["check", "--read-data"]);
}

fn is_indexed(sandbox: &Sandbox) -> bool {
    ["repo/index", "repo/terms"].iter().any(|folder| !holders(sandbox, folder, SECRET).is_empty())
}

#[test]
fn a_file_leaves_every_snapshot_and_all_else_stays_as_it_was() {
    let sandbox = transparent();
    sandbox.write("src/clean", prose(1, 300_000));
    let clean = Saved::new(&sandbox);
    sandbox.write("src/a/leak.env", SECRET);
    sandbox.write("src/b/leak.env/inner", with_secret(b"in a directory"));
    std::fs::hard_link(sandbox.write("src/a/linked", "twice"), sandbox.path("src/b/linked")).unwrap();
    std::os::unix::fs::symlink("leak.env", sandbox.path("src/a/pointer")).unwrap();
    let mut saved = vec![clean, Saved::new(&sandbox)];
    sandbox.write("src/later", "zebra");
    saved.push(Saved::new(&sandbox));
    sandbox.ok(&["index", "build"]);
    assert!(is_indexed(&sandbox));
    std::fs::remove_dir_all(sandbox.path("src")).unwrap();

    let (before, old) = (listing(&sandbox, "repo"), sandbox.snapshots());
    sandbox.ok(&["rewrite", "--exclude", "*.env", "-n"]).prints("src/a/leak.env").prints("would rewrite 2");
    sandbox.ok(&["rewrite", "--exclude", "absent"]).prints("no snapshot holds");
    sandbox.run(&["rewrite"]).exits(2).says("--exclude");
    assert_eq!(listing(&sandbox, "repo"), before);

    rewrite(&sandbox, &["--exclude", "*.env"], &mut saved);
    assert_prune_purges(&sandbox);
    assert_eq!(holders(&sandbox, "repo", b"leak.env").len(), 1, "only the link's target has the name");
    for ((saved, old), new) in saved.iter_mut().zip(old).zip(sandbox.snapshots()) {
        assert_eq!((&new["time"], &new["paths"]), (&old["time"], &old["paths"]));
        assert_eq!(new["id"] == old["id"], !saved.tree.contains_key(Path::new("a")));
        saved.tree.retain(|path, _| !path.iter().any(|name| name == "leak.env"));
        saved.assert_restores(&sandbox);
    }
    sandbox.ok(&["index", "query", "zebra"]).prints("src/later");
}

#[test]
fn a_later_version_that_patches_the_secrets_chunk_lets_go_of_it() {
    // The secret is in a whole chunk of the first version, or among the new bytes of an edit.
    for is_edit in [false, true] {
        let (sandbox, mut text) = (transparent(), prose(1, 200_000));
        let mut saved = Vec::new();
        if is_edit {
            sandbox.write("src/config", &text);
            saved.push(Saved::new(&sandbox));
            text.splice(1000..1000, prose(2, 300));
        }
        sandbox.write("src/config", with_secret(&text));
        let leaky = Saved::new(&sandbox);
        for _ in 0..2 {
            sandbox.write("src/config", &text);
            saved.push(Saved::new(&sandbox));
            text.extend(b"more\n");
        }
        sandbox.ok(&["index", "build"]);
        assert!(is_indexed(&sandbox));
        let before = ids(&sandbox);
        rewrite(&sandbox, &["--exclude", "config", "--snapshot", &leaky.id], &mut saved);
        assert_ne!(ids(&sandbox).last(), before.last(), "the newest version did not use the chunk");
        assert_prune_purges(&sandbox);
        saved.iter().for_each(|saved| saved.assert_restores(&sandbox));
        sandbox.ok(&["index", "query", "more"]).prints("src/config");
        Saved::new(&sandbox).assert_restores(&sandbox);
    }
}

#[test]
fn a_file_that_had_the_removed_one_as_its_base_lets_go_of_the_secret() {
    // The base is saved by the same backup, or by the one before.
    for is_same_backup in [true, false] {
        let (sandbox, text) = (transparent(), prose(1, 200_000));
        sandbox.write("src/config.1", with_secret(&text));
        if !is_same_backup {
            sandbox.backup(&["src"]);
        }
        let mut near_copy = text.clone();
        for at in (0..text.len()).step_by(3000) {
            near_copy[at] = b'#';
        }
        sandbox.write("src/config.2", near_copy);
        let summary = sandbox.backup(&["src"]);
        assert!(summary["similar_bytes"].as_u64().unwrap() > 150_000, "{summary}");
        remove(&sandbox, "src/config.1");
        sandbox.ok(&["rewrite", "--exclude", "config.1"]);
        assert_prune_purges(&sandbox);
        sandbox.restore("src", "out", &[]).exits(0);
        assert_eq!(sandbox.names("out"), ["config.2"]);
        assert!(sandbox.read("out/config.2") == sandbox.read("src/config.2"));
    }
}

#[test]
fn a_backup_between_rewrite_and_prune_does_not_revive_the_secret() {
    let (sandbox, data) = (transparent(), random_bytes(1, 5 << 20));
    sandbox.write("src/dump", with_secret(&data));
    Saved::new(&sandbox);
    assert!(size(&sandbox, "repo/signatures") > 0);
    sandbox.ok(&["rewrite", "--exclude", "dump"]);
    sandbox.write("src/dump", &data);
    sandbox.backup(&["src", "--similarity", "always"]);
    assert_prune_purges(&sandbox);
    sandbox.assert_restores("src");
}

#[test]
fn a_file_that_holds_the_same_bytes_keeps_them() {
    let sandbox = transparent();
    ["src/one", "src/two"].iter().for_each(|path| _ = sandbox.write(path, with_secret(&prose(1, 50_000))));
    let mut saved = [Saved::new(&sandbox)];
    rewrite(&sandbox, &["--exclude", &sandbox.stored("src/one")], &mut saved);
    sandbox.ok(&["prune"]);
    saved[0].tree.remove(Path::new("one"));
    saved[0].assert_restores(&sandbox);
}

#[test]
fn a_purge_waits_for_a_container_that_cannot_be_read() {
    let sandbox = transparent();
    sandbox.write("src/leak", SECRET);
    Saved::new(&sandbox);
    remove(&sandbox, "src/leak");
    sandbox.ok(&["rewrite", "--exclude", "leak"]);
    edit(&sandbox.files("repo/data")[0], |bytes| _ = bytes.pop());
    sandbox.ok(&["prune"]).says("dedup repair");
    sandbox.ok(&["repair"]);
    sandbox.ok(&["prune"]).says("damaged/");
    assert_eq!(holders(&sandbox, "repo", SECRET), sandbox.files("repo/damaged"));
}
