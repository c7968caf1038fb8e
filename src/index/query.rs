//! Answers a query with ranked versions of files. What the index lacks is read instead.
//!
//! The index proposes file contents, and a walk of the snapshots finds their versions. Both lists are
//! sorted by content and read side by side, so neither has to fit in memory.

use super::answer::{Answer, Failure, Place, Places, Scored};
use super::catalogue::Catalogue;
use super::document::{Facts, Key, Role};
use super::lookup::{Lookup, Targets};
use super::manifest::Manifest;
use super::rank::{Holders, Weights};
use super::sorter::{Sortable, Sorted, Sorter};
use super::tally::{Tally, look_up, settle};
pub use super::wanted::Request;
use crate::base::{Error, Monitor, Result};
use crate::format::{Item, Link, Snapshot};
use crate::store::{Reader, Repo, Store};
use crate::text::glob::Position;
use crate::text::units::show_count;
use crate::walk::versions::{self, Version, Visitor};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// Something about one file content.
#[derive(Clone, Serialize, Deserialize)]
struct ByContent<T> {
    key: Key,
    value: T,
    heap_size: usize,
}

impl<T: Clone + Serialize + DeserializeOwned> Sortable for ByContent<T> {
    type Order = Key;

    fn order(&self) -> Key {
        self.key
    }

    fn heap_size(&self) -> usize {
        self.heap_size
    }
}

/// A content that has to be read, and what the index says of it.
#[derive(Clone, Serialize, Deserialize)]
struct Unsettled {
    recipe: Link,
    indexed: Option<Tally>,
    /// Only phrases are in doubt, so the terms need not be counted.
    is_counted: bool,
}

/// What reading a content gave: its tally, or why it is lost.
type Settled = std::result::Result<Tally, String>;

/// What the index says to a request.
struct Proposal {
    tallies: Sorted<ByContent<Tally>>,
    holders: Holders,
    scope: Scope,
}

/// Where a walk has to look.
struct Scope {
    /// The files that may match or are opaque, and the trees that lead to them.
    marked: Catalogue,
    /// Present if there may be files that are not indexed.
    indexed: Option<Catalogue>,
    /// Nothing in the index says which files hold a term made only of punctuation.
    is_everything: bool,
}

impl Scope {
    fn is_unknown(&self, key: &Key) -> bool {
        self.indexed.as_ref().is_some_and(|indexed| !indexed.contains(key))
    }

    fn includes(&self, role: Role, link: &Link) -> bool {
        Key::of(role, link)
            .is_some_and(|key| self.is_everything || self.marked.contains(&key) || self.is_unknown(&key))
    }
}

pub fn run(
    store: &Store,
    manifest: &Manifest,
    snapshots: &[&Snapshot],
    request: &Request,
    monitor: &dyn Monitor,
) -> Result<Answer> {
    let resources = &store.repo.resources;
    let unindexed =
        snapshots.iter().filter(|snapshot| manifest.snapshots.binary_search(&snapshot.id).is_err()).count();
    if unindexed > 0 {
        let count = show_count(unindexed as u64, "snapshot");
        monitor.note(&format!("scanning {count} that the index lacks; `dedup index build` makes that quick"));
    }
    let Proposal { tallies, mut holders, scope } = propose(store.repo, manifest, request, unindexed > 0)?;

    let mut finder = Finder {
        scope: &scope,
        places: Places::new(resources),
        found: Sorter::new(resources),
        failures: Sorter::new(resources),
    };
    versions::walk(&mut Reader::new(store), snapshots, &request.filter, &mut finder)?;
    let Finder { places, found, mut failures, .. } = finder;
    let found = found.finish()?;

    let to_read = plan_reading(store.repo, request, &found, &tallies, scope)?;
    monitor.begin("reading candidates");
    monitor.set_total(to_read.bytes);
    let read = read_all(store, request, to_read.contents, &mut holders, monitor)?;

    let weights = Weights::new(&holders, manifest.contents + to_read.unindexed);
    let (mut ranked, mut versions, mut matches) = (Sorter::new(resources), 0, 0);
    let (mut read, mut tallies) = (read.cursor(), tallies.cursor());
    for version in found.cursor() {
        let ByContent { key, value: place, .. } = version?;
        let tally = match read.seek(&key)?.map(|settled| &settled.value) {
            Some(Err(why)) => {
                failures.push(Failure { why: why.clone(), place })?;
                continue;
            }
            Some(Ok(tally)) => Some(tally),
            None => tallies.seek(&key)?.map(|indexed| &indexed.value),
        };
        if let Some(tally) = tally.filter(|tally| tally.is_match(request)) {
            versions += 1;
            matches += tally.counts.iter().map(|(_, count)| count).sum::<u64>();
            ranked.push(Scored { score: weights.score(tally), place })?;
        }
    }
    let (ranked, failures) = (ranked.finish()?, failures.finish()?);
    Ok(Answer { places, ranked, failures, versions, matches, scanned_bytes: to_read.bytes })
}

