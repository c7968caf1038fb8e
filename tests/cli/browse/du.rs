//! `du`, against the live files and against the real growth of the repository.

use super::terminal::screen;
use super::{has, mutate, save, shell, state, text, treeless};
use crate::sandbox::{Sandbox, random_bytes, random_text};
use serde_json::Value;

fn rows(sandbox: &Sandbox, arguments: &[&str]) -> Vec<Value> {
    sandbox.ok(&[&["du", "--json"], arguments].concat()).objects("usage")
}

fn added(sandbox: &Sandbox, rows: &[Value], name: &str) -> u64 {
    let row = rows.iter().find(|row| row["path"] == sandbox.stored(name));
    row.map_or(0, |row| row["added_bytes"].as_u64().unwrap())
}

/// The size of all containers on the disk.
fn stored_bytes(sandbox: &Sandbox) -> u64 {
    let files = [sandbox.files("repo/data"), sandbox.files("repo/log")].concat();
    files.iter().map(|path| path.metadata().unwrap().len()).sum()
}

#[test]
fn sizes_are_those_of_the_live_files_and_the_largest_come_first() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..6 {
        mutate(&sandbox, &mut random);
        sandbox.backup(&["src", "--allow-empty"]);
        let live = state(&sandbox);
        let rows = rows(&sandbox, &["--depth", "9"]);
        assert_eq!(rows.len(), live.len() + 1);
        for row in &rows {
            let path = text(row, "path");
            let inside =
                live.iter().filter(|(other, _)| format!("{other}/").starts_with(&format!("{path}/")));
            let files = inside.filter(|(_, (kind, _))| *kind == "file");
            assert_eq!(row["bytes"], files.map(|(_, (_, bytes))| bytes.len()).sum::<usize>(), "{path}");
            assert_eq!(row["kind"], live.get(&path).map_or("directory", |(kind, _)| kind));
        }
        assert!(rows.is_sorted_by_key(|row| std::cmp::Reverse(row["bytes"].as_u64())));
    }
}

#[test]
fn what_each_snapshot_added_is_the_growth_of_the_repository() {
    for sandbox in [Sandbox::new(), Sandbox::of_format_1()] {
        let mut growths = Vec::new();
        let mut night = |options: &[&str]| {
            let before = stored_bytes(&sandbox);
            let summary = sandbox.backup(&[&["src", "--similarity", "always"], options].concat());
            growths.push((text(&summary, "snapshot"), stored_bytes(&sandbox) - before));
            (rows(&sandbox, &[&text(&summary, "snapshot"), "--added", "--depth", "9"]), summary)
        };
        let mut edited = random_text(1, 2 << 20);
        sandbox.write("src/edited", &edited);
        sandbox.write("src/photo", random_bytes(2, 1 << 20));
        night(&[]);

        (0..edited.len()).step_by(30_011).for_each(|at| edited[at] = b'#');
        sandbox.write("src/edited", &edited);
        shell(&sandbox, "mkdir src/album; mv src/photo src/album/renamed").exits(0);
        let (rows, summary) = night(&[]);
        assert!(summary["similar_bytes"].as_u64().unwrap() > 0);
        assert!((1..50_000).contains(&added(&sandbox, &rows, "src/edited")), "{rows:?}");
        assert_eq!(added(&sandbox, &rows, "src/album/renamed"), 0);

        sandbox.write("src/twins/a", random_bytes(3, 1 << 20));
        sandbox.write("src/twins/b", random_bytes(3, 1 << 20));
        std::fs::remove_file(sandbox.path("src/album/renamed")).unwrap();
        let (rows, _) = night(&[]);
        assert!((1 << 20..1_070_000).contains(&added(&sandbox, &rows, "src/twins")), "{rows:?}");

        // A file that comes back is stored already, whichever host has it and whatever the date.
        sandbox.write("src/back", random_bytes(2, 1 << 20));
        let (rows, _) = night(&["--host", "other", "--time", "2020-01-01"]);
        assert!(added(&sandbox, &rows, "src/back") < 1000, "{rows:?}");

        for (id, growth) in growths {
            let rows = self::rows(&sandbox, &[&id, "--added", "--depth", "0"]);
            assert_eq!((rows.len(), added(&sandbox, &rows, "src")), (1, growth));
        }
    }
}

#[test]
fn the_default_depth_leads_to_a_large_file_and_only_a_terminal_gets_bars() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a/b/large", random_bytes(1, 100_000));
    sandbox.write("src/a/b/small", "x");
    sandbox.write("src/tiny", "xy");
    save(&sandbox);
    let piped = |arguments: &[&str]| sandbox.ok(arguments).text().replace(&sandbox.stored("src"), "src");
    assert_eq!(
        piped(&["du"]),
        "100003\tsrc\n100001\tsrc/a\n100001\tsrc/a/b\n100000\tsrc/a/b/large\n2\tsrc/tiny\n"
    );
    assert_eq!(piped(&["du", "latest:src/a", "-d", "1", "-g", "!large"]), "1\tsrc/a\n1\tsrc/a/b\n");
    assert_eq!(piped(&["du", "latest:src/tiny"]), "2\tsrc/tiny\n");
    sandbox.run(&["du", "latest:src/absent"]).exits(1).says("has no");
    if has("script") {
        let chart = screen(&sandbox, "NO_COLOR=1 dedup du --added");
        assert!(chart.lines().any(|line| line.contains("####") && line.ends_with(" a/b/large")), "{chart}");
    }
    treeless().run(&["du", "--added"]).exits(1);
}
