//! The flags that come from ripgrep do what the real `rg` does.

use super::{holding, lines, search};
use crate::sandbox::{Run, Sandbox, skip};
use std::process::Command;

const TEXT: &str =
    "foo a foo\nbar\nfoo b\nfoo c\nbaz\nqux\nfoo\n\nFOO and a longer line\nfoofoo Ärger\nend\n";

fn has_ripgrep() -> bool {
    let version = Command::new("rg").arg("--version").output();
    let is_there = version.is_ok_and(|version| version.stdout.starts_with(b"ripgrep 15."));
    if !is_there {
        skip("this machine has no ripgrep 15");
    }
    is_there
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Gives both programs the same flags. Ours reads keywords as regexes only if it is told to.
#[track_caller]
fn compare(sandbox: &Sandbox, flags: &[&str]) {
    let mut rg = Command::new("rg");
    rg.args(["--no-config", "-uuu", "-a", "-n", "--sort", "path"]).args(flags).arg(sandbox.path("src"));
    let theirs = Run::of(&mut rg);
    let expected = theirs.text().replace(&sandbox.stored("src/"), "");
    let found = lines(sandbox, flags);
    assert_eq!(found, Vec::from_iter(expected.lines()), "{flags:?}\n{}", theirs.stderr);
    assert_eq!(theirs.code, Some(found.is_empty().into()), "{flags:?}");
}

#[test]
fn flags_overrule_each_other_and_select_files_as_in_ripgrep() {
    if !has_ripgrep() {
        return;
    }
    let text = TEXT.as_bytes();
    let sandbox = holding(&[
        ("a.py", text),
        ("b.RS", b"foo\n"),
        ("c.rs", b"Foo\nfoo\n"),
        ("d.py/e.txt", b"foo\n"),
        ("empty", b""),
        ("none", b"none\n"),
    ]);
    #[rustfmt::skip]
    let cases = [
        "-i -s foo", "-s -i foo", "-i -S Foo", "-S -i Foo", "-S -s foo", "-s -S foo", "-S ärger", "-S -e foo -e Bar",
        r"-S --regexp foo\W", "-S --regexp [A-Z]oo", r"-S --regexp \p{Lu}", "-F --regexp f.o", "--regexp f.o --regexp -x",
        "-x -w foo", "-w -x foo", "-n -N foo", "-N -n foo", "-o -o -b -b -m 1 -m 2 foo", "-v -v foo", "-m0 foo",
        "-c --count-matches foo", "--count-matches -c foo", "-l --count-matches foo", "--count-matches -l foo",
        "-l --files-without-match foo", "--files-without-match -l foo", "--files-without-match -c foo",
        "-c --files-without-match foo", "--files-without-match -v foo", "-c -o foo", "-c -o -v foo",
        "-m1 -A3 foo", "-m1 -A2 -v foo", "-o -e fo -e foo -e oo", "-o -e foo -e fo", "-o --regexp o*", "-M0 foo",
        "-t py foo", "-T py foo", "-T py -t py foo", "-t py -t rust -T py foo", "-t all foo", "-t py -g *.txt foo",
        "-T py -g a.* foo", "-t py -t rust -g !c* foo", "--iglob *.rs foo", "--iglob !*.Rs foo", "-g *.RS --iglob A* foo",
        "--only-matching --byte-offset --no-line-number --max-count=1 --type=py --type-not=rust --smart-case foo",
        "--invert-match --line-regexp --fixed-strings --case-sensitive --max-columns=6 --text --color=never foo",
    ];
    for case in cases {
        compare(&sandbox, &Vec::from_iter(case.split(' ')));
    }
}

#[test]
fn any_mix_of_flags_prints_what_ripgrep_prints() {
    if !has_ripgrep() {
        return;
    }
    let mut random = fastrand::Rng::with_seed(1);
    let words = ["foo", "Foo", "fo", "oof", "bar", " ", " ", "\n", "\n", "\n"];
    let mut text = |len| String::from_iter((0..len).map(|_| random.choice(words).unwrap())) + "\n";
    let sandbox = Sandbox::with_init(&["--chunk-size", "64"]);
    sandbox.write("src/long", text(600));
    sandbox.write("src/short", text(6));
    sandbox.write("src/text", TEXT);
    sandbox.write("src/wide", utf16(&text(100)));
    sandbox.backup(&["src"]);
    let queries: [&[&str]; 4] =
        [&["foo"], &["-e", "oo", "-e", "fo", "-e", "foo"], &["--regexp", "fo+|bar"], &["--regexp", "^f.*o"]];
    for _ in 0..60 {
        let mut flags = Vec::new();
        for flag in ["-o", "-v", "-x", "-w", "-i", "-S", "-N", "-m2", "-M8"] {
            if random.u8(..4) == 0 {
                flags.push(flag);
            }
        }
        random.shuffle(&mut flags);
        let modes: [&[&str]; 9] = [
            &[],
            &["-A2"],
            &["-B2"],
            &["-C1"],
            &["-c"],
            &["--count-matches"],
            &["--files-without-match"],
            // In UTF-16, ripgrep counts the bytes of the decoded text.
            &["-b", "-g", "!wide"],
            &["-b", "-C1", "-g", "!wide"],
        ];
        compare(&sandbox, &[&flags, random.choice(modes).unwrap(), random.choice(queries).unwrap()].concat());
    }
}

#[test]
fn the_flags_of_the_first_release_overrule_each_other_as_they_did() {
    let sandbox = holding(&[("a", b"a.c\nabc\n")]);
    for flags in [["-E", "-F"], ["-F", "-E"]] {
        assert_eq!(lines(&sandbox, &[flags[0], flags[1], "a.c"]), ["a:1:a.c", "a:2:abc"]);
    }
    assert_eq!(lines(&sandbox, &["-nFa", "-n", "-e", "a.c"]), ["a:1:a.c"]);
    assert_eq!(lines(&sandbox, &["-l", "-c", "a"]), ["a"]);
}

#[test]
fn a_type_narrows_a_folder_and_an_unknown_one_lists_the_known() {
    let sandbox = holding(&[("d/a.py", b"x"), ("d/a.rs", b"x"), ("d/a.txt", b"x"), ("e.py", b"x")]);
    let folder = sandbox.stored("src/d");
    assert_eq!(lines(&sandbox, &["-l", "x", "-tpy", "-g", &folder]), ["d/a.py"]);
    assert_eq!(lines(&sandbox, &["-l", "x", "-tpy", "-g", &folder, "-g", "*.rs"]), ["d/a.py", "d/a.rs"]);
    search(&sandbox, &["x", "-t", "snake"]).exits(2).says("snake").says("python");
}

#[test]
fn colour_is_for_those_who_ask_even_in_a_pipe() {
    let mut sandbox = holding(&[("a", b"\xff foo foo\n")]);
    sandbox.set("NO_COLOR", "1");
    let coloured = search(&sandbox, &["--color", "always", "foo"]).stdout;
    assert!(coloured.ends_with(b":\x1b[32m1\x1b[0m:\xff \x1b[1;31mfoo\x1b[0m \x1b[1;31mfoo\x1b[0m\n"));
    for flags in [["--color=always", "--color=auto"], ["--color=always", "--json"]] {
        assert!(!search(&sandbox, &[flags[0], flags[1], "foo"]).exits(0).stdout.contains(&0x1b));
    }
}

#[test]
fn a_match_is_printed_whole_across_lines_and_segments() {
    let long = format!("one\n{}needle{}\nlast\n", "x".repeat((1 << 20) - 3), "y".repeat(2 << 20));
    let sandbox = holding(&[("long", long.as_bytes()), ("wide", &utf16("a\r\nb needle\r\nlast"))]);
    let found = ["long:2:1048577:needle", "wide:2:12:needle"];
    assert_eq!(lines(&sandbox, &["-ob", "needle"]), found);
    assert_eq!(lines(&sandbox, &["-obE", "ne{2}dle"]), found);
    assert_eq!(lines(&sandbox, &["-ob", "le\r\nla"]), ["wide:2:20:le", "wide:3:28:la"]);
    assert_eq!(
        lines(&sandbox, &["-bv", "needle"]),
        ["long:1:0:one", "long:3:3145736:last", "wide:1:2:a", "wide:3:28:last"]
    );
    assert_eq!(
        lines(&sandbox, &["-b", "-M9", "-g", "long", "yy"]),
        ["long:2:4:[Omitted long matching line]"]
    );
    assert_eq!(lines(&sandbox, &["-x", "-e", "b needle", "-e", "yy", "-e", "xx"]), ["wide:2:b needle"]);
}

#[test]
fn the_flags_work_inside_files_and_in_json() {
    let sandbox = Sandbox::new();
    sandbox.write("one", "foo foo\nbar\n");
    sandbox.write("two", "baz\nfoo\n");
    sandbox.write("src/page.html", "<!DOCTYPE html>\n<html><body>\n<p>foo</p>\n<p>qux</p>\n</body></html>\n");
    let mut tar = Command::new("tar");
    assert!(
        tar.args(["czf", "src/a.tgz", "one", "two"])
            .current_dir(sandbox.path(""))
            .status()
            .unwrap()
            .success()
    );
    sandbox.backup(&["src"]);
    let inside = |flags: &[&str]| lines(&sandbox, &[&["-z", "foo", "-g", "*.tgz"], flags].concat());
    assert_eq!(inside(&["-v"]), ["a.tgz{one}:2:bar", "a.tgz{two}:1:baz"]);
    assert_eq!(inside(&["-ob"]), ["a.tgz{one}:1:0:foo", "a.tgz{one}:1:4:foo", "a.tgz{two}:2:4:foo"]);
    assert_eq!(inside(&["-m1", "-A5"]), ["a.tgz{one}:1:foo foo", "a.tgz{one}-2-bar"]);
    assert_eq!(inside(&["-xN"]), ["a.tgz{two}:foo"]);
    assert_eq!(inside(&["--count-matches"]), ["a.tgz:3"]);
    assert_eq!(lines(&sandbox, &["-z", "--files-without-match", "baz"]), ["page.html"]);
    assert_eq!(lines(&sandbox, &["-zvNE", "foo|^$", "-t", "html"]), ["page.html:qux"]);

    let run = search(&sandbox, &["--json", "-zv", "-B1", "foo", "-g", "*.tgz"]).exits(0);
    let expected = serde_json::json!({"type": "match", "inverted": true, "offset": 8, "inside": true,
                                      "member": "one", "line": 2, "text": "bar"});
    assert_eq!(run.objects("match")[0], expected);
    assert_eq!(run.objects("context")[0]["text"], "foo foo");
    assert_eq!(run.summary()["matches"], 2);
}

#[test]
fn a_keyword_that_names_a_path_gets_a_notice() {
    let sandbox = holding(&[("a", b"src word\n")]);
    let folder = sandbox.stored("src");
    for words in [&["word", "src"][..], &["-e", "word", "src"], &["word", &folder], &[&folder]] {
        search(&sandbox, words).says(&format!("-g {folder}"));
    }
    for words in
        [&["src"][..], &["src", "word"], &["word", "-e", "src"], &["word", "absent"], &["-q", "word", "src"]]
    {
        assert_eq!(search(&sandbox, words).exits(0).stderr, "", "{words:?}");
    }
}

#[test]
fn a_loose_match_keeps_all_of_its_lines_under_the_flags() {
    let sandbox = holding(&[("a", b"so one\n two ends\nnext\nlast\none two\n")]);
    let loose = |flag: &str| lines(&sandbox, &["--loose", flag, "one two"]);
    assert_eq!(loose("-o"), ["a:1:one", "a:2: two", "a:5:one two"]);
    assert_eq!(loose("-m1"), ["a:1:so one", "a:2: two ends"]);
    assert_eq!(loose("-v"), ["a:3:next", "a:4:last"]);
    assert_eq!(loose("-x"), ["a:5:one two"]);
    assert_eq!(loose("--count-matches"), ["a:2"]);
}
