//! Answers a query with ranked versions of files. What the index lacks is read instead.
//!
//! The index proposes file contents, and a walk of the snapshots finds their versions. Both lists are
//! sorted by content and read side by side, so neither has to fit in memory.

use super::answer::{Answer, Scored, UnreadableVersion, VersionHandle, VersionSpool};
use super::counts::ByContent;
use super::document::{DocumentKey, Role};
use super::lookup::Lookup;
use super::manifest::Manifest;
use super::proposal::{Proposal, WalkScope, propose};
use super::rank::TermWeights;
use super::reading::{TermRules, plan_reading, read_all};
pub use super::request::Request;
use super::terms::Splitting;
use crate::base::{Error, Monitor, Result};
use crate::extract;
use crate::format::{Item, Link, Snapshot};
use crate::store::sorter::Sorter;
use crate::store::{Reader, Store};
use crate::text::glob::Position;
use crate::text::units::show_count;
use crate::walk::versions::{self, Version, VersionVisitor};
use std::sync::atomic::AtomicU64;

const UNSPLIT: &str = "this index does not split Chinese, Japanese, Korean or Thai text";
const REBUILD: &str = "`dedup index build --rebuild`";

pub fn run(
    store: &Store,
    manifest: &Manifest,
    snapshots: &[&Snapshot],
    request: &Request,
    monitor: &dyn Monitor,
) -> Result<Answer> {
    if manifest.extractor.is_some() {
        super::manifest::check_can_look_inside()?;
    }
    let resources = &store.repo.resources;
    let unindexed =
        snapshots.iter().filter(|snapshot| manifest.snapshots.binary_search(&snapshot.id).is_err()).count();
    if unindexed > 0 {
        let count = show_count(unindexed as u64, "snapshot");
        monitor.note(&format!("scanning {count} that the index lacks; `dedup index build` makes that quick"));
    }
    if manifest.extractor.is_some_and(|version| version != extract::VERSION) {
        monitor
            .warn("another version of dedup built the index, so it may miss text; run `dedup index build`");
    }
    let is_of_runs = manifest.splitting == Splitting::Runs;
    let has_unspaced = request.terms().any(|term| term.has_unspaced());
    if is_of_runs && has_unspaced {
        monitor.warn(&format!("{UNSPLIT}, so all files are read; {REBUILD} finds such words at once"));
    }
    let request = &request.suited_to(manifest.splitting);
    let Proposal { counts_by_content, mut frequencies, scope, unopened } =
        propose(store.repo, manifest, request, unindexed > 0)?;

    let mut collector = CandidateCollector {
        scope: &scope,
        spool: VersionSpool::new(resources),
        found: Sorter::new(resources),
        failures: Sorter::new(resources),
    };
    versions::walk(&mut Reader::new(store), snapshots, &request.filter, &mut collector)?;
    let CandidateCollector { spool, found, mut failures, .. } = collector;
    let found = found.finish()?;

    let to_read = plan_reading(store.repo, request, &found, &counts_by_content, scope)?;
    monitor.begin("reading candidates");
    monitor.set_total(to_read.bytes);
    let unopened = AtomicU64::new(unopened);
    let rules = TermRules { unpacker: manifest.unpacker(store.repo), splitting: manifest.splitting };
    let read = read_all(store, request, &rules, to_read.contents, &mut frequencies, &unopened, monitor)?;
    let unopened = unopened.into_inner();

    let weights = TermWeights::new(&frequencies, manifest.contents.saturating_add(to_read.unindexed));
    let mut ranked = Sorter::new(resources);
    let mut versions = 0;
    let mut matches = 0;
    let mut read = read.cursor();
    let mut counts_by_content = counts_by_content.cursor();
    for version in found.cursor() {
        let ByContent { key, value: handle, .. } = version?;
        // What reading found overrules the index.
        let counted = match read.seek(&key)?.map(|settled| &settled.value) {
            Some(Err(why)) => {
                failures.push(UnreadableVersion { why: why.clone(), handle })?;
                continue;
            }
            Some(Ok(counted)) => Some(counted),
            None => counts_by_content.seek(&key)?.map(|indexed| &indexed.value),
        };
        if let Some(counted) = counted
            && counted.is_match(request)
        {
            versions += 1;
            matches += counted.counts.iter().map(|entry| entry.count).sum::<u64>();
            ranked.push(Scored { score: weights.score(counted), handle })?;
        }
    }
    if is_of_runs && !has_unspaced && Lookup::open(store.repo, manifest)?.has_unspaced()? {
        let text = format!("{UNSPLIT}, and misses words that touch such text; {REBUILD} may find more");
        if versions == 0 { monitor.warn(&text) } else { monitor.note(&text) }
    }
    let ranked = ranked.finish()?;
    let failures = failures.finish()?;
    Ok(Answer {
        spool,
        ranked,
        failures,
        versions,
        matches,
        scanned_bytes: to_read.bytes,
        unopened,
        unpacker: rules.unpacker,
    })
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
