//! The first step of a query: asks the index which contents may match, and which trees lead to them.

use super::counts::{ByContent, TermCounts, look_up};
use super::document::{DocumentKey, Facts, OPAQUE, Role, UNOPENED};
use super::key_table::KeyTable;
use super::lookup::{LinkedKeys, Lookup};
use super::manifest::Manifest;
use super::rank::DocumentFrequencies;
use super::request::Request;
use crate::base::{Result, memory};
use crate::format::Link;
use crate::store::Repo;
use crate::store::sorter::{Sorted, Sorter};

/// What the index says to a request.
pub struct Proposal {
    pub counts_by_content: Sorted<ByContent<TermCounts>>,
    pub frequencies: DocumentFrequencies,
    pub scope: WalkScope,
    /// How many contents of the whole index could not be opened in full.
    pub unopened: u64,
}

/// Where a walk has to look.
pub struct WalkScope {
    /// The files that may match or are opaque, and the trees that lead to them.
    marked: KeyTable,
    /// Present if there may be files that are not indexed.
    indexed: Option<KeyTable>,
    /// Nothing in the index says which files hold a term made only of punctuation.
    pub is_everything: bool,
}

impl WalkScope {
    /// Whether the index has no document for a file or tree.
    pub fn is_unknown(&self, key: &DocumentKey) -> bool {
        self.indexed.as_ref().is_some_and(|indexed| !indexed.contains(key))
    }

    pub fn includes(&self, role: Role, link: &Link) -> bool {
        DocumentKey::of(role, link)
            .is_some_and(|key| self.is_everything || self.marked.contains(&key) || self.is_unknown(&key))
    }
}

/// `is_behind` says that the index lacks some of the snapshots.
pub fn propose(repo: &Repo, manifest: &Manifest, request: &Request, is_behind: bool) -> Result<Proposal> {
    let lookup = Lookup::open(repo, manifest)?;
    let opaque = lookup.marked(OPAQUE)?;
    let unopened = if manifest.extractor.is_some() { lookup.marked(UNOPENED)?.len() as u64 } else { 0 };
    let mut marked = KeyTable::new(repo, memory::QUERY_KEYS);
    let mut targets = LinkedKeys::new(&repo.resources);
    let mut mark = |key: DocumentKey| {
        marked.insert(key, Facts::default());
        targets.add(key)
    };
    for &key in &opaque {
        mark(key)?;
    }
    let mut counts_by_content = Sorter::new(&repo.resources);
    let mut frequencies = DocumentFrequencies::new(request);
    look_up(&lookup, request, |key, counted| {
        // What was indexed of a file before it turned out to be opaque is incomplete.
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
        let mut keys = KeyTable::new(repo, memory::QUERY_KEYS);
        for segment in lookup.into_maps() {
            keys.add(&segment)?;
        }
        indexed = Some(keys);
    }
    let is_everything = request.terms().any(|term| term.probes.is_empty());
    Ok(Proposal {
        counts_by_content,
        frequencies,
        unopened,
        scope: WalkScope { marked, indexed, is_everything },
    })
}
