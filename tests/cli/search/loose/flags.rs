//! What a loose search prints under ripgrep's flags, worked out from the oracle's matches.

use super::oracle::LooseOracle;
use crate::sandbox::Sandbox;
use crate::search::lines;
use crate::search::properties::rounds;
use fastrand::Rng;
use std::collections::BTreeSet;
use std::ops::Range;

/// So few words that matches overlap, share lines and fill them.
const WORDS: [&str; 5] = ["a", "À", "e", "É", "ea"];
const GAPS: [&str; 8] = [" ", " ", "\u{a0}", "\n", "\n", "\r\n", " \n\n\t", ".\n"];

#[rustfmt::skip]
const FLAGS: [&str; 20] = [
    "-b", "-w -C1", "-x", "-o -b", "-o -x -A1", "-o -m2 -B1", "-v -b", "-v -x -m3 -C1", "-v -w -c", "-m1", "-m4 -A2",
    "-c", "-c -m2", "-c -m5 -w", "-c -x", "--count-matches", "--count-matches -m3", "-l -x", "-l -v", "-m2 -x -b",
];

struct Flags<'a>(Vec<&'a str>);

impl Flags<'_> {
    fn has(&self, flag: &str) -> bool {
        self.0.contains(&flag)
    }

    fn number(&self, flag: &str) -> Option<usize> {
        self.0.iter().find_map(|given| given.strip_prefix(flag)?.parse().ok())
    }
}

struct TextFile {
    name: &'static str,
    bytes: Vec<u8>,
    /// Each line without its ending.
    lines: Vec<Range<usize>>,
}

impl TextFile {
    fn new(name: &'static str, bytes: Vec<u8>) -> Self {
        let mut lines = Vec::new();
        let mut start = 0;
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            let text = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(line);
            lines.push(start..start + text.len());
            start += line.len();
        }
        Self { name, bytes, lines }
    }

    /// Counted from 0.
    fn line_of(&self, offset: usize) -> usize {
        self.lines.partition_point(|line| line.start <= offset) - 1
    }

    fn lines_of(&self, found: &Range<usize>) -> Range<usize> {
        self.line_of(found.start)..self.line_of(found.end - 1) + 1
    }

    /// The matches that the flags let count.
    fn matches(&self, oracle: &LooseOracle, flags: &Flags) -> Vec<Range<usize>> {
        let is_disjoint = flags.has("-o") || flags.has("--count-matches");
        let most_lines = flags.number("-m").filter(|_| !flags.has("-v")).unwrap_or(usize::MAX);
        let mut matches: Vec<Range<usize>> = Vec::new();
        let mut first_lines = BTreeSet::new();
        for (start, _, len) in oracle.matches(&self.bytes, flags.has("-w")) {
            let fills_lines = self.lines.iter().any(|line| line.start == start)
                && self.lines.iter().any(|line| line.end == start + len);
            let overlaps = matches.last().is_some_and(|last| start < last.end);
            if (flags.has("-x") && !fills_lines) || (is_disjoint && overlaps) {
                continue;
            }
            first_lines.insert(self.line_of(start));
            if first_lines.len() <= most_lines {
                matches.push(start..start + len);
            }
        }
        matches
    }

    fn row(&self, part: Range<usize>, separator: char, flags: &Flags) -> String {
        let number = self.line_of(part.start) + 1;
        let offset = if flags.has("-b") { format!("{}{separator}", part.start) } else { String::new() };
        let text = String::from_utf8_lossy(&self.bytes[part]);
        format!("{}{separator}{number}{separator}{offset}{text}", self.name)
    }

    fn expected(&self, oracle: &LooseOracle, flags: &Flags) -> Vec<String> {
        let matches = self.matches(oracle, flags);
        let mut results: BTreeSet<_> = matches.iter().flat_map(|found| self.lines_of(found)).collect();
        let mut count = BTreeSet::from_iter(matches.iter().map(|found| self.line_of(found.start))).len();
        let before = flags.number("-B").or(flags.number("-C")).unwrap_or(0);
        let after = flags.number("-A").or(flags.number("-C")).unwrap_or(0);
        let mut in_context = BTreeSet::new();
        if flags.has("-v") {
            // As in ripgrep, a line in the last context is shown as a result if it is one.
            in_context = (0..self.lines.len()).filter(|line| !results.contains(line)).collect();
            results = in_context.iter().copied().take(flags.number("-m").unwrap_or(usize::MAX)).collect();
            count = results.len();
        }
        if results.is_empty() {
            return Vec::new();
        } else if flags.has("-l") {
            return vec![self.name.into()];
        } else if flags.has("-c") {
            return vec![format!("{}:{count}", self.name)];
        } else if flags.has("--count-matches") {
            return vec![format!("{}:{}", self.name, matches.len())];
        }
        let mut rows = Vec::new();
        for (index, line) in self.lines.iter().enumerate() {
            if flags.has("-o") && results.contains(&index) {
                for found in matches.iter().filter(|found| self.lines_of(found).contains(&index)) {
                    rows.push(self.row(found.start.max(line.start)..found.end.min(line.end), ':', flags));
                }
            } else if results.range(index.saturating_sub(after)..=index + before).next().is_some() {
                let is_result = results.contains(&index) || in_context.contains(&index);
                rows.push(self.row(line.clone(), if is_result { ':' } else { '-' }, flags));
            }
        }
        rows
    }
}

