//! Reads the contents for which the index has no final answer: those that it lacks, and those in
//! which it has found only the words of a phrase.

use super::answer::VersionHandle;
use super::binary::abridged;
use super::counts::{ByContent, TermCount, TermCounts};
use super::lookup::Probe;
use super::proposal::WalkScope;
use super::rank::DocumentFrequencies;
use super::recipes::{DerivedTerms, TermDeriver, may_hide_text};
use super::request::Request;
use super::terms::{Splitting, Terms};
use crate::base::{Monitor, Result};
use crate::extract::Unpacker;
use crate::format::Link;
use crate::search::{self, scan_file};
use crate::store::sorter::{Sorted, Sorter};
use crate::store::{Reader, Repo, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A content that has to be read, and what the index says of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unsettled {
    recipe: Link,
    indexed: Option<TermCounts>,
    /// Only phrases are in doubt, so the terms need not be counted.
    is_counted: bool,
    is_unindexed: bool,
}

/// What reading a content gave: its counts, or why it is lost.
pub type Settled = std::result::Result<TermCounts, String>;

/// How the index has made terms of files, and so how those that it lacks are read.
pub struct TermRules {
    pub unpacker: Option<Arc<Unpacker>>,
    pub splitting: Splitting,
}

pub struct ToRead {
    pub contents: Sorted<ByContent<Unsettled>>,
    pub bytes: u64,
    /// How many of them the index does not count among its contents.
    pub unindexed: u64,
}

/// Picks the contents among `found` for which the index has no final answer.
pub fn plan_reading(
    repo: &Repo,
    request: &Request,
    found: &Sorted<ByContent<VersionHandle>>,
    counts_by_content: &Sorted<ByContent<TermCounts>>,
    scope: WalkScope,
) -> Result<ToRead> {
    let mut contents = Sorter::new(&repo.resources);
    let mut bytes = 0u64;
    let mut unindexed = 0;
    let mut counts_by_content = counts_by_content.cursor();
    let mut previous = None;
    for version in found.cursor() {
        let ByContent { key, value: handle, .. } = version?;
        // The versions of one content are neighbours, and it is read once for all of them.
        if previous.replace(key) == Some(key) {
            continue;
        }
        unindexed += u64::from(scope.is_unknown(&key));
        let indexed = counts_by_content.seek(&key)?.map(|indexed| &indexed.value);
        let is_counted = !scope.is_everything && indexed.is_some_and(|counted| counted.suffices(request));
        if !is_counted || !indexed.is_some_and(|counted| counted.is_exact(request)) {
            bytes = bytes.saturating_add(handle.link.size);
            let value = Unsettled {
                recipe: handle.link,
                indexed: indexed.cloned(),
                is_counted,
                is_unindexed: scope.is_unknown(&key),
            };
            contents.push(ByContent { key, value, heap_size: indexed.map_or(0, TermCounts::heap_size) })?;
        }
    }
    Ok(ToRead { contents: contents.finish()?, bytes, unindexed })
}

/// Reads contents on all cores, and corrects `frequencies` by what they turn out to hold. Adds to
/// `unopened` those that the index lacks and that cannot be opened in full.
pub fn read_all(
    store: &Store,
    request: &Request,
    rules: &TermRules,
    contents: Sorted<ByContent<Unsettled>>,
    frequencies: &mut DocumentFrequencies,
    unopened: &AtomicU64,
    monitor: &dyn Monitor,
) -> Result<Sorted<ByContent<Settled>>> {
    let matchers = request.verifiers()?;
    let options = search::Options { unpacker: rules.unpacker.clone(), ..Default::default() };
    let frequencies = Mutex::new(frequencies);
    let read = Mutex::new(Sorter::new(&store.repo.resources));
    let read_one = |reader: &mut Reader, content: Result<ByContent<Unsettled>>| {
        let ByContent { key, value: Unsettled { recipe, indexed, is_counted, is_unindexed }, .. } = content?;
        monitor.advance(recipe.size);
        let known = indexed.clone().filter(|_| is_counted);
        let counted = match known {
            Some(counted) => Ok(counted),
            None => count_terms(reader, recipe, request, rules, is_unindexed.then_some(unopened)),
        };
        let value =
            match counted.and_then(|counted| settle(reader, recipe, counted, request, &matchers, &options)) {
                Ok(counted) => {
                    let mut frequencies = frequencies.lock();
                    frequencies.remove(&indexed.unwrap_or_default());
                    frequencies.add(&counted);
                    Ok(counted)
                }
                Err(e) if e.affects_one_item() => Err(e.to_string()),
                Err(e) => return Err(e),
            };
        let heap_size = value.as_ref().map_or_else(String::len, TermCounts::heap_size);
        read.lock().push(ByContent { key, value, heap_size })
    };
    contents.cursor().par_bridge().try_for_each_init(|| Reader::new(store), read_one)?;
    read.into_inner().finish()
}

/// Reads a file to learn whether its phrases are there.
fn settle(
    reader: &mut Reader,
    recipe: Link,
    mut counted: TermCounts,
    request: &Request,
    matchers: &[search::Matcher],
    options: &search::Options,
) -> Result<TermCounts> {
    if !counted.suffices(request) {
        return Ok(counted);
    }
    // How often each term that is in doubt really occurs, by its text.
    let mut found = HashMap::<&str, u64>::new();
    for &TermCount { term, .. } in &counted.counts {
        if !request.term(term).is_exact {
            found.insert(&request.term(term).text, 0);
        }
    }
    for matcher in matchers {
        if matcher.names.iter().any(|name| found.contains_key(&**name)) {
            scan_file(reader, recipe, matcher, options, |line| {
                for hit in line.matches {
                    if let Some(count) = found.get_mut(&*matcher.names[hit.keyword]) {
                        *count += 1;
                    }
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
    }
    for TermCount { term, count } in &mut counted.counts {
        if let Some(&real) = found.get(&*request.term(*term).text) {
            *count = real;
        }
    }
    Ok(counted)
}

/// Counts in one file what indexing it would have counted.
fn count_terms(
    reader: &mut Reader,
    recipe: Link,
    request: &Request,
    rules: &TermRules,
    unopened: Option<&AtomicU64>,
) -> Result<TermCounts> {
    let unpacker = rules.unpacker.as_deref();
    let mut counter = ProbeCounter::new(request, rules.splitting);
    let mut last = TermDeriver::new(reader, unpacker, rules.splitting, &mut |reader, derived| {
        counter.take(reader, derived)
    })
    .run(recipe, |reader, id| Ok(may_hide_text(&reader.blob(id)?, unpacker)))?;
    if let Some(unopened) = unopened {
        unopened.fetch_add(last.is_unopened.into(), Relaxed);
    }
    counter.take(reader, &mut last)?;
    let mut counts = Vec::new();
    for (term, wanted) in request.terms().enumerate() {
        // A term of punctuation alone has no probe, and may be in any file.
        let count = wanted.probes.iter().map(|probe| counter.count_of(probe)).min().unwrap_or(1) as u64;
        if count > 0 {
            counts.push(TermCount { term, count });
        }
    }
    Ok(TermCounts { words: counter.words as u64, counts })
}

/// Counts the probes of a request among the terms of one file.
#[derive(Default)]
struct ProbeCounter<'a> {
    whole_terms: HashMap<&'a [u8], i64>,
    /// These cannot be looked up, so each term is tried against all of them.
    prefixes: Vec<(&'a Probe, i64)>,
    words: i64,
    splitting: Splitting,
}

impl<'a> ProbeCounter<'a> {
    fn new(request: &'a Request, splitting: Splitting) -> Self {
        let mut counter = Self { splitting, ..Self::default() };
        for probe in request.terms().flat_map(|term| &term.probes) {
            if probe.is_prefix {
                counter.prefixes.push((probe, 0));
            } else {
                counter.whole_terms.insert(&probe.term, 0);
            }
        }
        counter
    }

    /// Counts all that `derived` holds, and empties it.
    fn take(&mut self, reader: &mut Reader, derived: &mut DerivedTerms) -> Result<()> {
        let DerivedTerms { chunks, plus, minus, is_unopened } = std::mem::take(derived);
        derived.is_unopened = is_unopened;
        self.add(&plus, 1);
        self.add(&minus, -1);
        for id in &chunks {
            self.add(&Terms::of(&abridged(&reader.blob(id)?), self.splitting), 1);
        }
        Ok(())
    }

    fn add(&mut self, terms: &Terms, sign: i64) {
        self.words += sign * terms.words as i64;
        for term in terms.iter() {
            if let Some(count) = self.whole_terms.get_mut(term) {
                *count += sign;
            }
            for (prefix, count) in &mut self.prefixes {
                if prefix.matches(term) {
                    *count += sign;
                }
            }
        }
    }

    fn count_of(&self, probe: &Probe) -> i64 {
        match self.prefixes.iter().find(|(prefix, _)| *prefix == probe) {
            Some((_, count)) => *count,
            None => self.whole_terms[&probe.term[..]],
        }
    }
}
