//! Answers a query with ranked versions of files. What the index lacks is read instead.

use super::catalogue::Catalogue;
use super::document::{Key, Role};
use super::lookup::{Count, Lookup, Probe};
use super::manifest::Manifest;
use super::recipes::{Account, Accountant};
use super::terms::{Terms, readable};
use super::wanted::Wanted;
use crate::base::{Error, Monitor, Result};
use crate::repo::versions::{self, Version, Visitor};
use crate::repo::{Item, Link, Reader, Snapshot, Store};
use crate::search::{self, scan_file};
use crate::text::glob::{PathFilter, Position};
use crate::text::units::show_count;
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};

#[derive(Default)]
pub struct Request {
    pub wanted: Vec<Wanted>,
    pub unwanted: Vec<Wanted>,
    /// One of `wanted` is enough.
    pub is_any: bool,
    pub filter: PathFilter,
}

/// An owned [`Version`].
pub struct Found {
    path: Vec<u8>,
    item: Item,
    snapshots: Vec<u32>,
}

impl Found {
    fn new(version: &Version) -> Self {
        Self {
            path: version.path.to_vec(),
            item: version.item.clone(),
            snapshots: version.snapshots.to_vec(),
        }
    }

    pub fn version(&self) -> Version<'_> {
        Version { path: &self.path, item: &self.item, snapshots: &self.snapshots }
    }

    pub fn recipe(&self) -> Link {
        if let Item::File(content) = self.item { content.recipe } else { Link::default() }
    }
}

#[derive(Default)]
pub struct Answer {
    /// With their scores, the best first.
    pub ranked: Vec<(f64, Found)>,
    pub failures: Vec<(Found, String)>,
    /// How often the files hold what is wanted.
    pub matches: u64,
    pub scanned_bytes: u64,
}

/// What is known of one file content: its words, and how often it has each term, by number.
#[derive(Clone, Default)]
struct Tally {
    words: u64,
    counts: Vec<(usize, u64)>,
}

impl Request {
    fn terms(&self) -> impl Iterator<Item = &Wanted> {
        self.wanted.iter().chain(&self.unwanted)
    }

    /// Whether enough of the wanted terms are there.
    fn suffices(&self, tally: &Tally) -> bool {
        let present = tally.counts.iter().filter(|(term, _)| *term < self.wanted.len()).count();
        present >= if self.is_any { 1 } else { self.wanted.len() }
    }
}

pub fn run(
    store: &Store,
    manifest: &Manifest,
    snapshots: &[&Snapshot],
    request: &Request,
    monitor: &dyn Monitor,
) -> Result<Answer> {
    let lookup = Lookup::open(store.repo, manifest)?;
    let opaque = lookup.opaque()?;
    let mut tallies = look_up(&lookup, request)?;
    tallies.retain(|key, _| !opaque.contains(key));
    let candidates: HashSet<Key> =
        tallies.iter().filter(|(_, tally)| request.suffices(tally)).map(|(key, _)| *key).collect();
    let trees = lookup.trees_above(candidates.iter().chain(&opaque).copied())?;

    let unindexed =
        snapshots.iter().filter(|snapshot| manifest.snapshots.binary_search(&snapshot.id).is_err()).count();
    if unindexed > 0 {
        let count = show_count(unindexed as u64, "snapshot");
        monitor.note(&format!("scanning {count} that the index lacks; `dedup index build` makes that quick"));
    }
    // Nothing in the index says which files hold a term made only of punctuation.
    let reads_all = request.terms().any(|term| term.probes.is_empty());
    let mut catalogue = None;
    if unindexed > 0 || opaque.iter().any(|key| key.role == Role::Tree) {
        let known = catalogue.insert(Catalogue::new(store.repo.resources.memory / 8));
        lookup.into_maps().try_for_each(|segment| known.add(segment))?;
    }
    let mut finder = Finder {
        candidates: &candidates,
        trees: &trees,
        opaque: &opaque,
        catalogue,
        reads_all,
        found: Vec::new(),
        answer: Answer::default(),
        error: None,
    };
    versions::walk(&mut Reader::new(store), snapshots, &request.filter, &mut finder)?;
    finder.error.take().map_or(Ok(()), Err)?;

    let distinct: HashMap<Key, Link> = finder
        .found
        .iter()
        .filter_map(|found| Some((Key::of(Role::File, &found.recipe())?, found.recipe())))
        .collect();
    let new_contents = distinct.keys().filter(|&key| finder.is_unknown(key)).count();
    let to_read: Vec<_> = distinct
        .into_iter()
        .filter_map(|(key, recipe)| {
            let known = tallies.get(&key).filter(|_| candidates.contains(&key) && !reads_all);
            let needs_reading = known
                .is_none_or(|tally| tally.counts.iter().any(|&(term, _)| !term_of(request, term).is_exact));
            needs_reading.then(|| (key, recipe, known.cloned()))
        })
        .collect();
    let Finder { found, mut answer, .. } = finder;
    answer.scanned_bytes = to_read.iter().map(|(_, recipe, _)| recipe.size).fold(0, u64::saturating_add);
    monitor.begin("reading candidates");
    monitor.set_total(answer.scanned_bytes);
    let matchers: Vec<_> = request
        .terms()
        .map(|term| if term.is_exact { Ok(Vec::new()) } else { Wanted::matchers(&[term]) })
        .collect::<Result<_>>()?;
    let read = to_read.into_par_iter().map_init(
        || Reader::new(store),
        |reader, (key, recipe, known)| {
            monitor.advance(recipe.size);
            (key, settle(reader, recipe, known, request, &matchers))
        },
    );
    let mut lost = HashMap::new();
    for (key, outcome) in read.collect::<Vec<_>>() {
        match outcome {
            Ok(tally) => _ = tallies.insert(key, tally),
            Err(e) if e.is_local() => _ = lost.insert(key, e.to_string()),
            Err(e) => return Err(e),
        }
    }
    rank(found, &tallies, &lost, manifest.contents + new_contents as u64, request, &mut answer);
    Ok(answer)
}

