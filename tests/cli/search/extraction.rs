//! Extractors run on the pool, and once for each distinct content.

use crate::hooked::{self, Call};
use crate::sandbox::{Sandbox, random_text};
use dedup::base::{Error, Result, Silent, memory};
use dedup::format::Kind;
use dedup::index::query::{self, Request};
use dedup::index::{IndexBuilder, LineFinder, Manifest, QueryTerm};
use dedup::search::{self, Matcher, Options, Query, ResultLine, ResultSink};
use dedup::store::{Repo, Snapshots, Store};
use dedup::walk::versions::Version;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// More than a query reads ahead in one batch.
const PATHS: usize = 40;
const PLAIN: &str = "the needle";

/// Counts the reads of content that are made on the pool, and those that are not.
#[derive(Default)]
struct ThreadCounter {
    on_pool: AtomicUsize,
    off_pool: AtomicUsize,
}

/// One text of several regions in UTF-16, under `paths` names in each of two snapshots, and one plain file.
fn with_copies(text: &str, paths: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    let saved: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    // Stored ahead, the plain file has a region of its own, whichever thread would have taken it.
    sandbox.write("early/plain", PLAIN);
    let early = sandbox.backup(&["early"]);
    let first = sandbox.write("src/0", saved);
    for number in 1..paths {
        std::fs::hard_link(&first, sandbox.path(format!("src/{number}"))).unwrap();
    }
    // With a single content there is nothing to share out, and the caller would do the work itself.
    sandbox.write("src/plain", PLAIN);
    sandbox.backup(&["src"]);
    sandbox.backup(&["src", "--force"]);
    sandbox.ok(&["forget", early["snapshot"].as_str().unwrap()]);
    sandbox
}

fn long_text() -> String {
    // In UTF-16 it fills four regions and a half, so that no key makes their number differ.
    String::from_utf8(random_text(1, 9 << 17)).unwrap() + "\nthe needle\n"
}

/// How many regions `work` reads. The budget is so small that no region stays in the cache, so
/// each pass over the file shows.
fn reads_on_pool(sandbox: &Sandbox, budget: usize, work: impl FnOnce(&Repo)) -> usize {
    let counter = Arc::new(ThreadCounter::default());
    let counts = counter.clone();
    let mut repo = hooked::open(sandbox, move |call, name| {
        // Tables are far smaller than the regions of random text.
        if name.starts_with(Kind::Content.folder())
            && matches!(call, Call::Read(bytes) if bytes.len() > 20_000)
        {
            let count =
                if rayon::current_thread_index().is_some() { &counts.on_pool } else { &counts.off_pool };
            count.fetch_add(1, Relaxed);
        }
        Ok(())
    });
    repo.resources.memory = budget;
    work(&repo);
    assert_eq!(counter.off_pool.load(Relaxed), 0, "content was read on the printing thread");
    counter.on_pool.load(Relaxed)
}

/// The number and text of each line that it is given.
#[derive(Default)]
struct Lines(Vec<(u64, Vec<u8>)>);

impl ResultSink for Lines {
    fn begin(&mut self, _: &Version) -> Result<()> {
        Ok(())
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        self.0.push((line.number, line.text.into()));
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, _: &Version, error: &Error) -> Result<()> {
        panic!("{error}")
    }
}

#[test]
fn a_search_extracts_a_content_once_however_many_lines_and_paths_it_has() {
    let text = long_text();
    let stored_size = 2 * (text.len() as u64 + 1);
    let sandbox = with_copies(&text, 5);
    // One line fits the memory. Many outgrow a block, and under the least budget their rest spills too.
    for (keyword, budget, spills) in
        [("needle", 1 << 20, false), ("ab", 1 << 20, true), ("ab", 16 << 10, true)]
    {
        let matching = (1..).zip(text.lines()).filter(|(_, line)| line.contains(keyword));
        let expected: Vec<(u64, Vec<u8>)> = matching.map(|(number, line)| (number, line.into())).collect();
        let mut expected = vec![expected; 10].concat();
        if PLAIN.contains(keyword) {
            expected.extend(vec![(1, PLAIN.into()); 2]);
        }
        reads_on_pool(&sandbox, budget, |repo| {
            let snapshots = Snapshots::load(repo).unwrap().readable;
            let snapshots = Vec::from_iter(&snapshots);
            let store = Store::open(repo, &Silent).unwrap();
            let matcher =
                Matcher::new(&Query { keywords: vec![keyword.into()], ..Query::default() }).unwrap();
            let options = Options { each_snapshot: true, ..Options::default() };
            let mut lines = Lines::default();
            let stats = search::run(&store, &snapshots, &matcher, &options, &mut lines, &Silent).unwrap();
            assert!(lines.0 == expected, "{keyword} in {budget} bytes");
            // The physical phase reads it once, and the extractor once more.
            assert_eq!(
                stats.scanned_bytes,
                2 * stored_size + PLAIN.len() as u64,
                "{keyword} in {budget} bytes"
            );
            assert_eq!(stats.spilled_bytes > 0, spills, "{keyword} in {budget} bytes");
        });
    }
}

#[test]
fn the_index_reads_no_more_for_many_paths_than_for_one() {
    let mut costs = Vec::new();
    for paths in [1, PATHS] {
        let sandbox = with_copies(&long_text(), paths);
        let building = reads_on_pool(&sandbox, 1 << 20, |repo| {
            let builder = IndexBuilder::open(repo, Default::default(), memory::INDEX_SEGMENTS).unwrap();
            assert_eq!(builder.finish(&Silent).unwrap().files, 2);
        });
        let querying = reads_on_pool(&sandbox, 1 << 20, |repo| {
            assert_eq!(lines_of_phrase(repo, "the needle").unwrap(), vec![b"the needle"; paths + 1]);
        });
        assert!(building > 2 && querying > 2, "{building} and {querying} reads");
        costs.push((building, querying));
    }
    // Two threads race for a tiny cache, which may cost a read or two. A pass for each path would cost 200.
    let [(one_building, one_querying), (building, querying)] = costs[..] else { unreachable!() };
    assert!(building <= one_building + 3 && querying <= one_querying + 3, "{costs:?}");
}

/// The line that a query shows for each version.
fn lines_of_phrase(repo: &Repo, phrase: &str) -> Result<Vec<Vec<u8>>> {
    let (_, manifest) = Manifest::load(repo)?.unwrap();
    let snapshots = Snapshots::load(repo)?.readable;
    let store = Store::open(repo, &Silent)?;
    let request = Request { wanted: vec![QueryTerm::parse(phrase.as_bytes())?], ..Request::default() };
    let answer = query::run(&store, &manifest, &Vec::from_iter(&snapshots), &request, &Silent)?;
    let matchers = QueryTerm::matchers(&[&request.wanted[0]])?;
    let mut finder = LineFinder::new(&store, &matchers, None, false);
    let mut ranked = answer.ranked();
    let mut lines = Vec::new();
    while let Some((_, found)) = finder.next_version(&mut ranked)? {
        finder.show(found.recipe(), |line| {
            lines.push(line.text.to_vec());
            Ok(())
        })?;
    }
    Ok(lines)
}
