//! Counts a request's terms in file contents: from the index, or else by reading them.

use super::document::DocumentKey;
use super::lookup::{Counted, Lookup, Probe};
use super::recipes::{DerivedTerms, TermDeriver};
use super::request::Request;
use super::sorter::{Sortable, Sorter};
use super::terms::{Terms, readable};
use crate::base::Result;
use crate::extract;
use crate::format::Link;
use crate::search::{self, scan_file};
use crate::store::Reader;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::ControlFlow;

/// What is known of one file content.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TermCounts {
    pub words: u64,
    /// The terms whose words it has, by number, and how often. A phrase may turn out to have 0.
    pub counts: Vec<(usize, u64)>,
}

impl TermCounts {
    pub fn heap_size(&self) -> usize {
        self.counts.capacity() * size_of::<(usize, u64)>()
    }

    fn present(&self) -> impl Iterator<Item = usize> {
        self.counts.iter().filter(|(_, count)| *count > 0).map(|(term, _)| *term)
    }

    /// Whether enough of the wanted terms are there.
    pub fn suffices(&self, request: &Request) -> bool {
        let present = self.present().filter(|&term| term < request.wanted.len()).count();
        present >= if request.is_any { 1 } else { request.wanted.len() }
    }

    pub fn is_match(&self, request: &Request) -> bool {
        self.suffices(request) && self.present().all(|term| term < request.wanted.len())
    }
}

/// StoredPart of the count of one probe in one file.
#[derive(Clone, Serialize, Deserialize)]
struct PartialCount {
    file: DocumentKey,
    term: u32,
    probe: u32,
    count: i64,
    /// Of a huge file, only the last document knows.
    words: Option<u64>,
}

impl Sortable for PartialCount {
    type Order = (DocumentKey, u32, u32);

    fn order(&self) -> Self::Order {
        (self.file, self.term, self.probe)
    }
}

/// Visits the indexed files that have any of the terms. For a phrase, that means all of its words.
pub fn look_up(
    lookup: &Lookup,
    request: &Request,
    mut visit: impl FnMut(DocumentKey, TermCounts) -> Result<()>,
) -> Result<()> {
    let shares = Mutex::new(Sorter::new(lookup.resources));
    for (term, wanted) in (0..).zip(request.terms()) {
        for (probe, sought) in (0..).zip(&wanted.probes) {
            lookup.files(sought, &|Counted { record, count, .. }| {
                let words = record.facts.map(|facts| facts.words);
                shares.lock().push(PartialCount { file: record.key, term, probe, count, words })
            })?;
        }
    }
    let shares = shares.into_inner().finish()?;
    let mut shares = shares.cursor();
    // What has been added up so far for the current file, and for its current term.
    let (mut counts, mut words, mut probes_present) = (Vec::new(), None, 0);
    let mut next = shares.next().transpose()?;
    while let Some(mut share) = next {
        words = words.or(share.words);
        while let Some(same) = shares.next_if(|next| next.order() == share.order())? {
            share.count += same.count;
            words = words.or(same.words);
        }
        probes_present += usize::from(share.count > 0);
        if probes_present == request.term(share.term as usize).probes.len() {
            counts.push((share.term as usize, share.count as u64));
        }
        next = shares.next().transpose()?;
        let ends_file = next.as_ref().is_none_or(|next| next.file != share.file);
        if ends_file || next.as_ref().is_some_and(|next| next.term != share.term) {
            probes_present = 0;
        }
        if ends_file && !counts.is_empty() {
            let words = match words {
                Some(words) => words,
                None => lookup.facts(&share.file)?.unwrap_or_default().words,
            };
            visit(share.file, TermCounts { words, counts: std::mem::take(&mut counts) })?;
        }
        if ends_file {
            words = None;
        }
    }
    Ok(())
}

/// Reads a file to learn what the index did not tell: its terms, or whether its phrases are there.
pub fn settle(
    reader: &mut Reader,
    recipe: Link,
    known: Option<TermCounts>,
    request: &Request,
    matchers: &[search::Matcher],
) -> Result<TermCounts> {
    let mut counted = known.map_or_else(|| count_terms(reader, recipe, request), Ok)?;
    if !counted.suffices(request) {
        return Ok(counted);
    }
    let doubtful = counted.counts.iter().map(|&(term, _)| request.term(term)).filter(|term| !term.is_exact);
    let mut found: HashMap<&str, u64> = doubtful.map(|term| (&*term.text, 0)).collect();
    for matcher in matchers {
        if matcher.names.iter().any(|name| found.contains_key(&**name)) {
            scan_file(reader, recipe, matcher, &search::Options::default(), |line| {
                for hit in line.matches {
                    if let Some(count) = found.get_mut(&*matcher.names[hit.keyword]) {
                        *count += 1;
                    }
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
    }
    for (term, count) in &mut counted.counts {
        *count = found.get(&*request.term(*term).text).copied().unwrap_or(*count);
    }
    Ok(counted)
}

/// Counts in one file what indexing it would have counted.
fn count_terms(reader: &mut Reader, recipe: Link, request: &Request) -> Result<TermCounts> {
    let probes = || request.terms().flat_map(|term| &term.probes);
    let prefixes: Vec<&Probe> = probes().filter(|probe| probe.is_prefix).collect();
    let mut whole: HashMap<&[u8], i64> =
        probes().filter(|probe| !probe.is_prefix).map(|probe| (&probe.term[..], 0)).collect();
    let (mut started, mut words) = (vec![0; prefixes.len()], 0);
    let mut deliver = |reader: &mut Reader, derived: &mut DerivedTerms| {
        let mut add = |terms: Terms, sign: i64| {
            words += sign * terms.words as i64;
            for term in terms.iter() {
                whole.get_mut(term).into_iter().for_each(|count| *count += sign);
                started
                    .iter_mut()
                    .zip(&prefixes)
                    .filter(|(_, probe)| probe.matches(term))
                    .for_each(|(count, _)| *count += sign);
            }
        };
        let DerivedTerms { chunks, plus, minus } = std::mem::take(derived);
        add(plus, 1);
        add(minus, -1);
        chunks.iter().try_for_each(|id| reader.blob(id).map(|chunk| add(Terms::of(&readable(&chunk)), 1)))
    };
    let may_claim = |reader: &mut Reader, id: &_| Ok(extract::may_claim(&reader.blob(id)?));
    let mut last = TermDeriver::new(reader, &mut deliver).run(recipe, may_claim)?;
    deliver(reader, &mut last)?;
    let count_of = |probe: &Probe| match prefixes.iter().position(|prefix| *prefix == probe) {
        Some(at) => started[at],
        None => whole[&probe.term[..]],
    };
    let counts = request.terms().map(|term| term.probes.iter().map(count_of).min().unwrap_or(1) as u64);
    Ok(TermCounts {
        words: words as u64,
        counts: counts.enumerate().filter(|&(_, count)| count > 0).collect(),
    })
}
