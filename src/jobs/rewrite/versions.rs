//! Removes the versions that were found, as far as they are selected, and tells what is left of them.
//!
//! The lock is held from before the finding until after the rewrite, so no backup comes between the two.

use super::globs::escape_within;
use super::leftovers::Leftovers;
use crate::base::{Error, Id, IdMap, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::jobs::Opener;
use crate::jobs::findings::{Findings, OwnedVersion, Unsearched};
use crate::jobs::timeline::{SpanEnd, unsettled_spans};
use crate::maintain::rewrite::{self, Change, Removal, RemovedPaths, Rewritten};
use crate::store::snapshots::is_relative;
use crate::store::{Reader, Repo, SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;
use std::collections::{BTreeSet, HashSet};

/// Where versions may be removed.
pub struct RewriteScope {
    pub snapshots: SnapshotFilter,
    /// Globs, as typed. A leading `!` spares what matches.
    pub within: Vec<String>,
    pub dry_run: bool,
}

/// A way to find the versions that are to go.
pub trait VersionFinder {
    /// Looks in `all` snapshots and at all paths, so that what stays is known too.
    fn find(
        &self,
        store: &Store,
        all: &Snapshots,
        scope: &RewriteScope,
        monitor: &dyn Monitor,
    ) -> Result<Targets>;
}

#[derive(Default)]
pub struct Targets {
    /// Its matches are to go.
    pub findings: Findings,
    /// Versions that stay wherever they are, though they may hold what is to go.
    pub spared: Vec<KeptVersion>,
    /// What patches keep stored of forgotten versions.
    pub leftovers: Leftovers,
    /// A pinned snapshot stays as it is, unless it is selected by its id.
    pub spares_pinned: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WhyKept {
    Unselected,
    Pinned,
    /// It is binary, and has only a short match in a guessed encoding.
    MayBeChance,
    /// It has the bytes of a version that goes, as a copy or a hard link does.
    SameContent,
}

pub struct KeptVersion {
    pub version: OwnedVersion,
    pub why: WhyKept,
}

/// A file that no backup has shown to be rid of what was found in it.
pub struct LiveFile {
    pub host: String,
    pub path: Vec<u8>,
    /// Its newest backup had it. Otherwise the later ones cannot tell.
    pub is_certain: bool,
}

#[derive(Default)]
pub struct VersionsOutcome {
    /// All snapshots as they were, and with the ids that they have now. The versions below refer to them.
    pub before: Vec<Snapshot>,
    pub after: Vec<Snapshot>,
    pub changes: Vec<Change>,
    pub removed: Vec<OwnedVersion>,
    /// What went beside those: directories, or the selected parts of them.
    pub removed_paths: RemovedPaths,
    pub leftover_count: usize,
    /// The bytes of forgotten versions that patches go on keeping stored, and in which nothing was found.
    pub unused_bytes: u64,
    pub kept: Vec<KeptVersion>,
    pub unsearched: Vec<Unsearched>,
    pub live_files: Vec<LiveFile>,
    /// How many of the snapshots that lost a version came from another repository, as far as they show it.
    pub copied_count: usize,
    /// Repair has set damaged files aside, which nothing searches or prunes.
    pub has_files_set_aside: bool,
    /// The other locations at which this machine has used an encrypted repository.
    pub other_locations: Vec<Vec<u8>>,
}

pub fn run(
    opener: &dyn Opener,
    finder: &dyn VersionFinder,
    scope: RewriteScope,
    monitor: &dyn Monitor,
) -> Result<VersionsOutcome> {
    let repo = opener.open_to_delete(scope.dry_run)?;
    let all = Snapshots::load(&repo)?;
    if let Some((_, e)) = all.unreadable.first() {
        return Err(Error::Refused(format!("{e}; nothing was rewritten; run `dedup check`")));
    }
    all.require_certain_latest(&scope.snapshots)?;
    let selected: IdSet = all.select(&scope.snapshots)?.iter().map(|snapshot| snapshot.id).collect();

    let store = Store::open_whole_unwarned(&repo, monitor)?;
    let globs =
        escape_within(&mut Reader::new(&store), &Vec::from_iter(&all.readable), &scope.within, monitor)?;
    let within = PathFilter::from_globs(&globs)?;
    let Targets { findings, spared, leftovers, spares_pinned } =
        finder.find(&store, &all, &scope, monitor)?;
    let mut outcome = VersionsOutcome {
        live_files: live_files(&store, &all, &findings)?,
        leftover_count: leftovers.matching.len(),
        unused_bytes: leftovers.unused_bytes,
        has_files_set_aside: rewrite::has_files_set_aside(&repo)?,
        other_locations: opener.encryption_guard().other_locations(&repo),
        ..Default::default()
    };
    drop(store);

    let by_id = SnapshotFilter { names: ids_among(&scope.snapshots.names), ..Default::default() };
    let named: IdSet = all.resolve_all(&by_id)?.into_iter().collect();
    let why_kept = |snapshot: &Snapshot| {
        if !selected.contains(&snapshot.id) {
            return Some(WhyKept::Unselected);
        }
        (spares_pinned && snapshot.is_pinned && !named.contains(&snapshot.id)).then_some(WhyKept::Pinned)
    };
    let reasons: Vec<_> = all.readable.iter().map(why_kept).collect();
    outcome.divide(findings, &reasons, &within);
    outcome.kept.extend(spared);
    outcome.kept.sort_by_key(|kept| kept.why);
    outcome.before = all.readable;
    let removal = Removal { within, chunks: leftovers.matching, ..Default::default() };
    outcome.remove(&repo, removal, scope.dry_run, monitor)?;
    Ok(outcome)
}

fn ids_among(names: &[String]) -> Vec<String> {
    names.iter().filter(|name| !is_relative(name)).cloned().collect()
}

fn live_files(store: &Store, all: &Snapshots, findings: &Findings) -> Result<Vec<LiveFile>> {
    let mut files = Vec::new();
    for span in unsettled_spans(store, &Vec::from_iter(&all.readable), findings)? {
        let is_certain = matches!(span.end, SpanEnd::Present);
        files.push(LiveFile { host: span.host().into(), path: span.path, is_certain });
    }
    Ok(files)
}

impl VersionsOutcome {
    /// Sorts the findings into what goes and what stays. `reasons` tells for each snapshot why it stays.
    fn divide(&mut self, findings: Findings, reasons: &[Option<WhyKept>], paths: &PathFilter) {
        let mut matched = HashSet::new();
        for version in findings.matches {
            if !version.item.is_dir() {
                matched.insert(version.key());
            }
            let is_selected = paths.position(&version.path, version.item.is_dir()).is_some();
            let reason_of = |index: u32| {
                if is_selected { reasons[index as usize] } else { Some(WhyKept::Unselected) }
            };
            for reason in BTreeSet::from_iter(version.snapshots.iter().map(|&index| reason_of(index))) {
                let mut part = version.clone();
                part.snapshots.retain(|&index| reason_of(index) == reason);
                match reason {
                    Some(why) => self.kept.push(KeptVersion { version: part, why }),
                    None => self.removed.push(part),
                }
            }
        }
        // Of a file that matches, it no longer matters what else it may hold.
        self.unsearched = findings.unsearched;
        self.unsearched.retain(|each| each.version.item.is_dir() || !matched.contains(&each.version.key()));
    }

    /// Adds the versions that go to `removal`, and carries that out.
    fn remove(
        &mut self,
        repo: &Repo,
        mut removal: Removal,
        dry_run: bool,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let mut holders = BTreeSet::<u32>::new();
        for version in &self.removed {
            removal.versions.add(&version.path, version.item.clone());
            holders.extend(&version.snapshots);
        }
        let mut among = IdSet::default();
        for index in holders {
            let snapshot = &self.before[index as usize];
            among.insert(snapshot.id);
            let was_rewritten = snapshot.exclusions.as_ref().is_some_and(|rules| rules.is_rewritten);
            self.copied_count += usize::from(snapshot.original.is_some() && !was_rewritten);
        }
        let choice = SnapshotFilter { among: Some(among), ..Default::default() };
        let Rewritten { changes, mut removed_paths } =
            rewrite::run(repo, &choice, &removal, dry_run, monitor)?;

        self.removed.retain(|version| !version.item.is_dir());
        let files: HashSet<_> = self.removed.iter().map(|version| &version.path).collect();
        removed_paths.retain(|path, is_dir| *is_dir || !files.contains(path));
        self.removed_paths = removed_paths;
        self.after = self.before.clone();
        if !dry_run {
            let new_ids: IdMap<Id> = changes.iter().map(|change| (change.old.id, change.new.id)).collect();
            for snapshot in &mut self.after {
                snapshot.id = new_ids.get(&snapshot.id).copied().unwrap_or(snapshot.id);
            }
        }
        self.changes = changes;
        Ok(())
    }
}
