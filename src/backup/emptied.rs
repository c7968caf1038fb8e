//! Notices a source that was large and is now empty, as when its disk is not mounted.
//!
//! The comparison is with the last snapshot in which the source held anything, so the warning
//! lasts for as long as the fault does.

use crate::base::{Cache, Id, Result, Silent, interrupt};
use crate::repo::{Item, Link, Reader, Repo, Snapshot, Snapshots, Store, Tree};
use crate::text::path;
use std::sync::Arc;

/// A source is large from either of these on.
const LARGE_FILES: u64 = 20;
const LARGE_BYTES: u64 = 1 << 20;

struct Scales<'s> {
    reader: Reader<'s>,
    trees: Cache<Link, Tree>,
}

/// The emptied sources of `new`, each with the last snapshot that holds its files.
pub fn find(repo: &Repo, new: &Snapshot) -> Result<Vec<(Vec<u8>, Id)>> {
    if new.paths.len() == 1 && new.files > 0 {
        return Ok(Vec::new());
    }
    let mut earlier = Snapshots::load(repo)?.readable;
    earlier.retain(|snapshot| snapshot.host == new.host && snapshot.id != new.id);
    earlier.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.started));
    let store = Store::open(repo, &Silent)?;
    let mut scales = Scales { reader: Reader::new(&store), trees: Cache::new(repo.resources.memory / 4) };
    let mut emptied = Vec::new();
    for source in &new.paths {
        interrupt::check()?;
        if scales.weigh(new, source) != Some((0, 0)) {
            continue;
        }
        let mut weights = earlier.iter().filter_map(|old| Some((old.id, scales.weigh(old, source)?)));
        let last = weights.find(|(_, (files, _))| *files > 0).filter(|(_, weight)| is_large(*weight));
        emptied.extend(last.map(|(id, _)| (source.clone(), id)));
    }
    Ok(emptied)
}

fn is_large((files, bytes): (u64, u64)) -> bool {
    files >= LARGE_FILES || bytes >= LARGE_BYTES
}

impl Scales<'_> {
    fn tree(&mut self, link: Link) -> Option<Arc<Tree>> {
        // Every source passes through the same few parents, which must not push each other out.
        let weight = (4 * link.size as usize).min(self.reader.store.repo.resources.memory / 64);
        self.trees.get(&link).or_else(|| Some(self.trees.insert(link, self.reader.tree(link).ok()?, weight)))
    }

    /// The files and bytes below a directory, counted until it proves large. `None` if the snapshot
    /// has no such directory, or cannot be read.
    fn weigh(&mut self, snapshot: &Snapshot, source: &[u8]) -> Option<(u64, u64)> {
        let step = |link, name| match self.tree(link)?.find(name)? {
            Item::Dir(child) => Some(*child),
            _ => None,
        };
        let mut pending = vec![path::components(source).try_fold(snapshot.tree, step)?];
        let (mut files, mut bytes) = (0, 0u64);
        while let Some(link) = pending.pop().filter(|_| !is_large((files, bytes))) {
            for (_, item) in self.tree(link)?.iter() {
                match item {
                    Item::Dir(child) => pending.push(*child),
                    _ => (files, bytes) = (files + 1, bytes.saturating_add(item.size())),
                }
            }
        }
        Some((files, bytes))
    }
}
