//! A query lists what a scan lists, wherever the cuts fall and however the index came about.

use super::{assert_agrees, build, number, query, remove_snapshot, utf16};
use crate::library;
use crate::sandbox::{Sandbox, random_text};
use crate::search::properties::{patchwork, rounds};
use dedup::base::Silent;
use dedup::format::Snapshot;
use dedup::store::{Packer, Store};
use fastrand::Rng;
use unicode_normalization::UnicodeNormalization;

const STEMS: &[&str] = &["ab", "AB", "c", "x_1", "42", "café", "Ärger", "größe", "ops", "example"];
const BEYOND_LATIN: &[&str] = &["Дом", "ΟΔΟΣ", "οδος", "नमस", "ሰላ", "\u{17f}"];
const SPACED: &[&str] = &[" ", " ", "\n", "\r\n", "@", ".", "\t", "’", " – "];
const MINIFIED: &[&str] = &[";", "(", ".", "@", "=", "«"];

fn word(random: &mut Rng, is_latin: bool) -> String {
    let stems = if is_latin { STEMS.to_vec() } else { [STEMS, BEYOND_LATIN].concat() };
    let mut word: String = (0..random.usize(1..=2)).map(|_| *random.choice(&stems).unwrap()).collect();
    if random.u8(..16) == 0 {
        word.insert_str(0, &"long".repeat(random.choice([9, 31, 32, 80]).unwrap()));
    }
    word
}

/// Writes files in each encoding. Adds to `terms` words, fragments and phrases from them.
fn write_files(sandbox: &Sandbox, random: &mut Rng, generation: usize, terms: &mut Vec<String>) {
    for form in 0..5 {
        let (gaps, mut text) = (random.choice([SPACED, MINIFIED]).unwrap(), String::new());
        let parts: Vec<[String; 2]> = (0..random.usize(3..90))
            .map(|_| [word(random, form == 4), gaps[random.usize(..gaps.len())].into()])
            .collect();
        text.extend(parts.concat());
        if random.bool() {
            text += &word(random, form == 4);
        }
        let at = random.usize(..parts.len() - 1);
        terms.push(parts[at][0].to_lowercase());
        terms.push(match random.u8(..3) {
            0 => parts[at][0].chars().skip(1).chain(['c']).collect(),
            _ => [&parts[at][..], &parts[at + 1][..1]].concat().concat(),
        });
        let bytes = match form {
            0 => text.into_bytes(),
            1 => text.nfd().collect::<String>().into_bytes(),
            2 => utf16(&text, random.choice([u16::to_le_bytes, u16::to_be_bytes]).unwrap()),
            3 => [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        };
        sandbox.write(format!("src/{}/{form}", generation % 2), &bytes);
        sandbox.write(format!("src/twice/{form}"), bytes.repeat(2));
    }
}

#[test]
fn tiny_chunks_and_any_encoding_give_the_files_of_a_scan_at_each_stage_of_an_index() {
    for (seed, chunker) in (0..rounds() * 3 / 5).zip(["gear", "rabin", "fixed"].into_iter().cycle()) {
        println!("seed {seed}");
        let (random, mut terms) = (&mut Rng::with_seed(seed), Vec::new());
        let sandbox = Sandbox::with_init(&["--chunker", chunker, "--chunk-size", "64"]);
        let check = |terms: &[String]| {
            let hits: usize = terms.iter().map(|term| assert_agrees(&sandbox, term)).sum();
            assert!(hits > terms.len() / 4);
        };
        write_files(&sandbox, random, 0, &mut terms);
        let first = sandbox.backup(&["src"]);
        build(&sandbox);
        check(&terms);

        write_files(&sandbox, random, 1, &mut terms);
        sandbox.backup(&["src"]);
        query(&sandbox, &["ab"]).says("scanning 1 snapshot");
        check(&terms[5..]);
        build(&sandbox);

        write_files(&sandbox, random, 2, &mut terms);
        sandbox.backup(&["--index", "src"]);
        let said = query(&sandbox, &["ab"]).says("index build -z").stderr;
        assert_eq!(said.lines().count(), 1, "{said}");
        remove_snapshot(&sandbox, &first);
        check(&terms);

        sandbox.ok(&["index", "build", "--rebuild"]);
        check(&terms[20..]);
    }
}

/// The distinct runs of ASCII word characters in some files.
fn ascii_words(files: &[Vec<u8>]) -> Vec<String> {
    let runs = files.iter().flat_map(|file| file.split(|byte| !byte.is_ascii_alphanumeric()));
    let mut words: Vec<String> =
        runs.filter(|run| !run.is_empty()).map(|run| String::from_utf8_lossy(run).into()).collect();
    words.sort();
    words.dedup();
    words
}

#[test]
fn a_term_in_the_unused_part_of_a_chunk_is_no_hit_and_one_across_pieces_is() {
    let alphabet = ["red ", "green ", "blue\n", "one;", "two ", "six.", "x", "é", "дом "];
    for seed in 0..rounds() {
        println!("seed {seed}");
        let (sandbox, random) = (Sandbox::new(), &mut Rng::with_seed(seed));
        let repo = library::open(&sandbox);
        let fill = |packer: &Packer| patchwork(packer, &mut Rng::with_seed(seed), &alphabet);
        let ((tree, files), _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), fill).unwrap();
        build(&sandbox);
        Snapshot { tree, ..Snapshot::default() }.commit(&repo).unwrap();
        let mut terms = ascii_words(&files);
        random.shuffle(&mut terms);
        terms.truncate(8);
        terms.extend(["red", "green", "blue", "xtwo", "éone", "дом", "red green"].map(String::from));
        assert!(terms[4..].iter().map(|term| assert_agrees(&sandbox, term)).sum::<usize>() > 0);
        build(&sandbox);
        terms.iter().for_each(|term| _ = assert_agrees(&sandbox, term));
    }
}

#[test]
fn a_similarity_edit_removes_the_word_that_it_breaks_and_adds_the_word_that_it_makes() {
    let (sandbox, mut data) = (Sandbox::with_init(&["--chunk-size", "256"]), random_text(1, 300_000));
    let places: Vec<_> = (0..6).map(|number| (number, 20_000 + number * 45_001)).collect();
    for generation in 0..3 {
        for (number, at) in &places {
            let word = format!(" Seam{generation}Word{number} ");
            data[*at..at + word.len()].copy_from_slice(word.as_bytes());
        }
        sandbox.write("src/file", &data);
        let inline = if generation == 1 { &["--index"][..] } else { &[] };
        let summary = sandbox.backup(&[&["src", "--partitioner", "none"], inline].concat());
        assert_eq!(number(&summary, "similar_bytes") > 0, generation > 0);
    }
    for _ in ["with the last snapshot scanned", "with all indexed"] {
        for (number, _) in &places {
            assert_eq!(assert_agrees(&sandbox, &format!("seam{}word{number}", number % 3)), 1);
        }
        assert_eq!(["seam", "word1", "2word2"].map(|part| assert_agrees(&sandbox, part)), [0; 3]);
        build(&sandbox);
    }
}
