//! Tells which snapshots hold a path that a filter selects.

use crate::base::{IdSet, Result, memory};
use crate::format::{Item, Snapshot};
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::walk::fold::{Question, TreeFold};

/// The ids of those `snapshots` that hold a match.
pub fn of(reader: &mut Reader, snapshots: &[&Snapshot], filter: &PathFilter) -> Result<IdSet> {
    seek(reader, snapshots, filter, HoldsMatch { skips_lost: false })
}

/// Whether there is a match in what can be read of `snapshots`.
pub fn any(reader: &mut Reader, snapshots: &[&Snapshot], filter: &PathFilter) -> Result<bool> {
    Ok(!seek(reader, snapshots, filter, HoldsMatch { skips_lost: true })?.is_empty())
}

fn seek(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    question: HoldsMatch,
) -> Result<IdSet> {
    let selects_root = filter.root().is_some_and(|root| root.is_selected);
    let mut fold = TreeFold::new(question, filter, reader.store.repo.resources.share(memory::VISITED_TREES));
    let mut ids = IdSet::default();
    for snapshot in snapshots {
        if selects_root || fold.answer(reader, snapshot.tree)? {
            ids.insert(snapshot.id);
        }
    }
    Ok(ids)
}

struct HoldsMatch {
    skips_lost: bool,
}

impl Question for HoldsMatch {
    type Answer = bool;

    /// Only the entries that the filter selects are asked about.
    fn ask(&mut self, _: &mut Reader, _: &Item) -> Result<bool> {
        Ok(true)
    }

    fn combine(a: bool, b: bool) -> bool {
        a || b
    }

    fn is_settled(&self, holds: bool) -> bool {
        holds
    }

    fn skips_lost(&self) -> bool {
        self.skips_lost
    }
}
