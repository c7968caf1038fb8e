//! Many threads mark what one thread marks, and report the same damage.

use super::{Saved, edit, remove};
use crate::library;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::base::{Id, Silent};
use dedup::maintain::mark::{self, HOT, LIVE, NODE};
use dedup::store::{Snapshots, Store};
use std::collections::BTreeMap;
use std::fs;

/// Five generations, of which the first is forgotten. They have shared subtrees, a wide and a deep
/// directory, a file with several levels of lists, patches, and blobs that are stored twice.
fn history() -> (Sandbox, Vec<Saved>) {
    let sandbox = Sandbox::with_init(&["--chunk-size", "2K"]);
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..600 {
        sandbox.write(format!("src/wide/{number}"), number.to_string());
    }
    for number in 0..60 {
        for twin in ["left", "right"] {
            sandbox.write(format!("src/{twin}/{}/{number}", number % 12), random_text(number, 9000));
        }
    }
    let deep = format!("src/{}file", "d/".repeat(140));
    let mut large = random_bytes(1, 10 << 20);
    let mut saved = Vec::new();
    for generation in 0..5 {
        for _ in 0..20 {
            let at = random.usize(..large.len());
            large[at] ^= 1;
        }
        sandbox.write("src/large", &large);
        sandbox.write(&deep, random_text(100 + generation, 9000));
        sandbox.write(format!("src/left/{generation}/new"), random_text(200 + generation, 30_000));
        sandbox.write("src/changing", random_bytes(300 + generation, 50_000));
        // A backup that does not see the latest containers stores their blobs again.
        let mut hidden = Vec::new();
        if generation == 3 {
            let small = ["repo/data", "repo/log"].map(|folder| sandbox.files(folder)).concat();
            for path in small.into_iter().filter(|path| path.metadata().unwrap().len() < 200_000).take(4) {
                hidden.push((sandbox.read(&path), path.clone()));
                remove(&sandbox, path);
            }
        }
        saved.push(Saved::new(&sandbox));
        for (bytes, path) in hidden {
            fs::write(path, bytes).unwrap();
        }
    }
    sandbox.ok(&["forget", &saved.remove(0).id]);
    (sandbox, saved)
}

/// The flags of each stored blob, under a budget so small that the marks go to files.
fn marks(sandbox: &Sandbox, threads: usize) -> BTreeMap<Id, [bool; 3]> {
    let mut repo = library::open(sandbox);
    repo.resources.memory = 512 << 10;
    let snapshots = Snapshots::load(&repo).unwrap().readable;
    let store = Store::open_whole(&repo, &Silent).unwrap();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build().unwrap();
    let options = mark::Options { verify_copies: true, ..Default::default() };
    let marks = pool.install(|| mark::run(&store, &snapshots, options)).unwrap();
    assert!(marks.damage.snapshots.is_empty());
    let mut all = BTreeMap::new();
    for (slot, container) in (0..).zip(store.containers()) {
        for row in &store.table(slot).unwrap().rows {
            all.insert(
                row.id,
                [LIVE, HOT, NODE].map(|flag| marks.has(&store, container.kind, &row.id.0, flag)),
            );
        }
    }
    all
}

#[test]
fn any_number_of_threads_gives_the_marks_of_one() {
    let (sandbox, saved) = history();
    let expected = marks(&sandbox, 1);
    for flags in [[false; 3], [true, false, false], [true, false, true], [true, true, false], [true; 3]] {
        assert!(expected.values().any(|found| *found == flags), "no blob has {flags:?}");
    }
    for threads in [2, 3, 8, 16, 16, 16] {
        assert!(marks(&sandbox, threads) == expected, "{threads} threads");
    }
    sandbox.ok(&["prune", "--max-unused", "0", "--threads", "16"]);
    sandbox.ok(&["check", "--read-data", "--threads", "1"]);
    for snapshot in saved {
        snapshot.assert_restores(&sandbox);
    }
}

#[test]
fn any_number_of_threads_reports_the_damage_that_one_does() {
    let (sandbox, _) = history();
    let report = |threads: &str| {
        [&["check"][..], &["check", "--read-data"], &["prune", "--dry-run", "--max-unused", "0"]].map(
            |command| {
                let run = sandbox.run(&[command, &["--json", "--threads", threads]].concat());
                (run.code, run.text(), run.stderr)
            },
        )
    };
    assert_eq!(report("8"), report("1"));
    let mut failures = 0;
    for path in ["repo/data", "repo/log"].map(|folder| sandbox.files(folder)).concat() {
        let intact = sandbox.read(&path);
        for is_removed in [false, true] {
            if is_removed {
                remove(&sandbox, &path);
            } else {
                edit(&path, |bytes| bytes[intact.len() / 4] ^= 1);
            }
            let expected = report("1");
            assert_eq!(report("8"), expected, "{path:?}, removed: {is_removed}");
            failures += usize::from(expected[0].0 == Some(1));
        }
        fs::write(&path, intact).unwrap();
    }
    assert!(failures >= 8, "{failures}");
}
