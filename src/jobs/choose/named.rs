//! Finds the snapshot that a name stands for, and warns of what is wrong with it.
//!
//! `latest` is the newest snapshot that passes the filters, among those whose sources reach the
//! path that goes with the name. `latest~N` counts back from that one.

use super::doubts::{warn_of_future, warn_of_unreadable};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::store::snapshots::{LATEST, is_relative};
use crate::store::{Repo, SnapshotFilter, Snapshots};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::text::units::show_count;
use crate::walk::health::{Emptied, Health};

/// How many of a snapshot's problems are named one by one.
const PROBLEMS_SHOWN: usize = 10;

const ROOT: &[u8] = b"/";

/// A snapshot as the user names it, and perhaps a path inside it.
#[derive(Clone)]
pub struct SnapshotReference {
    /// An id, a unique prefix, `latest` or `latest~N`.
    pub name: String,
    /// It is absolute.
    pub path: Option<Vec<u8>>,
}

impl SnapshotReference {
    pub fn path_or_root(&self) -> &[u8] {
        self.path.as_deref().unwrap_or(ROOT)
    }

    /// In a pair, a path given on one side holds for both.
    pub fn path_beside<'a>(&'a self, other: &'a Self) -> &'a [u8] {
        self.path.as_deref().unwrap_or(other.path_or_root())
    }
}

pub struct NamedSnapshot {
    pub snapshot: Snapshot,
    /// A snapshot that cannot be read might have been meant.
    pub has_doubts: bool,
}

pub struct NamedPair {
    pub old: Snapshot,
    pub new: Snapshot,
    /// A snapshot that cannot be read might have been meant.
    pub has_doubts: bool,
}

pub fn one(
    repo: &Repo,
    reference: &SnapshotReference,
    filter: SnapshotFilter,
    monitor: &dyn Monitor,
) -> Result<NamedSnapshot> {
    let all = Snapshots::load(repo)?;
    let filter = narrowed(&all, &[reference], filter)?;
    find_and_warn(&all, reference, &filter, &Health::estimate(repo, &all.readable), monitor)
}

fn find_and_warn(
    all: &Snapshots,
    reference: &SnapshotReference,
    filter: &SnapshotFilter,
    health: &Health,
    monitor: &dyn Monitor,
) -> Result<NamedSnapshot> {
    let has_doubts = warn_of_unreadable(all, filter, monitor);
    let path = reference.path_or_root();
    let snapshot = find_and_explain(all, &reference.name, path, filter, monitor)?;
    warn_of_flaws(snapshot, path, health, monitor);
    Ok(NamedSnapshot { snapshot: snapshot.clone(), has_doubts })
}

/// As [`one`], for a command that deletes whatever the snapshot lacks. It refuses a name that may stand for
/// another snapshot than the user thinks.
pub fn certain(
    repo: &Repo,
    reference: &SnapshotReference,
    filter: SnapshotFilter,
    monitor: &dyn Monitor,
) -> Result<NamedSnapshot> {
    let all = Snapshots::load(repo)?;
    let filter = narrowed(&all, &[reference], filter)?;
    let health = Health::estimate(repo, &all.readable);
    let named = find_and_warn(&all, reference, &filter, &health, monitor)?;

    let snapshot = &named.snapshot;
    let path = reference.path_or_root();
    let candidates = reaching(&all, path, &filter);
    let is_rival = |other: &Snapshot| other.host != snapshot.host && candidates.admits(other);
    let is_emptied = |emptied: &Emptied| emptied.sources.iter().any(|source| overlap(source, path));
    let doubt = if named.has_doubts {
        Some("name it by its id, and see `dedup check`")
    } else if !is_relative(&reference.name) {
        None
    } else if all.readable.iter().any(is_rival) {
        Some("several hosts have that path, so choose one with --host")
    } else if snapshot.is_scrambled() || health.emptied(snapshot).iter().any(is_emptied) {
        Some("that one looks emptied or scrambled, so name one by its id")
    } else {
        None
    };
    match doubt {
        Some(advice) => Err(Error::Refused(format!(
            "nothing was changed: --delete needs to be sure of the snapshot; {advice}"
        ))),
        None => Ok(named),
    }
}

/// As [`one`] for each of two references, with no warning given twice.
pub fn pair(
    repo: &Repo,
    old: &SnapshotReference,
    new: &SnapshotReference,
    filter: SnapshotFilter,
    monitor: &dyn Monitor,
) -> Result<NamedPair> {
    let all = Snapshots::load(repo)?;
    let filter = narrowed(&all, &[old, new], filter)?;
    let has_doubts = warn_of_unreadable(&all, &filter, monitor);
    let health = Health::estimate(repo, &all.readable);

    let old_path = old.path_beside(new);
    let old_snapshot = find_and_explain(&all, &old.name, old_path, &filter, monitor)?;
    warn_of_flaws(old_snapshot, old_path, &health, monitor);

    let new_path = new.path_beside(old);
    let new_snapshot = if is_relative(&old.name) && is_relative(&new.name) {
        all.find(&new.name, &reaching(&all, new_path, &filter))?
    } else {
        find_and_explain(&all, &new.name, new_path, &filter, monitor)?
    };
    if new_snapshot.id != old_snapshot.id {
        warn_of_flaws(new_snapshot, new_path, &health, monitor);
    }
    Ok(NamedPair { old: old_snapshot.clone(), new: new_snapshot.clone(), has_doubts })
}

