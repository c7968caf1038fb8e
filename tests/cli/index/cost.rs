//! What a build and a query read, and what a build leaves behind when storage fails it.

use super::{assert_agrees, build, indexed, names, number, status};
use crate::hooked::{self, Call};
use crate::library;
use crate::sandbox::{Sandbox, random_text};
use crate::search::Versions;
use dedup::base::{Error, Result, Silent};
use dedup::index::query::{self, Request};
use dedup::index::{IndexBuilder, Manifest, QueryTerm, upkeep};
use dedup::search::{self, Matcher, Options, Query};
use dedup::store::{Repo, Snapshots, Store};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Runs `work`, and gives a way to ask how many bytes it read from files whose names start so.
fn measure(sandbox: &Sandbox, work: impl FnOnce(&Repo)) -> impl Fn(&str) -> u64 {
    let reads = Arc::new(Mutex::new(Vec::new()));
    let log = reads.clone();
    let hook = move |call, name: &str| {
        if let Call::Read(bytes) = call {
            log.lock().push((name.to_string(), bytes.len() as u64));
        }
        Ok(())
    };
    work(&hooked::open(sandbox, hook));
    move |start| reads.lock().iter().filter(|(name, _)| name.starts_with(start)).map(|(_, len)| len).sum()
}

fn build_on(repo: &Repo) -> Result<()> {
    IndexBuilder::open(repo, Default::default(), dedup::base::memory::INDEX_SEGMENTS)?
        .finish(&Silent)
        .map(drop)
}

fn failure(name: &str) -> Error {
    Error::Io { action: "reach", path: name.into(), source: std::io::ErrorKind::NotFound.into() }
}

#[test]
fn a_second_build_reads_only_new_content() {
    let sandbox = indexed(&[("old/a", &random_text(1, 1 << 20))]);
    let old = sandbox.names("repo/data");
    sandbox.write("src/new", random_text(2, 100_000));
    sandbox.backup(&["src"]);
    let read = measure(&sandbox, |repo| build_on(repo).unwrap());
    // Without a cache, opening the store reads each container's table.
    let tables = measure(&sandbox, |repo| drop(Store::open(repo, &Silent).unwrap()));
    for name in old.iter().map(|name| format!("data/{name}")) {
        assert!(read(&name) <= 2 * tables(&name) && read(&name) < 20_000, "{}", read(&name));
    }
    assert!(read("data/") > 50_000);
    let before = sandbox.names("repo/index").pop();
    assert_eq!(build(&sandbox)["chunks"], 0);
    assert_eq!(sandbox.names("repo/index"), Vec::from_iter(before));
}

#[test]
fn a_query_reads_a_small_part_of_the_index_and_no_content() {
    let sandbox = indexed(&[("a", &random_text(1, 4 << 20)), ("b", b"needle7")]);
    let read = measure(&sandbox, |repo| {
        let request = Request { wanted: vec![QueryTerm::parse(b"needle7").unwrap()], ..Request::default() };
        let (manifest, all) = (Manifest::load(repo).unwrap().unwrap().1, Snapshots::load(repo).unwrap());
        let store = Store::open(repo, &Silent).unwrap();
        let answer = query::run(&store, &manifest, &[&all.readable[0]], &request, &Silent).unwrap();
        assert_eq!((answer.versions, answer.scanned_bytes), (1, 0));
    });
    let (read, size) = (read("terms/") + read("index/"), number(&status(&sandbox), "index_bytes"));
    assert!(read * 8 < size, "{read} of {size}");
}

