//! Tells which snapshots hold a path that a filter selects.

use crate::base::{Cache, IdSet, Result, interrupt, memory};
use crate::format::tree::check_depth;
use crate::format::{Item, Link, Snapshot};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};

/// What remembering one tree costs.
const BYTES_PER_TREE: usize = 200;

struct Seeker<'a, 's> {
    reader: &'a mut Reader<'s>,
    filter: &'a PathFilter,
    /// Whether a tree holds a match, so that one that snapshots share is read once.
    known: Cache<(Link, Position), bool>,
    /// Take a directory that is lost for an empty one.
    skips_lost: bool,
}

/// The ids of those `snapshots` that hold a match.
pub fn of(reader: &mut Reader, snapshots: &[&Snapshot], filter: &PathFilter) -> Result<IdSet> {
    seek(reader, snapshots, filter, false)
}

/// Whether there is a match in what can be read of `snapshots`.
pub fn any(reader: &mut Reader, snapshots: &[&Snapshot], filter: &PathFilter) -> Result<bool> {
    Ok(!seek(reader, snapshots, filter, true)?.is_empty())
}

fn seek(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    skips_lost: bool,
) -> Result<IdSet> {
    let known = Cache::new(reader.store.repo.resources.share(memory::VISITED_TREES));
    let (mut seeker, mut ids) = (Seeker { reader, filter, known, skips_lost }, IdSet::default());
    let Some(root) = filter.root() else { return Ok(ids) };
    for snapshot in snapshots {
        if root.is_selected || seeker.holds(snapshot.tree, root.clone(), 0)? {
            ids.insert(snapshot.id);
        }
    }
    Ok(ids)
}

impl Seeker<'_, '_> {
    fn holds(&mut self, tree: Link, position: Position, depth: usize) -> Result<bool> {
        let key = (tree, position);
        if let Some(holds) = self.known.get(&key) {
            return Ok(*holds);
        }
        interrupt::check()?;
        check_depth(depth)?;
        let mut holds = false;
        let tree = match self.reader.tree(tree) {
            Err(e) if e.is_local() && self.skips_lost => return Ok(false),
            tree => tree?,
        };
        for (name, item) in tree.iter() {
            holds = match (self.filter.step(&key.1, name, item.is_dir()), item) {
                (Some(inner), Item::Dir(tree)) if !inner.is_selected => {
                    self.holds(*tree, inner, depth + 1)?
                }
                (inner, _) => inner.is_some(),
            };
            if holds {
                break;
            }
        }
        Ok(*self.known.insert(key, holds, BYTES_PER_TREE))
    }
}
