//! Search over patched files finds what a scan of plain copies finds.

use super::{LARGE, edit, number, save};
use crate::sandbox::{Sandbox, random_text};
use std::collections::BTreeSet;

/// Each generation changes one byte of this in place, so that a match spans two seams.
const PLANTED: &[u8] = b" Seam0Word ";

/// The offsets at which `is_match` holds for `len` bytes.
fn scan(data: &[u8], len: usize, is_match: impl Fn(&[u8], usize) -> bool) -> Vec<(usize, usize)> {
    (1..data.len() - len)
        .filter(|&at| data[at] | 0x20 == b's' && is_match(data, at))
        .map(|at| (at, len))
        .collect()
}

#[test]
fn every_mode_finds_matches_across_seams_and_scans_stored_bytes_once() {
    for (len, init, partitioner) in [(LARGE, &[][..], "optimal"), (300_000, &["--chunk-size", "256"], "none")]
    {
        let (sandbox, mut data) = (Sandbox::with_init(init), random_text(1, len));
        for at in (500..len - 500).step_by(len / 100) {
            // Every other one is glued to a letter, and so is no whole word.
            data[at..at + PLANTED.len()].copy_from_slice(PLANTED);
            data[at] = if at / (len / 100) % 2 == 0 { b' ' } else { b'x' };
        }
        let mut versions = Vec::new();
        for generation in 0..3 {
            edit(&mut data, generation.into(), len / 5000);
            for (at, _) in scan(&data, 9, |data, at| data[at..].starts_with(b"Seam")) {
                data[at + 4] = b'0' + generation;
            }
            let summary = save(&sandbox, &data, false, &["--partitioner", partitioner]);
            assert_eq!(number(&summary, "similar_bytes") > 0, generation > 0);
            versions.push(data.clone());
        }
        let exact = |data: &[u8], at: usize| data[at..].starts_with(b"Seam2Word");
        let is_apart = |byte: u8| !byte.is_ascii_alphanumeric();
        type Test<'a> = &'a dyn Fn(&[u8], usize) -> bool;
        let queries: [(&[&str], usize, Test); 5] = [
            (&["Seam2Word"], 9, &exact),
            (&["sa"], 2, &|data, at| data[at..].starts_with(b"sa")),
            (&["-i", "sEAM1wORD"], 9, &|data, at| data[at..at + 9].eq_ignore_ascii_case(b"seam1word")),
            (&["-w", "Seam2Word"], 9, &|data, at| {
                exact(data, at) && is_apart(data[at - 1]) && is_apart(data[at + 9])
            }),
            (&["-E", "Seam[12]W"], 6, &|data, at| matches!(&data[at..at + 6], b"Seam1W" | b"Seam2W")),
        ];
        for (query, length, is_match) in queries {
            let mut expected: Vec<_> =
                versions.iter().flat_map(|data| scan(data, length, is_match)).collect();
            expected.sort();
            assert!(BTreeSet::from_iter(&expected).len() > 30, "{query:?}");
            for command in [&["search", "--json"][..], &["search", "--json", "--naive"]] {
                let matches = sandbox.ok(&[command, query].concat()).objects("match");
                let mut found: Vec<_> =
                    matches.iter().map(|m| (number(m, "offset"), number(m, "length"))).collect();
                found.sort();
                assert!(found == expected, "{command:?} {query:?}: {} for {}", found.len(), expected.len());
            }
        }
        let stats = sandbox.ok(&["search", "--json", "--stats", "Seam2Word"]).summary();
        assert!((len..len + len / 10).contains(&number(&stats, "scanned_bytes")), "{stats}");
    }
}
