//! A span ends only at a snapshot that shows the text to be gone.

use super::{SECRET, backup_on, broken_gzip, has_format_2, remove, spans, spoil, transparent};
use crate::browse::terminal::screen;
use crate::sandbox::Sandbox;

#[track_caller]
fn timeline(sandbox: &Sandbox, options: &[&str]) -> Vec<String> {
    spans(sandbox, &sandbox.ok(&[&["search", "--timeline", "--json", SECRET], options].concat()))
}

fn save(sandbox: &Sandbox, day: usize, options: &[&str]) -> String {
    backup_on(sandbox, day, &[&["src", "--host", "web"], options].concat())
}

/// The secret is in `src/a` on days 1, 2 and 5, and not on day 3.
fn leaked_twice() -> Sandbox {
    let sandbox = Sandbox::new();
    for (day, content) in [(1, SECRET), (2, &format!("{SECRET} edited")), (3, "clean"), (5, SECRET)] {
        sandbox.write("src/a", content);
        save(&sandbox, day, &["--tag", &format!("day{day}")]);
    }
    sandbox
}

#[test]
fn filters_choose_among_spans_and_never_cut_one() {
    let sandbox = leaked_twice();
    let both = ["web src/a 1..2 3 gone", "web src/a 5..5 - present"];
    assert_eq!(timeline(&sandbox, &[]), both);
    assert_eq!(timeline(&sandbox, &["--until", "2025-01-01"]), both[..1]);
    assert_eq!(timeline(&sandbox, &["--since", "2025-01-02"]), both);
    assert_eq!(timeline(&sandbox, &["--tag", "day2", "-g", "a"]), both[..1]);
    assert_eq!(timeline(&sandbox, &["--snapshot", "latest"]), both[1..]);
    for filter in [["--tag", "day3"], ["--host", "other"], ["-g", "b"]] {
        let run = sandbox.run(&["search", "--timeline", SECRET, filter[0], filter[1]]).exits(1);
        assert_eq!(run.text(), "");
    }
    sandbox.run(&["search", "--timeline", "-l", SECRET]).exits(2).says("cannot be used with");
}

#[test]
fn a_pipe_gets_one_line_for_each_span() {
    let sandbox = leaked_twice();
    let path = sandbox.stored("src/a");
    let lines = format!(
        "2025-01-01T12:00:00Z\t2025-01-02T12:00:00Z\t2025-01-03T12:00:00Z\tgone\tweb\t{path}\n\
         2025-01-05T12:00:00Z\t2025-01-05T12:00:00Z\t-\tpresent\tweb\t{path}\n"
    );
    assert_eq!(sandbox.pipe(&["search", "--timeline", "-k", "-"], [SECRET.as_bytes()]).text(), lines);
    assert_eq!(
        sandbox.ok(&["search", "--timeline", "-0", "-iE", "HUNTER[0-9]"]).text(),
        lines.replace('\n', "\0")
    );
}

#[test]
fn a_terminal_gets_bars_that_fit_and_no_raw_name() {
    let sandbox = leaked_twice();
    sandbox.write("src/\x1b]0;name\x07", SECRET);
    save(&sandbox, 9, &[]);
    for width in [12, 45, 80, 200] {
        let shown =
            screen(&sandbox, &format!("stty cols {width}; NO_COLOR=1 dedup -q search --timeline {SECRET}"));
        assert!(shown.contains(r"\x1b]0;name") && !shown.contains(['\x1b', '\x07']), "{shown:?}");
        for line in shown.lines().filter(|line| !line.starts_with("web:")) {
            assert!(line.trim_end().len() <= width, "{shown}");
        }
        if width == 45 {
            // Eight days in 41 cells.
            let bar = ["#".repeat(6), "-".repeat(4), ".".repeat(10), "#".repeat(21)].concat();
            assert!(shown.contains(&bar) && shown.contains("|2025-01-01"), "{shown}");
        }
    }
}

