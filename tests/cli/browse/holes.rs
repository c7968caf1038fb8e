//! Versions of a file are told apart by their bytes, wherever their holes lie.

use super::save;
use crate::sandbox::{Sandbox, random_bytes};
use std::fs::File;
use std::os::unix::fs::FileExt;

const BLOCK: usize = 4096;

/// Writes `src/image` anew, with a hole for each block of zeros that `is_hole` accepts.
fn write_image(sandbox: &Sandbox, bytes: &[u8], mut is_hole: impl FnMut(usize) -> bool) {
    let file = File::create(sandbox.mkdir("src").join("image")).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    for (number, block) in bytes.chunks(BLOCK).enumerate() {
        if block.iter().any(|&byte| byte != 0) || !is_hole(number) {
            file.write_all_at(block, (number * BLOCK) as u64).unwrap();
        }
    }
}

#[test]
fn a_sparse_file_that_is_rewritten_dense_is_one_version() {
    for bytes in [vec![0; 100], [random_bytes(1, 50_000), vec![0; 5 << 20], random_bytes(2, 9)].concat()] {
        let sandbox = Sandbox::new();
        write_image(&sandbox, &bytes, |_| true);
        let sparse = save(&sandbox);
        write_image(&sandbox, &bytes, |_| false);
        save(&sandbox);
        assert_eq!(sandbox.ok(&["history", "src/image", "--json"]).objects("file").len(), 1);
        assert_eq!(sandbox.ok(&["find", "image"]).text().lines().count(), 1);
        assert_eq!(sandbox.ok(&["diff", &sparse, "latest"]).text(), "");
    }
}

#[test]
fn random_holes_and_edits_give_as_many_versions_as_there_are_contents() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(3));
    let part = |seed| [random_bytes(seed, 300_000), vec![0; 200_000]].concat();
    let mut contents = vec![[part(1), part(2), part(3)].concat()];
    // These lie in data, in a hole, and at the very end.
    for at in [700_000, 900_000, 1_499_999] {
        let mut edited = contents[0].clone();
        edited[at] ^= 1;
        contents.push(edited);
    }
    let order = [0, 1, 1, 0, 2, 3, 2, 3, 0];
    let mut ids = Vec::new();
    for number in order {
        let (stride, phase) = (random.usize(5..40), random.usize(..2));
        write_image(&sandbox, &contents[number], |block| block / stride % 2 == phase);
        ids.push(save(&sandbox));
    }
    let versions = sandbox.ok(&["history", "src/image", "--json"]).objects("file");
    let counts: Vec<_> =
        versions.iter().map(|version| version["snapshots"].as_array().unwrap().len()).collect();
    assert_eq!(counts, [3, 2, 2, 2]);
    for (id, number) in ids.iter().zip(order) {
        assert_eq!(sandbox.ok(&["diff", &ids[0], id]).text().is_empty(), number == 0);
    }
}
