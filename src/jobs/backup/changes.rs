//! Names the paths that a backup found new, changed or removed.
//!
//! The saved snapshot is compared with its parent, so the list is of what was really stored. Equal
//! trees are not read, and a backup that does not ask for the list pays nothing.

use crate::backup::Summary;
use crate::base::{Error, Result};
use crate::browse::diff::{ChangeKind, ChangeVisitor, Diff};
use crate::format::Snapshot;
use crate::jobs::{ChangeCounts, JobMonitor, Milestone};
use crate::store::{Reader, Repo, Snapshots, Store};
use crate::text::glob::PathFilter;
use crate::text::shared_path::SharedPath;
use crate::walk::pair::{Side, Sides};
use std::collections::HashSet;

pub(super) fn report(repo: &Repo, summary: &Summary, monitor: &dyn JobMonitor) -> Result<()> {
    let saved = &summary.snapshot;
    let all = Snapshots::load(repo)?;
    let find = |id| {
        // Healing may just have given it a new id.
        let healed = || all.readable.iter().find(|snapshot| snapshot.original == Some(id));
        let gone = || Error::Refused("the snapshot before it has gone meanwhile".into());
        all.readable.iter().find(|snapshot| snapshot.id == id).or_else(healed).ok_or_else(gone)
    };
    let parent = summary.parent.map(find).transpose()?;
    let store = Store::open_unwarned(repo, monitor)?;
    let reader = &mut Reader::new(&store);
    let old = parent.map(|parent| root_of(reader, parent)).transpose()?;
    let new = root_of(reader, saved)?;
    let mut visitor = ChangeReporter {
        sources: saved.paths.iter().map(Vec::as_slice).collect(),
        troubled: saved.problems.iter().map(|problem| problem.path.as_slice()).collect(),
        counts: ChangeCounts { parent: parent.map(|parent| parent.id), ..ChangeCounts::default() },
        monitor,
    };
    let filter = &PathFilter::default();
    Diff { reader, filter, with_metadata: false, skipped: Vec::new(), monitor, visitor: &mut visitor }
        .between(Sides { old: old.as_ref(), new: Some(&new) })?;
    monitor.reached(Milestone::ChangesCounted(visitor.counts))
}

fn root_of(reader: &mut Reader, snapshot: &Snapshot) -> Result<Side<'static>> {
    Ok(Side::stored(SharedPath::new(b"/"), reader.require(snapshot, b"/")?))
}

struct ChangeReporter<'a> {
    sources: HashSet<&'a [u8]>,
    /// The paths that the backup could not read.
    troubled: HashSet<&'a [u8]>,
    counts: ChangeCounts,
    monitor: &'a dyn JobMonitor,
}

/// Whether `path` is one of `folders`, or lies below one.
fn is_within(path: &[u8], folders: &HashSet<&[u8]>) -> bool {
    // The first slash is itself the path of the root.
    folders.contains(path) || memchr::memchr_iter(b'/', path).any(|end| folders.contains(&path[..end.max(1)]))
}

impl ChangeVisitor for ChangeReporter<'_> {
    fn change(&mut self, _: &mut Reader, kind: ChangeKind, sides: Sides) -> Result<()> {
        let path = sides.newest().path.to_vec();
        // The parent may have had other sources too, and what could not be read has not gone.
        if !is_within(&path, &self.sources)
            || (kind == ChangeKind::Removed && is_within(&path, &self.troubled))
        {
            return Ok(());
        }
        match kind {
            ChangeKind::Added => self.counts.new += 1,
            ChangeKind::Removed => self.counts.removed += 1,
            ChangeKind::Modified | ChangeKind::Type | ChangeKind::Metadata => self.counts.changed += 1,
        }
        self.monitor.reached(Milestone::PathChanged { kind, sides })
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        self.monitor.warn(&format!("cannot tell what changed in {path}: {error}"));
        Ok(())
    }
}
