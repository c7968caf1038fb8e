//! Says for each host and source whether it has a complete backup that is recent enough.

use super::choose;
use crate::base::{Monitor, Result, unless_damaged};
use crate::format::Snapshot;
use crate::fs::Time;
use crate::store::{Repo, SnapshotFilter, Snapshots, Store};
use crate::walk::health::{Flaw, Health};
use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Fresh,
    TooOld,
    /// There is no complete snapshot.
    Missing,
}

/// The snapshots of one host and one list of paths.
pub struct SourceStatus {
    pub host: String,
    /// Empty for a host that was asked for, and has no snapshot.
    pub paths: Vec<Vec<u8>>,
    pub freshness: Freshness,
    pub last_complete: Option<Snapshot>,
    /// In seconds, since the last complete snapshot.
    pub age: Option<u64>,
    /// How many snapshots are dated after that one, and all that is wrong with them.
    pub flawed_since: u64,
    pub trouble: Vec<Flaw>,
}

pub struct StatusOutcome {
    /// By host, and then by paths.
    pub sources: Vec<SourceStatus>,
    /// Some snapshot cannot be read.
    pub has_doubts: bool,
}

impl StatusOutcome {
    pub fn is_fresh(&self) -> bool {
        !self.sources.is_empty() && self.sources.iter().all(|source| source.freshness == Freshness::Fresh)
    }
}

pub fn run(
    repo: &Repo,
    filter: &SnapshotFilter,
    max_age: Duration,
    monitor: &dyn Monitor,
) -> Result<StatusOutcome> {
    let all = Snapshots::load(repo)?;
    let selection = choose::select(&all, filter, monitor)?;
    let mut groups: BTreeMap<(&str, &[Vec<u8>]), Vec<&Snapshot>> = BTreeMap::new();
    for &snapshot in &selection.snapshots {
        groups.entry((&snapshot.host, &snapshot.paths)).or_default().push(snapshot);
    }
    let mut hosts: Vec<&str> = groups.keys().map(|(host, _)| *host).collect();
    hosts.dedup();
    for host in &filter.hosts {
        if !hosts.contains(&host.as_str()) {
            groups.insert((host, &[]), Vec::new());
        }
    }

    let health = health_of(repo, &all.readable, &hosts, monitor)?;
    let mut sources = Vec::new();
    for ((host, paths), snapshots) in groups {
        sources.push(judge(host, paths, &snapshots, &health, max_age));
    }
    drop_superseded(&mut sources);
    Ok(StatusOutcome { sources, has_doubts: selection.has_doubts })
}

/// One emptied source among several shows only in the trees, which the cache usually spares us.
fn health_of(repo: &Repo, all: &[Snapshot], hosts: &[&str], monitor: &dyn Monitor) -> Result<Health> {
    let store = OnceCell::new();
    let open = || {
        let opened = Store::open(repo, monitor)?;
        Ok(store.get_or_init(|| opened))
    };
    let measured = unless_damaged(Health::measure(repo, &Vec::from_iter(all), hosts, open))?;
    Ok(measured.unwrap_or_else(|| Health::estimate(repo, all)))
}

/// `snapshots` are oldest first.
fn judge(
    host: &str,
    paths: &[Vec<u8>],
    snapshots: &[&Snapshot],
    health: &Health,
    max_age: Duration,
) -> SourceStatus {
    let mut status = SourceStatus {
        host: host.into(),
        paths: paths.to_vec(),
        freshness: Freshness::Missing,
        last_complete: None,
        age: None,
        flawed_since: 0,
        trouble: Vec::new(),
    };
    for &snapshot in snapshots.iter().rev() {
        let flaws = health.flaws(snapshot);
        if flaws.is_empty() {
            let age = Time::now().seconds.saturating_sub(snapshot.time.seconds).max(0).unsigned_abs();
            status.freshness = if age <= max_age.as_secs() { Freshness::Fresh } else { Freshness::TooOld };
            status.last_complete = Some(snapshot.clone());
            status.age = Some(age);
            break;
        }
        status.flawed_since += 1;
        for flaw in flaws {
            if !status.trouble.contains(&flaw) {
                status.trouble.push(flaw);
            }
        }
    }
    status
}

/// A job that has gained a path leaves its old list behind. That is no alarm while each of those paths
/// has a fresh backup. A parent folder does not count, since its backup may leave the path out.
fn drop_superseded(sources: &mut Vec<SourceStatus>) {
    let mut covered = HashSet::new();
    for source in sources.iter().filter(|source| source.freshness == Freshness::Fresh) {
        covered.extend(source.paths.iter().map(|path| (source.host.clone(), path.clone())));
    }
    sources.retain(|source| {
        let lacks = |path: &Vec<u8>| !covered.contains(&(source.host.clone(), path.clone()));
        source.freshness == Freshness::Fresh || source.paths.is_empty() || source.paths.iter().any(lacks)
    });
}