#[test]
fn a_build_that_stops_at_any_call_leaves_an_index_that_is_right() {
    let sandbox = indexed(&[("a", b"old1 both1")]);
    sandbox.write("src/b", [&random_text(1, 60_000)[..], b" new1 both1"].concat());
    sandbox.backup(&["src"]);
    for allowed in 0.. {
        let calls = AtomicUsize::new(0);
        let hook = move |call, name: &str| {
            if call == Call::Written {
                return Ok(());
            }
            let is_index = name.starts_with("terms/") || name.starts_with("index/");
            if is_index && calls.fetch_add(1, Relaxed) == allowed { Err(failure(name)) } else { Ok(()) }
        };
        let repo = hooked::open(&sandbox, hook);
        let outcome = build_on(&repo);
        upkeep::verify(&library::open(&sandbox), true).unwrap();
        assert_eq!(names(&sandbox, &["both1"]), ["a", "b"]);
        assert_eq!(status(&sandbox)["snapshots_pending"], u64::from(outcome.is_err()));
        if outcome.is_ok() {
            assert!(allowed > 2);
            break;
        }
    }
    let before = sandbox.files("repo/terms").len();
    build(&sandbox);
    assert!(sandbox.files("repo/terms").len() < before, "the remains are deleted");
    assert_eq!(assert_agrees(&sandbox, "new1"), 1);
}

/// The repository is then as a kill would leave it, too.
#[test]
fn queries_work_before_each_write_of_a_build() {
    let sandbox = Arc::new(indexed(&[("a", b"both1")]));
    sandbox.write("src/b", [&random_text(1, 60_000)[..], b" both1"].concat());
    sandbox.backup(&["src"]);
    let answers = Arc::new(Mutex::new(Vec::new()));
    let (inner, log) = (sandbox.clone(), answers.clone());
    let hook = move |call, _: &str| {
        log.lock().extend((call == Call::Write).then(|| names(&inner, &["both1"])));
        Ok(())
    };
    build_on(&hooked::open(&sandbox, hook)).unwrap();
    let answers = answers.lock();
    assert!(answers.len() > 1 && answers.iter().all(|names| names == &["a", "b"]), "{answers:?}");
}

#[test]
fn a_file_that_was_damaged_during_a_build_is_scanned_by_queries() {
    let sandbox = indexed(&[("a", b"both1")]);
    sandbox.write("src/b", "both1 new1");
    sandbox.backup(&["src"]);
    let hook = |_, name: &str| if name.starts_with("data/") { Err(failure(name)) } else { Ok(()) };
    let repo = hooked::open(&sandbox, hook);
    assert_eq!(
        IndexBuilder::open(&repo, Default::default(), dedup::base::memory::INDEX_SEGMENTS)
            .unwrap()
            .finish(&Silent)
            .unwrap()
            .opaque,
        1
    );
    assert_eq!(["both1", "new1", "absent"].map(|term| assert_agrees(&sandbox, term)), [2, 1, 0]);
}

/// Has an outage start at each call in turn. One that lasts must stop `work`, and be given as the
/// cause. After one that passes, `work` may also read again and go on to check its results.
fn assert_stops_at_any_outage(sandbox: &Sandbox, work: impl Fn(&Repo) -> Result<()>) {
    for allowed in 0.. {
        for is_lasting in [false, true] {
            let calls = Arc::new(AtomicUsize::new(0));
            let counter = calls.clone();
            let hook = move |call, name: &str| {
                if call != Call::Written
                    && ["data/", "log/", "terms/", "index/"].iter().any(|folder| name.starts_with(folder))
                {
                    let call = counter.fetch_add(1, Relaxed);
                    if call == allowed || (is_lasting && call > allowed) {
                        return Err(Error::unavailable("the server is away"));
                    }
                }
                Ok(())
            };
            match work(&hooked::open(sandbox, hook)) {
                Err(Error::Unavailable { message, .. }) => assert_eq!(message, "the server is away"),
                Err(e) => panic!("call {allowed}: {e}"),
                Ok(()) if is_lasting => {
                    return assert!(
                        allowed > 2 && calls.load(Relaxed) <= allowed,
                        "call {allowed} was ignored"
                    );
                }
                Ok(()) => {}
            }
        }
    }
}

