//! Scores by IDEA's TF-IDF, summed over the terms. A document is a distinct file content.

use super::tally::Tally;
use super::wanted::Request;

/// For each term of a request, how many documents have it.
pub struct Holders(Vec<u64>);

impl Holders {
    pub fn new(request: &Request) -> Self {
        Self(vec![0; request.terms().count()])
    }

    pub fn add(&mut self, tally: &Tally) {
        tally.counts.iter().for_each(|&(term, _)| self.0[term] += 1);
    }

    pub fn remove(&mut self, tally: &Tally) {
        tally.counts.iter().for_each(|&(term, _)| self.0[term] -= 1);
    }
}

/// The inverse document frequency of each term of a request.
pub struct Weights(Vec<f64>);

impl Weights {
    pub fn new(holders: &Holders, documents: u64) -> Self {
        Self(holders.0.iter().map(|holders| 1.0 + (documents as f64 / (1 + holders) as f64).ln()).collect())
    }

    pub fn score(&self, tally: &Tally) -> f64 {
        let words = tally.words.max(1) as f64;
        tally.counts.iter().map(|&(term, count)| (count as f64 / words).sqrt() * self.0[term]).sum()
    }
}
