//! Text and keyword files as users really save them.

use super::{holding, lines, search, spans};
use crate::sandbox::random_text;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn anchors_see_past_a_bom_and_a_carriage_return() {
    let sandbox = holding(&[("bom", "\u{feff}foo\n".as_bytes()), ("crlf", b"x\r\nfoo\r\n")]);
    for regex in ["^foo", "foo$", r"\Afoo\z"] {
        assert_eq!(lines(&sandbox, &["-E", regex]), ["bom:1:foo", "crlf:2:foo"]);
    }
    assert_eq!(lines(&sandbox, &["-E", r"foo\r$"]), ["crlf:2:foo"]);
    assert_eq!(spans(&sandbox, &["--hex", "ef bb bf"]), [(0, 3)]);
}

#[test]
fn utf16_with_a_bom_is_text_with_offsets_in_the_stored_file() {
    let text = format!("\u{feff}{}\u{1f600} café\r\n", "one\r\n".repeat(20_000));
    let sandbox =
        holding(&[("be", &utf16(&text, u16::to_be_bytes)), ("le", &utf16(&text, u16::to_le_bytes))]);
    for query in [&["café"][..], &["-iw", "CAFÉ"], &["-E", "c..é$"]] {
        assert_eq!(lines(&sandbox, query), ["be:20001:\u{1f600} café", "le:20001:\u{1f600} café"]);
        assert_eq!(spans(&sandbox, query), [(200_008, 8); 2]);
    }
}

#[test]
fn an_accented_keyword_is_found_composed_decomposed_and_in_windows_1252() {
    let sandbox = holding(&[
        ("composed", "un café\n".as_bytes()),
        ("decomposed", "un cafe\u{301}\n".as_bytes()),
        ("legacy", b"un caf\xe9\n"),
        ("other", "un cafe, caf\u{9053}\n".as_bytes()),
    ]);
    for query in [&["café"][..], &["cafe\u{301}"], &["-i", "CAFÉ"], &["-w", "café"]] {
        assert_eq!(spans(&sandbox, query), [(3, 5), (3, 6), (3, 4)], "{query:?}");
    }
}

#[test]
fn other_encodings_are_sought_on_request() {
    let sandbox = holding(&[
        ("koi8", b"a \xcd\xc9\xd2\n"),
        ("sjis", b"a \x93\xfa\x96\x7b\n"),
        ("wide", &utf16("a Key\n", u16::to_le_bytes)),
    ]);
    search(&sandbox, &["мир", "日本", "Key"]).exits(1);
    assert_eq!(spans(&sandbox, &["--encoding", "koi8-r", "-i", "МИР"]), [(2, 3)]);
    assert_eq!(spans(&sandbox, &["--encoding", "shift_jis", "日本"]), [(2, 4)]);
    assert_eq!(spans(&sandbox, &["--encoding", "utf-16le", "-iw", "KEY"]), [(4, 6)]);
    search(&sandbox, &["--encoding", "klingon", "a"]).exits(2).says("klingon");
}

#[test]
fn a_nul_does_not_end_the_search_of_a_file() {
    let sandbox = holding(&[("a", &[b"FOO", &random_text(1, 1 << 20)[..], b"\0FOO"].concat())]);
    assert_eq!(spans(&sandbox, &["FOO"]), [(0, 3), ((1 << 20) + 4, 3)]);
}

#[test]
fn a_keyword_file_means_the_same_however_it_was_saved() {
    let sandbox = holding(&[("a", "one\nnothing\n\ncafé\n".as_bytes())]);
    for saved in [
        "\none\n\n \ncafé\n\n".into(),
        "\u{feff}one\r\ncafé".into(),
        b"one\r\ncaf\xe9\r\n".to_vec(),
        utf16("\u{feff}one\r\ncafé\r\n", u16::to_le_bytes),
        utf16("\u{feff}one\ncafé", u16::to_be_bytes),
    ] {
        sandbox.write("words", saved);
        assert_eq!(lines(&sandbox, &["-k", "words"]), ["a:1:one", "a:4:café"]);
    }
    for empty in ["", "\n\r\n", "\u{feff}"] {
        sandbox.write("words", empty);
        search(&sandbox, &["-k", "words"]).exits(2).says("words holds no keywords");
    }
}

#[test]
fn a_listed_keyword_that_ends_in_a_space_is_sought_as_it_is_with_a_warning() {
    let sandbox = holding(&[("a", b"token\ntoken here\n")]);
    sandbox.write("words", "token \r\n");
    search(&sandbox, &["-q", "-k", "words"]).exits(0).says("'token ' ends in a space");
    assert_eq!(lines(&sandbox, &["-k", "words"]), ["a:2:token here"]);
    assert_eq!(search(&sandbox, &["-e", "token "]).exits(0).stderr, "");
}
