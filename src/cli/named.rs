//! Finds the snapshots that a command's arguments name, and warns of what is wrong with them.

use super::Session;
use super::filters::{SnapshotArgs, SnapshotPath};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::repo::{Repo, Snapshot, SnapshotFilter, Snapshots};

impl Session<'_> {
    /// The snapshots that `sources` name, and whether an unreadable one might have been meant.
    /// `latest` is the newest that passes `filters`.
    pub fn named<const N: usize>(
        &self,
        repo: &Repo,
        sources: [&SnapshotPath; N],
        filters: &SnapshotArgs,
    ) -> Result<([Snapshot; N], bool)> {
        let (all, mut filter) = (Snapshots::load(repo)?, filters.filter(&[]));
        let names = sources.map(|source| source.name.clone()).to_vec();
        if !filter.names.is_empty() {
            let chosen = filter.names.iter().map(|name| all.find(name, &filter).map(|snapshot| snapshot.id));
            let chosen: IdSet = chosen.collect::<Result<_>>()?;
            let is_chosen = |name: &String| all.resolve(name, &filter).is_ok_and(|id| chosen.contains(&id));
            if !names.iter().any(|name| name == "latest" || is_chosen(name)) {
                return Err(Error::Usage(format!("--snapshot names another snapshot than {}", names[0])));
            }
            if chosen.len() > 1 && sources.iter().all(|source| source.name == "latest" && !source.has_path())
            {
                let advice = "give each snapshot that this command takes as an argument";
                return Err(Error::Usage(format!("--snapshot names more than one; {advice}")));
            }
            filter.among = Some(chosen);
        } else {
            filter.names.clone_from(&names);
        }
        let has_doubts = self.warn_of_doubts(&all, &filter);
        let found = names.iter().map(|name| all.find(name, &filter)).collect::<Result<Vec<_>>>()?;
        Ok((std::array::from_fn(|index| found[index].clone()), has_doubts))
    }

    /// Warns of unreadable snapshots that `filter` might have chosen. Returns whether there are any.
    pub fn warn_of_doubts(&self, snapshots: &Snapshots, filter: &SnapshotFilter) -> bool {
        let doubts = snapshots.doubts(filter);
        doubts
            .iter()
            .for_each(|(_, e)| self.console.warn(&format!("{e}; it is left out (see `dedup check`)")));
        !doubts.is_empty()
    }
}
