//! Restores and readers on their worst night.

use crate::mirror;
use crate::sandbox::{Run, Sandbox, is_root, random_bytes, skip};
use dedup::format::Kind;
use rustix::fs::{FlockOperation, flock};
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

/// Checks that each file in `out` is a temporary one, or is all of its namesake in `src`.
#[track_caller]
fn assert_no_partial_file(sandbox: &Sandbox) {
    for name in sandbox.names("out").iter().filter(|name| !name.contains(".dedup-")) {
        let path = |top: &str| sandbox.path(top).join(name);
        assert_eq!(mirror::describe(&path("src")), mirror::describe(&path("out")), "{name}");
    }
}

#[test]
fn a_restore_that_meets_a_size_limit_leaves_no_partial_file_and_the_next_one_finishes() {
    for size in [1 << 20, 5 << 20] {
        let sandbox = Sandbox::new();
        sandbox.write("src/dir/a", "first");
        sandbox.write("src/dir/big", random_bytes(1, size));
        sandbox.chmod("src", 0o750);
        sandbox.backup(&["src"]);
        let arguments = ["restore", "latest:src", "--target", "out"];
        let run = Run::of(&mut sandbox.command_under(&["prlimit", "--fsize=100000", "--core=0"], &arguments));
        assert_ne!(run.code, Some(0));
        assert_no_partial_file(&sandbox);
        sandbox.ok(&arguments);
        mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
    }
}

#[test]
fn a_restore_that_is_killed_at_any_step_is_finished_by_the_next() {
    let sandbox = Sandbox::new();
    sandbox.write("src/dir/large", random_bytes(1, 5 << 20));
    fs::hard_link(sandbox.write("src/dir/small", "small"), sandbox.path("src/twin")).unwrap();
    symlink("twin", sandbox.path("src/link")).unwrap();
    sandbox.backup(&["src"]);
    if !sandbox.command_under(&["strace"], &["--version"]).output().is_ok_and(|run| run.status.success()) {
        return skip("strace cannot run");
    }
    let arguments = ["restore", "latest:src", "--target", "out"];
    let mut kills = 0;
    for call in ["pwrite64", "fchmod", "utimensat", "linkat", "renameat2", "mkdirat"] {
        for nth in 1..=2 {
            let inject = format!("--inject={call}:signal=KILL:when={nth}");
            let wrapper = ["strace", "-f", "-o", "/dev/null", &inject];
            let run = Run::of(&mut sandbox.command_under(&wrapper, &arguments));
            kills += usize::from(run.code != Some(0));
            assert_no_partial_file(&sandbox);
            sandbox.ok(&arguments);
            mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
            fs::remove_dir_all(sandbox.path("out")).unwrap();
        }
    }
    assert!(kills >= 6, "{kills}");
}

#[test]
fn only_the_temporary_files_of_a_dead_restore_are_removed() {
    let sandbox = Sandbox::new();
    let [stored, dead, other] = [".dedup-000000000000000a", ".dedup-000000000000000b", ".dedup-notes"];
    sandbox.write(format!("src/{stored}"), "stored");
    sandbox.backup(&["src"]);
    for name in [stored, dead, other] {
        sandbox.write(format!("out/{name}"), "edited");
    }
    sandbox.restore("src", "out", &["--dry-run"]).exits(3).says("would remove 1 unfinished file");
    // A running restore holds this lock.
    let folder = fs::File::open(sandbox.path("out")).unwrap();
    flock(&folder, FlockOperation::LockShared).unwrap();
    sandbox.restore("src", "out", &[]).exits(3);
    assert_eq!(sandbox.names("out"), [stored, dead, other]);
    flock(&folder, FlockOperation::Unlock).unwrap();
    sandbox.restore("src", "out", &[]).exits(3).says("removed 1 unfinished file");
    assert_eq!(sandbox.names("out"), [stored, other]);
    assert_eq!(sandbox.read(format!("out/{stored}")), b"edited");
}

#[test]
fn a_lost_name_is_linked_to_the_one_that_survived() {
    let sandbox = Sandbox::new();
    let names = ["src/a/first", "src/b", "src/c/last"];
    sandbox.write(names[0], "linked");
    sandbox.mkdir("src/c");
    for name in &names[1..] {
        fs::hard_link(sandbox.path(names[0]), sandbox.path(name)).unwrap();
    }
    sandbox.backup(&["src"]);
    let inode = |name: &str| sandbox.path(name).metadata().unwrap().ino();
    let original = inode(names[0]);
    for options in [&[][..], &["--overwrite"]] {
        for survivor in names {
            for name in names.iter().filter(|name| **name != survivor) {
                fs::remove_file(sandbox.path(name)).unwrap();
            }
            // This takes the directory too, unless the survivor is in it.
            let _ = fs::remove_dir(sandbox.path("src/a"));
            sandbox.restore("src", "src", options).exits(0);
            assert_eq!(names.map(inode), [original; 3], "{survivor}");
        }
    }
    // A name that was edited since is no longer that file.
    fs::remove_file(sandbox.path(names[0])).unwrap();
    sandbox.write(names[1], "EDITED");
    sandbox.restore("src", "src", &[]).exits(3);
    assert_eq!([sandbox.read(names[0]), sandbox.read(names[1])], [b"linked", b"EDITED"]);
}

