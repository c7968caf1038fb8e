//! `dedup search --loose`, as it is used.

mod flags;
mod oracle;
mod properties;

use super::{holding, lines, search, spans};

#[test]
fn each_pair_of_spellings_is_found_both_ways_round() {
    let pairs = [
        ("cafe noir", "CAFÉ\u{a0}noir"),
        ("résumé one", "re\u{301}sume\u{301}  one"),
        ("don't say \"no\"", "don’t say „no“"),
        ("wait - what", "wait—what"),
        ("pages 3-5", "pages 3–5"),
        ("office staff", "o\u{fb03}ce sta\u{fb00}"),
        ("strasse in Lodz...", "Straße in Łódź…"),
        ("cooperation", "co\u{ad}op\u{200b}eration"),
        ("ещё раз", "ЕЩЕ\tРАЗ"),
        ("東京都の天気", "東京都 の天気"),
    ];
    let (left, right): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let sandbox = holding(&[("left", left.join("\n").as_bytes()), ("right", right.join("\n").as_bytes())]);
    for (number, (left, right)) in (1..).zip(pairs) {
        let expected = [format!("left:{number}:{left}"), format!("right:{number}:{right}")];
        assert_eq!(lines(&sandbox, &["--loose", left]), expected);
        assert_eq!(lines(&sandbox, &["--loose", "-w", right]), expected);
    }
    for absent in ["cafenoir", "caf e", "wait what", "pages 35", "dont say"] {
        search(&sandbox, &["--loose", absent]).exits(1);
    }
    search(&sandbox, &["--loose", "-w", "operation", "caf"]).exits(1);
}

#[test]
fn a_wrapped_phrase_shows_all_its_lines_in_each_encoding_and_counts_once() {
    let text = "zero\r\nThe Café’s infor-\r\n\tmation\r\n\r\n  desk, “here”\r\nlast\r\nend\r\n";
    let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let legacy = encoding_rs::WINDOWS_1252.encode(text).0;
    let sandbox = holding(&[("legacy", &legacy), ("plain", text.as_bytes()), ("wide", &wide)]);
    let phrase = "cafe's information desk";
    for name in ["plain", "wide"] {
        let rows = ["-1-zero", ":2:The Café’s infor-", ":3:\tmation", ":4:", ":5:  desk, “here”", "-6-last"];
        let expected = rows.map(|row| format!("{name}{row}"));
        assert_eq!(lines(&sandbox, &["--loose", phrase, "-g", name, "-C1"]), expected);
        assert_eq!(lines(&sandbox, &["--loose", phrase, "-g", name]), expected[1..5]);
    }
    assert_eq!(lines(&sandbox, &["--loose", phrase, "-c"]), ["legacy:1", "plain:1", "wide:1"]);
    assert_eq!(spans(&sandbox, &["--loose", phrase]), [(10, 32), (10, 35), (22, 64)]);
    let further = search(&sandbox, &["--loose", phrase, "--json", "-g", "plain", "-A1"]).objects("context");
    assert_eq!(
        Vec::from_iter(further.iter().map(|line| line["continued"] == true)),
        [true, true, true, false]
    );
    sandbox.write("phrases", "absent words\r\ndesk, 'HERE' last \r\n");
    assert_eq!(lines(&sandbox, &["--loose", "-l", "-k", "phrases"]), ["legacy", "plain", "wide"]);
}

#[test]
fn windows_1252_is_found_where_it_also_reads_as_utf8_but_utf8_is_not_misread() {
    let text = "«\u{a0}café\u{a0}»\nJOSÉ’S PLACE\nun thé\u{a0}»\n”PÅ”\n";
    let legacy = encoding_rs::WINDOWS_1252.encode(text).0;
    let sandbox = holding(&[("legacy", &legacy), ("plain", text.as_bytes()), ("other", "tố 頻".as_bytes())]);
    for phrase in ["cafe", "jose's place", "un the", "pa"] {
        assert_eq!(lines(&sandbox, &["--loose", "-w", "--count-matches", phrase]), ["legacy:1", "plain:1"]);
    }
    search(&sandbox, &["--loose", "cafa", "josa", "tha", "ta"]).exits(1);
    search(&sandbox, &["--loose", "e", "-g", "other"]).exits(1);
}

#[test]
fn a_match_is_as_long_as_documented_and_no_longer() {
    let spaced = |len: usize| format!("one{}two", " \n".repeat(len).split_at(len - 6).0);
    let longest = 4096 + 16 * 6;
    let sandbox = crate::sandbox::Sandbox::with_init(&["--chunk-size", "256"]);
    sandbox.write("src/fits", spaced(longest));
    sandbox.write("src/over", spaced(longest + 1));
    sandbox.backup(&["src"]);
    assert_eq!(lines(&sandbox, &["--loose", "-l", "one two"]), ["fits"]);
}

#[test]
fn a_phrase_runs_out_of_a_very_long_line_and_into_one() {
    let filler = "x".repeat((1 << 20) - 2);
    let sandbox = holding(&[("long", format!("{filler} one\ntwo {filler}{filler}\nend").as_bytes())]);
    let found = lines(&sandbox, &["--loose", "one two"]);
    assert!(found.len() == 2 && found[0].ends_with(" o[...]") && found[1].starts_with("long:2:[...]two "));
}

#[test]
fn a_phrase_that_is_not_found_suggests_the_flag() {
    let sandbox = holding(&[("a", b"one\ntwo three")]);
    assert!(search(&sandbox, &["one two"]).exits(1).says("--loose").stdout.is_empty());
    for keyword in ["don't", "well-known", "东京都的天气", "café"] {
        sandbox.run(&["search", keyword]).exits(1).says("--loose");
    }
    let silent: [&[&str]; 6] = [
        &["-q", "one two"],
        &["two three"],
        &["four"],
        &["2025-01"],
        &["-E", "one two"],
        &["--loose", "two one"],
    ];
    for arguments in silent {
        assert_eq!(search(&sandbox, arguments).stderr, "", "{arguments:?}");
    }
}

#[test]
fn a_phrase_that_cannot_be_sought_is_refused() {
    let sandbox = holding(&[("a", b"text")]);
    search(&sandbox, &["--loose", " \u{301}"]).exits(2).says("only whitespace");
    search(&sandbox, &["--loose", &"a".repeat(4097)]).exits(2).says("4,096");
    search(&sandbox, &["--loose", "-E", "a"]).exits(2);
    search(&sandbox, &["--loose", "-ov", "a"]).exits(2).says("leave out -o or -v");
}
