//! Decides which snapshots the user means, and warns of those that were passed over.

mod doubts;
mod named;
mod profile;

pub use doubts::warn_of_doubts;
pub use named::{NamedPair, NamedSnapshot, SnapshotReference, certain, one, pair};
pub use profile::ProfileSources;

use crate::base::{Error, Monitor, Result};
use crate::browse::holders;
use crate::format::Snapshot;
use crate::store::{Reader, Repo, SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;

pub struct SnapshotSelection<'a> {
    /// Oldest first.
    pub snapshots: Vec<&'a Snapshot>,
    /// A snapshot that cannot be read might have belonged among them.
    pub has_doubts: bool,
}

/// The snapshots that pass `filter`.
pub fn select<'a>(
    all: &'a Snapshots,
    filter: &SnapshotFilter,
    monitor: &dyn Monitor,
) -> Result<SnapshotSelection<'a>> {
    let has_doubts = warn_of_doubts(all, filter, monitor);
    Ok(SnapshotSelection { snapshots: all.select(filter)?, has_doubts })
}

/// Conditions for work that takes snapshots whole, so that a glob chooses among snapshots.
pub struct WholeSnapshots {
    pub filter: SnapshotFilter,
    /// If there are any, a snapshot must hold a path that matches one of these globs.
    pub holding: Vec<String>,
}

impl WholeSnapshots {
    /// Looks into the snapshots, and gives a filter that stands for all the conditions.
    pub fn resolve(&self, repo: &Repo, monitor: &dyn Monitor) -> Result<SnapshotFilter> {
        if self.holding.is_empty() {
            return Ok(self.filter.clone());
        }
        let paths = PathFilter::from_globs(&self.holding)?;
        let all = Snapshots::load(repo)?;
        // Names are left for later, so that `latest` is the newest of those that hold such a path.
        let admitted = all.select(&SnapshotFilter { names: Vec::new(), ..self.filter.clone() })?;
        let store = Store::open(repo, monitor)?;
        monitor.begin("searching");
        let among = match holders::of(&mut Reader::new(&store), &admitted, &paths) {
            Err(e) if e.affects_one_item() => {
                let message = format!("cannot tell which snapshots hold such a path: {e}; run `dedup check`");
                return Err(Error::Unreadable(message));
            }
            among => among?,
        };
        monitor.end();
        Ok(SnapshotFilter { among: Some(among), ..self.filter.clone() })
    }
}
