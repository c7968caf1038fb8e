//! A loose search finds what its oracle finds, wherever the cuts fall.

use super::oracle::LooseOracle;
use crate::library;
use crate::sandbox::Sandbox;
use crate::search::properties::{patchwork, rounds};
use dedup::base::{Error, Result, Silent};
use dedup::extract::Unpacker;
use dedup::format::Snapshot;
use dedup::search::{self, Detail, Matcher, Options, Query, ResultLine, ResultSink};
use dedup::store::{Packer, Repo, Store};
use dedup::walk::versions::Version;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

const WIDE_GAP: &str = "\n                                                                            \t";

#[rustfmt::skip]
const ALPHABET: &[&str] = &[
    "a", "A", "à", "e", "É", "e\u{301}", "ệ", "ss", "ß", "S", "\u{17f}", "fi", "\u{fb01}", "oe", "œ", "д", "Д", "日",
    "'", "’", "“", ".", " ", " ", "\u{a0}", "\u{2003}", "\n", "\r\n", WIDE_GAP, "-", "—", "-\n", "\u{ad}",
    "É’", "é\u{a0}»",
];

/// What was found in one file.
#[derive(Debug, Default, PartialEq)]
struct Findings {
    matches: Vec<(usize, usize, usize)>,
    /// The lines that matches lie on, and all that are shown.
    spanned: BTreeSet<usize>,
    shown: BTreeSet<usize>,
}

/// The findings by file, whose name is its number.
#[derive(Default)]
struct Collector(BTreeMap<usize, Findings>, usize);

impl ResultSink for Collector {
    fn begin(&mut self, version: &Version) -> Result<()> {
        self.1 = str::from_utf8(version.path).unwrap().rsplit('/').next().unwrap().parse().unwrap();
        self.0.insert(self.1, Findings::default());
        Ok(())
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        let findings = self.0.get_mut(&self.1).unwrap();
        findings
            .matches
            .extend(line.matches.iter().map(|m| (m.offset as usize, m.keyword, m.length as usize)));
        findings.shown.insert(line.number as usize);
        if !line.matches.is_empty() || line.continued.is_some() {
            findings.spanned.insert(line.number as usize);
        }
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, _: &Version, error: &Error) -> Result<()> {
        panic!("{error}")
    }
}

fn expected(file: &[u8], matches: Vec<(usize, usize, usize)>, options: &Options) -> Findings {
    let newlines: Vec<_> = memchr::memchr_iter(b'\n', file).collect();
    let line_of = |offset: usize| 1 + newlines.partition_point(|&newline| newline < offset);
    let spanned: BTreeSet<_> =
        matches.iter().flat_map(|&(start, _, len)| line_of(start)..=line_of(start + len - 1)).collect();
    let around = spanned.iter().flat_map(|line| line.saturating_sub(options.before)..=line + options.after);
    let shown = around.filter(|line| (1..=line_of(file.len() - 1)).contains(line)).collect();
    Findings { matches, spanned, shown }
}

/// A part of a file, with only characters that the oracle knows.
fn phrase(random: &mut Rng, files: &[Vec<u8>]) -> Vec<u8> {
    loop {
        let file = String::from_utf8_lossy(random.choice(files).unwrap());
        let part = file.chars().skip(random.usize(..file.chars().count()));
        let known = part.take_while(|&c| ALPHABET.iter().any(|item| item.contains(c)));
        let phrase: String = known.take(random.choice([2, 5, 9, 30, 150]).unwrap()).collect();
        if phrase.contains(|c: char| c.is_alphabetic() || c == '-') {
            return phrase.into();
        }
    }
}

