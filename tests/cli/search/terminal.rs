//! What a person sees: each line once, no screens of escapes, and named encodings decoded.

use super::{holding, search};
use crate::browse::has;
use crate::browse::terminal::screen;
use crate::sandbox::{Sandbox, random_bytes};

/// The lines on a terminal, with only the name of the file for each heading.
fn shown(sandbox: &Sandbox, arguments: &str) -> Vec<String> {
    let top = sandbox.stored("src/");
    let text = screen(sandbox, &format!("dedup search -q --color never {arguments}"));
    text.lines().map(|line| line.split_once(&top).map_or(line, |(_, name)| name).into()).collect()
}

/// A snapshot of each text as `src/log`, one on each day from 1 March on.
fn daily(texts: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for (day, text) in (1..).zip(texts) {
        sandbox.write("src/log", text);
        sandbox.backup(&["src", "--time", &format!("2026-03-{day:02} 12:00:00")]);
    }
    sandbox
}

/// Shortens the dates to their days.
fn days(lines: Vec<String>) -> String {
    let short =
        |line: &String| line.replace("2026-03-0", "day ").replace(" 12:00:00", "").replace(" 12:00", "");
    Vec::from_iter(lines.iter().map(short)).join("|")
}

#[test]
fn a_line_of_a_growing_log_appears_once_with_its_dates() {
    if !has("script") {
        return;
    }
    let sandbox =
        daily(&["err a\nok\n", "err a\nok\nerr a\nerr b\n", "new\nerr a\nok\nerr a\nerr b\nerr c\n"]);
    assert_eq!(
        days(shown(&sandbox, "err")),
        "log|day 1 to day 3, 3 snapshots|2:err a|day 2 to day 3, 2 snapshots|4:err a|5:err b|day 3|6:err c"
    );
    assert_eq!(shown(&sandbox, "err --each-snapshot").iter().filter(|line| line.contains("err")).count(), 8);
    assert_eq!(search(&sandbox, &["err"]).text().lines().count(), 8);
}

#[test]
fn a_line_whose_context_changed_is_shown_again_and_a_gap_is_not_counted() {
    if !has("script") {
        return;
    }
    let sandbox = daily(&["key:\nold\n", "key:\nnewer\n", "key:\nold\nmore\n"]);
    assert_eq!(
        days(shown(&sandbox, "-A1 key")),
        "log|day 1 to day 3, 2 snapshots|1:key:|2-old||log|day 2|1:key:|2-newer"
    );
}

#[test]
fn lines_beyond_the_memory_are_all_shown() {
    if !has("script") {
        return;
    }
    let text = |count| String::from_iter((1..=count).map(|number| format!("key {number}\n")));
    let sandbox = daily(&[&text(4000), &text(4001)]);
    let mut lines = shown(&sandbox, "-N --memory 16M key");
    lines.retain(|line| line.starts_with("key"));
    assert!(lines.len() > 4001, "they were not meant to fit");
    lines.sort_by_key(|line| line[4..].parse::<u32>().unwrap());
    lines.dedup();
    assert!(lines == Vec::from_iter(text(4001).lines()));
}

#[test]
fn a_binary_file_gives_one_line_unless_its_text_is_asked_for() {
    if !has("script") {
        return;
    }
    let binary = [&b"needle\n"[..], &random_bytes(1, 99), b"\0needle\n"].concat().repeat(20);
    let sandbox = holding(&[("binary", &binary), ("coloured", b"\x1b[1mneedle \xe4\n")]);
    let lines = shown(&sandbox, "needle");
    assert_eq!(
        lines[2..5],
        ["binary file matches in 40 lines, from byte 0; -a shows the text", "", "coloured"]
    );
    assert_eq!(lines[6], r"1:\x1b[1mneedle \xe4");
    for flag in ["-a", "-o"] {
        let lines = shown(&sandbox, &format!("{flag} needle -g binary"));
        assert_eq!(lines.iter().filter(|line| line.contains("needle")).count(), 40);
    }
    assert!(search(&sandbox, &["needle"]).stdout.contains(&0));
}

#[test]
fn a_named_encoding_is_decoded_for_a_terminal_and_json_but_not_for_a_pipe() {
    if !has("script") {
        return;
    }
    let text = "первая\r\nэто ключ key\r\n";
    let (koi8, _, _) = encoding_rs::KOI8_R.encode(text);
    let little = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let big = Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
    let (japanese, _, _) = encoding_rs::SHIFT_JIS.encode("これは鍵です\n");
    let sandbox = holding(&[
        ("big", &big),
        ("japanese", &japanese),
        ("koi8", &koi8),
        ("little", &little),
        ("utf8", text.as_bytes()),
    ]);
    for (file, encoding) in
        [("koi8", "koi8-r"), ("little", "utf-16le"), ("big", "utf-16be"), ("utf8", "koi8-r")]
    {
        for keyword in ["ключ", "key"] {
            let lines = shown(&sandbox, &format!("-B1 --encoding {encoding} -g {file} {keyword}"));
            assert_eq!(lines[2..], ["1-первая", "2:это ключ key"], "{file}");
        }
    }
    let coloured = screen(&sandbox, "dedup search --encoding koi8-r --encoding shift_jis 鍵");
    assert!(coloured.contains("これは\x1b[1;31m鍵\x1b[0mです"), "{coloured}");
    assert!(search(&sandbox, &["--encoding", "shift_jis", "鍵"]).stdout.ends_with(&japanese));
    let found = &search(&sandbox, &["--json", "--encoding", "shift_jis", "鍵"]).objects("match")[0];
    assert_eq!([&found["encoding"], &found["decoded"]], ["Shift_JIS", "これは鍵です"]);
    assert!(found["text_b64"].is_string());
}
