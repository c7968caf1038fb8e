//! Data that cannot be read is named, and all the rest is still searched.

use super::{holding, search};
use crate::sandbox::random_bytes;
use dedup::format::Kind;
use std::fs;
use std::path::Path;

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 4;
    bytes[middle] ^= 1;
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_damaged_or_missing_container_is_named_and_other_matches_are_printed() {
    for harm in [flip_a_bit, |path: &Path| fs::remove_file(path).unwrap()] {
        let sandbox = holding(&[("lost", &[&random_bytes(1, 5000)[..], b"needle"].concat())]);
        let containers = sandbox.files(&format!("repo/{}", Kind::Content.folder()));
        sandbox.write("src/safe", "a needle\n");
        sandbox.backup(&["src"]);
        harm(&containers[0]);
        let lost = sandbox.stored("src/lost");
        search(&sandbox, &["needle"]).exits(2).says(&lost).prints("src/safe:1:a needle");
        search(&sandbox, &["-l", "absent"]).exits(2).says(&lost);
        assert_eq!(search(&sandbox, &["--json", "needle"]).exits(2).objects("error")[0]["path"], lost);
        search(&sandbox, &["needle", "-g", "safe"]).exits(0);
    }
}

#[test]
fn the_readable_parts_of_a_damaged_file_are_searched() {
    let sandbox = holding(&[("a", &[b"needle\n", &random_bytes(1, 8 << 20)[..], b"\nneedle\n"].concat())]);
    flip_a_bit(&sandbox.files(&format!("repo/{}", Kind::Content.folder()))[0]);
    let matches = search(&sandbox, &["--json", "needle"]).exits(2).says("src/a").objects("match");
    assert_eq!(matches.iter().map(|found| &found["offset"]).collect::<Vec<_>>(), [0, (8 << 20) + 8]);
}

#[test]
fn a_lost_tree_is_an_error_rather_than_no_match() {
    let sandbox = holding(&[("a", b"needle")]);
    fs::remove_file(&sandbox.files(&format!("repo/{}", Kind::Log.folder()))[0]).unwrap();
    search(&sandbox, &["needle"]).exits(2).says("cannot search");
}

#[test]
fn a_patch_with_a_lost_piece_is_named_and_its_other_pieces_are_searched() {
    let start = [b"\nneedle\n", &random_bytes(1, 100_000)[..]].concat();
    let (sandbox, folder) = (holding(&[("a", &start)]), format!("repo/{}", Kind::Content.folder()));
    let first = sandbox.files(&folder);
    sandbox.write("src/a", [&start[..2000], b"edit", &start[2000..]].concat());
    assert!(sandbox.backup(&["src"])["similar_bytes"].as_u64().unwrap() > 0);
    fs::remove_file(sandbox.files(&folder).iter().find(|file| !first.contains(file)).unwrap()).unwrap();
    search(&sandbox, &["-l", "needle", "--snapshot", "latest"]).exits(2).says("src/a").prints("src/a");
    let matches = search(&sandbox, &["--json", "needle", "--snapshot", "latest"]).exits(2).objects("match");
    assert_eq!(matches[0]["offset"], 1);
}
