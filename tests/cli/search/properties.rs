//! Both strategies find what the oracle finds, wherever the cuts fall.

use super::oracle::{BOM, Oracle, Row};
use crate::library;
use crate::sandbox::Sandbox;
use dedup::base::{Error, Result, Silent};
use dedup::format::patch::Patch;
use dedup::format::recipe::RecipeBuilder;
use dedup::format::{Content, Item, Kind, Link, Piece, Snapshot, Target, tree};
use dedup::search::{self, Detail, Matcher, Options, Query, ResultLine, ResultSink};
use dedup::store::{Packer, Repo, Store};
use dedup::walk::build;
use dedup::walk::versions::Version;
use fastrand::Rng;

const ALPHABETS: [&[&str]; 5] = [
    &["DE", "DE", "DUP", "D", "E", "DEDEDUP", " ", "\n"],
    &["a", "b", "ab", "A", " ", "_", "\n", "\r\n", "\n\n", "\0", "foo"],
    &["k", "K", "\u{212a}", "s", "\u{17f}", "\u{2c65}", "\u{23a}", "д", "Д", "a", " ", "\u{2192}", "\n"],
    &["aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "a", "b", " ", "foo"],
    &["foo", "\n", "\r\n", "\u{feff}", "a", "b", "the quick brown dog ", "0123456789 ", "xyz\n"],
];

#[rustfmt::skip]
const REGEXES: &[&str] = &[
    "^foo", "foo$", "^$", "^", "$", "a*", "b?", r"\b", r"\Bb", "^.*$", "(DE)+DUP", "^D.*P$", r"\Aa", r"b\z",
    "a.b", "[^a]b", r"\s+$", r"\w{5}", "^[^b]*$", r"\x00+", r"a\x00{3}", "k.s", "дД|sk", "^.{3}$", "a{70}b",
    r"foo\s*a", r"\bfoo\b", r"^\W",
];

/// `DEDUP_TEST_ROUNDS` asks for a longer run.
pub fn rounds() -> u64 {
    std::env::var("DEDUP_TEST_ROUNDS").map_or(5, |rounds| rounds.parse().unwrap())
}

fn text(random: &mut Rng, alphabet: &[&str], len: usize) -> Vec<u8> {
    let mut text = if random.u8(..4) == 0 { BOM.to_vec() } else { Vec::new() };
    while text.len() < len {
        text.extend(random.choice(alphabet).unwrap().bytes());
    }
    text
}

fn query(random: &mut Rng, files: &[Vec<u8>]) -> Query {
    let (is_regex, is_hex) =
        [(false, false), (false, false), (true, false), (false, true)][random.usize(..4)];
    let (ignore_case, whole_words) = (!is_hex && random.u8(..3) == 0, random.u8(..4) == 0);
    let mut keywords = vec![if is_regex { random.choice(REGEXES).unwrap() } else { "DEDEDUP" }.into()];
    let (longest, may_span_lines) = (random.choice([1, 4, 12, 40, 300]).unwrap(), random.bool());
    for _ in 0..if is_regex { 0 } else { random.choice([1, 1, 3, 24]).unwrap() } {
        let file = random.choice(files).unwrap();
        let rest = &file[random.usize(..file.len())..];
        let bytes = &rest[..rest.len().min(random.usize(1..=longest))];
        let bytes = bytes.split(|&byte| byte == b'\n' && !may_span_lines).next().unwrap();
        let valid = bytes.utf8_chunks().map(|chunk| chunk.valid()).max_by_key(|valid| valid.len());
        // The Kelvin sign has a second spelling, its normal form K, which the oracle does not know.
        let word = valid.unwrap_or_default().replace('\u{212a}', "K");
        keywords.push(if is_hex { bytes.to_vec() } else { word.into() });
    }
    keywords.retain(|keyword| !keyword.is_empty());
    keywords.sort();
    keywords.dedup();
    if is_hex {
        keywords = keywords.iter().map(|keyword| hex::encode(keyword).into()).collect();
    }
    Query { keywords, is_regex, is_hex, ignore_case, whole_words, ..Query::default() }
}

/// What a search gave for one file, whose name is its number.
struct Collected {
    file: usize,
    rows: Vec<Row>,
    matches: u64,
}

struct Collector(Vec<Collected>);

impl ResultSink for Collector {
    fn begin(&mut self, version: &Version) -> Result<()> {
        let name = str::from_utf8(version.path).unwrap().rsplit('/').next().unwrap();
        self.0.push(Collected { file: name.parse().unwrap(), rows: Vec::new(), matches: 0 });
        Ok(())
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        let (rows, number) = (&mut self.0.last_mut().unwrap().rows, line.number as usize);
        if rows.last().is_none_or(|row| row.number != number) {
            let (offset, text) = (line.offset as usize, line.text.escape_ascii().to_string());
            rows.push(Row { number, offset, is_context: line.is_context, text, matches: Vec::new() });
        }
        let matches = line.matches.iter().map(|m| (m.offset as usize, m.keyword, m.length as usize));
        rows.last_mut().unwrap().matches.extend(matches);
        Ok(())
    }

    fn count(&mut self, matches: u64) {
        self.0.last_mut().unwrap().matches = matches;
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, _: &Version, error: &Error) -> Result<()> {
        panic!("{error}")
    }
}

fn check(repo: &Repo, snapshot: &Snapshot, files: &[Vec<u8>], seed: u64) {
    let (store, random) = (Store::open(repo, &Silent).unwrap(), &mut Rng::with_seed(!seed));
    for _ in 0..40 {
        let query = query(random, files);
        let mut options = Options::default();
        match random.u8(..4) {
            0 => options.first_only = true,
            1 => (options.before, options.after) = (random.usize(..4), random.usize(..4)),
            _ => {}
        }
        compare(&store, snapshot, files, &query, options, seed);
    }
    for _ in 0..16 {
        let mut query = query(random, files);
        if random.u8(..3) == 0 {
            (query.whole_words, query.whole_lines) = (false, true);
            let lines: Vec<_> = random.choice(files).unwrap().split(|&byte| byte == b'\n').collect();
            let line = random.choice(lines).unwrap();
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            let keyword = if query.is_hex { hex::encode(line).into() } else { line.to_vec() };
            if !query.is_regex && !line.is_empty() && line.is_ascii() && !query.keywords.contains(&keyword) {
                query.keywords.push(keyword);
            }
        }
        let mut options = Options { invert: random.bool(), ..Options::default() };
        options.max_count = random.bool().then(|| random.u64(1..5));
        match random.u8(..4) {
            0 => (options.first_only, options.without_match) = (true, random.bool()),
            1 | 2 => (options.before, options.after) = (random.usize(..4), random.usize(..4)),
            _ => {}
        }
        compare(&store, snapshot, files, &query, options, seed);
    }
}

/// Holds both strategies, at each level of detail, to the oracle.
fn compare(
    store: &Store,
    snapshot: &Snapshot,
    files: &[Vec<u8>],
    query: &Query,
    mut options: Options,
    seed: u64,
) {
    let (matcher, oracle) = (Matcher::new(query).unwrap(), Oracle::new(query));
    let [overlapping, disjoint] = [Detail::Every, Detail::Disjoint].map(|detail| {
        options.detail = detail;
        let all = files.iter().map(|file| oracle.rows(file, &options)).enumerate();
        Vec::from_iter(all.filter(|(_, rows)| rows.is_empty() == options.without_match))
    });
    for naive in [true, false] {
        let mut across_seams = None;
        for detail in [Detail::Every, Detail::Counted, Detail::Leading, Detail::First, Detail::Disjoint] {
            let is_disjoint = detail == Detail::Disjoint;
            let expected = if is_disjoint { &disjoint } else { &overlapping };
            (options.naive, options.detail) = (naive, detail);
            let mut found = Collector(Vec::new());
            let stats = search::run(store, &[snapshot], &matcher, &options, &mut found, &Silent).unwrap();
            let Query { ignore_case, whole_words, .. } = query;
            let case = format!(
                "seed {seed}, naive {naive}, {detail:?}, -i {ignore_case}, -w {whole_words}, {:?}",
                matcher.names
            );
            let case = format!(
                "{case}, -x {}, -v {}, -m {:?}",
                query.whole_lines, options.invert, options.max_count
            );
            let numbers = Vec::from_iter(found.0.iter().map(|found| found.file));
            assert_eq!(numbers, Vec::from_iter(expected.iter().map(|(file, _)| *file)), "{case}");
            if options.first_only {
                break;
            }
            let is_counted = matches!(detail, Detail::Every | Detail::Counted);
            if is_counted {
                assert_eq!(
                    *across_seams.get_or_insert(stats.matches_across_seams),
                    stats.matches_across_seams
                );
            }
            for (found, (file, rows)) in found.0.iter().zip(expected) {
                let count =
                    |row: &Row| if options.invert { (!row.is_context).into() } else { row.matches.len() };
                let matches: usize = rows.iter().map(count).sum();
                assert!(
                    !(is_counted || is_disjoint) || found.matches == matches as u64,
                    "file {file}, {case}"
                );
                assert_eq!(found.rows.len(), rows.len(), "file {file}, {case}");
                for (found, row) in found.rows.iter().zip(rows) {
                    let place = |row: &Row| (row.number, row.offset, row.is_context);
                    let start = |row: &Row| row.matches.first().map(|&(offset, ..)| offset);
                    let lists_all = detail == Detail::Every || is_disjoint;
                    let is_right = place(found) == place(row)
                        && start(found) == start(row)
                        && (!lists_all || found.matches == row.matches)
                        && (found.text == row.text || (is_disjoint && found.text.starts_with(&row.text)));
                    assert!(is_right, "file {file}, {case}\n{found:?}\n{row:?}");
                }
            }
        }
    }
}

/// These have more matches in a block than are held at a time.
#[test]
fn repetitive_text_gives_every_line_and_count_at_each_level_of_detail() {
    let (sandbox, random) = (Sandbox::with_init(&["--chunk-size", "256"]), &mut Rng::with_seed(1));
    let run = "a".repeat(300);
    let files = [
        text(random, &[&run, &run, &run, "b", " ", "A"], 40_000),
        text(random, &[&run, "aaa", "\n", "\r\n", "b\n", " "], 20_000),
        [b"b\n", &b"a".repeat(20_000)[..], b"\nb\nb\nb\n", &b"a\n".repeat(17_000)].concat(),
    ];
    files.iter().enumerate().for_each(|(number, file)| _ = sandbox.write(format!("src/{number}"), file));
    sandbox.backup(&["src"]);
    let repo = library::open(&sandbox);
    let (store, snapshot) = (Store::open(&repo, &Silent).unwrap(), library::latest(&repo));
    let of = |keywords: &[&str]| Query {
        keywords: keywords.iter().map(|&k| k.into()).collect(),
        ..Query::default()
    };
    let nested = Query { keywords: (1..=18).map(|len| vec![b'a'; len]).collect(), ..Query::default() };
    let queries = [
        Query { whole_words: true, ..nested.clone() },
        nested,
        of(&[&run[..200]]),
        of(&["a", "a\na", "\na", "aa\n"]),
        Query { ignore_case: true, ..of(&["a", "A", "aA"]) },
        Query { is_regex: true, ..of(&["a"]) },
        Query { is_regex: true, ..of(&["b?"]) },
    ];
    for (case, query) in queries.iter().enumerate() {
        let options = Options { before: case % 2, after: case % 3, ..Options::default() };
        compare(&store, &snapshot, &files, query, options, case as u64);
    }
}

#[test]
fn tiny_chunks_of_each_chunker_hide_no_match() {
    for (seed, chunker) in (0..rounds() * 3 / 2).zip(["gear", "rabin", "fixed"].into_iter().cycle()) {
        let random = &mut Rng::with_seed(seed);
        let sandbox = Sandbox::with_init(&["--chunker", chunker, "--chunk-size", "64"]);
        let mut files = vec![text(random, ALPHABETS[seed as usize % 5], 1500)];
        for len in [1, 5, 70, 300] {
            let own = text(random, ALPHABETS[seed as usize % 5], len);
            files.extend([[&own[..], &files[0]].concat(), own]);
        }
        files.iter().enumerate().for_each(|(number, file)| _ = sandbox.write(format!("src/{number}"), file));
        sandbox.backup(&["src"]);
        let repo = library::open(&sandbox);
        check(&repo, &library::latest(&repo), &files, seed);
    }
}

/// Stores files made of holes, whole chunks and patches. Returns their tree and their bytes.
pub fn patchwork(packer: &Packer, random: &mut Rng, alphabet: &[&str]) -> Result<(Link, Vec<Vec<u8>>)> {
    let (repo, mut finder) = (packer.store.repo, packer.store.finder());
    let mut chunks = Vec::new();
    for len in [1, 3, 20, 60, 100, 200, 400, 2500] {
        let bytes = text(random, alphabet, len);
        let id = repo.fingerprint(Kind::Content, &bytes);
        packer.put(&mut finder, Kind::Content, &id, &bytes, false)?;
        chunks.push((id, bytes));
    }
    let mut save = |node: &[u8]| packer.put_log(&mut finder, node);
    let listed: Vec<_> = chunks[2..7].iter().map(|(id, bytes)| Link::chunk(*id, bytes.len())).collect();
    let mut list = RecipeBuilder::default();
    listed.iter().try_for_each(|link| list.push(*link, &mut save))?;
    let list = list.finish(&mut save)?.id().copied();
    let (mut entries, mut files) = (Vec::new(), Vec::new());
    for number in 0..10 {
        let (mut recipe, mut file) = (RecipeBuilder::default(), Vec::new());
        for _ in 0..random.usize(1..6) {
            let (start, (id, bytes)) = (file.len(), random.choice(&chunks).unwrap());
            let target = match random.u8(..6) {
                0 => {
                    file.resize(start + random.choice([1, 3, 50, 2100]).unwrap(), 0);
                    Target::Hole
                }
                1 => {
                    file.extend(bytes);
                    Target::Chunk(*id)
                }
                _ => {
                    let count = random.usize(1..12);
                    let pieces = (0..count).map(|_| piece(random, &chunks, &mut file)).collect();
                    let dictionary = list.filter(|_| random.bool());
                    let patch =
                        Patch { pieces, hash: repo.fingerprint(Kind::Content, &file[start..]), dictionary };
                    Target::Node(save(&patch.encode(if dictionary.is_some() { &listed } else { &[] }))?)
                }
            };
            recipe.push(Link { size: (file.len() - start) as u64, target }, &mut save)?;
        }
        let item = Item::File(Content::plain(recipe.finish(&mut save)?));
        tree::encode_entry(&mut entries, number.to_string().as_bytes(), &item);
        files.push(file);
    }
    Ok((build::put_stream(&entries, packer, &mut finder)?, files))
}

/// Appends a piece to `file`. The rest of its chunk is full of matches that are not in the file.
fn piece(random: &mut Rng, chunks: &[(dedup::base::Id, Vec<u8>)], file: &mut Vec<u8>) -> Piece {
    let (chunk, bytes) = random.choice(chunks).unwrap();
    let start = if random.u8(..5) == 0 { 0 } else { random.usize(..bytes.len()) };
    let len = random.usize(1..=40).min(bytes.len() - start);
    file.extend(&bytes[start..start + len]);
    Piece { chunk: *chunk, start: start as u32, len: len as u32 }
}

#[test]
fn partial_pieces_and_holes_neither_hide_a_match_nor_add_one() {
    for seed in 0..rounds() * 2 {
        let sandbox = Sandbox::new();
        let mut repo = library::open(&sandbox);
        let fill =
            |packer: &Packer| patchwork(packer, &mut Rng::with_seed(seed), ALPHABETS[seed as usize % 5]);
        let ((tree, files), _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), fill).unwrap();
        if seed % 4 == 3 {
            // Too little to remember every cut, report and verdict.
            repo.resources.memory = 16 << 10;
        }
        check(&repo, &Snapshot { tree, ..Snapshot::default() }, &files, seed);
    }
}
