//! Sums up the sizes of a snapshot's folders and files, and what each added to the repository.

use super::choose::{self, NamedSnapshot, SnapshotReference};
use crate::base::{Error, Monitor, Result};
use crate::browse::alias;
use crate::format::Snapshot;
use crate::maintain::cost::CostMeter;
use crate::store::{Reader, Repo, SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::snapshot::{Encounter, SnapshotWalk};
use std::cmp::Reverse;

/// Without a depth, a path below the first level is listed if it makes up one in so many of all bytes.
const NOTABLE_SHARE: u64 = 100;

/// The figure that paths are ranked by.
#[derive(Clone, Copy, PartialEq)]
pub enum Ranking {
    Size,
    Added,
}

pub struct UsageRequest {
    pub top: SnapshotReference,
    pub snapshots: SnapshotFilter,
    pub paths: PathFilter,
    pub ranking: Ranking,
    /// Whether to find what each path added, which takes a walk of all earlier snapshots.
    pub measures_added: bool,
    /// How many levels below the top to list. `None` for the first, and whatever is notable further down.
    pub depth: Option<usize>,
}

/// One path, with all that lies below it.
pub struct PathUsage {
    pub path: SharedPath,
    pub kind: &'static str,
    pub is_dir: bool,
    pub bytes: u64,
    /// 0 unless it was measured.
    pub added_bytes: u64,
    depth: usize,
    /// Its place in the walk, which breaks ties: a folder comes before what it holds.
    number: u64,
}

impl PathUsage {
    pub fn figure(&self, ranking: Ranking) -> u64 {
        match ranking {
            Ranking::Size => self.bytes,
            Ranking::Added => self.added_bytes,
        }
    }
}

pub struct UsageReport {
    pub snapshot: Snapshot,
    /// Largest first, and so starting with the top.
    pub rows: Vec<PathUsage>,
    /// Something could not be read, so the figures may be wrong.
    pub is_partial: bool,
}

/// `unreadable` is told of each path that is left out of the sums.
pub fn measure(
    repo: &Repo,
    request: &UsageRequest,
    unreadable: &dyn Fn(&[u8], Error),
    monitor: &dyn Monitor,
) -> Result<UsageReport> {
    let NamedSnapshot { snapshot, has_doubts } =
        choose::one(repo, &request.top, request.snapshots.clone(), monitor)?;
    let all = if request.measures_added { Snapshots::load(repo)? } else { Snapshots::default() };
    let store =
        if request.measures_added { Store::open_whole(repo, monitor)? } else { Store::open(repo, monitor)? };
    let reader = &mut Reader::new(&store);
    let top_path = match &request.top.path {
        Some(typed) => alias::stored_path(reader, &snapshot, typed.clone(), monitor)?,
        None => common_folder(reader, &snapshot)?,
    };
    let top = reader.require(&snapshot, &top_path)?;

    monitor.begin("measuring");
    let meter =
        if request.measures_added { Some(CostMeter::new(&store, &all.readable, &snapshot)?) } else { None };
    let is_unsure = !all.unreadable.is_empty() || meter.as_ref().is_some_and(CostMeter::is_unsure);
    if is_unsure {
        monitor.warn("other snapshots are damaged, so the added bytes may be too high; run `dedup check`");
    }
    let mut sums =
        UsageSums { request, meter, unreadable, has_failed: false, rows: Vec::new(), count: 0, total: 0 };
    let mut top_usage = sums.walk(reader, &top_path, &top)?;
    if request.top.path.is_none() || top_path == b"/" {
        top_usage.added_bytes += sums.charge_folders_above(reader, &snapshot, &top_path)?;
    }
    monitor.end();
    let is_partial = has_doubts || is_unsure || sums.has_failed;
    Ok(UsageReport { snapshot, rows: sums.ranked(top_usage), is_partial })
}

/// The deepest path that holds all the sources of a snapshot.
fn common_folder(reader: &mut Reader, snapshot: &Snapshot) -> Result<Vec<u8>> {
    let mut folder = b"/".to_vec();
    let Some(first) = snapshot.paths.first() else { return Ok(folder) };
    for name in path::components(first) {
        let deeper = path::join(&folder, name);
        let holds_all = snapshot.paths.iter().all(|source| path::below(source, &deeper).is_some());
        // A rewrite may have removed a source.
        if !holds_all || reader.resolve(snapshot, &deeper)?.is_none() {
            break;
        }
        folder = deeper;
    }
    Ok(folder)
}

struct UsageSums<'a, 's> {
    request: &'a UsageRequest,
    meter: Option<CostMeter<'s>>,
    unreadable: &'a dyn Fn(&[u8], Error),
    has_failed: bool,
    /// The finished paths that may be listed.
    rows: Vec<PathUsage>,
    /// How many paths were met so far, and the sum of their figures.
    count: u64,
    total: u64,
}

impl UsageSums<'_, '_> {
    /// Gives the sums for `top`, and gathers the rows below it.
    fn walk(&mut self, reader: &mut Reader, top_path: &[u8], top: &Entry) -> Result<PathUsage> {
        let filter = &self.request.paths;
        let Some(position) = filter.position(top_path, top.item.is_dir()) else {
            let top_path = crate::text::escape::Escaped(top_path);
            return Err(Error::Refused(format!("--glob leaves out {top_path}")));
        };
        let mut current = self.begin(SharedPath::new(top_path), top, 0)?;
        let mut above = Vec::new();
        let mut walk = SnapshotWalk::new(current.path.clone(), top, filter, position);
        while let Some(encounter) = walk.next(reader)? {
            match encounter {
                Encounter::File(entry) => {
                    let file = self.begin(current.path.join(&entry.name), &entry, current.depth + 1)?;
                    self.finish(file, &mut current);
                }
                Encounter::Enter { entry, .. } => {
                    let folder = self.begin(walk.directory().clone(), &entry, current.depth + 1)?;
                    above.push(std::mem::replace(&mut current, folder));
                }
                Encounter::Leave => {
                    let parent = above.pop().expect("each directory that is left was entered");
                    let folder = std::mem::replace(&mut current, parent);
                    self.finish(folder, &mut current);
                }
                Encounter::Unreadable(error) => self.fail(walk.directory(), error),
            }
        }
        Ok(current)
    }

    /// The figures of one entry by itself.
    fn begin(&mut self, path: SharedPath, entry: &Entry, depth: usize) -> Result<PathUsage> {
        let is_dir = entry.item.is_dir();
        let added_bytes = match self.meter.as_mut().map(|meter| meter.charge(entry)) {
            None => 0,
            Some(Ok(bytes)) => bytes,
            Some(Err(e)) if !e.affects_one_item() => return Err(e),
            // The walk comes to the same loss when it reads the directory.
            Some(Err(_)) if is_dir => 0,
            Some(Err(e)) => {
                self.fail(&path, e);
                0
            }
        };
        self.count += 1;
        let (kind, bytes) = (entry.item.kind(), entry.item.size());
        let usage = PathUsage { path, kind, is_dir, bytes, added_bytes, depth, number: self.count };
        self.total = self.total.saturating_add(usage.figure(self.request.ranking));
        Ok(usage)
    }

    fn finish(&mut self, usage: PathUsage, parent: &mut PathUsage) {
        parent.bytes = parent.bytes.saturating_add(usage.bytes);
        parent.added_bytes += usage.added_bytes;
        // The total only grows, so what is too small for it now need not be held in memory.
        if self.is_listed(&usage) {
            self.rows.push(usage);
        }
    }

    fn is_listed(&self, usage: &PathUsage) -> bool {
        let figure = usage.figure(self.request.ranking);
        if figure == 0 && self.request.ranking == Ranking::Added {
            return false;
        }
        match self.request.depth {
            Some(depth) => usage.depth <= depth,
            None => usage.depth <= 1 || (figure > 0 && figure >= self.total.div_ceil(NOTABLE_SHARE)),
        }
    }

    /// The cost of the directories that lead to `top_path`, which is part of the whole snapshot's.
    fn charge_folders_above(
        &mut self,
        reader: &mut Reader,
        snapshot: &Snapshot,
        top_path: &[u8],
    ) -> Result<u64> {
        let Some(meter) = &mut self.meter else { return Ok(0) };
        let mut bytes = meter.charge_root_record(snapshot)?;
        let mut folder = b"/".to_vec();
        for name in path::components(top_path) {
            bytes += meter.charge(&reader.require(snapshot, &folder)?)?;
            path::push(&mut folder, name);
        }
        Ok(bytes)
    }

    fn fail(&mut self, path: &SharedPath, error: Error) {
        self.has_failed = true;
        (self.unreadable)(&path.to_vec(), error);
    }

    fn ranked(mut self, top: PathUsage) -> Vec<PathUsage> {
        let mut rows = std::mem::take(&mut self.rows);
        rows.retain(|usage| self.is_listed(usage));
        rows.push(top);
        rows.sort_unstable_by_key(|usage| (Reverse(usage.figure(self.request.ranking)), usage.number));
        rows
    }
}
