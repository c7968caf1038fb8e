//! The output and the flags of `search -z` and `cat`.

use super::{backed_up, filter, gzip, lines, pdf_of_pages, rtf, tar};
use crate::sandbox::{Sandbox, random_text};
use serde_json::json;

#[test]
fn every_flag_gives_in_packed_files_what_it_gives_in_their_plain_copies() {
    let utf16: Vec<u8> =
        "\u{feff}un café\r\nNeedle ab\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut texts = vec![utf16, b"un caf\xe9\nneedle".to_vec(), b"\xef\xbb\xbfneedle\r\n\r\nab\r\n".to_vec()];
    texts.push([vec![b'x'; 3 << 20], b" needle \x01\x02\n".to_vec()].concat());
    texts.extend((0..4).map(|seed| random_text(seed, 300 << (3 * seed))));
    let plain = Sandbox::new();
    let packed = Sandbox::with_init(&["--chunk-size", "256"]);
    for (number, text) in texts.iter().enumerate() {
        plain.write(format!("src/{number}"), text);
        let program = ["gzip", "xz", "zstd", "bzip2"][number % 4];
        let inner = tar(&[("in", &filter(program, text))]);
        packed.write(format!("src/{number}"), gzip(tar(&[("other", b"-"), ("out.tar", &inner)])));
    }
    plain.backup(&["src"]);
    packed.backup(&["src"]);
    for flags in [
        &["needle"][..],
        &["-i", "-w", "needle", "ab", "café"],
        &["-C", "2", "abc", "needle"],
        &["-c", "ab", "b"],
        &["-l", "café"],
        &["-E", "^ne+dle$", "a[bc]{3}"],
        &["--hex", "4e 00 65 00", "01 02"],
        &["--encoding", "latin1", "é"],
        &["--naive", "-A", "1", "needle"],
        &["--memory", "16M", "--threads", "1", "a"],
    ] {
        let expected = lines(&plain, &[&["search"], flags].concat());
        let mut found = lines(&packed, &[&["search", "-z"], flags].concat());
        assert!(!expected.is_empty(), "{flags:?}");
        for line in &mut found {
            let has_member = line.contains("{out.tar//in}");
            assert_eq!(has_member, line != "--" && !["-l", "-c"].contains(&flags[0]), "{line}");
            *line = line.replacen("{out.tar//in}", "", 1);
        }
        assert!(found == expected, "{flags:?}");
    }
}

#[test]
fn members_with_one_name_and_one_line_number_are_printed_and_counted_apart() {
    let archive = tar(&[("a", b"needle 1\n"), ("a", b"needle 2\n"), ("b", b"needle 3")]);
    let sandbox = backed_up(&[("x", &archive)]);
    let expected = ["x{a}:1:needle 1", "x{a}:1:needle 2", "x{b}:1:needle 3"];
    assert_eq!(lines(&sandbox, &["search", "-z", "needle"]), expected);
    assert_eq!(lines(&sandbox, &["search", "-z", "-c", "needle"]), ["x:3"]);
}

#[test]
fn a_match_names_its_page_and_its_place_in_the_text_that_cat_prints() {
    let document = pdf_of_pages(&["the first page", "no more", "a needle here"]);
    let sandbox = backed_up(&[("x", &tar(&[("doc", &document)]))]);
    let run = sandbox.ok(&["search", "-z", "--json", "needle"]);
    let found = &run.objects("match")[0];
    assert_eq!(
        [&found["inside"], &found["member"], &found["page"]],
        [&json!(true), &json!("doc"), &json!(3)]
    );
    let text = sandbox
        .ok(&["cat", &format!("latest:{}", sandbox.stored("src/x")), "--member", "doc", "--text"])
        .text();
    assert_eq!(found["offset"], text.find("needle").unwrap());
    assert_eq!(text.lines().nth(found["line"].as_u64().unwrap() as usize - 1), Some("a needle here"));
}

#[test]
fn the_source_of_a_page_shows_just_the_matches_that_its_text_lacks() {
    let page = b"<!doctype html>\n<p>one <b>ne</b>edle,  two keys</p>\n<!-- keys=secret -->\n<i id=pin>";
    let sandbox = backed_up(&[("a", page), ("b", &gzip(page))]);
    for name in ["a", "b"] {
        let search = |keywords: &[&str]| lines(&sandbox, &[&["search", "-z", "-g", name], keywords].concat());
        let expected = ["1:one needle, two keys", "3:<!-- keys=secret -->", "4:<i id=pin>"]
            .map(|line| format!("{name}:{line}"));
        assert_eq!(search(&["two", "needle"]), expected[..1]);
        assert_eq!(search(&["keys"]), expected[..2]);
        assert_eq!(search(&["pin"]), expected[2..]);
        assert_eq!(search(&["needle", "keys", "pin"]), expected);
    }
}

