//! A comparison finds true matches, and nearly all that edits have left.

use super::random_bytes;
use crate::similarity::compare::Comparer;
use fastrand::Rng;

/// Makes an insertion, a deletion, an overwrite or a move. Returns how many bytes are new.
fn edit(rng: &mut Rng, data: &mut Vec<u8>) -> usize {
    let at = rng.usize(..=data.len());
    let longest = if rng.bool() { 20 } else { 3000 };
    let len = rng.usize(1..longest);
    let range = at..data.len().min(at + len);
    let (range, new) = match rng.u8(..4) {
        0 => (at..at, len),
        1 => (range, 0),
        2 => (range.clone(), range.len()),
        _ => {
            let block: Vec<_> = data.drain(range).collect();
            let to = rng.usize(..=data.len());
            data.splice(to..to, block);
            return 0;
        }
    };
    data.splice(range, random_bytes(rng, new));
    new
}

/// Checks the matches, and counts the bytes that they leave out.
fn unmatched(base: &[u8], new: &[u8], anchor: usize) -> usize {
    let (mut end, mut matched) = (0, 0);
    for found in Comparer::new(base).compare(new, anchor) {
        assert!(found.len > 0 && found.new >= end, "{found:?}");
        assert!(new[found.new..][..found.len] == base[found.old..][..found.len], "{found:?}");
        (end, matched) = (found.new + found.len, matched + found.len);
    }
    new.len() - matched
}

#[test]
fn matches_cover_nearly_all_that_edits_left() {
    for seed in 0..400 {
        let mut rng = Rng::with_seed(seed);
        let base = random_bytes(&mut rng, 100_000);
        let (mut new, edits) = (base.clone(), rng.usize(..20));
        let fresh: usize = (0..edits).map(|_| edit(&mut rng, &mut new)).sum();
        let missed = unmatched(&base, &new, rng.usize(..2 * base.len()));
        assert!(missed <= fresh + 40 * edits, "seed {seed}: {missed} for {fresh} in {edits} edits");
    }
}

#[test]
fn matches_are_true_in_order_and_apart_in_repetitive_and_tiny_data() {
    for seed in 0..3000 {
        let mut rng = Rng::with_seed(seed);
        let unit: Vec<_> = (0..rng.usize(1..100)).map(|_| rng.u8(..3)).collect();
        let len = rng.usize(..[40, 5000][seed as usize % 2]);
        let mut base: Vec<_> = unit.iter().copied().cycle().take(len).collect();
        (0..rng.u8(..3)).for_each(|_| _ = edit(&mut rng, &mut base));
        let mut new = base.clone();
        assert_eq!(unmatched(&base, &new, 0), 0);
        (0..rng.u8(..8)).for_each(|_| _ = edit(&mut rng, &mut new));
        unmatched(&base, &new, rng.usize(..=len + 10));
    }
}

#[test]
fn the_padding_of_the_wrong_row_does_not_hide_a_deletion() {
    let mut rng = Rng::with_seed(1);
    let rows: Vec<_> = (0..5000).map(|id| format!("{id}\t{:<84x}\n", rng.u64(..))).collect();
    let kept: String = rows.iter().filter(|_| rng.u8(..20) > 0).map(String::as_str).collect();
    let base = rows.concat();
    let deleted = rows.len() - kept.lines().count();
    let matches = Comparer::new(base.as_bytes()).compare(kept.as_bytes(), 0);
    assert!(matches.len() <= deleted * 5 / 4, "{} matches for {deleted} deleted rows", matches.len());
    let missed = unmatched(base.as_bytes(), kept.as_bytes(), 0);
    assert!(missed <= deleted, "{missed} bytes missed for {deleted} deleted rows");
}
