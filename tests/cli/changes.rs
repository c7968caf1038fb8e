//! Which files a backup reads again, and files that change under it.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes};
use dedup::base::{Event, Monitor};
use dedup::storage::Local;
use dedup::store::Repo;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Acts in the middle of a backup.
struct Hooks<N, R> {
    on_note: N,
    /// Runs once bytes are read, before the backup looks whether their file held still.
    on_read: R,
}

impl<N: Fn() + Sync, R: Fn() + Sync> Monitor for Hooks<N, R> {
    fn event(&self, event: Event) {
        if let Event::Note(_) = event {
            (self.on_note)();
        }
    }

    fn advance(&self, _bytes: u64) {
        (self.on_read)();
    }
}

/// Moves the repository to the front of `src`. The note that it is left out then comes after the
/// listing of `src`, and before anything else there is looked at.
fn open_inside_source(sandbox: &mut Sandbox) -> Repo {
    let place = sandbox.mkdir("src").join("0");
    fs::rename(sandbox.path("repo"), &place).unwrap();
    sandbox.set("DEDUP_REPO", &place);
    library::open_on(sandbox, Arc::new(Local::new(place)))
}

#[test]
fn unchanged_files_are_not_read_unless_forced() {
    let sandbox = Sandbox::of_format_1();
    sandbox.write("src/a", random_bytes(1, 50_000));
    sandbox.write("src/dir/b", random_bytes(2, 20_000));
    assert_eq!(sandbox.backup(&["src"])["read_bytes"], 70_000);
    sandbox.write("src/dir/c", "new");
    let second = sandbox.backup(&["src"]);
    assert_eq!((&second["files_unchanged"], &second["read_bytes"]), (&2.into(), &3.into()));
    sandbox.assert_restores("src");
    let forced = sandbox.backup(&["src", "--force"]);
    assert_eq!((&forced["read_bytes"], &forced["new_bytes"]), (&70_003.into(), &0.into()));
}

#[test]
fn an_edit_of_equal_length_with_the_time_put_back_is_saved() {
    let sandbox = Sandbox::of_format_1();
    let path = sandbox.write("src/file", "before");
    let time = path.metadata().unwrap().modified().unwrap();
    sandbox.backup(&["src"]);
    sandbox.write("src/file", "after!");
    File::open(path).unwrap().set_modified(time).unwrap();
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn names_that_change_their_type_are_saved() {
    let sandbox = Sandbox::of_format_1();
    sandbox.write("src/a", "file");
    sandbox.write("src/b/inner", "file");
    sandbox.backup(&["src"]);
    for (from, to) in [("src/a", "src/c"), ("src/b", "src/a"), ("src/c", "src/b")] {
        fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
    }
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_file_written_within_a_tick_of_its_read_is_read_again() {
    let mut sandbox = Sandbox::of_format_1();
    let repo = open_inside_source(&mut sandbox);
    sandbox.write("src/file", "early");
    // A busy machine may stall between the write and the read, which is another case.
    let is_read_at_once = |_| {
        let (written, gap) = (Mutex::new(Instant::now()), Mutex::new(Duration::MAX));
        let on_note = || {
            std::thread::sleep(Duration::from_millis(30));
            *written.lock() = Instant::now();
            sandbox.write("src/file", "fresh");
        };
        let on_read = || *gap.lock() = written.lock().elapsed();
        library::backup(&sandbox, &repo, &Hooks { on_note, on_read }).unwrap();
        gap.into_inner() < Duration::from_millis(9)
    };
    assert!((0..200).any(is_read_at_once));
    assert_eq!(library::backup(&sandbox, &repo, &dedup::base::Silent).unwrap().read_bytes, 5);
}

#[test]
fn a_file_that_changes_once_during_its_read_is_read_anew() {
    for (before, after) in [(1000, 2000), (2000, 1000), (1000, 5 << 20), (9 << 20, 1000)] {
        let sandbox = Sandbox::of_format_1();
        sandbox.write("src/file", random_bytes(1, before));
        let once = std::sync::Once::new();
        let on_read = || once.call_once(|| _ = sandbox.write("src/file", random_bytes(2, after)));
        let summary = library::backup(&sandbox, &library::open(&sandbox), &Hooks { on_note: || (), on_read });
        assert_eq!(summary.unwrap().files_unstable, 0);
        sandbox.assert_restores("src");
    }
}

#[test]
fn a_file_that_keeps_changing_is_kept_as_read_and_reported_and_read_again() {
    for step in [100, -100] {
        let sandbox = Sandbox::of_format_1();
        let version = |n: u64| random_bytes(n, (1000 + step * n as i64) as usize);
        sandbox.write("src/file", version(0));
        let (repo, reads) = (library::open(&sandbox), AtomicU64::new(0));
        let on_read = || _ = sandbox.write("src/file", version(reads.fetch_add(1, Relaxed) + 1));
        let summary = library::backup(&sandbox, &repo, &Hooks { on_note: || (), on_read }).unwrap();
        assert_eq!((summary.files_unstable, reads.into_inner()), (1, 3));
        assert_eq!(sandbox.snapshots()[0]["problem_paths"][0], sandbox.stored("src/file"));
        sandbox.restore("src", "out", &[]).exits(0);
        assert_eq!(sandbox.read("out/file"), version(2));
        assert_eq!(library::backup(&sandbox, &repo, &dedup::base::Silent).unwrap().files_unchanged, 0);
        sandbox.assert_restores("src");
    }
}

#[test]
fn what_vanishes_after_the_listing_is_counted_and_is_no_error() {
    let mut sandbox = Sandbox::of_format_1();
    let repo = open_inside_source(&mut sandbox);
    for name in ["src/dir/inner", "src/file", "src/stays"] {
        sandbox.write(name, "x");
    }
    let on_note = || {
        fs::remove_dir_all(sandbox.path("src/dir")).unwrap();
        fs::remove_file(sandbox.path("src/file")).unwrap();
    };
    let summary = library::backup(&sandbox, &repo, &Hooks { on_note, on_read: || () }).unwrap();
    assert_eq!((summary.files_vanished, summary.snapshot.error_count), (2, 0));
    sandbox.restore("src", "out", &[]).exits(0);
    assert_eq!(sandbox.names("out"), ["stays"]);
}

#[test]
fn the_same_tree_on_another_device_makes_no_new_trees() {
    let sandbox = Sandbox::of_format_1();
    fs::hard_link(sandbox.write("src/dir/a", "linked"), sandbox.path("src/b")).unwrap();
    sandbox.mkdir("disk");
    sandbox.backup(&["src", "--as-path", "/data"]);
    let repo = library::open(&sandbox);
    let first = library::latest(&repo);
    let arguments = ["backup", "disk/src", "--as-path", "/data"];
    let Some(run) = sandbox.run_with_mount("disk", "cp -a src disk", &arguments) else { return };
    run.exits(0);
    let second = library::latest(&repo);
    assert_ne!(second.id, first.id);
    assert_eq!(second.tree, first.tree);
}
