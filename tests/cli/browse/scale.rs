//! Snapshots that would take too long to make from real files, written through the library.

use super::{mount::Mount, shell};
use crate::library;
use crate::sandbox::{Run, Sandbox};
use dedup::base::{Result, Silent};
use dedup::format::attrs::Attrs;
use dedup::format::tree::MAX_DEPTH;
use dedup::format::{Content, Item, Snapshot};
use dedup::store::{Packer, Store};
use dedup::walk::Entry;
use dedup::walk::build::{self, DirWriter};
use std::fs::File;
use std::process::Stdio;

fn file(name: &str, seconds: i64) -> Entry {
    let attrs = Attrs { mode: 0o644, mtime: dedup::fs::Time { seconds, nanos: 0 }, ..Attrs::default() };
    Entry { name: name.into(), item: Item::File(Content::default()), attrs }
}

fn folder(packer: &Packer, name: &str, entries: impl IntoIterator<Item = Entry>) -> Result<Entry> {
    let mut writer = DirWriter::default();
    entries.into_iter().for_each(|entry| writer.push(&entry));
    writer.finish(name.into(), file("", 0).attrs, packer, &mut packer.store.finder())
}

/// `count` snapshots, each with the one `shared` directory and a file `zN` of its own.
fn snapshots(count: i64, shared: impl FnOnce(&Packer) -> Result<Entry>) -> Sandbox {
    let sandbox = Sandbox::new();
    let repo = library::open(&sandbox);
    let store = Store::open(&repo, &Silent).unwrap();
    let write = |packer: &Packer| {
        let shared = shared(packer)?;
        let root = |n| folder(packer, "", [shared.clone(), file(&format!("z{n}"), n)]);
        (0..count)
            .map(|n| build::put_root(&root(n)?, packer, &mut store.finder()))
            .collect::<Result<Vec<_>>>()
    };
    for (n, build::RootLinks { tree, attrs }) in (0..).zip(Packer::run(&store, write).unwrap().0) {
        let (time, paths) = (file("", n).attrs.mtime, vec![b"/".to_vec()]);
        Snapshot { tree, attrs, time, paths, ..Snapshot::default() }.commit(&repo).unwrap();
    }
    sandbox
}

/// Each snapshot has 2⁶⁰ paths, so a command that visited a shared tree twice would never end.
#[test]
fn a_shared_tree_is_visited_once() {
    let sandbox = snapshots(3, |packer| {
        (0..60).try_fold(file("a", 0), |below, _| {
            folder(packer, "a", [below.clone(), Entry { name: "b".into(), ..below }])
        })
    });
    assert_eq!(sandbox.ok(&["find", "z*"]).text().lines().count(), 3);
    assert_eq!(sandbox.ok(&["history", "/a/b/a", "--json"]).objects("file").len(), 1);
    assert_eq!(sandbox.ok(&["diff", &super::ids(&sandbox)[0], "latest"]).text(), "- /z0\n+ /z2\n");
}

fn browse_a_wide_directory(entries: i64, count: i64) {
    let sandbox =
        snapshots(count, |packer| folder(packer, "a", (0..entries).map(|n| file(&format!("{n:06}"), n))));
    let lines = |line: &str| shell(&sandbox, line).exits(0).text().lines().count() as i64;
    assert_eq!(lines("dedup ls latest:/a"), entries);
    assert_eq!(lines("dedup cat latest:/a --tar | tar -t"), entries + 1);
    assert_eq!(lines("dedup find '*7' -g /a"), entries / 10);
    assert_eq!(lines("dedup find 000007 --each-snapshot"), count);
    assert_eq!(lines("dedup history /a/000007"), 2);
    assert_eq!(lines("dedup stats --json"), count + 1);
    let Some(_mount) = Mount::new(&sandbox) else { return };
    assert_eq!(lines("ls mnt/by-date/*/a/000007"), count);
    let expected: String = (0..entries).map(|n| format!("{n:06} {n}\n")).collect();
    assert!(shell(&sandbox, "find mnt/latest/a -type f -printf '%f %Ts\\n'").text() == expected);
}

#[test]
fn a_directory_of_several_chunks_is_browsed_in_many_snapshots() {
    browse_a_wide_directory(10_000, 20);
}

#[test]
#[ignore = "takes a minute"]
fn half_a_million_entries_are_browsed_in_a_thousand_snapshots() {
    browse_a_wide_directory(500_000, 1000);
}

/// One snapshot of `/a`, which is as deep as any can be, with the longest names and a file that has
/// hard links at every level. The paths of its directories alone add up to half a gigabyte.
fn deepest() -> Sandbox {
    snapshots(1, |packer| {
        let mut below = file("leaf", 0);
        for level in (0..MAX_DEPTH as u64).rev() {
            let mut linked = file("z", 0);
            linked.attrs = Attrs { volume: Some(0), inode: level, ..linked.attrs };
            below = folder(packer, &if level == 0 { "a".into() } else { "d".repeat(255) }, [below, linked])?;
            below.attrs.mode = 0o755;
        }
        Ok(below)
    })
}

#[test]
fn the_deepest_tree_is_walked_within_the_budget() {
    let sandbox = deepest();
    // The limit is the budget and the stacks, which count although little of them is used.
    let limit = format!("--data={}", (64 + 100) << 20);
    // The kernel takes no longer argument than this.
    let history = format!("history /a{}/z", format!("/{}", "d".repeat(255)).repeat(500));
    let mut failed = Vec::new();
    for line in [
        "restore latest:/a --target out",
        "restore latest:/a --target out --overwrite",
        "diff latest:/a --live out",
        "diff latest:/a latest:/z0 -g leaf",
        "ls latest -g leaf",
        "find leaf",
        &history,
        "cat latest:/a --tar",
    ] {
        let arguments: Vec<_> = line.split(' ').chain(["--memory=64M", "--threads=2"]).collect();
        let run = Run::of(
            sandbox.command_under(&["prlimit", "--core=0", &limit], &arguments).stdout(Stdio::null()),
        );
        if run.code != Some(0) {
            failed.push(format!("{line:.50}: {:?} {:.100}", run.code, run.stderr));
        }
    }
    let leaves = shell(&sandbox, "find out -name leaf -printf %d; rm -rf out").text();
    assert!(failed.is_empty(), "{failed:#?}");
    assert_eq!(leaves, MAX_DEPTH.to_string());
}

#[test]
fn the_deepest_tree_is_mounted_within_the_budget() {
    let sandbox = deepest();
    let Some(mount) = Mount::with(&sandbox, &["--memory=64M"]) else { return };
    let before = mount.peak_memory();
    let mut folder = File::open(sandbox.path("mnt/latest/a")).unwrap();
    for _ in 1..MAX_DEPTH {
        folder = File::open(crate::mirror::shortcut(&folder).join("d".repeat(255))).unwrap();
    }
    assert!(crate::mirror::shortcut(&folder).join("leaf").is_file());
    assert!(mount.peak_memory() - before < 64 << 20, "{}", mount.peak_memory());
}