/// Returns how many matches ran over several lines.
fn check(repo: &Repo, snapshot: &Snapshot, files: &[Vec<u8>], is_inside: bool, seed: u64) -> usize {
    let (store, random) = (Store::open(repo, &Silent).unwrap(), &mut Rng::with_seed(!seed));
    let mut wrapped = 0;
    for round in 0..12 {
        let count = if round == 0 { 10 } else { random.usize(1..3) };
        let keywords = Vec::from_iter(BTreeSet::from_iter((0..count).map(|_| phrase(random, files))));
        let query = Query { keywords, is_loose: true, whole_words: random.u8(..3) == 0, ..Query::default() };
        let (matcher, oracle) = (Matcher::new(&query).unwrap(), LooseOracle::new(&query.keywords));
        let mut options = Options {
            before: random.usize(..3),
            after: random.usize(..3),
            detail: random.choice([Detail::First, Detail::Every]).unwrap(),
            unpacker: is_inside.then(|| Unpacker::new(repo).into()),
            ..Options::default()
        };
        let mut wanted = BTreeMap::new();
        for (number, file) in files.iter().enumerate() {
            let mut matches = oracle.matches(file, query.whole_words);
            // Of a file's BOM, no byte is text.
            matches.retain(|&(start, ..)| start >= 3 || !file.starts_with("\u{feff}".as_bytes()));
            wrapped +=
                matches.iter().filter(|&&(start, _, len)| file[start..][..len].contains(&b'\n')).count();
            if !matches.is_empty() {
                wanted.insert(number, expected(file, matches, &options));
            }
        }
        for (naive, first_only) in [(true, false), (false, false), (false, true)] {
            (options.naive, options.first_only) = (naive, first_only);
            let mut found = Collector::default();
            search::run(&store, &[snapshot], &matcher, &options, &mut found, &Silent).unwrap();
            let case = format!("seed {seed}, naive {naive}, -w {}, {:?}", query.whole_words, matcher.names);
            assert_eq!(Vec::from_iter(found.0.keys()), Vec::from_iter(wanted.keys()), "{case}");
            for (number, findings) in found.0.iter().filter(|_| !first_only) {
                assert_eq!(*findings, wanted[number], "file {number}, {case}");
            }
        }
    }
    wrapped
}

#[test]
fn tiny_chunks_and_compression_hide_no_phrase() {
    for (seed, chunker) in (0..rounds()).zip(["gear", "rabin", "fixed"].into_iter().cycle()) {
        let (random, is_inside) = (&mut Rng::with_seed(seed), seed % 4 == 3);
        let sandbox = Sandbox::with_init(&["--chunker", chunker, "--chunk-size", "64"]);
        let text: String = (0..500).map(|_| *random.choice(ALPHABET).unwrap()).collect();
        let respelled =
            text.replace('à', "A").replace(' ', "\r\n ").replace('ß', "s\u{ad}s").replace('—', "--");
        let western = text.replace(|c| "\u{301}ệ\u{17f}\u{fb01}дД日\u{2003}".contains(c), "");
        let legacy = encoding_rs::WINDOWS_1252.encode(&western).0.into_owned();
        let files = [text.into_bytes(), respelled.into_bytes(), legacy];
        for (number, file) in files.iter().enumerate() {
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            packed.write_all(file).unwrap();
            sandbox.write(
                format!("src/{number}"),
                if is_inside { packed.finish().unwrap() } else { file.clone() },
            );
        }
        sandbox.backup(&["src"]);
        let repo = library::open(&sandbox);
        assert!(check(&repo, &library::latest(&repo), &files, is_inside, seed) > 0);
    }
}

#[test]
fn partial_pieces_and_holes_neither_hide_a_phrase_nor_add_one() {
    let mut wrapped = 0;
    for seed in 0..rounds() {
        let sandbox = Sandbox::new();
        let repo = library::open(&sandbox);
        let fill = |packer: &Packer| patchwork(packer, &mut Rng::with_seed(seed), ALPHABET);
        let ((tree, files), _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), fill).unwrap();
        wrapped += check(&repo, &Snapshot { tree, ..Snapshot::default() }, &files, false, seed);
    }
    assert!(wrapped > 0);
}
