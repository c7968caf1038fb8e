//! The query language, its filters and its output.

use super::{build, indexed, names, number, query, utf16};
use crate::sandbox::{Sandbox, random_text};

const NONE: [&str; 0] = [];

#[test]
fn terms_combine_over_the_whole_file() {
    let far = [b"Alpha1 ", &random_text(1, 200_000)[..], b" beta2"].concat();
    let sandbox = indexed(&[("both", &far), ("first", b"alpha1 x-ray"), ("second", b"beta2 ray x ->")]);
    assert_eq!(names(&sandbox, &["alpha1", "BETA2"]), ["both"]);
    assert_eq!(names(&sandbox, &["alpha1", "ALPHA1"]), ["both", "first"]);
    assert_eq!(names(&sandbox, &["alpha1", "absent9"]), NONE);
    assert_eq!(names(&sandbox, &["--any", "alpha1", "beta2", "absent9"]), ["both", "first", "second"]);
    assert_eq!(names(&sandbox, &["alpha1", "--not", "beta2"]), ["first"]);
    assert_eq!(names(&sandbox, &["--any", "alpha1", "beta2", "--not", "x-ray"]), ["both", "second"]);
    assert_eq!(names(&sandbox, &["--", "->"]), ["second"]);
    assert_eq!(names(&sandbox, &["beta2", "--not=->"]), ["both"]);
    sandbox.write("words", utf16("x-ray\r\n\r\nabsent9\r\n", u16::to_le_bytes));
    assert_eq!(names(&sandbox, &["-k", "words"]), ["first"]);
}

#[test]
fn a_prefix_finds_the_words_that_start_with_it_and_shows_their_lines() {
    let long = "k".repeat(140);
    let sandbox = indexed(&[
        ("inner", b"reconfigure"),
        ("legacy", b"les CAF\xc9S noirs"),
        ("long", format!("{long}a").as_bytes()),
        ("other", format!("{}z", &long[..50]).as_bytes()),
        ("plain", "my Configuration, cafés".as_bytes()),
    ]);
    assert_eq!(names(&sandbox, &["config*"]), ["plain"]);
    assert_eq!(names(&sandbox, &["my conf*"]), ["plain"]);
    assert_eq!(names(&sandbox, &["kk*"]), ["long", "other"]);
    assert_eq!(names(&sandbox, &[&format!("{long}*")]), ["long"]);
    assert_eq!(names(&sandbox, &["les café*"]), ["legacy"]);
    query(&sandbox, &["café*"]).prints("src/legacy:1:les CAF").prints("src/plain:1:my");
}

#[test]
fn offsets_are_positions_in_the_stored_file() {
    let text = [b"key9 ", &random_text(1, 50_000)[..], b" KEY9 key9s"].concat();
    let sandbox = indexed(&[("text", &text), ("wide", &utf16("a\nlock7", u16::to_be_bytes))]);
    let spans = |term| {
        let matches = query(&sandbox, &["--json", "--offsets", term]).objects("match");
        matches.iter().map(|found| (number(found, "offset"), number(found, "length"))).collect::<Vec<_>>()
    };
    assert_eq!(spans("key9"), [(0, 4), (50_006, 4)]);
    assert_eq!(spans("key9*"), [(0, 4), (50_006, 4), (50_011, 5)]);
    assert_eq!(spans("lock7"), [(6, 10)]);
    query(&sandbox, &["--offsets", "lock7"]).prints("src/wide:2:6:lock7\n");
}

#[test]
fn filters_and_limits_narrow_the_results() {
    let sandbox = indexed(&[("a.txt", b"word and some more"), ("b.log", b"word")]);
    sandbox.write("src/c.txt", "a word");
    sandbox.backup(&["src", "--tag", "new", "--index"]);
    let first = sandbox.snapshots()[0]["id"].as_str().unwrap().to_string();
    assert_eq!(names(&sandbox, &["word", "-g", "*.txt"]), ["a.txt", "c.txt"]);
    assert_eq!(names(&sandbox, &["word", "--snapshot", &first]), ["a.txt", "b.log"]);
    assert_eq!(names(&sandbox, &["word", "--limit", "2"]), ["b.log", "c.txt"]);
    assert_eq!(names(&sandbox, &["word", "--each-snapshot"]), ["a.txt", "a.txt", "b.log", "b.log", "c.txt"]);
    assert_eq!(names(&sandbox, &["word", "--each-snapshot", "--tag", "new"]), ["a.txt", "b.log", "c.txt"]);
}

#[test]
fn an_empty_term_is_an_error() {
    let sandbox = indexed(&[("a", b"word")]);
    for arguments in [&[""][..], &["*"], &[" "], &["word", "--not", ""], &[], &["word", "--limit", "0"]] {
        query(&sandbox, arguments).exits(2);
    }
}

#[test]
fn without_an_index_a_query_says_how_to_build_one() {
    let sandbox = Sandbox::new();
    query(&sandbox, &["word"]).exits(2).says("dedup index build");
    build(&sandbox);
    query(&sandbox, &["word"]).exits(1);
    sandbox.ok(&["index", "drop"]);
    query(&sandbox, &["word"]).exits(2).says("dedup index build");
    assert!(sandbox.files("repo/index").is_empty() && sandbox.files("repo/terms").is_empty());
}

#[test]
fn phrases_that_overlap_or_differ_only_in_case_are_each_verified() {
    let sandbox = indexed(&[("all", b"to be or not"), ("apart", b"be to or not"), ("half", b"to be not or")]);
    assert_eq!(names(&sandbox, &["to be", "TO BE", "be or", "be o*", "to be o*"]), ["all"]);
    assert_eq!(names(&sandbox, &["to be", "--not", "be or"]), ["half"]);
    assert_eq!(names(&sandbox, &["--any", "be to", "not or"]), ["apart", "half"]);
}
