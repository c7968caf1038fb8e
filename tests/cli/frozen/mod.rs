//! Repositories that earlier releases wrote still work, whole. They are in `tests/frozen/`, and
//! neither they nor [`write_source`] may ever change.

mod format_2;

use crate::mirror::assert_same;
use crate::sandbox::Sandbox;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Each name is the kind of secret, the chunker, the hash and the codec.
const NAMES: [&str; 5] = [
    "key-gear-blake3-zstd",
    "key-rabin-sha1-lz4",
    "password-fixed-blake3-none",
    "plain-gear-blake3-zstd",
    "plain-fixed-sha1-lz4",
];

fn frozen(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen/format-1").join(name)
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

fn sandbox_for(name: &str) -> Sandbox {
    let mut sandbox = Sandbox::bare();
    sandbox.set("DEDUP_REPO", sandbox.path("repo"));
    if name.starts_with("key") {
        sandbox.set("DEDUP_KEY_FILE", frozen("key"));
    } else if name.starts_with("password") {
        sandbox.set("DEDUP_PASSWORD", "frozen");
    }
    sandbox
}

/// Rows of which every hundredth differs from night to night, so that they are stored as patches.
fn ledger(seed: &str, night: usize) -> String {
    let row = |number: usize| match number % 100 {
        50 => format!("{number} audited night{night}\n"),
        _ => format!("{number} {}\n", &blake3::hash(format!("{seed}{number}").as_bytes()).to_hex()[..16]),
    };
    (0..1200).map(row).collect()
}

fn write_source(sandbox: &Sandbox, night: usize) -> PathBuf {
    let top = sandbox.mkdir(format!("night{night}"));
    let write = |name: &str, content: &[u8]| sandbox.write(top.join(name), content);
    write("books/ledger", ledger("file", night).as_bytes());
    write("empty", b"");
    write("caf\u{e9}", b"\xff\xfew\0i\0d\0e\0 \0");
    fs::hard_link(write("script", b"echo unchanged\n"), top.join("twin")).unwrap();
    let sparse = File::options().write(true).open(write("sparse", b"")).unwrap();
    sparse.write_all_at(b"after a hole", 1 << 20).unwrap();
    symlink("books/ledger", top.join("link")).unwrap();
    let time = Timespec { tv_sec: 1_000_000_000 + night as i64, tv_nsec: 123_456_789 };
    for name in ["books/ledger", "empty", "caf\u{e9}", "script", "sparse", "link", "books", ""] {
        let (path, times) = (top.join(name), Timestamps { last_access: time, last_modification: time });
        if name != "link" {
            sandbox.chmod(&path, if path.is_dir() || name == "script" { 0o750 } else { 0o640 });
        }
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
    top
}

/// Backs up a night's folder as `/data`, and a stream, which has signatures.
fn back_up(sandbox: &Sandbox, night: usize) {
    let (source, time) = (format!("night{night}"), format!("2026-01-0{night}T02:00:00Z"));
    let common = ["--host", "frozen", "--tag", &source, "--time", &time, "--index"];
    let summary = sandbox.backup(&[&[&*source, "--as-path", "/data"], &common[..]].concat());
    assert_eq!(summary["similar_bytes"].as_u64().unwrap() > 0, night > 1, "{summary}");
    let (arguments, dump) =
        ([&["backup", "--stdin-name", "/dump"], &common[..]].concat(), ledger("dump", night));
    sandbox.pipe(&arguments, [dump.as_bytes()]).exits(0);
}

fn assert_holds(sandbox: &Sandbox, nights: usize) {
    sandbox.ok(&["check", "--read-data"]);
    let snapshots = sandbox.ok(&["snapshots", "--json", "--host", "frozen"]).objects("snapshot");
    assert_eq!(snapshots.len(), 2 * nights);
    for night in 1..=nights {
        let (word, target) = (format!("night{night}"), format!("restored-{night}-of-{nights}"));
        let own = snapshots.iter().filter(|snapshot| snapshot["tags"][0] == *word);
        let mut expected = Vec::new();
        for snapshot in own {
            let id = snapshot["id"].as_str().unwrap();
            sandbox.ok(&["restore", id, "--target", &target]);
            expected.push(if snapshot["paths"][0] == "/dump" { "/dump" } else { "/data/books/ledger" });
        }
        assert_same(&sandbox.path(&word), &sandbox.path(format!("{target}/data")));
        assert_eq!(sandbox.read(format!("{target}/dump")), ledger("dump", night).as_bytes());
        expected.sort_unstable();
        for command in [&["search"][..], &["index", "query"]] {
            let run = sandbox.ok(&[command, &["--json", "-l", &word]].concat());
            let mut paths: Vec<_> = run.objects("file").iter().map(|file| file["path"].clone()).collect();
            paths.sort_by_key(ToString::to_string);
            assert_eq!(paths, expected, "{command:?}");
        }
    }
    // Nothing is scanned, so the answer came from the stored index.
    let summary = sandbox.ok(&["index", "query", "--json", "-l", "wide"]).summary();
    assert_eq!((&summary["matches"], &summary["scanned_bytes"]), (&1.into(), &0.into()));
}

#[test]
fn format_1_restores_searches_checks_and_takes_a_backup() {
    use_copies(|_| {});
}

#[test]
fn format_1_does_the_same_once_it_is_migrated() {
    use_copies(|sandbox| {
        let before = sandbox.snapshots();
        sandbox.ok(&["migrate"]).prints("migrated");
        assert_eq!(sandbox.snapshots(), before);
    });
}

#[test]
fn a_frozen_index_takes_chinese_text_and_says_that_a_rebuild_would_find_more() {
    let sandbox = sandbox_for(NAMES[0]);
    copy(&frozen(NAMES[0]), &sandbox.path("repo"));
    let query = |term| sandbox.run(&["index", "query", "-l", term]);
    assert!(!query("linux").exits(1).stderr.contains("--rebuild"));
    sandbox.write("src/note", "我们在北京使用Linux系统");
    sandbox.backup(&["--index", "src"]);
    sandbox.ok(&["check", "--read-data"]);
    query("北京").exits(0).prints("src/note").says("--rebuild");
    query("linux").exits(1).says("--rebuild` may find more");
    sandbox.write("src/english", "plain linux");
    sandbox.backup(&["--index", "src"]);
    query("linux").exits(0).prints("src/english").says("--rebuild` may find more");
    assert_eq!(sandbox.ok(&["index", "query", "-q", "linux"]).stderr, "");
    sandbox.ok(&["index", "status"]).prints("--rebuild");

    sandbox.ok(&["index", "build", "--rebuild"]);
    sandbox.ok(&["check", "--read-data"]);
    for term in ["北京", "linux", "night1"] {
        let said = query(term).exits(0).says("index build -z").stderr;
        assert_eq!(said.lines().count(), 1, "{said}");
    }
}

/// Puts a copy of each frozen repository through `prepare`, and then through ordinary use.
fn use_copies(prepare: impl Fn(&Sandbox)) {
    for name in NAMES {
        let sandbox = sandbox_for(name);
        copy(&frozen(name), &sandbox.path("repo"));
        prepare(&sandbox);
        use_nights(&sandbox, name);
    }
}

/// Reads the two nights that were frozen in format 1, and adds a third.
fn use_nights(sandbox: &Sandbox, name: &str) {
    let _ = [1, 2, 3].map(|night| write_source(sandbox, night));
    assert_holds(sandbox, 2);

    // The same cuts and fingerprints as then, so there is nothing new to store.
    let again = sandbox.backup(&["night1", "--similarity", "off", "--host", "other"]);
    assert_eq!(again["new_bytes"], 0, "{name}");
    sandbox.ok(&["forget", again["snapshot"].as_str().unwrap()]);
    back_up(sandbox, 3);
    sandbox.ok(&["prune", "--max-unused", "0%"]);
    assert_holds(sandbox, 3);
}

#[test]
#[ignore = "writes the repositories that are missing, as when a format is frozen"]
fn freeze() {
    fs::create_dir_all(frozen("")).unwrap();
    if !frozen("key").exists() {
        Sandbox::bare().ok(&["key", "new", frozen("key").to_str().unwrap()]);
    }
    for name in NAMES.into_iter().filter(|name| !frozen(name).exists()) {
        let (sandbox, parts) = (sandbox_for(name), name.split('-').collect::<Vec<_>>());
        let mut init = vec!["init", "--chunker", parts[1], "--hash", parts[2], "--compression", parts[3]];
        init.extend(["--format", "1"]);
        init.extend((parts[0] == "plain").then_some("--no-encryption"));
        sandbox.ok(&init);
        for night in [1, 2] {
            write_source(&sandbox, night);
            back_up(&sandbox, night);
        }
        // It is only spare room, and large.
        let _ = fs::remove_file(sandbox.path("repo/reserve"));
        copy(&sandbox.path("repo"), &frozen(name));
    }
}
