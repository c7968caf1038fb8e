//! Scores by IDEA's TF-IDF, summed over the terms. A document is a distinct file content.

use super::counts::TermCounts;
use super::request::Request;

/// For each term of a request, how many documents have it.
pub struct DocumentFrequencies(Vec<u64>);

impl DocumentFrequencies {
    pub fn new(request: &Request) -> Self {
        Self(vec![0; request.terms().count()])
    }

    pub fn add(&mut self, counted: &TermCounts) {
        counted.counts.iter().for_each(|&(term, _)| self.0[term] += 1);
    }

    pub fn remove(&mut self, counted: &TermCounts) {
        counted.counts.iter().for_each(|&(term, _)| self.0[term] -= 1);
    }
}

/// The inverse document frequency of each term of a request.
pub struct TermWeights(Vec<f64>);

impl TermWeights {
    pub fn new(frequencies: &DocumentFrequencies, documents: u64) -> Self {
        Self(
            frequencies
                .0
                .iter()
                .map(|frequencies| 1.0 + (documents as f64 / (1 + frequencies) as f64).ln())
                .collect(),
        )
    }

    pub fn score(&self, counted: &TermCounts) -> f64 {
        let words = counted.words.max(1) as f64;
        counted.counts.iter().map(|&(term, count)| (count as f64 / words).sqrt() * self.0[term]).sum()
    }
}
