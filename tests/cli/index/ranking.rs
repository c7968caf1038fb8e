//! Scores equal TF-IDF as computed on whole files.

use super::{build, indexed, query};
use crate::library;
use crate::sandbox::Sandbox;
use crate::search::properties::patchwork;
use dedup::base::Silent;
use dedup::format::Snapshot;
use dedup::store::{Packer, Store};
use fastrand::Rng;
use std::collections::BTreeSet;

fn words(file: &[u8]) -> Vec<&[u8]> {
    file.split(|byte| !byte.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect()
}

fn count(file: &[u8], term: &str) -> usize {
    let is_match = |word: &&[u8]| match term.strip_suffix('*') {
        Some(stem) => word.starts_with(stem.as_bytes()),
        None => *word == term.as_bytes(),
    };
    words(file).into_iter().filter(is_match).count()
}

/// Each file's name is its number.
#[track_caller]
fn assert_scores(sandbox: &Sandbox, files: &[Vec<u8>]) {
    let distinct: BTreeSet<_> = files.iter().filter(|file| file.iter().any(|&byte| byte != 0)).collect();
    for (terms, is_any) in [
        (&["red"][..], false),
        (&["t*"], false),
        (&["red", "two"], false),
        (&["xred", "ten", "absent"], true),
    ] {
        let score = |file: &[u8]| -> f64 {
            let each = terms.iter().map(|term| {
                let holders = distinct.iter().filter(|other| count(other, term) > 0).count();
                let tf = (count(file, term) as f64 / words(file).len() as f64).sqrt();
                tf * (1.0 + (distinct.len() as f64 / (1 + holders) as f64).ln())
            });
            each.sum()
        };
        let needed = if is_any { 1 } else { terms.len() };
        let is_match = |file: &&Vec<u8>| terms.iter().filter(|term| count(file, term) > 0).count() >= needed;
        let options = if is_any { &["--json", "--any"][..] } else { &["--json"] };
        let found = query(sandbox, &[options, terms].concat()).exits(0).objects("file");
        assert_eq!(found.len(), files.iter().filter(is_match).count(), "{terms:?}");
        let scores: Vec<_> = found.iter().map(|file| file["score"].as_f64().unwrap()).collect();
        assert!(scores.is_sorted_by(|a, b| a >= b));
        for (file, given) in found.iter().zip(scores) {
            let name: usize = file["path"].as_str().unwrap().rsplit('/').next().unwrap().parse().unwrap();
            let expected = score(&files[name]);
            assert!((given - expected).abs() < 1e-9, "{terms:?} in {name}: {given} for {expected}");
        }
    }
}

const ALPHABET: &[&str] = &["red ", "two;", "ten\n", "x", "blue.", "green,", "somethinglonger "];

#[test]
fn scores_are_those_of_whole_files_whether_indexed_or_scanned() {
    let (sandbox, random) = (Sandbox::with_init(&["--chunk-size", "64"]), &mut Rng::with_seed(1));
    let mut files = Vec::new();
    for _ in 0..2 {
        for len in [1, 3, 8, 30, 200, 900] {
            let text: String = (0..len).map(|_| *random.choice(ALPHABET).unwrap()).collect();
            files.extend([text.repeat(3), text.clone(), text].map(String::into_bytes));
        }
        files.iter().enumerate().for_each(|(number, file)| _ = sandbox.write(format!("src/{number}"), file));
        build(&sandbox);
        sandbox.backup(&["src"]);
        assert_scores(&sandbox, &files);
        build(&sandbox);
        assert_scores(&sandbox, &files);
    }
}

#[test]
fn unused_parts_of_chunks_do_not_count_towards_a_score() {
    for seed in 0..4 {
        let sandbox = Sandbox::new();
        let repo = library::open(&sandbox);
        let fill = |packer: &Packer| patchwork(packer, &mut Rng::with_seed(seed), ALPHABET);
        let ((tree, files), _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), fill).unwrap();
        Snapshot { tree, ..Snapshot::default() }.commit(&repo).unwrap();
        build(&sandbox);
        assert_scores(&sandbox, &files);
    }
}

#[test]
fn a_phrase_is_as_rare_as_the_files_that_have_all_its_words() {
    let sandbox = indexed(&[("a", b"to be or to be"), ("b", b"be to"), ("c", b"to"), ("d", b"or")]);
    let found = query(&sandbox, &["--json", "to be"]).objects("file");
    let expected = (2.0f64 / 5.0).sqrt() * (1.0 + (4.0f64 / 3.0).ln());
    assert!(found.len() == 1 && (found[0]["score"].as_f64().unwrap() - expected).abs() < 1e-9, "{found:?}");
}
