//! Finds the versions that `rewrite --path` names, and the other files that have their bytes.

use super::versions::{KeptVersion, RewriteScope, Targets, VersionFinder, WhyKept};
use crate::base::{Error, Monitor, Result};
use crate::browse::find;
use crate::format::{Item, Link, Snapshot};
use crate::jobs::findings::{Findings, Obstacle, OwnedVersion};
use crate::store::snapshots::is_relative;
use crate::store::{Reader, SnapshotFilter, Snapshots, Store};
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::walk::entry::absent;
use std::collections::{BTreeSet, HashMap, HashSet};

pub struct NamedPath {
    /// The snapshot whose version is meant. Without one, all versions are.
    pub snapshot: Option<String>,
    /// It is absolute, and not the root.
    pub path: Vec<u8>,
}

impl VersionFinder for Vec<NamedPath> {
    fn find(
        &self,
        store: &Store,
        all: &Snapshots,
        scope: &RewriteScope,
        monitor: &dyn Monitor,
    ) -> Result<Targets> {
        let snapshots = Vec::from_iter(&all.readable);
        let reader = &mut Reader::new(store);
        monitor.begin("searching");
        let mut findings = Findings::default();
        let mut stored = HashMap::<Vec<u8>, Vec<OwnedVersion>>::new();
        let filter = PathFilter::only_these(BTreeSet::from_iter(self.iter().map(|named| &named.path[..])));
        find::run(reader, &snapshots, &filter, |version, error| {
            match error {
                Some(error) => findings.add_unsearched(version, Obstacle::Failed(error.to_string())),
                None => stored.entry(version.path.into()).or_default().push(OwnedVersion::of(version)),
            }
            Ok(())
        })?;

        for named in self {
            let versions = stored.get(&named.path).map(Vec::as_slice).unwrap_or_default();
            if let Some(name) = &named.snapshot {
                let snapshot = choose_snapshot(all, name, &named.path, &scope.snapshots)?;
                findings.matches.push(version_in(snapshot, &named.path, versions, &snapshots)?.clone());
                continue;
            }
            if versions.is_empty() {
                let path = Escaped(&named.path);
                monitor.warn(&format!("--path {path} removes nothing; `dedup find` looks for a name"));
            }
            findings.matches.extend_from_slice(versions);
        }
        findings.matches.sort_by_cached_key(OwnedVersion::key);
        findings.matches.dedup_by_key(|version| version.key());
        let spared = same_content_elsewhere(reader, &snapshots, &findings.matches)?;
        Ok(Targets { findings, spared, ..Default::default() })
    }
}

/// `latest` is the newest snapshot that covers `path`, which must leave no doubt about the host.
fn choose_snapshot<'a>(
    all: &'a Snapshots,
    name: &str,
    path: &[u8],
    filter: &SnapshotFilter,
) -> Result<&'a Snapshot> {
    let mut filter = SnapshotFilter { names: vec![name.into()], ..filter.clone() };
    if is_relative(name) {
        all.require_certain_latest(&filter)?;
        let covering: Vec<_> = all.readable.iter().filter(|s| filter.admits(s) && s.covers(path)).collect();
        if covering.iter().any(|snapshot| snapshot.host != covering[0].host) {
            let path = Escaped(path);
            return Err(Error::Refused(format!("several hosts have {path}; give an id, or --host")));
        }
        if !covering.is_empty() {
            filter.among = Some(covering.iter().map(|snapshot| snapshot.id).collect());
        }
    }
    all.find(name, &filter)
}

/// The one among the `versions` of `path` that `snapshot` holds.
fn version_in<'a>(
    snapshot: &Snapshot,
    path: &[u8],
    versions: &'a [OwnedVersion],
    snapshots: &[&Snapshot],
) -> Result<&'a OwnedVersion> {
    let is_held = |version: &&OwnedVersion| {
        version.snapshots.iter().any(|&index| snapshots[index as usize].id == snapshot.id)
    };
    let version = versions.iter().find(is_held).ok_or_else(|| absent(snapshot, path))?;
    if version.item.is_dir() {
        return Err(Error::Usage(format!(
            "{} is a directory, which has no versions; give its path alone, and choose with --snapshot",
            Escaped(path)
        )));
    }
    Ok(version)
}

fn identity(item: &Item) -> Option<Link> {
    match item {
        Item::File(content) if content.size() > 0 => Some(content.identity),
        _ => None,
    }
}

/// The copies and the hard links of the files among `named`.
fn same_content_elsewhere(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    named: &[OwnedVersion],
) -> Result<Vec<KeptVersion>> {
    let identities: HashSet<_> = named.iter().filter_map(|version| identity(&version.item)).collect();
    let own: HashSet<_> = named.iter().map(|version| (&version.path[..], identity(&version.item))).collect();
    let directories: Vec<_> = named.iter().filter(|version| version.item.is_dir()).collect();
    let mut others = Vec::new();
    if identities.is_empty() {
        return Ok(others);
    }
    let is_twin = |item: &Item| identity(item).is_some_and(|identity| identities.contains(&identity));
    let everything = PathFilter::naming(&["*".into()], false)?;
    find::run_where(reader, snapshots, &everything, &is_twin, |version, error| {
        let is_named = own.contains(&(version.path, identity(version.item)))
            || directories.iter().any(|dir| crate::text::path::below(version.path, &dir.path).is_some());
        if error.is_none() && !is_named {
            others.push(KeptVersion { version: OwnedVersion::of(version), why: WhyKept::SameContent });
        }
        Ok(())
    })?;
    Ok(others)
}