#[test]
fn mail_is_opened_after_a_blank_line_or_a_byte_count_and_with_any_line_ending() {
    let mail = "From: a@example.org\nTo: b@example.org\nContent-Transfer-Encoding: base64\n\nbmVlZGxl\n";
    let mailbox = format!("\r\nFrom - Mon Jan  5 10:00:00 2026\n{mail}");
    let emlx = format!("{}       \n{mail}<?xml version=\"1.0\"?>\n<plist/>\n", mail.len());
    let sandbox = backed_up(&[
        ("a", format!("\n{mail}").as_bytes()),
        ("b", mailbox.as_bytes()),
        ("c", emlx.as_bytes()),
        ("d", mail.replace('\n', "\r").as_bytes()),
    ]);
    assert_eq!(lines(&sandbox, &["search", "-z", "-l", "needle"]), ["a", "b", "c", "d"]);
}

#[test]
fn a_regex_shows_from_the_source_what_differs_from_its_matches_in_the_text() {
    let sandbox = backed_up(&[("a", b"<!doctype html>\n<p>key-1</p>\n<!-- key-2 -->\n")]);
    assert_eq!(lines(&sandbox, &["search", "-z", "-E", r"key-\d"]), ["a:1:key-1", "a:3:<!-- key-2 -->"]);
}

#[test]
fn cat_gives_an_attachment_as_it_was_sent_and_only_the_first_of_one_name() {
    let part = "--b\nContent-Type: text/plain; charset=koi8-r; name=a\nContent-Disposition: attachment\n\n";
    let head =
        "From: a@example.org\nTo: b@example.org\nSubject: s\nContent-Type: multipart/mixed; boundary=b\n\n";
    let mail =
        [head.as_bytes(), part.as_bytes(), b"\xc4\xc1\n", part.as_bytes(), b"second\n--b--\n"].concat();
    let sandbox = backed_up(&[("x", &mail)]);
    assert_eq!(lines(&sandbox, &["search", "-z", "да"]), ["x{a}:1:да"]);
    let run = sandbox.run(&["cat", &format!("latest:{}", sandbox.stored("src/x")), "--member", "a"]);
    assert_eq!(run.exits(0).says("2 members").stdout, b"\xc4\xc1");
}

#[test]
fn cat_gives_a_member_as_it_is_or_as_text_and_names_one_that_is_missing() {
    let log = gzip("a line\n");
    let inner = tar(&[("log.gz", &log), ("letter", &rtf("Dear all"))]);
    let sandbox =
        backed_up(&[("x", &gzip(tar(&[("d/in.tar", &inner), ("d/in", b"plain")]))), ("y", b"text")]);
    let cat = |name: &str, flags: &[&str]| {
        sandbox.run(&[&["cat", &format!("latest:{}", sandbox.stored(name))], flags].concat())
    };
    assert_eq!(cat("src/x", &["--member", "d/in.tar"]).exits(0).stdout, inner);
    assert_eq!(cat("src/x", &["--member", "d/in.tar//log.gz"]).exits(0).stdout, log);
    assert_eq!(cat("src/x", &["--member", "d/in.tar//log.gz", "--text"]).exits(0).text(), "a line\n");
    assert_eq!(cat("src/x", &["--text"]).exits(0).text(), "a line\nDear all\nplain");
    assert_eq!(cat("src/y", &["--text"]).exits(0).text(), "text");
    cat("src/x", &["--member", "d/i"]).exits(1).says("no member d/i");
    cat("src/y", &["--member", "d"]).exits(1).says("no member d");
}

#[test]
fn an_edited_archive_and_a_large_one_are_opened_in_format_1_too() {
    let sandbox = Sandbox::of_format_1();
    let filler = random_text(1, 2 << 20);
    for name in ["first", "second"] {
        sandbox.write("src/x", tar(&[(name, &gzip("needle")), ("filler", &filler)]));
        sandbox.write("src/y", tar(&[(name, &gzip("needle")), ("filler", &filler[..200_000])]));
        sandbox.backup(&["src", "--force"]);
    }
    let expected = ["x{first}:1:needle", "x{second}:1:needle", "y{first}:1:needle", "y{second}:1:needle"];
    assert_eq!(lines(&sandbox, &["search", "-z", "needle"]), expected);
    assert_eq!(sandbox.run(&["search", "--json", "needle"]).summary()["files_unopened"], 4);
}