/// For `latest`, it says which other snapshots might have been expected.
fn find_and_explain<'a>(
    all: &'a Snapshots,
    name: &str,
    path: &[u8],
    filter: &SnapshotFilter,
    monitor: &dyn Monitor,
) -> Result<&'a Snapshot> {
    if !is_relative(name) {
        return all.find(name, filter);
    }
    let filter = reaching(all, path, filter);
    let latest = all.find(name, &filter)?;
    warn_of_future(all, &filter, monitor);
    let is_rival =
        |other: &Snapshot| other.host != latest.host && filter.admits(other) && reaches(other, path);
    if path != ROOT && all.readable.iter().any(is_rival) {
        monitor.note(&format!(
            "several hosts have {}; taking snapshot {} of {}; choose with --host",
            Escaped(path),
            latest.id.short(),
            latest.host
        ));
    }
    Ok(latest)
}

/// Narrows `filter` to the snapshots whose sources reach `path`.
fn reaching(all: &Snapshots, path: &[u8], filter: &SnapshotFilter) -> SnapshotFilter {
    let mut holders = IdSet::default();
    for snapshot in &all.readable {
        if filter.admits(snapshot) && reaches(snapshot, path) {
            holders.insert(snapshot.id);
        }
    }
    if holders.is_empty() {
        // The path may be stored under another name, if its folder was backed up through a link.
        let admitted: Vec<_> = all.readable.iter().filter(|snapshot| filter.admits(snapshot)).collect();
        for alias in crate::browse::alias::of(path, &admitted) {
            holders.extend(
                admitted.iter().filter(|snapshot| reaches(snapshot, &alias)).map(|snapshot| snapshot.id),
            );
        }
    }
    // With no holder, the newest of all gives the error that names its sources.
    if holders.is_empty() {
        return filter.clone();
    }
    SnapshotFilter { among: Some(holders), ..filter.clone() }
}

fn reaches(snapshot: &Snapshot, path: &[u8]) -> bool {
    snapshot.paths.iter().any(|source| overlap(source, path))
}

/// Whether one of two paths is the other, or lies within it.
pub(super) fn overlap(a: &[u8], b: &[u8]) -> bool {
    path::below(a, b).is_some() || path::below(b, a).is_some()
}

/// Says what `snapshot` lacks or holds torn, at or around `path`.
fn warn_of_flaws(snapshot: &Snapshot, path: &[u8], health: &Health, monitor: &dyn Monitor) {
    let id = snapshot.id.short();
    let problems: Vec<_> = snapshot.problems.iter().filter(|problem| overlap(&problem.path, path)).collect();
    for problem in problems.iter().take(PROBLEMS_SHOWN) {
        let place = Escaped(&problem.path);
        monitor.warn(&format!("snapshot {id} is incomplete or torn at {place}: {}", problem.message));
    }
    // A snapshot lists only the first of very many problems, and the rest may lie anywhere.
    let unlisted = snapshot.error_count.saturating_sub(snapshot.problems.len() as u64);
    let more = problems.len().saturating_sub(PROBLEMS_SHOWN) as u64 + unlisted;
    if more > 0 {
        monitor.warn(&format!("snapshot {id} had trouble with {}", show_count(more, "other path")));
    }
    if snapshot.is_scrambled() {
        monitor.warn(&format!("in snapshot {id}, most files of a source look encrypted; try an earlier one"));
    }
    for emptied in health.emptied(snapshot) {
        if emptied.is_alarming() && emptied.sources.iter().any(|source| overlap(source, path)) {
            monitor.warn(&format!("in snapshot {id}, {emptied}"));
        }
    }
}

/// Squares the names in `filter` with the snapshots that `references` name.
fn narrowed(
    all: &Snapshots,
    references: &[&SnapshotReference],
    mut filter: SnapshotFilter,
) -> Result<SnapshotFilter> {
    if filter.names.is_empty() {
        for reference in references {
            filter.names.push(reference.name.clone());
        }
        return Ok(filter);
    }
    let mut chosen = IdSet::default();
    for name in &filter.names {
        chosen.insert(all.find(name, &filter)?.id);
    }
    let mut agrees = false;
    let mut is_bare_latest = true;
    for SnapshotReference { name, path } in references {
        agrees |= name == LATEST || all.resolve(name, &filter).is_ok_and(|id| chosen.contains(&id));
        is_bare_latest &= name == LATEST && path.is_none();
    }
    if !agrees {
        return Err(Error::Usage(format!("--snapshot names another snapshot than {}", references[0].name)));
    }
    if chosen.len() > 1 && is_bare_latest {
        let advice = "give each snapshot that this command takes as an argument";
        return Err(Error::Usage(format!("--snapshot names more than one; {advice}")));
    }
    // `latest~N` has to count back through the snapshots that were not chosen, too.
    if references.iter().all(|reference| reference.name == LATEST || !is_relative(&reference.name)) {
        filter.among = Some(chosen);
    } else if references.iter().any(|reference| reference.name == LATEST) {
        return Err(Error::Usage("with --snapshot, give ids in place of latest and latest~N".into()));
    }
    Ok(filter)
}
