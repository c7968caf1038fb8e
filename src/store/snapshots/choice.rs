//! Chooses among the loaded snapshots: by id or prefix, as `latest` or `latest~N`, and by filters.

use super::Snapshots;
use crate::base::{Error, Id, IdSet, Missing, Result};
use crate::format::Snapshot;
use crate::format::snapshot::file_name;
use crate::fs::Time;
use crate::text::units::show_count;

/// The name that stands for the newest snapshot.
pub const LATEST: &str = "latest";

/// 0 for `latest`, and N for `latest~N`. `None` for any other name.
fn steps_before_latest(name: &str) -> Option<usize> {
    match name.strip_prefix(LATEST)? {
        "" => Some(0),
        rest => rest.strip_prefix('~')?.parse().ok(),
    }
}

/// Whether a name is `latest` or `latest~N`, and so means whatever the filters leave.
pub fn is_relative(name: &str) -> bool {
    steps_before_latest(name).is_some()
}

/// Conditions on snapshots. Several values of one kind are alternatives.
#[derive(Clone, Debug, Default)]
pub struct SnapshotFilter {
    /// Ids, unique prefixes, `latest` or `latest~N`.
    pub names: Vec<String>,
    pub hosts: Vec<String>,
    /// As in restic, `a,b` asks for both tags.
    pub tags: Vec<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// The only ones that may pass, whatever else holds of them.
    pub among: Option<IdSet>,
}

impl SnapshotFilter {
    pub fn names_latest(&self) -> bool {
        self.names.iter().any(|name| is_relative(name))
    }

    /// Whether the snapshot meets every condition other than [`Self::names`].
    pub fn admits(&self, snapshot: &Snapshot) -> bool {
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.host))
            && (self.tags.is_empty() || self.tags.iter().any(|tags| has_tags(snapshot, tags)))
            && self.since.is_none_or(|since| snapshot.time >= since)
            && self.until.is_none_or(|until| snapshot.time <= until)
            && self.among.as_ref().is_none_or(|among| among.contains(&snapshot.id))
    }
}

/// Whether a snapshot has every tag in a comma-separated list.
pub fn has_tags(snapshot: &Snapshot, tags: &str) -> bool {
    tags.split(',').all(|wanted| snapshot.tags.iter().any(|tag| tag == wanted.trim()))
}

impl Snapshots {
    /// The newest snapshot that `filter` admits. One dated in the future is taken only for want of another.
    fn latest(&self, filter: &SnapshotFilter) -> Result<&Snapshot> {
        let now = Time::now();
        let admitted = self.readable.iter().filter(|snapshot| filter.admits(snapshot));
        let newest = admitted.clone().rfind(|snapshot| !snapshot.is_in_future(now));
        match newest.or(admitted.clone().next_back()) {
            Some(snapshot) => Ok(snapshot),
            None if self.readable.is_empty() => {
                Err(Error::not_found(Missing::AnySnapshot, "the repository has no snapshots"))
            }
            None => Err(Error::not_found(Missing::Snapshot, "no snapshot passes the filters")),
        }
    }

    /// Goes back from the latest snapshot, through those of its host and paths that `filter` admits.
    fn before_latest(&self, steps: usize, filter: &SnapshotFilter) -> Result<Id> {
        let latest = self.latest(filter)?;
        let mut series = self.readable.iter().rev().filter(|other| {
            let is_alike = other.host == latest.host && other.paths == latest.paths;
            is_alike && other.order() <= latest.order() && filter.admits(other)
        });
        let earlier = series.clone().count() - 1;
        series.nth(steps).map(|snapshot| snapshot.id).ok_or_else(|| {
            let message = format!(
                "there is no {LATEST}~{steps}: the latest, {}, follows {} of its host and paths",
                latest.id.short(),
                show_count(earlier as u64, "snapshot")
            );
            Error::not_found(Missing::Snapshot, message)
        })
    }

