//! However little of the trees a search can remember, it names the same versions.

use super::Versions;
use crate::library;
use crate::sandbox::Sandbox;
use dedup::base::Silent;
use dedup::search::{self, Matcher, Options, Query};
use dedup::store::{Snapshots, Store};
use std::collections::BTreeMap;

#[test]
fn every_budget_gives_the_versions_of_a_plain_record_of_the_edits() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    let (mut live, mut holders) = (BTreeMap::new(), BTreeMap::<_, Vec<u32>>::new());
    let mut logical_bytes = 0;
    for night in 0..8 {
        for _ in 0..if night == 0 { 200 } else { 12 } {
            let name = format!("src/{}/{}/{}", random.u8(..3), random.u8(..4), random.u8(..20));
            let word = if random.u8(..4) == 0 { "needle" } else { "hay" };
            let text = format!("{}{word}\n{}\n", "\n".repeat(random.usize(..2)), random.u8(..50));
            sandbox.write(&name, &text);
            live.insert(sandbox.stored(&name), text);
        }
        sandbox.backup(&["src", "--force"]);
        for (path, text) in &live {
            logical_bytes += text.len() as u64;
            holders.entry((path.clone(), text.clone())).or_default().push(night);
        }
    }
    holders.retain(|(_, text), _| text.contains("needle"));
    let mut expected: Vec<_> = holders.into_iter().map(|((path, _), nights)| (path, nights)).collect();
    expected.sort_unstable();

    let matcher = Matcher::new(&Query { keywords: vec!["needle".into()], ..Query::default() }).unwrap();
    for (memory, first_only) in (8..22).map(|power| (1 << power, power % 2 == 0)) {
        let mut repo = library::open(&sandbox);
        repo.resources.memory = memory;
        let (snapshots, store) =
            (Snapshots::load(&repo).unwrap().readable, Store::open(&repo, &Silent).unwrap());
        let (options, mut found) = (Options { first_only, ..Options::default() }, Versions::default());
        let stats = search::run(&store, &Vec::from_iter(&snapshots), &matcher, &options, &mut found, &Silent);
        found.0.sort_unstable();
        assert_eq!((&found.0, stats.unwrap().logical_bytes), (&expected, logical_bytes), "{memory} bytes");
    }
}