fn random_files(random: &mut Rng) -> [TextFile; 3] {
    let mut text = || {
        let pairs = (0..150).flat_map(|_| [random.choice(WORDS).unwrap(), random.choice(GAPS).unwrap()]);
        String::from_iter(pairs) + "a"
    };
    [
        TextFile::new("legacy", encoding_rs::WINDOWS_1252.encode(&text()).0.into_owned()),
        TextFile::new("other", b"a.\ne\n".into()),
        TextFile::new("plain", text().into()),
    ]
}

#[test]
fn flags_timeline_and_rewrite_agree_with_the_oracle() {
    let mut fruitful = BTreeSet::new();
    for seed in 0..rounds().div_ceil(2) {
        let random = &mut Rng::with_seed(seed);
        let sandbox = Sandbox::with_init(&["--chunk-size", "64"]);
        let files = random_files(random);
        for file in &files {
            sandbox.write(format!("src/{}", file.name), &file.bytes);
        }
        sandbox.backup(&["src"]);
        for typed in FLAGS {
            let phrases = ["a e", "e a", "e e", "a a a", "e a e"];
            let phrases = random.choose_multiple(phrases, 1 + seed as usize % 3);
            let oracle =
                LooseOracle::new(&Vec::from_iter(phrases.iter().map(|phrase| phrase.as_bytes().into())));
            let flags = Flags(typed.split(' ').collect());
            let expected: Vec<_> = files.iter().flat_map(|file| file.expected(&oracle, &flags)).collect();
            let mut found = lines(&sandbox, &[&["--loose"][..], &flags.0, &phrases].concat());
            found.retain(|row| row != "--");
            assert_eq!(found, expected, "seed {seed}: {typed} {phrases:?}");
            if !found.is_empty() {
                fruitful.insert(typed);
            }
        }

        let oracle = LooseOracle::new(&["a e".into()]);
        let listed = files.iter().flat_map(|file| file.expected(&oracle, &Flags(vec!["-l"])));
        let paths: Vec<_> = listed.map(|name| sandbox.stored(&format!("src/{name}"))).collect();
        let spans = sandbox.ok(&["search", "--loose", "--timeline", "--json", "a e"]).objects("span");
        assert_eq!(Vec::from_iter(spans.iter().map(|span| span["path"].as_str().unwrap())), paths);
        let versions = sandbox.ok(&["search", "--loose", "-l", "a e"]).text();
        let rewrite = [vec!["rewrite", "--json", "--path"], versions.lines().collect()].concat();
        let removed = sandbox.ok(&rewrite).objects("removed");
        assert_eq!(Vec::from_iter(removed.iter().map(|each| each["path"].as_str().unwrap())), paths);
    }
    assert_eq!(fruitful.len(), FLAGS.len());
}
