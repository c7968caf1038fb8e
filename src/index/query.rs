//! Answers a query with ranked versions of files. What the index lacks is read instead.
//!
//! The index proposes file contents, and a walk of the snapshots finds their versions. Both lists are
//! sorted by content and read side by side, so neither has to fit in memory.

use super::answer::{Answer, Scored, UnreadableVersion, VersionHandle, VersionSpool};
use super::counts::{TermCounts, look_up, settle};
use super::document::{DocumentKey, Facts, Role};
use super::key_table::KeyTable;
use super::lookup::{LinkedKeys, Lookup};
use super::manifest::Manifest;
use super::rank::{DocumentFrequencies, TermWeights};
pub use super::request::Request;
use super::sorter::{Sortable, Sorted, Sorter};
use crate::base::{Error, Monitor, Result, memory};
use crate::format::{Item, Link, Snapshot};
use crate::store::{Reader, Repo, Store};
use crate::text::glob::Position;
use crate::text::units::show_count;
use crate::walk::versions::{self, Version, VersionVisitor};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// Something about one file content.
#[derive(Clone, Serialize, Deserialize)]
struct ByContent<T> {
    key: DocumentKey,
    value: T,
    heap_size: usize,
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

/// A content that has to be read, and what the index says of it.
#[derive(Clone, Serialize, Deserialize)]
struct Unsettled {
    recipe: Link,
    indexed: Option<TermCounts>,
    /// Only phrases are in doubt, so the terms need not be counted.
    is_counted: bool,
}

/// What reading a content gave: its counted, or why it is lost.
type Settled = std::result::Result<TermCounts, String>;

/// What the index says to a request.
struct Proposal {
    counts_by_content: Sorted<ByContent<TermCounts>>,
    frequencies: DocumentFrequencies,
    scope: WalkScope,
}

/// Where a walk has to look.
struct WalkScope {
    /// The files that may match or are opaque, and the trees that lead to them.
    marked: KeyTable,
    /// Present if there may be files that are not indexed.
    indexed: Option<KeyTable>,
    /// Nothing in the index says which files hold a term made only of punctuation.
    is_everything: bool,
}

impl WalkScope {
    fn is_unknown(&self, key: &DocumentKey) -> bool {
        self.indexed.as_ref().is_some_and(|indexed| !indexed.contains(key))
    }

