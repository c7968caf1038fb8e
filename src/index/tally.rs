//! Counts a request's terms in file contents: from the index, or else by reading them.

use super::document::Key;
use super::lookup::{Count, Lookup, Probe};
use super::recipes::{Account, Accountant, may_start_utf16};
use super::terms::{Terms, readable};
use super::wanted::Request;
use crate::base::Result;
use crate::repo::{Link, Reader};
use crate::search::{self, scan_file};
use std::collections::HashMap;

/// What is known of one file content.
#[derive(Clone, Default)]
pub struct Tally {
    pub words: u64,
    /// The terms whose words it has, by number, and how often. A phrase may turn out to have 0.
    pub counts: Vec<(usize, u64)>,
}

impl Tally {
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

/// The indexed files that have any of the terms. For a phrase, that means all of its words.
pub fn look_up(lookup: &Lookup, request: &Request) -> Result<HashMap<Key, Tally>> {
    let mut tallies: HashMap<Key, Tally> = HashMap::new();
    for (number, term) in request.terms().enumerate() {
        let mut common: Option<HashMap<Key, Count>> = None;
        for probe in &term.probes {
            let mut files = lookup.files(probe)?;
            files.retain(|key, _| common.as_ref().is_none_or(|common| common.contains_key(key)));
            common = Some(files);
        }
        for (key, count) in common.unwrap_or_default() {
            let tally = tallies.entry(key).or_default();
            tally.words = count.words.unwrap_or(0);
            tally.counts.push((number, count.occurrences as u64));
        }
    }
    Ok(tallies)
}

/// Reads a file to learn what the index did not tell: its terms, or whether its phrases are there.
pub fn settle(
    reader: &mut Reader,
    recipe: Link,
    known: Option<Tally>,
    request: &Request,
    matchers: &[search::Matcher],
) -> Result<Tally> {
    let mut tally = known.map_or_else(|| count_terms(reader, recipe, request), Ok)?;
    if !tally.suffices(request) {
        return Ok(tally);
    }
    let doubtful = tally.counts.iter().map(|&(term, _)| request.term(term)).filter(|term| !term.is_exact);
    let mut found: HashMap<&str, u64> = doubtful.map(|term| (&*term.text, 0)).collect();
    for matcher in matchers {
        if matcher.names.iter().any(|name| found.contains_key(&**name)) {
            scan_file(reader, recipe, matcher, &search::Options::default(), |line| {
                for hit in line.matches {
                    found.get_mut(&*matcher.names[hit.keyword]).into_iter().for_each(|count| *count += 1);
                }
                Ok(())
            })?;
        }
    }
    for (term, count) in &mut tally.counts {
        *count = found.get(&*request.term(*term).text).copied().unwrap_or(*count);
    }
    Ok(tally)
}

/// Counts in one file what indexing it would have counted.
fn count_terms(reader: &mut Reader, recipe: Link, request: &Request) -> Result<Tally> {
    let probes = || request.terms().flat_map(|term| &term.probes);
    let prefixes: Vec<&Probe> = probes().filter(|probe| probe.is_prefix).collect();
    let mut whole: HashMap<&[u8], i64> =
        probes().filter(|probe| !probe.is_prefix).map(|probe| (&probe.term[..], 0)).collect();
    let (mut started, mut words) = (vec![0; prefixes.len()], 0);
    let mut deliver = |reader: &mut Reader, account: &mut Account| {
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
        let Account { chunks, plus, minus } = std::mem::take(account);
        add(plus, 1);
        add(minus, -1);
        chunks.iter().try_for_each(|id| reader.blob(id).map(|chunk| add(Terms::of(&readable(&chunk)), 1)))
    };
    let is_suspect = |reader: &mut Reader, id: &_| Ok(may_start_utf16(&reader.blob(id)?));
    let mut last = Accountant::new(reader, &mut deliver).run(recipe, is_suspect)?;
    deliver(reader, &mut last)?;
    let count_of = |probe: &Probe| match prefixes.iter().position(|prefix| *prefix == probe) {
        Some(at) => started[at],
        None => whole[&probe.term[..]],
    };
    let counts = request.terms().map(|term| term.probes.iter().map(count_of).min().unwrap_or(1) as u64);
    Ok(Tally { words: words as u64, counts: counts.enumerate().filter(|&(_, count)| count > 0).collect() })
}