#[test]
fn an_outage_at_any_call_stops_a_build_a_merge_a_query_or_a_search_and_is_not_recorded() {
    let sandbox = indexed(&[("a", b"two words")]);
    // The sixth build merges the segments.
    for seed in 1..6 {
        build(&sandbox);
        sandbox.write(format!("src/{seed}"), [&random_text(seed, 30_000)[..], b" two words"].concat());
        sandbox.backup(&["src"]);
    }
    let ask = |repo: &Repo| {
        let wanted = vec![QueryTerm::parse(b"two words")?, QueryTerm::parse(b"w*")?];
        let (manifest, all) = (Manifest::load(repo)?.unwrap().1, Snapshots::load(repo)?.readable);
        let (store, request) = (Store::open(repo, &Silent)?, Request { wanted, ..Request::default() });
        let answer = query::run(&store, &manifest, &Vec::from_iter(&all), &request, &Silent)?;
        assert_eq!((answer.versions, answer.failures().count()), (6, 0));
        Ok(())
    };
    assert_stops_at_any_outage(&sandbox, ask);
    assert_stops_at_any_outage(&sandbox, |repo| {
        let built = IndexBuilder::open(repo, Default::default(), dedup::base::memory::INDEX_SEGMENTS)?
            .finish(&Silent)?;
        assert_eq!((built.files, built.opaque), (1, 0));
        // Without its manifest, the next build has the same work to do.
        std::fs::remove_file(sandbox.files("repo/index").pop().unwrap()).unwrap();
        Ok(())
    });
    build(&sandbox);
    assert_eq!(status(&sandbox)["segments"], 2);
    assert_eq!(super::query(&sandbox, &["--json", "words"]).exits(0).summary()["scanned_bytes"], 0);
    assert_stops_at_any_outage(&sandbox, ask);
    for naive in [false, true] {
        assert_stops_at_any_outage(&sandbox, |repo| {
            let matcher = Matcher::new(&Query { keywords: vec!["two words".into()], ..Query::default() })?;
            let (store, all) = (Store::open(repo, &Silent)?, Snapshots::load(repo)?.readable);
            // This sink panics if it is told of a loss.
            let (options, mut sink) = (Options { naive, ..Options::default() }, Versions::default());
            let stats = search::run(&store, &Vec::from_iter(&all), &matcher, &options, &mut sink, &Silent)?;
            assert_eq!(stats.versions, 6);
            Ok(())
        });
    }
}

#[test]
fn every_budget_gives_the_same_answer() {
    let files: Vec<_> =
        (0..60).map(|seed| (format!("{}/{seed}", seed % 5), random_text(seed % 50, 20_000))).collect();
    let sandbox = indexed(&Vec::from_iter(files.iter().map(|(name, text)| (&name[..], &text[..]))));
    sandbox.write("src/unindexed", "ab cd a b");
    sandbox.backup(&["src"]);
    let answer = |memory: usize, terms: &[&str]| {
        let mut repo = library::open(&sandbox);
        repo.resources.memory = memory;
        let wanted = terms.iter().map(|term| QueryTerm::parse(term.as_bytes()).unwrap()).collect();
        let (manifest, all) =
            (Manifest::load(&repo).unwrap().unwrap().1, Snapshots::load(&repo).unwrap().readable);
        let (store, request) =
            (Store::open(&repo, &Silent).unwrap(), Request { wanted, ..Request::default() });
        let answer = query::run(&store, &manifest, &Vec::from_iter(&all), &request, &Silent).unwrap();
        let ranked =
            answer.ranked().map(Result::unwrap).map(|(score, found)| (score, found.borrowed().path.to_vec()));
        (answer.matches, ranked.collect::<Vec<_>>())
    };
    for terms in [&["ab"][..], &["a*", "cd"], &["a b"]] {
        let roomy = answer(256 << 20, terms);
        assert!(roomy.1.len() > 1, "{terms:?}");
        for memory in [1 << 10, 16 << 10] {
            assert_eq!(answer(memory, terms), roomy, "{terms:?} in {memory} bytes");
        }
    }
}