#[test]
fn a_snapshot_that_left_the_path_out_neither_breaks_nor_ends_a_span() {
    if !has_format_2() {
        return;
    }
    for option in [
        &["--exclude", "*.env"][..],
        &["--exclude", "app/"],
        &["--exclude-larger-than", "10"],
        &["--exclude-if-present", ".nobackup"],
        &["--exclude-caches"],
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("src/app/conf/a.env", SECRET);
        sandbox.write("src/app/.nobackup", "");
        sandbox.write("src/app/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55");
        save(&sandbox, 1, &[]);
        save(&sandbox, 2, option);
        assert_eq!(timeline(&sandbox, &[]), ["web src/app/conf/a.env 1..1 - unknown excluded"], "{option:?}");
        save(&sandbox, 3, &[]);
        remove(&sandbox, "src/app/conf/a.env");
        save(&sandbox, 4, &["--exclude", "unrelated"]);
        assert_eq!(timeline(&sandbox, &[]), ["web src/app/conf/a.env 1..3 4 gone"], "{option:?}");
    }
}

#[test]
fn a_backup_that_could_not_read_the_path_proves_nothing() {
    for closed in ["src/app/a", "src/app"] {
        let mut sandbox = Sandbox::new();
        sandbox.write("src/app/a", SECRET);
        sandbox.write("src/b", SECRET);
        sandbox.drop_privileges();
        save(&sandbox, 1, &[]);
        sandbox.write("src/b", "clean");
        sandbox.chmod(closed, 0);
        sandbox.run(&["backup", "src", "--host", "web", "--time", "2025-01-02T12:00:00Z"]).exits(3);
        assert_eq!(
            timeline(&sandbox, &[]),
            ["web src/app/a 1..1 - unknown unreadable", "web src/b 1..1 2 gone"]
        );
    }
}

#[test]
fn a_version_that_was_not_opened_or_is_damaged_proves_nothing() {
    let sandbox = transparent();
    sandbox.write("src/a", SECRET);
    save(&sandbox, 1, &[]);
    sandbox.write("src/a", broken_gzip());
    save(&sandbox, 2, &[]);
    for options in [&[][..], &["-z"]] {
        assert_eq!(timeline(&sandbox, options), ["web src/a 1..1 - unknown unopened"]);
    }
    sandbox.write("src/a", "about to rot");
    save(&sandbox, 3, &[]);
    assert_eq!(timeline(&sandbox, &[]), ["web src/a 1..1 3 gone"]);
    spoil(&sandbox, "repo/data", b"about to rot");
    for until in ["2025-01-01", "2025-01-09"] {
        let run = sandbox.run(&["search", "--timeline", "--json", SECRET, "--until", until]).exits(2);
        assert_eq!(spans(&sandbox, &run), ["web src/a 1..1 - unknown damaged"]);
    }
}

#[test]
fn an_absence_that_may_have_another_cause_is_not_called_gone() {
    let old = Sandbox::of_format_1();
    let new = Sandbox::with_init(&["--format", "2"]);
    for sandbox in [&old, &new] {
        sandbox.write("src/a", SECRET);
        save(sandbox, 1, &[]);
        save(sandbox, 2, &[]);
        remove(sandbox, "src/a");
        save(sandbox, 3, &[]);
    }
    assert_eq!(timeline(&old, &[]), ["web src/a 1..2 3 missing unknown_rules"]);
    assert_eq!(timeline(&new, &[]), ["web src/a 1..2 3 missing empty_source"]);
    new.ok(&["forget", "latest"]);
    new.ok(&["rewrite", "--containing", SECRET, "--snapshot", "latest"]);
    assert_eq!(timeline(&new, &[]), ["web src/a 1..1 - unknown rewritten"]);
}

#[test]
fn a_symlink_may_lead_to_where_the_text_still_is() {
    for (source, moved) in [("src", "src/d"), ("src", "src/d/f"), ("src/d", "src/d"), ("src/d/f", "src/d/f")]
    {
        let sandbox = Sandbox::new();
        sandbox.write("src/d/f", SECRET);
        backup_on(&sandbox, 1, &[source, "--host", "web"]);
        std::fs::rename(sandbox.path(moved), sandbox.path("real")).unwrap();
        std::os::unix::fs::symlink(sandbox.path("real"), sandbox.path(moved)).unwrap();
        backup_on(&sandbox, 2, &[source, "--host", "web"]);
        assert_eq!(timeline(&sandbox, &[]), ["web src/d/f 1..1 - unknown symlink"], "{source} {moved}");
    }
}
