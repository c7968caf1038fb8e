//! The ways to name what is backed up, and sources that cannot be read.

use crate::mirror;
use crate::sandbox::Sandbox;
use serde_json::json;
use std::os::unix::fs::symlink;

#[test]
fn a_missing_source_is_recorded_and_the_rest_is_saved() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "x");
    sandbox.run(&["backup", "absent"]).exits(1).says("absent");
    sandbox.run(&["backup", "src", "absent"]).exits(3).says("absent");
    let snapshots = sandbox.snapshots();
    assert_eq!((snapshots.len(), &snapshots[0]["errors"]), (1, &json!(1)));
    sandbox.assert_restores("src");
}

#[test]
fn what_cannot_be_read_is_recorded_and_is_saved_once_it_can_be() {
    let mut sandbox = Sandbox::new();
    for name in ["src/closed/inner", "src/open", "src/secret"] {
        sandbox.write(name, name);
    }
    sandbox.drop_privileges();
    sandbox.chmod("src/closed", 0);
    sandbox.chmod("src/secret", 0);
    sandbox.run(&["backup", "src"]).exits(3).says("src/closed").says("src/secret");
    let problems = json!([sandbox.stored("src/closed"), sandbox.stored("src/secret")]);
    assert_eq!(sandbox.snapshots()[0]["problem_paths"], problems);
    sandbox.restore("src", "out", &[]).exits(0);
    assert_eq!(sandbox.names("out"), ["open"]);
    sandbox.chmod("src/closed", 0o700);
    sandbox.chmod("src/secret", 0o600);
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_source_below_a_parent_that_cannot_be_listed_is_saved() {
    let mut sandbox = Sandbox::new();
    sandbox.write("parent/src/file", "x");
    sandbox.drop_privileges();
    sandbox.chmod("parent", 0o100);
    sandbox.backup(&["parent/src"]);
    sandbox.assert_restores("parent/src");
}

#[test]
fn sources_that_overlap_are_saved_once() {
    let sandbox = Sandbox::new();
    for name in ["src/a/file", "src/a-b", "src/z"] {
        sandbox.write(name, name);
    }
    assert_eq!(sandbox.backup(&["src/a/file", "./src/", "src/a/../a", "src", "src/z"])["files"], 3);
    sandbox.assert_restores("src");
}

#[test]
fn a_link_to_a_directory_is_followed_only_with_a_slash_and_the_user_is_told() {
    let sandbox = Sandbox::new();
    sandbox.write("real/file", "content");
    symlink("real", sandbox.path("link")).unwrap();
    assert_eq!(sandbox.ok(&["backup", "link", "--json"]).says("only the link").summary()["bytes"], 0);
    sandbox.backup(&["link/"]);
    sandbox.restore("link", "out", &[]).exits(0);
    mirror::assert_same(&sandbox.path("real"), &sandbox.path("out"));
    assert_eq!(sandbox.backup(&["link", "link/file"])["bytes"], 7);
}

#[test]
fn a_list_of_sources_may_be_saved_in_any_way() {
    let sandbox = Sandbox::new();
    for name in ["src/café", "src/two words", "src/unlisted"] {
        sandbox.write(name, "x");
    }
    let windows = "\u{feff}src/café\r\n\r\n# note\r\nsrc/two words";
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (legacy, print0) = (b"src/caf\xe9\nsrc/two words\n", "src/café\0src/two words\0");
    for list in [windows.as_bytes(), &utf16, legacy, print0.as_bytes()] {
        sandbox.write("list", list);
        sandbox.backup(&["--files-from", "list"]);
        sandbox.pipe(&["backup", "--files-from", "-"], [list]).exits(0);
    }
    let paths = json!([sandbox.stored("src/café"), sandbox.stored("src/two words")]);
    assert_eq!(sandbox.snapshots().iter().filter(|snapshot| snapshot["paths"] == paths).count(), 8);
    sandbox.write("list", "\n");
    sandbox.run(&["backup", "--files-from", "list"]).exits(1).says("nothing to back up");
}

#[test]
fn as_path_stores_a_source_under_another_name() {
    let sandbox = Sandbox::new();
    sandbox.write("src/dir/file", "x");
    sandbox.backup(&["src", "--as-path", "/srv/data"]);
    assert_eq!(sandbox.snapshots()[0]["paths"], json!(["/srv/data"]));
    sandbox.ok(&["restore", "latest:/srv/data", "--target", "out"]);
    mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
    sandbox.run(&["backup", "src", "home", "--as-path", "/x"]).exits(2).says("one source");
    sandbox.run(&["backup", "src", "--as-path", "/a/../b"]).exits(2);
}

#[test]
fn only_a_directory_can_be_stored_as_the_root() {
    let sandbox = Sandbox::new();
    sandbox.write("src/etc/file", "x");
    sandbox.backup(&["src", "--as-path", "/"]);
    assert_eq!(sandbox.backup(&["src", "--as-path", "/"])["files_unchanged"], 1);
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    mirror::assert_same(&sandbox.path("src/etc"), &sandbox.path("out/etc"));
    sandbox.run(&["backup", "src/etc/file", "--as-path", "/"]).exits(2);
}

#[test]
fn standard_input_and_a_commands_output_are_stored_as_a_file() {
    let sandbox = Sandbox::new();
    sandbox.pipe(&["backup", "--stdin-name", "/db/dump"], [&b"piped"[..]]).exits(0);
    sandbox.ok(&["restore", "latest", "--target", "one"]);
    assert_eq!(sandbox.read("one/db/dump"), b"piped");
    sandbox.backup(&["--stdin-name", "/db/dump", "--", "echo", "$HOME; *"]);
    sandbox.ok(&["restore", "latest", "--target", "two"]);
    assert_eq!(sandbox.read("two/db/dump"), b"$HOME; *\n");
}

#[test]
fn a_dump_that_fails_or_is_empty_makes_no_snapshot() {
    let sandbox = Sandbox::new();
    let dump = |command: &[&str]| sandbox.run(&[&["backup", "--stdin-name", "/d", "--"], command].concat());
    dump(&["sh", "-c", "echo a line; exit 1"]).exits(1).says("sh failed");
    dump(&["sh", "-c", "echo a line; kill -9 $$"]).exits(1).says("sh failed");
    dump(&["true"]).exits(1).says("empty");
    dump(&["./absent"]).exits(1).says("absent");
    dump(&[]).exits(1).says("empty");
    assert!(sandbox.snapshots().is_empty());
}