/// Checks that `--overwrite` ends with `code`, and with the counts that its dry run gives.
#[track_caller]
fn assert_dry_run_agrees(sandbox: &Sandbox, target: &str, code: i32) {
    let dry = sandbox.restore("src", target, &["--overwrite", "--json", "--dry-run"]).exits(code);
    let real = sandbox.restore("src", target, &["--overwrite", "--json"]).exits(code);
    assert_eq!(dry.objects("summary"), real.objects("summary"));
}

#[test]
fn the_dry_run_knows_that_a_full_directory_is_not_replaced() {
    let sandbox = Sandbox::new();
    symlink("elsewhere", sandbox.mkdir("src").join("link")).unwrap();
    sandbox.backup(&["src"]);
    sandbox.write("out/link/precious", "x");
    assert_dry_run_agrees(&sandbox, "out", 3);
    fs::remove_file(sandbox.path("out/link/precious")).unwrap();
    assert_dry_run_agrees(&sandbox, "out", 0);
    assert!(sandbox.path("out/link").is_symlink());
}

#[test]
fn the_dry_run_knows_that_a_copy_becomes_a_link_again() {
    let sandbox = Sandbox::new();
    fs::hard_link(sandbox.write("src/a", "linked"), sandbox.path("src/b")).unwrap();
    sandbox.backup(&["src"]);
    sandbox.restore("src/a", "out", &[]).exits(0);
    sandbox.restore("src/b", "out", &[]).exits(0);
    assert_dry_run_agrees(&sandbox, "out", 0);
    assert_eq!(sandbox.path("out/b").metadata().unwrap().nlink(), 2);
    // An edit through one name changes both.
    sandbox.write("out/a", "edited");
    assert_dry_run_agrees(&sandbox, "out", 0);
    assert_eq!(sandbox.read("out/b"), b"linked");
}

#[test]
fn a_read_only_target_is_filled_by_its_owner_and_keeps_its_mode() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "stored");
    sandbox.write("src/dir/new", "new");
    sandbox.write("out/file", "edited");
    sandbox.chmod("out", 0o555);
    sandbox.drop_privileges();
    sandbox.backup(&["src"]);
    assert_dry_run_agrees(&sandbox, "out", 0);
    assert_eq!(sandbox.read("out/file"), b"stored");
    assert_eq!(sandbox.path("out").metadata().unwrap().mode() & 0o7777, 0o555);
    assert_dry_run_agrees(&sandbox, "out/below/that", 1);
    if is_root() {
        sandbox.mkdir("foreign");
        sandbox.chmod("foreign", 0o755);
        assert_dry_run_agrees(&sandbox, "foreign", 3);
    }
}

#[test]
fn a_target_that_is_a_file_is_the_file_to_replace() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "stored");
    sandbox.backup(&["src"]);
    for target in ["src/file", "renamed"] {
        sandbox.write(target, "edited");
        sandbox.restore("src/file", target, &[]).exits(3).says("--overwrite");
        sandbox.restore("src/file", target, &["--overwrite", "--dry-run"]).exits(0).prints("would overwrite");
        assert_eq!(sandbox.read(target), b"edited");
        sandbox.restore("src/file", target, &["--overwrite"]).exits(0);
        assert_eq!(sandbox.read(target), b"stored");
    }
    symlink("renamed", sandbox.path("link")).unwrap();
    sandbox.restore("src/file", "link", &["--overwrite"]).exits(1).says("another kind");
    assert_dry_run_agrees(&sandbox, "renamed", 1);
    assert!(sandbox.path("link").is_symlink() && sandbox.path("renamed").is_file());
}

#[test]
fn storage_that_cannot_be_read_just_now_stops_every_reader_and_is_no_loss() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/small", "small");
    sandbox.write("src/large", random_bytes(1, 5 << 20));
    sandbox.drop_privileges();
    sandbox.backup(&["src"]);
    sandbox.write("src/small", "edited");
    let of_content = [
        "restore latest:src/small --target out",
        "restore latest:src/large --target out",
        "cat latest:src/small",
        "cat latest:src --tar",
        "diff latest --patch",
        "history src/small --patch",
    ];
    let of_trees =
        ["restore latest --target out", "ls latest", "find small", "history src/small", "diff latest"];
    for (kind, lines) in [(Kind::Content, &of_content[..]), (Kind::Log, &of_trees)] {
        let containers = sandbox.files(&format!("repo/{}", kind.folder()));
        containers.iter().for_each(|path| sandbox.chmod(path, 0));
        for line in lines {
            let code = if line.starts_with("find") { 2 } else { 1 };
            let run = sandbox.run(&line.split(' ').collect::<Vec<_>>()).exits(code).says("Permission denied");
            for alarm in ["lost", "damaged", "dedup check"] {
                assert!(!run.stderr.contains(alarm), "{line}: {}", run.stderr);
            }
        }
        containers.iter().for_each(|path| sandbox.chmod(path, 0o400));
    }
    assert!(sandbox.files("out").is_empty());
}
