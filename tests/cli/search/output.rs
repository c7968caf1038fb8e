//! The pipe and JSON forms, exit codes, and errors in the query.

use super::{holding, lines, search, spans};
use crate::sandbox::Sandbox;
use serde_json::json;

#[test]
fn the_pipe_forms_start_with_the_snapshot_and_the_path() {
    let sandbox = holding(&[("a", b"one\nneedle needle\nlast needle")]);
    let listed = search(&sandbox, &["-l", "needle"]).exits(0).text();
    let label = listed.trim_end();
    let (id, path) = label.split_once(':').unwrap();
    assert!(id.len() >= 8 && sandbox.snapshots()[0]["id"].as_str().unwrap().starts_with(id));
    assert_eq!(path, sandbox.stored("src/a"));
    for (flags, expected) in [
        ("-n", format!("{label}:2:needle needle\n{label}:3:last needle\n")),
        ("-0", format!("{label}\x002:needle needle\n{label}\x003:last needle\n")),
        ("-c", format!("{label}:2\n")),
        ("-c0", format!("{label}\x002\n")),
        ("-l0", format!("{label}\0")),
    ] {
        assert_eq!(search(&sandbox, &[flags, "needle"]).text(), expected);
    }
}

#[test]
fn context_is_merged_and_groups_are_set_apart() {
    let sandbox = holding(&[("a", b"1\nx\n3\nx\n5\n6\n7\nx\n"), ("b", b"x\n2\n")]);
    let expected = "a-1-1 a:2:x a-3-3 a:4:x a-5-5 -- a-7-7 a:8:x -- b:1:x b-2-2";
    assert_eq!(lines(&sandbox, &["-C1", "x"]).join(" "), expected);
    assert_eq!(lines(&sandbox, &["-C1", "-B0", "x", "-g", "b"]), ["b:1:x", "b-2-2"]);
}

#[test]
fn json_lists_every_occurrence_with_its_exact_bytes() {
    let sandbox = holding(&[("a", b"x\naaa\xff\n")]);
    let run = search(&sandbox, &["--json", "aa"]).exits(0);
    let found = |offset| {
        json!({"type": "match", "keyword": "aa", "offset": offset, "length": 2, "line": 2,
               "text": "aaa\u{fffd}", "text_b64": "YWFh/w=="})
    };
    assert_eq!(run.objects("match"), [found(2), found(3)]);
    assert_eq!(run.objects("file")[0]["path"], sandbox.stored("src/a"));
    assert_eq!(
        ["matches", "logical_bytes", "scanned_bytes"].map(|key| run.summary()[key].clone()),
        [2, 7, 7]
    );
    assert_eq!(spans(&sandbox, &["-E", "aa"]), [(2, 2)]);
    let names = search(&sandbox, &["--json", "-l", "aa"]);
    assert_eq!((names.objects("file").len(), names.objects("match").len()), (1, 0));
    assert_eq!(search(&sandbox, &["--json", "-c", "aa"]).objects("file")[0]["count"], 1);
}

#[test]
fn each_match_names_the_regex_that_gave_it() {
    let sandbox = holding(&[("a", b"12 ab\n")]);
    let matches = search(&sandbox, &["--json", "-E", "[a-z]+", r"\d+"]).objects("match");
    assert_eq!(matches.iter().map(|found| &found["keyword"]).collect::<Vec<_>>(), [r"\d+", "[a-z]+"]);
}

#[test]
fn exit_codes_tell_a_match_from_none_and_from_an_error() {
    let mut sandbox = holding(&[("a", b"needle\n")]);
    search(&sandbox, &["needle"]).exits(0);
    search(&sandbox, &["NEEDLE"]).exits(1);
    search(&sandbox, &[]).exits(2);
    search(&sandbox, &[""]).exits(2).says("empty");
    search(&sandbox, &["-k", "absent"]).exits(2).says("absent");
    search(&sandbox, &["needle", "--snapshot", "0123456789"]).exits(2).says("0123456789");
    search(&sandbox, &["needle", "-r", "nowhere"]).exits(10);
    sandbox.unset("DEDUP_KEY_FILE");
    search(&sandbox, &["needle"]).exits(12);
    search(&Sandbox::new(), &["needle"]).exits(1).says("no snapshot");
}

#[test]
fn a_bad_regex_or_hex_string_gets_a_caret_under_the_fault() {
    let sandbox = Sandbox::new();
    for (flag, typed, column) in
        [("-E", "ab(cd", 2), ("-E", r"a\qb", 1), ("--hex", "de zz", 3), ("--hex", "abc", 3)]
    {
        let message = search(&sandbox, &[flag, typed]).exits(2).stderr;
        let column_of = |text: &str| message.lines().find_map(|line| line.find(text)).unwrap();
        assert_eq!(column_of("^"), column_of(typed) + column, "{message}");
    }
    search(&sandbox, &["-E", r"a\nb"]).exits(2).says("within one line");
}

#[test]
fn a_hundred_thousand_keywords_are_sought_at_once() {
    let word = |number: u64| format!("w{:x}z", number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20);
    let text: String = (0..2000).map(|line| word(line * 100) + "\n").collect();
    let sandbox = holding(&[("a", text.as_bytes())]);
    sandbox.write("words", (0..100_000).map(|number| word(number) + "\n").collect::<String>());
    let expected: Vec<_> = (0..1000).map(|line| format!("a:{}:{}", line + 1, word(line * 100))).collect();
    assert_eq!(lines(&sandbox, &["-k", "words"]), expected);
}
