//! Copies snapshots to another repository, and keeps count of how each one fared.

use super::choose::{self, WholeSnapshots};
use super::{JobMonitor, Milestone};
use crate::base::{Result, memory};
use crate::copy::{self, SnapshotOutcome};
use crate::format::Snapshot;
use crate::maintain::reserve;
use crate::store::{Repo, Snapshots};

/// Numbers of snapshots, and what the copied ones added to the destination.
#[derive(Default)]
pub struct CopyCounts {
    pub copied: u64,
    pub present: u64,
    pub failed: u64,
    pub added_bytes: u64,
}

pub struct CopyOutcome {
    pub counts: CopyCounts,
    pub findings: copy::Summary,
    /// The destination has every snapshot that may have been meant, and none of them is damaged.
    pub is_complete: bool,
}

/// Both repositories need a shared lock.
pub fn run(
    source: &mut Repo,
    mut destination: Repo,
    snapshots: &WholeSnapshots,
    monitor: &dyn JobMonitor,
) -> Result<CopyOutcome> {
    // The two share one budget.
    source.resources.memory = source.resources.share(memory::EACH_OF_TWO_REPOSITORIES);
    destination.resources.memory = destination.resources.share(memory::EACH_OF_TWO_REPOSITORIES);
    let all = Snapshots::load(source)?;
    let selection = choose::select(&all, &snapshots.resolve(source, monitor)?, monitor)?;

    let mut counts = CopyCounts::default();
    let count = |snapshot: &Snapshot, outcome| counts.add(snapshot, outcome, monitor);
    let findings = copy::run((source, &destination), &all.readable, &selection.snapshots, count, monitor)?;
    if counts.copied > 0 {
        // On a full disk, the next backup makes it.
        let _ = reserve::keep(&destination);
    }
    let is_complete = counts.failed == 0 && !selection.has_doubts && findings.damaged.is_empty();
    Ok(CopyOutcome { counts, findings, is_complete })
}

impl CopyCounts {
    fn add(&mut self, snapshot: &Snapshot, outcome: SnapshotOutcome, monitor: &dyn JobMonitor) -> Result<()> {
        match outcome {
            SnapshotOutcome::Present => self.present += 1,
            SnapshotOutcome::Failed(e) => {
                self.failed += 1;
                monitor
                    .warn(&format!("snapshot {} is not copied: {e}; run `dedup check`", snapshot.id.short()));
            }
            SnapshotOutcome::Copied { id, added_bytes } => {
                self.copied += 1;
                self.added_bytes += added_bytes;
                monitor.reached(Milestone::Copied { source: snapshot.id, copy: id, added_bytes })?;
            }
        }
        Ok(())
    }
}
