//! Verifies a repository and its index, and says what kind of trouble they have.

use crate::base::{Error, Monitor, Result};
use crate::index::{audit, upkeep};
use crate::maintain::check::{self, ContentSample, Report};
use crate::store::Repo;

pub struct CheckOutcome {
    pub report: Report,
    pub index_fault: Option<Error>,
}

/// The gravest thing that a check found, which decides what the user should do next.
pub enum Diagnosis<'a> {
    Sound,
    /// The snapshots seem to have vanished, for this reason.
    Vanished(&'a str),
    /// Some are gone with no record of their removal.
    SnapshotsMissing,
    /// No snapshot is missing, but this machine has seen a later state.
    RolledBack,
    OnlyIndexDamaged,
    /// Repair has seen all of the damage, and can do no more.
    BeyondRepair,
    /// Every snapshot is whole, thanks to parity or in spite of damage to it.
    NothingLost,
    NeedsRepair,
}

/// Reads `sample` of the content. The index is read in full only if the content is.
pub fn run(repo: &Repo, sample: ContentSample, monitor: &dyn Monitor) -> Result<CheckOutcome> {
    let report = check::run(repo, sample, monitor)?;
    let index_fault = match check_index(repo, sample.share >= 1.0, &report, monitor) {
        Ok(()) => None,
        Err(e) if e.affects_one_item() => Some(e),
        Err(e) => return Err(e),
    };
    Ok(CheckOutcome { report, index_fault })
}

fn check_index(repo: &Repo, read_data: bool, report: &Report, monitor: &dyn Monitor) -> Result<()> {
    upkeep::verify(repo, read_data)?;
    // Damaged data is no measure for the index, and repair builds it anew anyway.
    if read_data && report.faults.is_empty() { audit::run(repo, monitor) } else { Ok(()) }
}

impl CheckOutcome {
    pub fn is_sound(&self) -> bool {
        self.report.is_sound() && self.index_fault.is_none()
    }

    pub fn diagnosis(&self) -> Diagnosis<'_> {
        if self.is_sound() {
            Diagnosis::Sound
        } else if let Some(why) = &self.report.vanished {
            Diagnosis::Vanished(why)
        } else if !self.report.missing_snapshots.is_empty() && self.report.faults.is_empty() {
            // A damaged file comes first, since it may be the record that would excuse them.
            Diagnosis::SnapshotsMissing
        } else if !self.report.rollbacks.is_empty() && self.report.faults.is_empty() {
            Diagnosis::RolledBack
        } else if self.report.is_sound() {
            Diagnosis::OnlyIndexDamaged
        } else if self.report.is_recorded {
            Diagnosis::BeyondRepair
        } else if self.report.parity.is_some()
            && self.report.damage.snapshots.is_empty()
            && self.report.unreadable_snapshots == 0
        {
            Diagnosis::NothingLost
        } else {
            Diagnosis::NeedsRepair
        }
    }
}
