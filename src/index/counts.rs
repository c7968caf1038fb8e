//! How often a file content holds the terms of a request, and how the index's counts add up to that.

use super::document::DocumentKey;
use super::lookup::{Counted, Lookup};
use super::request::Request;
use crate::base::Result;
use crate::store::sorter::{Sortable, Sorted, Sorter};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// Something about one file content.
#[derive(Clone, Serialize, Deserialize)]
pub struct ByContent<T> {
    pub key: DocumentKey,
    pub value: T,
    pub heap_size: usize,
}

impl<T: Clone + Serialize + DeserializeOwned> Sortable for ByContent<T> {
    type Order = DocumentKey;

    fn order(&self) -> DocumentKey {
        self.key
    }

    fn heap_size(&self) -> usize {
        self.heap_size
    }
}

/// What is known of one file content.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TermCounts {
    pub words: u64,
    /// The terms whose words it has. A phrase may turn out to have a count of 0.
    pub counts: Vec<TermCount>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TermCount {
    /// The term's number in the request.
    pub term: usize,
    pub count: u64,
}

impl TermCounts {
    pub fn heap_size(&self) -> usize {
        self.counts.capacity() * size_of::<TermCount>()
    }

    fn present(&self) -> impl Iterator<Item = usize> {
        self.counts.iter().filter(|entry| entry.count > 0).map(|entry| entry.term)
    }

    /// Whether the index alone can tell the counts of all these terms.
    pub fn is_exact(&self, request: &Request) -> bool {
        self.counts.iter().all(|entry| request.term(entry.term).is_exact)
    }

    /// Whether enough of the wanted terms are there.
    pub fn suffices(&self, request: &Request) -> bool {
        let present = self.present().filter(|&term| term < request.wanted.len()).count();
        present >= if request.is_any { 1 } else { request.wanted.len() }
    }

    /// Whether it has enough of the wanted terms, and none of the unwanted.
    pub fn is_match(&self, request: &Request) -> bool {
        self.suffices(request) && self.present().all(|term| term < request.wanted.len())
    }
}

/// One word of one term, in one file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct ProbeInFile {
    file: DocumentKey,
    term: u32,
    probe: u32,
}

/// What one document adds to the count of a probe in a file.
#[derive(Clone, Serialize, Deserialize)]
struct PartialCount {
    of: ProbeInFile,
    count: i64,
    /// The number of words in the file. Of a huge file, only the last document knows it.
    words: Option<u64>,
}

impl Sortable for PartialCount {
    type Order = ProbeInFile;

    fn order(&self) -> ProbeInFile {
        self.of
    }
}

/// Visits the indexed files that have any of the terms. For a phrase, that means all of its words.
pub fn look_up(
    lookup: &Lookup,
    request: &Request,
    mut visit: impl FnMut(DocumentKey, TermCounts) -> Result<()>,
) -> Result<()> {
    let parts = partial_counts(lookup, request)?;
    let mut parts = parts.cursor();
    // What has been added up so far for the current file, and for its current term.
    let mut counts = Vec::new();
    let mut words = None;
    let mut probes_present = 0;
    let mut next = parts.next().transpose()?;
    while let Some(PartialCount { of, mut count, words: own_words }) = next {
        words = words.or(own_words);
        while let Some(same) = parts.next_if(|next| next.of == of)? {
            count += same.count;
            words = words.or(same.words);
        }
        let term = of.term as usize;
        probes_present += usize::from(count > 0);
        if probes_present == request.term(term).probes.len() {
            counts.push(TermCount { term, count: count as u64 });
        }

        next = parts.next().transpose()?;
        if let Some(next) = &next
            && next.of.file == of.file
        {
            if next.of.term != of.term {
                probes_present = 0;
            }
            continue;
        }
        if !counts.is_empty() {
            let words = match words {
                Some(words) => words,
                None => lookup.facts(&of.file)?.unwrap_or_default().words,
            };
            visit(of.file, TermCounts { words, counts: std::mem::take(&mut counts) })?;
        }
        words = None;
        probes_present = 0;
    }
    Ok(())
}

fn partial_counts(lookup: &Lookup, request: &Request) -> Result<Sorted<PartialCount>> {
    let parts = Mutex::new(Sorter::new(lookup.resources));
    for (term, wanted) in (0..).zip(request.terms()) {
        for (probe, sought) in (0..).zip(&wanted.probes) {
            lookup.files(sought, &|Counted { record, count, .. }| {
                let of = ProbeInFile { file: record.key, term, probe };
                parts.lock().push(PartialCount { of, count, words: record.facts.map(|facts| facts.words) })
            })?;
        }
    }
    parts.into_inner().finish()
}
