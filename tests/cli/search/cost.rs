//! What a search reads and keeps.

use super::{Versions, holding, search};
use crate::hooked::{self, Call};
use crate::sandbox::{Sandbox, random_text};
use dedup::base::Silent;
use dedup::format::Kind;
use dedup::search::{Matcher, Options, Query, Stats};
use dedup::store::{Snapshots, Store};
use dedup::text::glob::PathFilter;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;

/// A file, an offset and a length.
type Read = (String, u64, usize);

/// Searches the `newest` snapshots, for a regex if it has a `[`. Gives the reads of content regions, without those of tables.
fn measure(sandbox: &Sandbox, newest: usize, keyword: &str, options: &Options) -> (Vec<Read>, Stats) {
    let seen = Arc::new(Mutex::new(Vec::<Read>::new()));
    let log = seen.clone();
    let repo = hooked::open(sandbox, move |call, name| {
        let Call::Read(bytes) = call else { panic!("a search changed {name}") };
        log.lock().push((name.into(), bytes.start as u64, bytes.len()));
        Ok(())
    });
    let all = Snapshots::load(&repo).unwrap().readable;
    let store = Store::open(&repo, &Silent).unwrap();
    (0..store.containers().count() as u32).for_each(|slot| _ = store.table(slot).unwrap());
    seen.lock().clear();
    let is_regex = keyword.contains('[');
    let matcher =
        Matcher::new(&Query { keywords: vec![keyword.into()], is_regex, ..Query::default() }).unwrap();
    let snapshots: Vec<_> = all[all.len() - newest..].iter().collect();
    let stats =
        dedup::search::run(&store, &snapshots, &matcher, options, &mut Versions::default(), &Silent).unwrap();
    let mut reads = seen.lock().clone();
    reads.retain(|(name, ..)| name.starts_with(Kind::Content.folder()));
    (reads, stats)
}

fn distinct(reads: &[Read]) -> BTreeSet<&Read> {
    reads.iter().collect()
}

#[test]
fn one_folder_of_one_snapshot_costs_only_the_regions_that_it_uses() {
    let sandbox = holding(&[("small/a", &random_text(1, 2 << 20))]);
    sandbox.write("src/small/a", random_text(2, 1 << 20));
    sandbox.write("src/large/a", random_text(3, 12 << 20));
    sandbox.backup(&["src"]);
    let in_small = |naive| Options {
        filter: PathFilter::from_globs(&[sandbox.stored("src/small")]).unwrap(),
        naive,
        ..Options::default()
    };
    let (reads, stats) = measure(&sandbox, 1, "abc", &in_small(false));
    assert_eq!(distinct(&reads), distinct(&measure(&sandbox, 1, "abc", &in_small(true)).0));
    assert_eq!(stats.scanned_bytes, 1 << 20);
    assert!(reads.len() * 3 < measure(&sandbox, 2, "abc", &Options::default()).0.len());
}

#[test]
fn matches_and_context_cost_at_most_a_second_read_of_a_region() {
    let sandbox = holding(&[("a", &random_text(1, 6 << 20))]);
    let (baseline, _) = measure(&sandbox, 1, "ABSENT", &Options::default());
    assert!(baseline.len() > 2 && baseline.len() == distinct(&baseline).len());
    for (keyword, context) in [("ab", 0), ("abc", 0), ("ab", 3), ("abc", 3), ("e", 0)] {
        let options = Options { before: context, after: context, ..Options::default() };
        let (reads, stats) = measure(&sandbox, 1, keyword, &options);
        assert!(stats.matches > 10 * baseline.len() as u64);
        // A region is read again for a line that reaches into it, or if it has too many matches to list.
        let times = |read: &Read| reads.iter().filter(|other| *other == read).count();
        assert!(reads.iter().all(|read| times(read) <= 2), "{keyword}");
        assert!((keyword, context) != ("abc", 0) || reads.len() <= baseline.len() + 3, "{}", reads.len());
    }
}

#[test]
fn near_identical_snapshots_cost_little_more_than_one() {
    let sandbox = holding(&[("large", &random_text(1, 6 << 20))]);
    for day in 0..20 {
        sandbox.write("src/diary", format!("day {day}"));
        sandbox.backup(&["src"]);
    }
    let [(one, _), (all, stats)] =
        [1, 20].map(|count| measure(&sandbox, count, "ABSENT", &Options::default()));
    assert_eq!(all.len(), one.len() + 19);
    assert!(stats.logical_bytes > 120 << 20 && stats.scanned_bytes < (6 << 20) + 200);
}

#[test]
fn a_small_budget_spills_to_disk_and_gives_the_same_results() {
    let sandbox = holding(&[("a", &random_text(1, 12 << 20))]);
    let [roomy, tight] = ["256M", "16M"]
        .map(|memory| search(&sandbox, &["--json", "--stats", "--memory", memory, "-C2", "ab", "cd"]));
    assert_eq!(roomy.summary()["spilled_bytes"], 0);
    assert!(tight.summary()["spilled_bytes"].as_u64().unwrap() > 0);
    assert!(roomy.objects("match").len() > 10_000 && roomy.objects("match") == tight.objects("match"));
}

#[test]
fn a_regex_of_bounded_length_rereads_no_long_line_and_is_found_at_any_seam() {
    let line =
        |seed| random_text(seed, 20_000).into_iter().map(|byte| if byte == b'\n' { b' ' } else { byte });
    let text: Vec<u8> = (0..100).flat_map(|seed| line(seed).chain([b'\n'])).collect();
    let sandbox = holding(&[("a", &text)]);
    let (reads, _) = measure(&sandbox, 1, "AKIA[0-9A-Z]{16}", &Options::default());
    assert!(reads.len() > 2 && reads.len() == distinct(&reads).len());

    // The patch puts a seam on either side of each edit, so no chunk holds a match.
    let mut edited = text.clone();
    let places: Vec<_> = (0..100).step_by(2).map(|line| line * 20_001 + 100 + line * 190).collect();
    places.iter().for_each(|&at| edited[at] = b'#');
    sandbox.write("src/a", &edited);
    sandbox.backup(&["src"]);
    let expected: Vec<_> = places.iter().map(|at| (at - 30, 61)).collect();
    assert_eq!(super::spans(&sandbox, &["-E", ".{30}#.{30}"]), expected);
}
