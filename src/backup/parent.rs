//! Chooses the earlier snapshot that files are compared with.

use crate::format::Snapshot;
use crate::store::Reader;
use crate::text::path;
use crate::walk::Entry;

#[derive(Default)]
pub(super) struct Parent {
    /// The root of this host's last snapshot of the same paths.
    pub root: Option<Entry>,
    /// For a lone source that has no such snapshot, as with dated directories: the lone source of
    /// the last one. Its files may resemble the new ones, but say nothing about what is unchanged.
    pub lookalike: Option<Entry>,
}

/// A snapshot that cannot be read is no parent, which costs only time.
pub(super) fn choose(reader: &mut Reader, snapshots: &[Snapshot], host: &str, paths: &[Vec<u8>]) -> Parent {
    let overlaps = |snapshot: &Snapshot| {
        let covers = |sorted: &[Vec<u8>], path: &[u8]| {
            let ends = memchr::memchr_iter(b'/', path).map(|end| end.max(1)).chain([path.len()]);
            ends.into_iter().any(|end| sorted.binary_search_by(|other| other[..].cmp(&path[..end])).is_ok())
        };
        paths.iter().any(|p| covers(&snapshot.paths, p)) || snapshot.paths.iter().any(|p| covers(paths, p))
    };
    let ours = || snapshots.iter().filter(|snapshot| snapshot.host == host);
    let mut candidates: Vec<_> = ours().filter(|snapshot| overlaps(snapshot)).collect();
    if !candidates.is_empty() {
        candidates.sort_by_key(|snapshot| (snapshot.paths == paths, snapshot.started));
        // The parent of a snapshot that is lost leads to the same patches again, which heals it.
        let root = candidates.iter().rev().find_map(|snapshot| reader.resolve(snapshot, b"/").ok().flatten());
        return Parent { root, lookalike: None };
    }
    let shared_names = |snapshot: &Snapshot| {
        path::components(&snapshot.paths[0]).zip(path::components(&paths[0])).filter(|(a, b)| a == b).count()
    };
    let nearest = ours()
        .filter(|s| s.paths.len() == 1 && paths.len() == 1)
        .max_by_key(|s| (shared_names(s), s.started));
    Parent { root: None, lookalike: nearest.and_then(|s| reader.resolve(s, &s.paths[0]).ok().flatten()) }
}
