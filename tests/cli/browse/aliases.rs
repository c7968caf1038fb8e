//! Files that are stored under another path than the one that they have now.

use super::shell;
use crate::sandbox::Sandbox;

#[test]
fn a_folder_that_was_backed_up_through_a_link_is_found_from_inside() {
    let sandbox = Sandbox::new();
    sandbox.write("real/sub/f", "one");
    shell(&sandbox, "ln -s real via; dedup backup via/; echo two > real/sub/f; dedup backup via/").exits(0);
    let inside = |line: &str| shell(&sandbox, &format!("cd via/sub; dedup {line}")).exits(0);
    assert_eq!(inside("history f --json").says("backed up as").objects("file").len(), 2);
    assert_eq!(inside("cat latest:f").text(), "two\n");
    assert_eq!(inside("ls latest:.").text(), format!("{}\n", sandbox.stored("via/sub/f")));
    assert_eq!(inside("find ./f").text().lines().count(), 2);
    std::fs::remove_file(sandbox.path("real/sub/f")).unwrap();
    assert_eq!(inside("diff latest:.").text(), format!("- {}\n", sandbox.stored("via/sub/f")));
    inside("restore latest:f --target .");
    assert_eq!(sandbox.read("real/sub/f"), b"two\n");
}

#[test]
fn a_path_through_a_link_finds_the_real_folder_and_a_saved_link_is_not_its_target() {
    let sandbox = Sandbox::new();
    sandbox.write("real/f", "one");
    shell(&sandbox, "ln -s real via; dedup backup via").exits(0);
    sandbox.run(&["ls", "latest:real"]).exits(1).says("has no");
    sandbox.backup(&["real"]);
    sandbox.ok(&["history", "via/f"]).says("backed up as");
}

/// Format 1 does not record the real place.
#[test]
fn a_renamed_source_is_never_compared_with_another_place() {
    let sandbox = Sandbox::of_format_1();
    sandbox.write("src/file", "old");
    sandbox.write("other/file", "something else");
    for name in ["absent", "other"] {
        sandbox.backup(&["src", "--as-path", &sandbox.stored(name)]);
        assert_eq!(sandbox.run(&["diff", "latest"]).exits(1).says("--as-path").says("--live").text(), "");
    }
    sandbox.ok(&["diff", "latest", "--live", "src"]).says("no differences");
    sandbox.write("src/file", "newer");
    let modified = format!("M {}\n", sandbox.stored("src/file"));
    assert_eq!(sandbox.ok(&["diff", "latest", "--live", "src"]).text(), modified);
    assert_eq!(sandbox.ok(&["diff", "latest:other/file", "--live", "src/file"]).text(), modified);
    sandbox.run(&["diff", "latest", "--live", "absent"]).exits(1).says("does not exist");
}

/// As when a file system's snapshot is backed up under the path of the original.
#[test]
fn a_renamed_source_is_compared_with_the_place_that_has_its_inodes() {
    let sandbox = Sandbox::new();
    sandbox.write("src/dir/file", "old");
    shell(&sandbox, "cp -al src frozen; dedup backup frozen --as-path \"$PWD/src\"; touch src/new").exits(0);
    assert_eq!(sandbox.ok(&["diff", "latest"]).text(), format!("+ {}\n", sandbox.stored("src/new")));
}