fn term_of(request: &Request, number: usize) -> &Wanted {
    request.wanted.get(number).unwrap_or_else(|| &request.unwanted[number - request.wanted.len()])
}

/// The indexed files that have any of the terms. For a phrase, that means all of its words.
fn look_up(lookup: &Lookup, request: &Request) -> Result<HashMap<Key, Tally>> {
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
fn settle(
    reader: &mut Reader,
    recipe: Link,
    known: Option<Tally>,
    request: &Request,
    matchers: &[Vec<search::Matcher>],
) -> Result<Tally> {
    let mut tally = known.map_or_else(|| count_terms(reader, recipe, request), Ok)?;
    if request.suffices(&tally) {
        for (term, count) in &mut tally.counts {
            for matcher in &matchers[*term] {
                *count = scan_file(reader, recipe, matcher, &search::Options::default(), |_| Ok(()))?;
            }
        }
    }
    tally.counts.retain(|&(_, count)| count > 0);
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
    let is_suspect = |reader: &mut Reader, id: &_| Ok(super::recipes::may_start_utf16(&reader.blob(id)?));
    let mut last = Accountant::new(reader, &mut deliver).run(recipe, is_suspect)?;
    deliver(reader, &mut last)?;
    let count_of = |probe: &Probe| match prefixes.iter().position(|prefix| *prefix == probe) {
        Some(at) => started[at],
        None => whole[&probe.term[..]],
    };
    let counts = request.terms().map(|term| term.probes.iter().map(count_of).min().unwrap_or(1) as u64);
    Ok(Tally { words: words as u64, counts: counts.enumerate().filter(|&(_, count)| count > 0).collect() })
}

/// Scores by the paper's TF-IDF, summed over the terms. A document is a distinct file content.
fn rank(
    found: Vec<Found>,
    tallies: &HashMap<Key, Tally>,
    lost: &HashMap<Key, String>,
    contents: u64,
    request: &Request,
    answer: &mut Answer,
) {
    let mut holders = vec![0u64; request.wanted.len() + request.unwanted.len()];
    tallies.values().flat_map(|tally| &tally.counts).for_each(|&(term, _)| holders[term] += 1);
    for found in found {
        let Some(key) = Key::of(Role::File, &found.recipe()) else { continue };
        if let Some(why) = lost.get(&key) {
            answer.failures.push((found, why.clone()));
            continue;
        }
        let is_match = |tally: &&Tally| {
            request.suffices(tally) && tally.counts.iter().all(|&(term, _)| term < request.wanted.len())
        };
        let Some(tally) = tallies.get(&key).filter(is_match) else { continue };
        let score = |&(term, count): &(usize, u64)| {
            (count as f64 / tally.words.max(1) as f64).sqrt()
                * (1.0 + (contents as f64 / (1 + holders[term]) as f64).ln())
        };
        answer.matches += tally.counts.iter().map(|(_, count)| count).sum::<u64>();
        answer.ranked.push((tally.counts.iter().map(score).sum(), found));
    }
    // The sort is stable, so equal scores stay in the order of their paths.
    answer.ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
}

/// Collects the versions that the index proposes, and those that it does not know.
struct Finder<'a> {
    candidates: &'a HashSet<Key>,
    trees: &'a HashSet<Key>,
    opaque: &'a HashSet<Key>,
    /// Present if there may be files that are not indexed.
    catalogue: Option<Catalogue>,
    reads_all: bool,
    found: Vec<Found>,
    answer: Answer,
    error: Option<Error>,
}

impl Finder<'_> {
    fn is_unknown(&mut self, key: &Key) -> bool {
        let facts = self.catalogue.as_ref().map(|catalogue| catalogue.get(key));
        facts.is_some_and(|facts| facts.map_err(|e| self.error = Some(e)).is_ok_and(|facts| facts.is_none()))
    }
}

impl Visitor for Finder<'_> {
    fn enters(&mut self, tree: Link, _: &Position) -> bool {
        Key::of(Role::Tree, &tree)
            .is_some_and(|key| self.reads_all || self.trees.contains(&key) || self.is_unknown(&key))
    }

    fn wants(&mut self, item: &Item) -> bool {
        let Item::File(content) = item else { return false };
        Key::of(Role::File, &content.recipe).is_some_and(|key| {
            self.reads_all
                || self.candidates.contains(&key)
                || self.opaque.contains(&key)
                || self.is_unknown(&key)
        })
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        self.found.push(Found::new(version));
        Ok(())
    }

    fn fail(&mut self, directory: &Version, error: Error) -> Result<()> {
        self.answer.failures.push((Found::new(directory), error.to_string()));
        Ok(())
    }
}
