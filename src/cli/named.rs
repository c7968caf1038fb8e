//! Finds the snapshots that a command's arguments name, and warns of what is wrong with them.

use super::Session;
use super::settings::{filters::SnapshotArgs, filters::SnapshotPath};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::store::snapshots::LATEST;
use crate::store::{Repo, SnapshotFilter, Snapshots};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::path;
use crate::text::units::show_count;
use crate::walk::health::Health;

/// How many of a snapshot's problems are named one by one.
const PROBLEMS_SHOWN: usize = 10;

/// Whether one of two paths is the other, or lies within it.
fn overlap(a: &[u8], b: &[u8]) -> bool {
    path::below(a, b).is_some() || path::below(b, a).is_some()
}

impl Session<'_> {
    /// The snapshots that `sources` name, and whether an unreadable one might have been meant.
    /// `latest` is the newest that passes `filters`, among those whose sources reach the path.
    pub fn named<const N: usize>(
        &self,
        repo: &Repo,
        sources: [&SnapshotPath; N],
        filters: &SnapshotArgs,
    ) -> Result<([Snapshot; N], bool)> {
        let all = Snapshots::load(repo)?;
        let filter = narrowed(&all, &sources, filters.filter(&[]))?;
        let has_doubts = self.warn_of_unreadable(&all, &filter);
        let health = Health::estimate(repo, &all.readable);
        let mut found: Vec<&Snapshot> = Vec::new();
        for source in sources {
            // A path given on one side holds for both.
            let with_path = [source].into_iter().chain(sources).find(|source| source.has_path());
            let path = with_path.unwrap_or(source).path()?;
            let snapshot = match &*source.name {
                LATEST => self.latest(&all, &filter, &path, found.is_empty() || sources[0].name != LATEST)?,
                name => all.find(name, &filter)?,
            };
            if found.iter().all(|other| other.id != snapshot.id) {
                self.warn_of_flaws(snapshot, &path, &health);
            }
            found.push(snapshot);
        }
        Ok((std::array::from_fn(|index| found[index].clone()), has_doubts))
    }

    fn latest<'a>(
        &self,
        all: &'a Snapshots,
        filter: &SnapshotFilter,
        path: &[u8],
        explains: bool,
    ) -> Result<&'a Snapshot> {
        let reaches = |snapshot: &&Snapshot| snapshot.paths.iter().any(|source| overlap(source, path));
        let holders: Vec<_> = all.readable.iter().filter(|s| filter.admits(s)).filter(reaches).collect();
        let mut filter = filter.clone();
        // With no holder, the newest of all gives the error that names its sources.
        if !holders.is_empty() {
            filter.among = Some(holders.iter().map(|snapshot| snapshot.id).collect());
        }
        let snapshot = all.find(LATEST, &filter)?;
        if explains {
            self.warn_of_future(all, &filter);
            if path != b"/" && holders.iter().any(|other| other.host != snapshot.host) {
                self.console.note(&format!(
                    "several hosts have {}; taking snapshot {} of {}; choose with --host",
                    Escaped(path),
                    snapshot.id.short(),
                    snapshot.host
                ));
            }
        }
        Ok(snapshot)
    }

    /// Says what `snapshot` lacks or holds torn, at or around `path`.
    fn warn_of_flaws(&self, snapshot: &Snapshot, path: &[u8], health: &Health) {
        let id = snapshot.id.short();
        let problems: Vec<_> =
            snapshot.problems.iter().filter(|problem| overlap(&problem.path, path)).collect();
        for problem in problems.iter().take(PROBLEMS_SHOWN) {
            let (path, why) = (Escaped(&problem.path), &problem.message);
            self.console.warn(&format!("snapshot {id} is incomplete or torn at {path}: {why}"));
        }
        // A snapshot lists only the first of very many problems, and the rest may lie anywhere.
        let unlisted = snapshot.error_count.saturating_sub(snapshot.problems.len() as u64);
        let more = problems.len().saturating_sub(PROBLEMS_SHOWN) as u64 + unlisted;
        if more > 0 {
            self.console.warn(&format!("snapshot {id} had trouble with {}", show_count(more, "other path")));
        }
        for emptied in health.emptied(snapshot) {
            if emptied.is_alarming() && emptied.sources.iter().any(|source| overlap(source, path)) {
                self.console.warn(&format!("in snapshot {id}, {emptied}"));
            }
        }
    }

    /// Warns of snapshots that `filter` might have been meant to choose, and does not. Returns
    /// whether any of them is unreadable.
    pub fn warn_of_doubts(&self, snapshots: &Snapshots, filter: &SnapshotFilter) -> bool {
        if filter.names_latest() {
            self.warn_of_future(snapshots, filter);
        }
        self.warn_of_unreadable(snapshots, filter)
    }

    fn warn_of_unreadable(&self, snapshots: &Snapshots, filter: &SnapshotFilter) -> bool {
        let doubts = snapshots.doubts(filter);
        for (_, e) in doubts {
            self.console.warn(&format!("{e}; it is left out (see `dedup check`)"));
        }
        !doubts.is_empty()
    }

    fn warn_of_future(&self, snapshots: &Snapshots, filter: &SnapshotFilter) {
        let future = snapshots.in_future(filter);
        let Some(last) = future.last() else { return };
        let (id, time) = (last.id.short(), show_time(last.time.timestamp()));
        let others = if future.len() > 1 { format!(" and {} more", future.len() - 1) } else { String::new() };
        let fate = match snapshots.resolve(LATEST, filter) {
            Ok(latest) if latest == last.id => "no other is there to be the latest",
            _ => "`latest` passes over such snapshots",
        };
        self.console.warn(&format!(
            "snapshot {id}{others} is dated in the future ({time}), and {fate}; check the clock"
        ));
    }
}

/// Squares `--snapshot` with the snapshots that the arguments name.
fn narrowed(
    all: &Snapshots,
    sources: &[&SnapshotPath],
    mut filter: SnapshotFilter,
) -> Result<SnapshotFilter> {
    if filter.names.is_empty() {
        filter.names = sources.iter().map(|source| source.name.clone()).collect();
        return Ok(filter);
    }
    let chosen = filter.names.iter().map(|name| all.find(name, &filter).map(|snapshot| snapshot.id));
    let chosen: IdSet = chosen.collect::<Result<_>>()?;
    let is_chosen =
        |name: &str| name == LATEST || all.resolve(name, &filter).is_ok_and(|id| chosen.contains(&id));
    if !sources.iter().any(|source| is_chosen(&source.name)) {
        return Err(Error::Usage(format!("--snapshot names another snapshot than {}", sources[0].name)));
    }
    if chosen.len() > 1 && sources.iter().all(|source| source.name == LATEST && !source.has_path()) {
        let advice = "give each snapshot that this command takes as an argument";
        return Err(Error::Usage(format!("--snapshot names more than one; {advice}")));
    }
    filter.among = Some(chosen);
    Ok(filter)
}
