//! What a job reports on its way. Results are told as they come, because a later step may still fail.

use super::check::CheckOutcome;
use crate::backup;
use crate::base::{Id, Monitor, Result, Silent};
use crate::browse::diff::ChangeKind;
use crate::import::ForeignSnapshot;
use crate::maintain::forget::Decision;
use crate::maintain::policy::GroupBy;
use crate::maintain::prune;
use crate::store::Repo;
use crate::walk::pair::Sides;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum NightlyStep {
    Backup,
    Copy,
    Forget,
    Prune,
    Check,
}

#[derive(Clone, Copy)]
pub struct ImportedSnapshot<'a> {
    pub foreign: &'a ForeignSnapshot,
    pub is_named_by_id: bool,
    /// Its place among the `total` that passed the filters, from 1.
    pub number: usize,
    pub total: usize,
    /// `None` in a dry run.
    pub saved: Option<&'a backup::Summary>,
}

/// How many paths of a backup differ from those of its parent.
#[derive(Clone, Copy, Default)]
pub struct ChangeCounts {
    pub parent: Option<Id>,
    pub new: u64,
    pub changed: u64,
    pub removed: u64,
}

pub enum Milestone<'a> {
    /// The nightly run starts its next step.
    Began(NightlyStep),
    /// The nightly run is about to say how it went, so what it has reported must be delivered by now.
    RunEnding,
    /// A backup found no default repository, and made it.
    CreatedUnasked(&'a Repo),
    /// A verbose backup names each path that differs from its parent's, and then counts them.
    PathChanged {
        kind: ChangeKind,
        sides: Sides<'a>,
    },
    ChangesCounted(ChangeCounts),
    BackedUp {
        is_verbose: bool,
        summary: &'a backup::Summary,
        elapsed: Duration,
        dry_run: bool,
    },
    /// The rules of retention have decided on each snapshot of each group.
    RulesApplied {
        groups: &'a [Vec<Decision<'a>>],
        group_by: GroupBy,
    },
    /// These snapshots were named for removal.
    Named(&'a [Id]),
    Forgot {
        removed: usize,
        kept: usize,
        dry_run: bool,
    },
    Pruned {
        summary: &'a prune::Summary,
        dry_run: bool,
    },
    /// The snapshot `source` has arrived in the destination as `copy`.
    Copied {
        source: Id,
        copy: Id,
        added_bytes: u64,
    },
    /// The nightly run has verified its share.
    Checked(&'a CheckOutcome),
    Imported(ImportedSnapshot<'a>),
    KeyAdded(Id),
    /// The secret that was to be added has this key already.
    KeyKnown(Id),
    KeyRemoved(Id),
}

pub trait JobMonitor: Monitor {
    /// An error, such as output that cannot be written, ends the job.
    fn reached(&self, milestone: Milestone) -> Result<()>;
}

impl JobMonitor for Silent {
    fn reached(&self, _: Milestone) -> Result<()> {
        Ok(())
    }
}
