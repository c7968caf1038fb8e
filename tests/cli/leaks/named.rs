//! `rewrite --path`

use super::{SECRET, backup_on, remaining, stored_files};
use crate::sandbox::Sandbox;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

#[test]
fn a_path_is_never_a_glob() {
    let sandbox = Sandbox::new();
    let odd = OsStr::from_bytes(b"src/\xff");
    for name in ["*", "[a]", "a", "dir/a", "dir/deep/b", "keep/dir/a", "?"] {
        sandbox.write(format!("src/{name}"), name);
    }
    sandbox.write(odd, "odd");
    backup_on(&sandbox, 1, &["src"]);
    sandbox.ok(&["rewrite", "--path", "a"]).says("removes nothing");
    sandbox.ok(&["rewrite", "--path", "src/dir/", "-g", "b"]).says("src/dir/deep");
    sandbox.ok(&["rewrite", "--containing", "[a]", "-g", "!src/[a]"]).prints("no selected snapshot");
    sandbox.ok(&["rewrite", "--path", "src/*", &sandbox.stored("src/[a]")]);
    assert!(
        sandbox.command(&["rewrite".as_ref(), "--path".as_ref(), odd]).output().unwrap().status.success()
    );
    assert_eq!(stored_files(&sandbox), ["? a dir/a keep/dir/a"]);
    sandbox.ok(&["rewrite", "--path", "src/dir"]);
    assert_eq!(stored_files(&sandbox), ["? a keep/dir/a"]);
}

#[test]
fn what_search_lists_names_just_those_versions() {
    let sandbox = Sandbox::new();
    sandbox.write("src/other", "x");
    for (day, content) in [(1, SECRET), (2, "clean"), (3, SECRET), (4, &format!("{SECRET}!"))] {
        sandbox.write("src/a:b", content);
        backup_on(&sandbox, day, &["src"]);
    }
    let listed = sandbox.ok(&["search", "-l", SECRET]).text();
    let arguments = [vec!["rewrite", "--path"], listed.lines().collect()].concat();
    sandbox.ok(&[&arguments[..], &["-n"]].concat()).prints("would rewrite 3 snapshots");
    sandbox.ok(&arguments);
    assert_eq!(stored_files(&sandbox), ["other", "a:b other", "other", "other"]);
}

#[test]
fn a_version_is_the_same_with_holes_and_without() {
    let sandbox = Sandbox::new();
    sandbox.write("src/other", "x");
    let sparse = std::fs::File::create(sandbox.path("src/image")).unwrap();
    sparse.write_all_at(SECRET.as_bytes(), 1 << 20).unwrap();
    backup_on(&sandbox, 1, &["src"]);
    sandbox.write("src/image", sandbox.read("src/image"));
    backup_on(&sandbox, 2, &["src"]);
    sandbox.ok(&["rewrite", "--path", "latest:src/image"]);
    assert_eq!(stored_files(&sandbox), ["other", "other"]);
}

#[test]
fn hard_links_copies_and_other_snapshots_that_keep_the_bytes_are_named() {
    let sandbox = Sandbox::new();
    std::fs::hard_link(sandbox.write("src/a", SECRET), sandbox.path("src/linked")).unwrap();
    sandbox.write("src/sub/copy", SECRET);
    sandbox.write("src/other", "x");
    backup_on(&sandbox, 1, &["src"]);
    backup_on(&sandbox, 2, &["src"]);
    let run = sandbox.ok(&["rewrite", "--json", "--path", "src/a", "--snapshot", "latest"]);
    assert_eq!(remaining(&sandbox, &run, "same_content"), ["src/linked", "src/sub/copy"]);
    assert_eq!(remaining(&sandbox, &run, "unselected"), ["src/a"]);
    sandbox.ok(&["prune"]);
    assert_eq!(stored_files(&sandbox), ["a linked other sub/copy", "linked other sub/copy"]);
    sandbox.ok(&["cat", "latest:src/linked"]).prints(SECRET);
}

#[test]
fn a_name_that_leaves_any_doubt_changes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", "x");
    let id = backup_on(&sandbox, 1, &["src", "--host", "one"]);
    backup_on(&sandbox, 2, &["src", "--host", "two"]);
    let before = sandbox.snapshots();
    for (path, code, words) in [
        ("latest:src/a", 1, "several hosts"),
        (&format!("{id}:src/b"), 1, "has no"),
        ("0000000:src/a", 1, "no snapshot is named"),
        (&format!("{id}:src"), 2, "directory"),
        (&format!("{id}:"), 2, "empty"),
        ("", 2, "empty"),
        (&format!("one:{}", sandbox.stored("src/a")), 2, "--host one"),
        ("/", 2, "everything"),
    ] {
        sandbox.run(&["rewrite", "--path", "src/a", path]).exits(code).says(words);
    }
    assert_eq!(sandbox.snapshots(), before);
}
