//! Seeded versions of a file, each made from the one before by small insertions and deletions.

use fastrand::Rng;

/// The bytes that one edit inserts or deletes, as in the RapidCDC paper.
pub const EDIT_SIZE: usize = 100;

pub struct Versions {
    rng: Rng,
    current: Vec<u8>,
    spare: Vec<u8>,
}

impl Versions {
    /// Starts from `size` random bytes.
    pub fn new(seed: u64, size: usize) -> Self {
        let (mut rng, mut current) = (Rng::with_seed(seed), vec![0; size]);
        rng.fill(&mut current);
        Self { rng, current, spare: Vec::new() }
    }

    pub fn current(&self) -> &[u8] {
        &self.current
    }

    /// Makes the next version, with one edit at a random place in each of `edits` equal stretches,
    /// so that few chunks get two. A stretch is never shorter than an edit.
    pub fn advance(&mut self, edits: usize) {
        let Self { rng, current, spare } = self;
        let edits = edits.min(current.len() / EDIT_SIZE);
        let mut rest = &current[..];
        spare.clear();
        for left in (1..=edits).rev() {
            let stretch;
            (stretch, rest) = rest.split_at(rest.len() / left);
            let (before, mut after) = stretch.split_at(rng.usize(..=stretch.len() - EDIT_SIZE));
            spare.extend_from_slice(before);
            if rng.bool() {
                spare.extend((0..EDIT_SIZE).map(|_| rng.u8(..)));
            } else {
                after = &after[EDIT_SIZE..];
            }
            spare.extend_from_slice(after);
        }
        spare.extend_from_slice(rest);
        std::mem::swap(current, spare);
    }
}
