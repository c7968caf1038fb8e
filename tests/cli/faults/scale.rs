//! Check and prune on many chunks that lie as badly as they can: every file is spread over every
//! container, as an often edited disk image is.

use super::disk::{Disk, Faulty};
use crate::library;
use crate::sandbox::{Run, Sandbox};
use dedup::base::Silent;
use dedup::format::recipe::RecipeBuilder;
use dedup::format::{Content, Item, Kind, Link, Snapshot, snapshot};
use dedup::maintain::{check, prune};
use dedup::storage::Access;
use dedup::store::{Packer, Repo, Resources, Store};
use dedup::walk::Entry;
use dedup::walk::build::{DirWriter, RootLinks, put_root};
use std::time::Instant;

/// Stores `chunks` chunks in `count` files, and gives the snapshots of the first 1, 2, 3… files.
fn fill(repo: &Repo, chunks: u64, count: u64) -> Vec<Snapshot> {
    let store = Store::open(repo, &Silent).unwrap();
    let id = |chunk: u64| repo.fingerprint(Kind::Content, &chunk.to_le_bytes());
    let write = |packer: &Packer| {
        (0..chunks).try_for_each(|n| packer.put_copy(Kind::Content, &id(n), &n.to_le_bytes(), false))?;
        let (finder, mut files, mut snapshots) = (&mut store.finder(), Vec::new(), Vec::new());
        for file in 0..count {
            let (mut recipe, mut save) =
                (RecipeBuilder::default(), |node: &[u8]| packer.put_log(finder, node));
            (file..chunks)
                .step_by(count as usize)
                .try_for_each(|n| recipe.push(Link::chunk(id(n), 8), &mut save))?;
            let item = Item::File(Content::plain(recipe.finish(&mut save)?));
            files.push(Entry { name: format!("{file:04}").into(), item, attrs: Default::default() });
            let mut writer = DirWriter::default();
            files.iter().for_each(|entry| writer.push(entry));
            let root = writer.finish(Vec::new(), Default::default(), packer, finder)?;
            let RootLinks { tree, attrs } = put_root(&root, packer, finder)?;
            let time = dedup::fs::Time { seconds: file as i64, nanos: 0 };
            snapshots.push(Snapshot { tree, attrs, time, paths: vec![b"/".into()], ..Snapshot::default() });
            packer.checkpoint()?;
        }
        Ok(snapshots)
    };
    let (mut snapshots, _) = Packer::run(&store, write).unwrap();
    snapshots.iter_mut().for_each(|snapshot| _ = snapshot.commit(repo).unwrap());
    snapshots
}

#[test]
fn requests_follow_the_containers_and_not_the_chunks() {
    let (storage, cache) = (Faulty::new(&Disk::default().into(), None), tempfile::tempdir().unwrap());
    // Not even two tables fit the budget.
    let resources = Resources { cache: Some(cache.path().into()), memory: 4 << 20, ..Resources::default() };
    let mut repo = Repo::create(storage.clone(), Default::default(), None, resources).unwrap();
    let newest = fill(&repo, 33 << 14, 200).pop().unwrap();
    repo.remove_all([snapshot::file_name(&newest.id)]).unwrap();
    repo.lock(Access::Exclusive, &Silent).unwrap();
    let requests = || std::mem::take(&mut *storage.calls.lock()).all;
    requests();
    assert!(check::run(&repo, check::ContentSample::random(0.0), &Silent).unwrap().is_sound());
    let checking = requests();
    let options = prune::Options { max_unused: 0.05, ..Default::default() };
    // The containers are small, but full, so they are not merged.
    assert!(prune::run(&repo, &options, |_| Ok(()), &Silent).unwrap().unused_bytes > 0);
    let pruning = requests();
    assert!(checking < 800 && pruning < 800, "{checking} and {pruning} requests");
}

#[test]
#[ignore = "slow"]
fn twenty_million_chunks_in_a_thousand_snapshots_fit_the_budget() {
    let sandbox = Sandbox::new();
    let mut repo = library::open(&sandbox);
    repo.resources.cache = Some(sandbox.path("cache/dedup"));
    let snapshots = fill(&repo, 20_000_000, 1000);
    repo.remove_all(snapshots[900..].iter().map(|snapshot| snapshot::file_name(&snapshot.id))).unwrap();
    drop(repo);
    let small = sandbox.write("src/file", "a small backup");
    for arguments in
        [&["backup", small.to_str().unwrap()][..], &["check"], &["prune"], &["check", "--read-data"]]
    {
        // The marks alone would take more than this budget. The limit also counts 112 MiB of stacks.
        // Beside the budget, repacking has containers of 13 MiB that are filled, verified and written.
        let containers = if arguments == ["prune"] { 8 * 13 } else { 0 };
        let (limit, start) = (format!("--data={}", (48 + 112 + containers) << 20), Instant::now());
        let limited = [arguments, &["--memory=48M", "--threads=2"]].concat();
        let run = Run::of(&mut sandbox.command_under(&["prlimit", &limit], &limited));
        println!("{arguments:?} took {:.1?}: {}", start.elapsed(), run.exits(0).text());
    }
}
