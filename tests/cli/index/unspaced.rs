//! Words in scripts without spaces: a query lists what a search for the same characters lists.

use super::{build, names, number, query, status, utf16};
use crate::library;
use crate::sandbox::{Run, Sandbox};
use crate::search::properties::{patchwork, rounds};
use dedup::base::Silent;
use dedup::format::Snapshot;
use dedup::store::{Packer, Store};
use fastrand::Rng;
use unicode_normalization::UnicodeNormalization;

#[rustfmt::skip]
const WORDS: &[&str] = &[
    "北京", "大学", "东", "京都", "𠮷野家", "データ", "です", "ｶﾀｶﾅ", "น้ำ", "ที่นี่", "ภาษา", "ລາວ", "ខ្មែរ", "မြန်မာ",
    "서울", "에서", "。", " ", "\n",
];

fn sandbox_of(files: &[(&str, &[u8])]) -> Sandbox {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    for (name, content) in files {
        sandbox.write(format!("src/{name}"), content);
    }
    sandbox.backup(&["--index", "src"]);
    sandbox
}

/// Returns how many versions hold the term.
#[track_caller]
fn assert_agrees(sandbox: &Sandbox, term: &str) -> usize {
    let paths = |run: Run| {
        let mut paths = Vec::from_iter(run.text().lines().map(String::from));
        run.exits(paths.is_empty().into());
        paths.sort();
        paths
    };
    let expected = paths(sandbox.run(&["search", "-l", term]));
    assert_eq!(paths(query(sandbox, &["-l", term])), expected, "{term:?}");
    expected.len()
}

/// Some characters that could be in a text, cut anywhere.
fn term(random: &mut Rng) -> String {
    let text: String = (0..8).map(|_| *random.choice(&WORDS[..WORDS.len() - 2]).unwrap()).collect();
    text.chars().skip(random.usize(..3)).take(random.usize(1..6)).collect()
}

#[test]
fn tiny_chunks_hide_no_word_at_any_stage_of_either_kind_of_index() {
    for (seed, chunker) in (0..rounds() * 3 / 5).zip(["fixed", "gear", "rabin"].into_iter().cycle()) {
        let (random, format) = (&mut Rng::with_seed(seed), if seed % 3 == 2 { "1" } else { "2" });
        let sandbox = Sandbox::with_init(&["--chunker", chunker, "--chunk-size", "64", "--format", format]);
        for inline in [&["--index"][..], &[], &["--index"]] {
            for number in 0..4 {
                let text: String = (0..random.usize(5..60)).map(|_| *random.choice(WORDS).unwrap()).collect();
                let bytes = if number == 0 { utf16(&text, u16::to_le_bytes) } else { text.into() };
                sandbox.write(format!("src/{number}"), bytes);
            }
            sandbox.backup(&[inline, &["src"]].concat());
            assert!((0..10).map(|_| assert_agrees(&sandbox, &term(random))).sum::<usize>() > 0);
        }
        assert_eq!(status(&sandbox)["splits_unspaced"], format == "2");
        sandbox.ok(&["check", "--read-data"]);
    }
}

#[test]
fn a_word_in_the_unused_part_of_a_chunk_is_no_hit_and_one_across_pieces_is() {
    for seed in 0..rounds() * 3 / 5 {
        let (sandbox, random) = (Sandbox::with_init(&["--format", "2"]), &mut Rng::with_seed(seed));
        let repo = library::open(&sandbox);
        let fill = |packer: &Packer| patchwork(packer, &mut Rng::with_seed(seed), WORDS);
        let ((tree, _), _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), fill).unwrap();
        Snapshot { tree, ..Snapshot::default() }.commit(&repo).unwrap();
        build(&sandbox);
        assert!((0..25).map(|_| assert_agrees(&sandbox, &term(random))).sum::<usize>() > 0);
    }
}

#[test]
fn words_are_found_in_sentences_and_beside_latin_ones() {
    let decomposed: String = "서울에서 データを".nfd().collect();
    let sandbox = sandbox_of(&[
        ("apart", "北京。京大、大学 xlinux".as_bytes()),
        ("chinese", "我在北京大学使用Linux系统和Configs".as_bytes()),
        ("decomposed", decomposed.as_bytes()),
        ("thai", "ฉันดื่มน้ำทุกวัน".as_bytes()),
    ]);
    for term in ["北京大学", "北京大*", "linux", "用linux系", "config*", "和conf*", "统"] {
        assert_eq!(names(&sandbox, &[term]), ["chinese"], "{term}");
        query(&sandbox, &[term]).prints("src/chinese:1:我在");
    }
    assert_eq!(names(&sandbox, &["北京", "北京*", "--not", "京大学"]), ["apart"]);
    assert_eq!(names(&sandbox, &["서울", "データ"]), ["decomposed"]);
    assert_eq!(names(&sandbox, &["น้ำ"]), ["thai"]);
    assert!(names(&sandbox, &["--any", "นำ", "inux", "用lin", "onfig*"]).is_empty());
    query(&sandbox, &["--offsets", "lin*"]).prints("src/chinese:1:24:Linux\n");
    assert_eq!(number(&query(&sandbox, &["--json", "北京", "学"]).summary(), "scanned_bytes"), 0);
}

#[test]
fn a_file_that_is_more_about_a_word_ranks_higher() {
    let filler = "今天的天气很好我们去公园散步".repeat(20);
    let sandbox = sandbox_of(&[
        ("a-passing", format!("{filler}图书馆").as_bytes()),
        ("b-often", format!("{filler}图书馆和图书馆和图书馆").as_bytes()),
        ("c-short", "去图书馆".as_bytes()),
    ]);
    for term in ["图书馆", "图书", "馆"] {
        let text = query(&sandbox, &["-l", term]).text();
        let order = Vec::from_iter(text.lines().map(|line| line.rsplit('/').next().unwrap()));
        assert_eq!(order, ["c-short", "b-often", "a-passing"]);
    }
}

#[test]
fn megabytes_without_punctuation_lose_no_pair() {
    let half = "𠮷𠮟".repeat(400_000);
    let sandbox = sandbox_of(&[("scroll", &utf16(&format!("{half}北京{half}"), u16::to_le_bytes))]);
    for (term, count) in [("北京", 1), ("𠮷", 800_000), ("𠮟", 800_000), ("𠮟𠮷", 799_998)] {
        assert_eq!(number(&query(&sandbox, &["--json", term]).summary(), "matches"), count, "{term}");
    }
}
