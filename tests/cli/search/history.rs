//! Versions of files across snapshots, and the filters.

use super::{lines, search};
use crate::sandbox::Sandbox;
use serde_json::{Value, json};

/// Backs up `src` as of one day in January, and gives the snapshot's id.
fn backup_on(sandbox: &Sandbox, day: usize, options: &[&str]) -> String {
    let time = format!("2025-01-0{day}T12:00:00Z");
    sandbox.backup(&[&["src", "--force", "--time", &time], options].concat())["snapshot"]
        .as_str()
        .unwrap()
        .into()
}

#[test]
fn a_version_is_reported_once_with_its_first_and_last_time() {
    let sandbox = Sandbox::new();
    let save = |(day, text)| {
        sandbox.write("src/a", text);
        backup_on(&sandbox, day, &[])
    };
    let ids = [(1, "x old"), (2, "x new"), (3, "x old"), (4, "none")].map(save);
    let files = search(&sandbox, &["--json", "x"]).objects("file");
    let day = |time: &Value| time.as_str().unwrap()[..10].to_string();
    let life = |file: &Value| json!([file["snapshots"], day(&file["first_time"]), day(&file["last_time"])]);
    assert_eq!(
        files.iter().map(life).collect::<Vec<_>>(),
        [
            json!([[ids[0], ids[2]], "2025-01-01", "2025-01-03"]),
            json!([[ids[1]], "2025-01-02", "2025-01-02"])
        ]
    );
    let line = |at: usize, text| format!("{}:{}:1:{text}\n", &ids[at][..8], sandbox.stored("src/a"));
    assert_eq!(search(&sandbox, &["x"]).text(), line(2, "x old") + &line(1, "x new"));
    let each = [line(0, "x old"), line(2, "x old"), line(1, "x new")];
    assert_eq!(search(&sandbox, &["x", "--each-snapshot"]).text(), each.concat());
}

#[test]
fn a_directory_that_moved_is_reported_at_both_paths() {
    let sandbox = Sandbox::new();
    sandbox.write("src/here/deep/a", "needle");
    let before = [1, 2, 3].map(|day| backup_on(&sandbox, day, &[]));
    std::fs::rename(sandbox.path("src/here"), sandbox.path("src/there")).unwrap();
    let after = backup_on(&sandbox, 4, &[]);
    let files = search(&sandbox, &["--json", "needle"]).objects("file");
    assert_eq!(
        files.iter().map(|file| json!([file["path"], file["snapshots"]])).collect::<Vec<_>>(),
        [
            json!([sandbox.stored("src/here/deep/a"), before]),
            json!([sandbox.stored("src/there/deep/a"), [after]])
        ]
    );
}

#[test]
fn every_filter_narrows_the_results() {
    let sandbox = Sandbox::new();
    let save = |(day, name, host, tag)| {
        let path = sandbox.write(format!("src/{name}"), "needle");
        let id = backup_on(&sandbox, day, &["--host", host, "--tag", tag]);
        std::fs::remove_file(path).unwrap();
        id
    };
    let ids = [(1, "a.c", "one", "red"), (2, "b.h", "two", "red"), (3, "d/c.c", "one", "blue")].map(save);
    for (filter, expected) in [
        (&["--snapshot", &ids[1][..10]][..], "b.h"),
        (&["--snapshot", "latest"], "d/c.c"),
        (&["--snapshot", "latest", "--tag", "red"], "b.h"),
        (&["--host", "one"], "a.c d/c.c"),
        (&["--host", "three"], ""),
        (&["--tag", "red"], "a.c b.h"),
        (&["--since", "2025-01-02"], "b.h d/c.c"),
        (&["--until", "2025-01-02"], "a.c b.h"),
        (&["-g", "*.c"], "a.c d/c.c"),
        (&["-g", "*.c", "-g", "!d/"], "a.c"),
        (&["-g", &sandbox.stored("src/d")], "d/c.c"),
    ] {
        assert_eq!(lines(&sandbox, &[&["-l", "needle"], filter].concat()).join(" "), expected, "{filter:?}");
    }
}
