//! Scores by IDEA's TF-IDF, summed over the terms. A document is a distinct file content.

use super::counts::TermCounts;
use super::request::Request;

/// For each term of a request, how many documents have it.
pub struct DocumentFrequencies {
    by_term: Vec<u64>,
}

impl DocumentFrequencies {
    pub fn new(request: &Request) -> Self {
        Self { by_term: vec![0; request.terms().count()] }
    }

    pub fn add(&mut self, document: &TermCounts) {
        for entry in &document.counts {
            self.by_term[entry.term] += 1;
        }
    }

    pub fn remove(&mut self, document: &TermCounts) {
        for entry in &document.counts {
            self.by_term[entry.term] -= 1;
        }
    }
}

/// The inverse document frequency of each term of a request.
pub struct TermWeights {
    by_term: Vec<f64>,
}

impl TermWeights {
    pub fn new(frequencies: &DocumentFrequencies, documents: u64) -> Self {
        let mut by_term = Vec::new();
        for frequency in &frequencies.by_term {
            by_term.push(1.0 + (documents as f64 / (1 + frequency) as f64).ln());
        }
        Self { by_term }
    }

    pub fn score(&self, document: &TermCounts) -> f64 {
        let words = document.words.max(1) as f64;
        document
            .counts
            .iter()
            .map(|entry| (entry.count as f64 / words).sqrt() * self.by_term[entry.term])
            .sum()
    }
}
