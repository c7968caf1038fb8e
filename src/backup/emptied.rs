//! Compares the sources of a new snapshot with what they held before.

use crate::base::Result;
use crate::format::{Item, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::walk::health::{ACCEPTED_TAG, Emptied, Health};

#[derive(Debug, Default)]
pub struct Shrinkage {
    /// The large sources that have lost nearly all that they held.
    pub emptied: Vec<Emptied>,
    /// Some source looks absent or broken, and not as if a few large files were deleted from it.
    pub is_suspect: bool,
}

/// `new` has no id yet. If the change `is_meant`, it gets the tag that says so.
pub(super) fn judge(
    store: &Store,
    earlier: &[Snapshot],
    new: &mut Snapshot,
    is_meant: bool,
) -> Result<Shrinkage> {
    let mut all = Vec::from_iter(earlier);
    all.insert(all.partition_point(|old| old.order() < new.order()), new);
    let mut emptied = Health::measure(store.repo, &all, &[&new.host], || Ok(store))?.emptied(new).to_vec();
    if is_meant && !emptied.is_empty() {
        new.tags.push(ACCEPTED_TAG.into());
        new.tags.sort_unstable();
        return Ok(Shrinkage::default());
    }
    emptied.retain(Emptied::is_alarming);
    let mut reader = Reader::new(store);
    let is_suspect = emptied.iter().any(|emptied| {
        let before = earlier.iter().find(|old| old.id == emptied.before.snapshot);
        let is_same_disk = before.is_some_and(|before| {
            emptied.sources.iter().all(|source| keeps_a_file(&mut reader, before, new, source))
        });
        emptied.has_lost_its_files() || !is_same_disk
    });
    Ok(Shrinkage { emptied, is_suspect })
}

/// Whether something at the top of `source` is as it was, which a bare mount point could not show.
fn keeps_a_file(reader: &mut Reader, before: &Snapshot, new: &Snapshot, source: &[u8]) -> bool {
    let mut top = |snapshot| -> Option<Tree> {
        let Item::Dir(link) = reader.resolve(snapshot, source).ok()??.item else { return None };
        reader.tree(link).ok()
    };
    let (Some(before), Some(new)) = (top(before), top(new)) else { return false };
    let has_content = |item: &Item| item.size() > 0 || matches!(item, Item::Dir(link) if link.size > 0);
    new.beside(&before).any(|(_, item, same)| same.is_some() && has_content(item))
}
