//! Compares the sources of a new snapshot with what they held before.

use crate::base::{Result, unless_damaged};
use crate::format::{Item, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::walk::Entry;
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
    let mut is_suspect = false;
    for loss in &emptied {
        is_suspect =
            is_suspect || loss.has_lost_its_files() || !is_same_disk(&mut reader, loss, earlier, new)?;
    }
    Ok(Shrinkage { emptied, is_suspect })
}

/// Whether each emptied source keeps something that it had, which a bare mount point could not.
fn is_same_disk(reader: &mut Reader, loss: &Emptied, earlier: &[Snapshot], new: &Snapshot) -> Result<bool> {
    let Some(before) = earlier.iter().find(|old| old.id == loss.before.snapshot) else { return Ok(false) };
    for source in &loss.sources {
        let old_top = tree_at(reader, before, source)?;
        let new_top = tree_at(reader, new, source)?;
        if !new_top.beside(&old_top).any(|(_, item, same)| same.is_some() && has_content(item)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The tree is empty unless `path` is a directory that can be read.
fn tree_at(reader: &mut Reader, snapshot: &Snapshot, path: &[u8]) -> Result<Tree> {
    match unless_damaged(reader.resolve(snapshot, path))?.flatten() {
        Some(Entry { item: Item::Dir(link), .. }) => {
            Ok(unless_damaged(reader.tree(link))?.unwrap_or_default())
        }
        _ => Ok(Tree::default()),
    }
}

fn has_content(item: &Item) -> bool {
    match item {
        Item::Dir(tree) => tree.size > 0,
        _ => item.size() > 0,
    }
}