    /// The snapshots that `filter` admits and that are dated in the future.
    pub fn in_future(&self, filter: &SnapshotFilter) -> Vec<&Snapshot> {
        let now = Time::now();
        self.readable
            .iter()
            .filter(|snapshot| snapshot.is_in_future(now) && filter.admits(snapshot))
            .collect()
    }

    /// For a command that deletes: refuses `latest` where the user may have meant another snapshot.
    pub fn require_certain_latest(&self, filter: &SnapshotFilter) -> Result<()> {
        if !filter.names_latest() {
            return Ok(());
        }
        let why = match (self.unreadable.first(), self.in_future(filter).first()) {
            (Some((_, e)), _) => e.to_string(),
            (None, Some(future)) => format!("snapshot {} is dated in the future", future.id.short()),
            (None, None) => return Ok(()),
        };
        Err(Error::Refused(format!("{why}, so it is not certain which is the latest; give an id")))
    }

    /// The id that `name` stands for. `latest` is the newest snapshot that `filter` admits.
    pub fn resolve(&self, name: &str, filter: &SnapshotFilter) -> Result<Id> {
        match steps_before_latest(name) {
            Some(steps) => self.before_latest(steps, filter),
            None => complete(name, &self.spellings()),
        }
    }

    /// The ids that the filter's names stand for.
    pub fn resolve_all(&self, filter: &SnapshotFilter) -> Result<Vec<Id>> {
        let spellings = if filter.names.is_empty() { Vec::new() } else { self.spellings() };
        let resolve = |name: &String| match steps_before_latest(name) {
            Some(steps) => self.before_latest(steps, filter),
            None => complete(name, &spellings),
        };
        filter.names.iter().map(resolve).collect()
    }

    /// Each id in hex, sorted.
    fn spellings(&self) -> Vec<(String, Id)> {
        let mut spellings: Vec<_> = self.ids().map(|id| (id.to_string(), id)).collect();
        spellings.sort_unstable();
        spellings
    }

    pub fn find(&self, name: &str, filter: &SnapshotFilter) -> Result<&Snapshot> {
        let id = self.resolve(name, filter)?;
        let snapshot = self.readable.iter().find(|snapshot| snapshot.id == id);
        snapshot.ok_or_else(|| unreadable(&id))
    }

    /// The snapshots that pass `filter`, oldest first.
    pub fn select(&self, filter: &SnapshotFilter) -> Result<Vec<&Snapshot>> {
        let named: IdSet = self.resolve_all(filter)?.into_iter().collect();
        if let Some((id, _)) = self.unreadable.iter().find(|(id, _)| named.contains(id)) {
            return Err(unreadable(id));
        }
        let passes = |s: &&Snapshot| filter.admits(s) && (named.is_empty() || named.contains(&s.id));
        Ok(self.readable.iter().filter(passes).collect())
    }

    /// The unreadable snapshots that might have passed `filter`.
    pub fn doubts(&self, filter: &SnapshotFilter) -> &[(Id, Error)] {
        let only_ids = !filter.names.is_empty() && !filter.names_latest();
        if only_ids { &[] } else { &self.unreadable }
    }
}

fn unreadable(id: &Id) -> Error {
    Error::damaged(file_name(id), "it cannot be read; run `dedup check`")
}

/// The one id among the sorted `spellings` that starts with `name`.
fn complete(name: &str, spellings: &[(String, Id)]) -> Result<Id> {
    let prefix = name.to_ascii_lowercase();
    let first = spellings.partition_point(|(text, _)| *text < prefix);
    let mut found =
        spellings[first..].iter().take_while(|(text, _)| !name.is_empty() && text.starts_with(&prefix));
    match (found.next(), found.next()) {
        (Some((_, id)), None) => Ok(*id),
        (None, _) => Err(Error::not_found(Missing::Snapshot, format!("no snapshot is named '{name}'"))),
        _ => Err(Error::not_found(
            Missing::Other,
            format!("several snapshots start with '{name}'; give more of the id"),
        )),
    }
}
