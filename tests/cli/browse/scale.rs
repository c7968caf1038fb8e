//! Snapshots that would take too long to make from real files, written through the library.

use super::{mount::Mount, shell};
use crate::library;
use crate::sandbox::Sandbox;
use dedup::base::{Result, Silent};
use dedup::repo::attrs::Attrs;
use dedup::repo::entry::{self, DirWriter};
use dedup::repo::{Content, Entry, Item, Packer, Snapshot, Store};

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
            .map(|n| entry::put_root(&root(n)?, packer, &mut store.finder()))
            .collect::<Result<Vec<_>>>()
    };
    for (n, (tree, attrs)) in (0..).zip(Packer::run(&store, write).unwrap().0) {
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