    fn includes(&self, role: Role, link: &Link) -> bool {
        DocumentKey::of(role, link)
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
    let Proposal { counts_by_content, mut frequencies, scope } =
        propose(store.repo, manifest, request, unindexed > 0)?;

    let mut finder = CandidateCollector {
        scope: &scope,
        spool: VersionSpool::new(resources),
        found: Sorter::new(resources),
        failures: Sorter::new(resources),
    };
    versions::walk(&mut Reader::new(store), snapshots, &request.filter, &mut finder)?;
    let CandidateCollector { spool, found, mut failures, .. } = finder;
    let found = found.finish()?;

    let to_read = plan_reading(store.repo, request, &found, &counts_by_content, scope)?;
    monitor.begin("reading candidates");
    monitor.set_total(to_read.bytes);
    let read = read_all(store, request, to_read.contents, &mut frequencies, monitor)?;

    let weights = TermWeights::new(&frequencies, manifest.contents + to_read.unindexed);
    let (mut ranked, mut versions, mut matches) = (Sorter::new(resources), 0, 0);
    let (mut read, mut counts_by_content) = (read.cursor(), counts_by_content.cursor());
    for version in found.cursor() {
        let ByContent { key, value: handle, .. } = version?;
        let counted = match read.seek(&key)?.map(|settled| &settled.value) {
            Some(Err(why)) => {
                failures.push(UnreadableVersion { why: why.clone(), handle })?;
                continue;
            }
            Some(Ok(counted)) => Some(counted),
            None => counts_by_content.seek(&key)?.map(|indexed| &indexed.value),
        };
        if let Some(counted) = counted.filter(|counted| counted.is_match(request)) {
            versions += 1;
            matches += counted.counts.iter().map(|(_, count)| count).sum::<u64>();
            ranked.push(Scored { score: weights.score(counted), handle })?;
        }
    }
    let (ranked, failures) = (ranked.finish()?, failures.finish()?);
    Ok(Answer { spool, ranked, failures, versions, matches, scanned_bytes: to_read.bytes })
}

/// `is_behind` says that the index lacks some of the snapshots.
fn propose(repo: &Repo, manifest: &Manifest, request: &Request, is_behind: bool) -> Result<Proposal> {
    let lookup = Lookup::open(repo, manifest)?;
    let opaque = lookup.opaque()?;
    let (mut marked, mut targets) =
        (KeyTable::new(repo, memory::QUERY_KEYS), LinkedKeys::new(&repo.resources));
    let mut mark = |key: DocumentKey| {
        marked.insert(key, Facts::default());
        targets.add(key)
    };
    opaque.iter().try_for_each(|&key| mark(key))?;
    let (mut counts_by_content, mut frequencies) =
        (Sorter::new(&repo.resources), DocumentFrequencies::new(request));
    look_up(&lookup, request, |key, counted| {
        if opaque.contains(&key) {
            return Ok(());
        }
        if counted.suffices(request) {
            mark(key)?;
        }
        frequencies.add(&counted);
        counts_by_content.push(ByContent { key, heap_size: counted.heap_size(), value: counted })
    })?;
    let counts_by_content = counts_by_content.finish()?;
    lookup.mark_trees_above(targets, &mut marked)?;

    let mut indexed = None;
    if is_behind || opaque.iter().any(|key| key.role == Role::Tree) {
        let indexed = indexed.insert(KeyTable::new(repo, memory::QUERY_KEYS));
        lookup.into_maps().try_for_each(|segment| indexed.add(&segment))?;
    }
    let is_everything = request.terms().any(|term| term.probes.is_empty());
    Ok(Proposal { counts_by_content, frequencies, scope: WalkScope { marked, indexed, is_everything } })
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
    found: &Sorted<ByContent<VersionHandle>>,
    counts_by_content: &Sorted<ByContent<TermCounts>>,
    scope: WalkScope,
) -> Result<ToRead> {
    let (mut contents, mut bytes, mut unindexed) = (Sorter::new(&repo.resources), 0u64, 0);
    let (mut counts_by_content, mut previous) = (counts_by_content.cursor(), None);
    for version in found.cursor() {
        let ByContent { key, value: handle, .. } = version?;
        if previous.replace(key) == Some(key) {
            continue;
        }
        unindexed += u64::from(scope.is_unknown(&key));
        let indexed = counts_by_content.seek(&key)?.map(|indexed| &indexed.value);
        let is_exact =
            |counted: &TermCounts| counted.counts.iter().all(|&(term, _)| request.term(term).is_exact);
        let is_counted = !scope.is_everything && indexed.is_some_and(|counted| counted.suffices(request));
        if !is_counted || !indexed.is_some_and(is_exact) {
            bytes = bytes.saturating_add(handle.link.size);
            let value = Unsettled { recipe: handle.link, indexed: indexed.cloned(), is_counted };
            contents.push(ByContent { key, value, heap_size: indexed.map_or(0, TermCounts::heap_size) })?;
        }
    }
    Ok(ToRead { contents: contents.finish()?, bytes, unindexed })
}

/// Reads contents on all cores, and corrects `frequencies` by what they turn out to hold.
fn read_all(
    store: &Store,
    request: &Request,
    contents: Sorted<ByContent<Unsettled>>,
    frequencies: &mut DocumentFrequencies,
    monitor: &dyn Monitor,
) -> Result<Sorted<ByContent<Settled>>> {
    let matchers = request.verifiers()?;
    let (frequencies, read) = (Mutex::new(frequencies), Mutex::new(Sorter::new(&store.repo.resources)));
    let read_one = |reader: &mut Reader, content: Result<ByContent<Unsettled>>| {
        let ByContent { key, value: Unsettled { recipe, indexed, is_counted }, .. } = content?;
        monitor.advance(recipe.size);
        let known = indexed.clone().filter(|_| is_counted);
        let value = match settle(reader, recipe, known, request, &matchers) {
            Ok(counted) => {
                let mut frequencies = frequencies.lock();
                frequencies.remove(&indexed.unwrap_or_default());
                frequencies.add(&counted);
                Ok(counted)
            }
            Err(e) if e.is_local() => Err(e.to_string()),
            Err(e) => return Err(e),
        };
        let heap_size = value.as_ref().map_or_else(String::len, TermCounts::heap_size);
        read.lock().push(ByContent { key, value, heap_size })
    };
    contents.cursor().par_bridge().try_for_each_init(|| Reader::new(store), read_one)?;
    read.into_inner().finish()
}

/// Collects the versions that the index proposes, and those that it does not know.
struct CandidateCollector<'a> {
    scope: &'a WalkScope,
    spool: VersionSpool,
    found: Sorter<ByContent<VersionHandle>>,
    failures: Sorter<UnreadableVersion>,
}

impl VersionVisitor for CandidateCollector<'_> {
    fn enters(&mut self, tree: Link, _: &Position) -> bool {
        self.scope.includes(Role::Tree, &tree)
    }

    fn wants(&mut self, item: &Item) -> bool {
        matches!(item, Item::File(content) if self.scope.includes(Role::File, &content.recipe))
    }

    fn visit(&mut self, version: &Version) -> Result<()> {
        let handle = self.spool.keep(version);
        let Some(key) = DocumentKey::of(Role::File, &handle.link) else { return Ok(()) };
        self.found.push(ByContent { key, value: handle, heap_size: 0 })
    }

    fn fail(&mut self, directory: &Version, error: Error) -> Result<()> {
        self.failures.push(UnreadableVersion { why: error.to_string(), handle: self.spool.keep(directory) })
    }
}
