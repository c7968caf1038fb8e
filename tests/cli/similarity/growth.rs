//! What edited data adds to the repository, and that it comes back exactly.

use super::{LARGE, assert_holds, edit, number, save, with_extents};
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::format::Kind;
use dedup::store::Extent;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

#[test]
fn an_edited_file_costs_little_with_every_mode_and_partitioner() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, LARGE));
    let first = (save(&sandbox, &data, false, &[]), data.clone());
    for (seed, mode) in [(0, "auto"), (10, "always"), (20, "off")] {
        for (seed, partitioner) in (seed..).zip(["optimal", "greedy", "none"]) {
            edit(&mut data, seed, 300);
            let summary = save(&sandbox, &data, false, &["--similarity", mode, "--partitioner", partitioner]);
            let added = number(&summary, "added_bytes");
            assert!(if mode == "off" { added > LARGE / 4 } else { added < LARGE / 100 }, "{mode}: {summary}");
            assert_eq!(number(&summary, "similar_bytes") == 0, mode == "off");
            assert_holds(&sandbox, &summary, "file", &data);
        }
    }
    assert_holds(&sandbox, &first.0, "file", &first.1);
}

#[test]
fn edits_cost_little_with_tiny_fixed_and_huge_chunks() {
    for init in [["--chunk-size", "128"], ["--chunker", "fixed"], ["--chunk-size", "1M"]] {
        let (sandbox, mut data) = (Sandbox::with_init(&init), random_bytes(1, LARGE));
        save(&sandbox, &data, false, &[]);
        for (seed, is_piped) in [(1, false), (2, true)] {
            edit(&mut data, seed, 1000);
            let summary = save(&sandbox, &data, is_piped, &[]);
            assert!(number(&summary, "added_bytes") < LARGE / 20, "{init:?}: {summary}");
            assert_holds(&sandbox, &summary, "file", &data);
        }
    }
}

#[test]
fn a_renamed_and_shifted_file_is_found_by_its_content() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, 3 * LARGE));
    save(&sandbox, &data, false, &[]);
    let index: u64 = sandbox.files("repo/signatures").iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((1..=4 * 64).contains(&index), "{index} bytes of signatures for four large chunks");
    fs::remove_file(sandbox.path("src/file")).unwrap();
    data.drain(..1 << 20);
    edit(&mut data, 1, 2000);
    sandbox.write("src/renamed", &data);
    let summary = sandbox.backup(&["src"]);
    assert!(number(&summary, "added_bytes") < LARGE / 50, "{summary}");
    assert_holds(&sandbox, &summary, "renamed", &data);
}

#[test]
fn small_edits_share_a_fingerprint() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, LARGE));
    let count = || {
        with_extents(&sandbox, |store, _| {
            let slots =
                (0..).zip(store.containers()).filter(|(_, container)| container.kind == Kind::Content);
            slots.map(|(slot, _)| store.table(slot).unwrap().rows.len()).sum::<usize>()
        })
    };
    save(&sandbox, &data, false, &[]);
    let before = count();
    edit(&mut data, 1, 1000);
    let summary = save(&sandbox, &data, false, &[]);
    assert!((1..=4).contains(&(count() - before)), "{} new chunks", count() - before);
    assert!(number(&summary, "added_bytes") < 1000 * 20, "{summary}");
}

#[test]
fn the_same_stream_again_adds_almost_nothing() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, 2 * LARGE));
    for seed in 0..3 {
        edit(&mut data, seed, 2000);
        save(&sandbox, &data, true, &[]);
        let again = save(&sandbox, &data, true, &[]);
        assert!(number(&again, "added_bytes") < 2000, "generation {seed}: {again}");
        assert_holds(&sandbox, &again, "file", &data);
    }
}

#[test]
fn a_small_file_is_patched_against_its_previous_version() {
    for len in [3000, 200_000] {
        let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, len));
        save(&sandbox, &data, false, &[]);
        for seed in 0..3 {
            edit(&mut data, seed, 3);
            let summary = save(&sandbox, &data, false, &[]);
            assert!(number(&summary, "added_bytes") < 1500 + len / 200, "{summary}");
            assert_holds(&sandbox, &summary, "file", &data);
        }
    }
}

#[test]
fn many_generations_form_no_chain_and_keep_their_pieces_bounded() {
    for (edits, generations) in [(2, 80), (100, 80)] {
        let (sandbox, mut data) = (Sandbox::new(), random_text(1, 200_000));
        let mut saved = Vec::new();
        for seed in 0..generations {
            edit(&mut data, seed, edits);
            saved.push((save(&sandbox, &data, false, &[]), data.clone()));
        }
        with_extents(&sandbox, |store, extents| {
            assert!(extents.iter().any(|extent| matches!(extent, Extent::Patch(_))));
            let mut finder = store.finder();
            let pieces = extents.iter().flat_map(Extent::pieces);
            let regions: Vec<_> =
                pieces.map(|piece| finder.require(&piece.chunk).unwrap().region()).collect();
            assert!(regions.iter().all(|region| store.container(region.slot).kind == Kind::Content));
            assert!(regions.len() < data.len() / 60, "{} pieces", regions.len());
        });
        saved
            .iter()
            .rev()
            .step_by(14)
            .for_each(|(summary, data)| assert_holds(&sandbox, summary, "file", data));
    }
}

#[test]
fn an_edited_sparse_file_costs_little_and_keeps_its_holes() {
    let sandbox = Sandbox::new();
    let file = File::create(sandbox.mkdir("src").join("file")).unwrap();
    let starts = [1 << 20, 8 << 20, 10 << 20];
    starts.iter().for_each(|&start| file.write_all_at(&random_bytes(start, 1 << 20), start).unwrap());
    file.set_len(16 << 20).unwrap();
    sandbox.backup(&["src"]);
    for at in starts.iter().flat_map(|start| (*start..start + 1_000_000).step_by(9000)).chain([5 << 20]) {
        file.write_all_at(b"twelve bytes", at).unwrap();
    }
    let summary = sandbox.backup(&["src"]);
    assert!(number(&summary, "added_bytes") < 20_000, "{summary}");
    sandbox.restore("src", "out", &[]).exits(0);
    assert!(sandbox.read("out/file") == sandbox.read("src/file"));
    assert!(sandbox.path("out/file").metadata().unwrap().blocks() <= file.metadata().unwrap().blocks() + 64);
}

#[test]
fn a_renamed_file_finds_its_base_after_the_version_that_was_signed_is_pruned() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, LARGE));
    let first = save(&sandbox, &data, false, &[]);
    data.extend(random_bytes(2, 100_000));
    save(&sandbox, &data, false, &[]);
    sandbox.ok(&["forget", first["snapshot"].as_str().unwrap()]);
    sandbox.ok(&["prune", "--max-unused", "0%"]);
    edit(&mut data, 1, 2000);
    sandbox.write("src/renamed", &data);
    let summary = sandbox.backup(&["src"]);
    assert!(number(&summary, "added_bytes") < LARGE / 50, "{summary}");
    assert_holds(&sandbox, &summary, "renamed", &data);
}
