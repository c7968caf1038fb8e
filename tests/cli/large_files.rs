//! A file that is cut in blocks on several threads gets the chunks of one plain pass.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::base::Silent;
use dedup::format::{Item, Kind};
use dedup::store::{Extent, Reader, Store};
use std::fs::File;
use std::os::unix::fs::FileExt;

const BLOCK: usize = 4 << 20;

/// Checks the latest snapshot's file at `path` against stretches of data that are cut one by one.
#[track_caller]
fn assert_cut_plainly(sandbox: &Sandbox, path: &str, stretches: &[&[u8]]) {
    let repo = library::open(sandbox);
    let mut expected = Vec::new();
    for mut rest in stretches.iter().copied() {
        while !rest.is_empty() {
            let chunk;
            (chunk, rest) = rest.split_at(repo.chunker.cut(rest).unwrap_or(rest.len()));
            expected.push(repo.fingerprint(Kind::Content, chunk));
        }
    }
    let Item::File(content) = library::entry(&repo, path).item else { panic!("{path} is no file") };
    let store = Store::open(&repo, &Silent).unwrap();
    let extents = Reader::new(&store).extents(content.recipe).unwrap();
    let found: Vec<_> = extents.iter().filter_map(Extent::hash).copied().collect();
    let first_difference = found.iter().zip(&expected).position(|(a, b)| a != b);
    assert_eq!((first_difference, found.len()), (None, expected.len()), "{path}");
}

#[test]
fn blocks_join_into_the_plain_cuts_with_every_chunker_and_with_hints() {
    // In the zeros, which span a block's end, guessed cuts never meet the true ones.
    let data = [random_text(1, BLOCK + 300_000), vec![0; BLOCK], random_bytes(2, 500_001)].concat();
    let edited = [&data[..BLOCK - 10], b"an insertion", &data[BLOCK - 10..]].concat();
    for chunker in ["gear", "rabin", "fixed"] {
        let sandbox = Sandbox::with_init(&["--chunker", chunker, "--compression", "none"]);
        for version in [&data, &edited] {
            sandbox.write("src/file", version);
            sandbox.backup(&["src", "--threads", "3", "--similarity", "off"]);
            assert_cut_plainly(&sandbox, &sandbox.stored("src/file"), &[version]);
        }
        sandbox.assert_restores("src");
    }
}

#[test]
fn files_that_end_at_the_edge_of_a_block_get_the_plain_cuts() {
    let (sandbox, data) = (Sandbox::of_format_1(), random_bytes(1, 2 * BLOCK));
    let sizes = [BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK];
    sizes.iter().for_each(|&size| _ = sandbox.write(format!("src/{size}"), &data[..size]));
    sandbox.backup(&["src"]);
    for size in sizes {
        assert_cut_plainly(&sandbox, &sandbox.stored(&format!("src/{size}")), &[&data[..size]]);
    }
    sandbox.assert_restores("src");
}

#[test]
fn the_data_between_holes_gets_the_plain_cuts() {
    const GAP: usize = 1 << 20;
    let sandbox = Sandbox::of_format_1();
    let stretches = [random_bytes(1, BLOCK), random_text(2, 1 << 16), random_bytes(3, BLOCK + (1 << 16))];
    let file = File::create(sandbox.mkdir("src").join("file")).unwrap();
    let mut offset = GAP;
    for stretch in &stretches {
        file.write_all_at(stretch, offset as u64).unwrap();
        offset += stretch.len() + GAP;
    }
    file.set_len(offset as u64).unwrap();
    sandbox.backup(&["src"]);
    assert_cut_plainly(&sandbox, &sandbox.stored("src/file"), &stretches.each_ref().map(Vec::as_slice));
    sandbox.assert_restores("src");
}

#[test]
fn a_stream_written_in_odd_sizes_gets_the_plain_cuts() {
    let (sandbox, data) = (Sandbox::of_format_1(), random_text(1, 2 * BLOCK + 12_345));
    let writes = data.chunks(70_001).flat_map(|part| [&part[..1], &part[1..98], &part[98..]]);
    sandbox.pipe(&["backup", "--stdin-name", "/stream"], writes).exits(0);
    assert_cut_plainly(&sandbox, "/stream", &[&data]);
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    assert!(sandbox.read("out/stream") == data);
}
