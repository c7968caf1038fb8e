//! Answers a query with ranked versions of files. What the index lacks is read instead.

use super::catalogue::Catalogue;
use super::document::{Key, Role};
use super::lookup::Lookup;
use super::manifest::Manifest;
use super::rank::Weights;
use super::tally::{look_up, settle};
pub use super::wanted::Request;
use crate::base::{Error, Monitor, Result};
use crate::repo::versions::{self, Version, Visitor};
use crate::repo::{Item, Link, Reader, Snapshot, Store};
use crate::text::glob::Position;
use crate::text::units::show_count;
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};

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
        tallies.iter().filter(|(_, tally)| tally.suffices(request)).map(|(key, _)| *key).collect();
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
        let known = catalogue.insert(Catalogue::new(store.repo));
        lookup.into_maps().try_for_each(|segment| known.add(&segment))?;
    }
    let mut finder = Finder {
        candidates: &candidates,
        trees: &trees,
        opaque: &opaque,
        catalogue,
        reads_all,
        found: Vec::new(),
        answer: Answer::default(),
    };
    versions::walk(&mut Reader::new(store), snapshots, &request.filter, &mut finder)?;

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
            let needs_reading =
                known.is_none_or(|tally| tally.counts.iter().any(|&(term, _)| !request.term(term).is_exact));
            needs_reading.then(|| (key, recipe, known.cloned()))
        })
        .collect();
    let Finder { found, mut answer, .. } = finder;
    answer.scanned_bytes = to_read.iter().map(|(_, recipe, _)| recipe.size).fold(0, u64::saturating_add);
    monitor.begin("reading candidates");
    monitor.set_total(answer.scanned_bytes);
    let matchers = request.verifiers()?;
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
    let weights = Weights::new(request, tallies.values(), manifest.contents + new_contents as u64);
    for found in found {
        let Some(key) = Key::of(Role::File, &found.recipe()) else { continue };
        if let Some(why) = lost.get(&key) {
            answer.failures.push((found, why.clone()));
        } else if let Some(tally) = tallies.get(&key).filter(|tally| tally.is_match(request)) {
            answer.matches += tally.counts.iter().map(|(_, count)| count).sum::<u64>();
            answer.ranked.push((weights.score(tally), found));
        }
    }
    // The sort is stable, so equal scores stay in the order of their paths.
    answer.ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(answer)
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
}

impl Finder<'_> {
    fn is_unknown(&self, key: &Key) -> bool {
        self.catalogue.as_ref().is_some_and(|catalogue| catalogue.get(key).is_none())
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
