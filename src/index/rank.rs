//! Scores by IDEA's TF-IDF, summed over the terms. A document is a distinct file content.

use super::tally::Tally;
use super::wanted::Request;

/// The inverse document frequency of each term of a request.
pub struct Weights(Vec<f64>);

impl Weights {
    /// `tallies` are those of all documents with any of the terms, among `documents` in all.
    pub fn new<'a>(request: &Request, tallies: impl Iterator<Item = &'a Tally>, documents: u64) -> Self {
        let mut holders = vec![0u64; request.terms().count()];
        tallies.flat_map(|tally| &tally.counts).for_each(|&(term, _)| holders[term] += 1);
        Self(
            holders.into_iter().map(|holders| 1.0 + (documents as f64 / (1 + holders) as f64).ln()).collect(),
        )
    }

    pub fn score(&self, tally: &Tally) -> f64 {
        let words = tally.words.max(1) as f64;
        tally.counts.iter().map(|&(term, count)| (count as f64 / words).sqrt() * self.0[term]).sum()
    }
}