/// `is_behind` says that the index lacks some of the snapshots.
fn propose(repo: &Repo, manifest: &Manifest, request: &Request, is_behind: bool) -> Result<Proposal> {
    let lookup = Lookup::open(repo, manifest)?;
    let opaque = lookup.opaque()?;
    let (mut marked, mut targets) = (Catalogue::new(repo), Targets::new(&repo.resources));
    let mut mark = |key: Key| {
        marked.insert(key, Facts::default());
        targets.add(key)
    };
    opaque.iter().try_for_each(|&key| mark(key))?;
    let (mut tallies, mut holders) = (Sorter::new(&repo.resources), Holders::new(request));
    look_up(&lookup, request, |key, tally| {
        if opaque.contains(&key) {
            return Ok(());
        }
        if tally.suffices(request) {
            mark(key)?;
        }
        holders.add(&tally);
        tallies.push(ByContent { key, heap_size: tally.heap_size(), value: tally })
    })?;
    let tallies = tallies.finish()?;
    lookup.mark_trees_above(targets, &mut marked)?;

    let mut indexed = None;
    if is_behind || opaque.iter().any(|key| key.role == Role::Tree) {
        let catalogue = indexed.insert(Catalogue::new(repo));
        lookup.into_maps().try_for_each(|segment| catalogue.add(&segment))?;
    }
    let is_everything = request.terms().any(|term| term.probes.is_empty());
    Ok(Proposal { tallies, holders, scope: Scope { marked, indexed, is_everything } })
}

struct ToRead {
    contents: Sorted<ByContent<Unsettled>>,
    bytes: u64,
    /// How many of them the index does not count among its contents.
    unindexed: u64,
}

/// Picks the contents among `found` for which the index has no final answer.
fn plan_reading(
    repo: &Repo,
    request: &Request,
    found: &Sorted<ByContent<Place>>,
    tallies: &Sorted<ByContent<Tally>>,
    scope: Scope,
) -> Result<ToRead> {
    let (mut contents, mut bytes, mut unindexed) = (Sorter::new(&repo.resources), 0u64, 0);
    let (mut tallies, mut previous) = (tallies.cursor(), None);
    for version in found.cursor() {
        let ByContent { key, value: place, .. } = version?;
        if previous.replace(key) == Some(key) {
            continue;
        }
        unindexed += u64::from(scope.is_unknown(&key));
        let indexed = tallies.seek(&key)?.map(|indexed| &indexed.value);
        let is_exact = |tally: &Tally| tally.counts.iter().all(|&(term, _)| request.term(term).is_exact);
        let is_counted = !scope.is_everything && indexed.is_some_and(|tally| tally.suffices(request));
        if !is_counted || !indexed.is_some_and(is_exact) {
            bytes = bytes.saturating_add(place.link.size);
            let value = Unsettled { recipe: place.link, indexed: indexed.cloned(), is_counted };
            contents.push(ByContent { key, value, heap_size: indexed.map_or(0, Tally::heap_size) })?;
        }
    }
    Ok(ToRead { contents: contents.finish()?, bytes, unindexed })
}

/// Reads contents on all cores, and corrects `holders` by what they turn out to hold.
fn read_all(
    store: &Store,
    request: &Request,
    contents: Sorted<ByContent<Unsettled>>,
    holders: &mut Holders,
    monitor: &dyn Monitor,
) -> Result<Sorted<ByContent<Settled>>> {
    let matchers = request.verifiers()?;
    let (holders, read) = (Mutex::new(holders), Mutex::new(Sorter::new(&store.repo.resources)));
    let read_one = |reader: &mut Reader, content: Result<ByContent<Unsettled>>| {
        let ByContent { key, value: Unsettled { recipe, indexed, is_counted }, .. } = content?;
        monitor.advance(recipe.size);
        let known = indexed.clone().filter(|_| is_counted);
        let value = match settle(reader, recipe, known, request, &matchers) {
            Ok(tally) => {
                let mut holders = holders.lock();
                holders.remove(&indexed.unwrap_or_default());
                holders.add(&tally);
                Ok(tally)
            }
            Err(e) if e.is_local() => Err(e.to_string()),
            Err(e) => return Err(e),
        };
        let heap_size = value.as_ref().map_or_else(String::len, Tally::heap_size);
        read.lock().push(ByContent { key, value, heap_size })
    };
    contents.cursor().par_bridge().try_for_each_init(|| Reader::new(store), read_one)?;
    read.into_inner().finish()
}

/// Collects the versions that the index proposes, and those that it does not know.
struct Finder<'a> {
    scope: &'a Scope,
    places: Places,
    found: Sorter<ByContent<Place>>,
    failures: Sorter<Failure>,
}

impl Visitor for Finder<'_> {
    fn enters(&mut self, tree: Link, _: &Position) -> bool {
        self.scope.includes(Role::Tree, &tree)
    }

    fn wants(&mut self, item: &Item) -> bool {
        matches!(item, Item::File(content) if self.scope.includes(Role::File, &content.recipe))
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        let place = self.places.keep(version);
        let Some(key) = Key::of(Role::File, &place.link) else { return Ok(()) };
        self.found.push(ByContent { key, value: place, heap_size: 0 })
    }

    fn fail(&mut self, directory: &Version, error: Error) -> Result<()> {
        self.failures.push(Failure { why: error.to_string(), place: self.places.keep(directory) })
    }
}
