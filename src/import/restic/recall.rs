//! Learns what an earlier run made of each tree and file, by walking a restic snapshot beside its import.
//!
//! That reads only trees, so a run that adds one snapshot need not read all its files again.

use super::blobs::BlobReader;
use super::layout::{self, Layout};
use super::node::{NodeKind, ResticNode};
use super::remembered::Remembered;
use super::snapshot::ResticSnapshot;
use crate::base::{Result, interrupt, unless_damaged};
use crate::format::tree::check_depth;
use crate::format::{Item, Snapshot};
use crate::source::{EntryCounts, SavedEntry};
use crate::store::Reader;
use crate::walk::Entry;

/// `imported` is complete, and as it was imported.
pub fn snapshot(
    record: &ResticSnapshot,
    imported: &Snapshot,
    blobs: &BlobReader,
    remembered: &Remembered,
    reader: &mut Reader,
) -> Result<()> {
    let mut recall = RecallWalk { blobs, remembered, reader };
    for (names, node) in Layout::of(record, blobs)?.tops {
        if let Some(node) = node
            && let Some(entry) = recall.reader.resolve(imported, &layout::join(&names))?
        {
            unless_damaged(recall.visit(&node, entry, names.len()))?;
        }
    }
    Ok(())
}

struct RecallWalk<'a, 'r> {
    blobs: &'a BlobReader,
    remembered: &'a Remembered,
    reader: &'a mut Reader<'r>,
}

impl RecallWalk<'_, '_> {
    /// `None` if some of it is not stored, and so has to be read again.
    fn visit(&mut self, node: &ResticNode, entry: Entry, depth: usize) -> Result<Option<EntryCounts>> {
        self.remembered.note_owners(node);
        if let Some(saved) = self.remembered.find(node) {
            return Ok(Some(saved.counts));
        }
        let counts = match (&node.kind, &entry.item) {
            (NodeKind::File(_), Item::File(content)) => {
                self.reader.check_present(content.recipe)?;
                Some(EntryCounts::of_file(&entry))
            }
            (NodeKind::Dir(tree), Item::Dir(_)) => {
                self.visit_children(&self.blobs.tree(tree)?, &entry, depth)?
            }
            (NodeKind::Symlink(_) | NodeKind::Special(_), _) => Some(EntryCounts::of_file(&entry)),
            _ => None,
        };
        if let Some(counts) = counts
            && let Some(key) = node.content_key()
        {
            self.remembered.add(key, &SavedEntry { entry, counts });
        }
        Ok(counts)
    }

    fn visit_children(
        &mut self,
        nodes: &[ResticNode],
        directory: &Entry,
        depth: usize,
    ) -> Result<Option<EntryCounts>> {
        interrupt::check()?;
        check_depth(depth)?;
        let mut entries = self.reader.entries(directory)?;
        let mut total = EntryCounts { directories: 1, ..EntryCounts::default() };
        let mut is_whole = true;
        for node in nodes {
            let Some(entry) = entries.seek(&node.name)? else { return Ok(None) };
            match unless_damaged(self.visit(node, entry, depth + 1))?.flatten() {
                Some(counts) => total += counts,
                None => is_whole = false,
            }
        }
        Ok(is_whole.then_some(total))
    }
}
