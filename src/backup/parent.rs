//! The parent: the earlier snapshot that files are compared with.
//!
//! What is damaged in it is simply read from the source again, which costs only time.

use super::parent_index::hash_letters;
use crate::base::{Id, Result, unless_damaged};
use crate::format::{Content, Item, Snapshot, Tree};
use crate::store::Reader;
use crate::text::path;
use crate::walk::Entry;
use crate::walk::entry::Entries;

#[derive(Default)]
pub(super) struct Parent {
    /// The root of this host's last snapshot of the same paths. A lone source may have none, as with
    /// dated directories, and then this is the lone source of the last snapshot that has one.
    pub top: Option<Entry>,
    /// That snapshot, if it [has the same files](Self::has_same_files).
    pub snapshot: Option<Id>,
    /// How many files that snapshot has.
    pub file_count: u64,
    /// How many directories of the new snapshot lie above the counterpart of `top`.
    depth: usize,
    /// Whether its files are earlier states of the very files that are being saved. Otherwise they
    /// may resemble the new ones, but say nothing about what is unchanged.
    pub has_same_files: bool,
}

impl Parent {
    pub fn choose(
        reader: &mut Reader,
        snapshots: &[Snapshot],
        host: &str,
        paths: &[Vec<u8>],
    ) -> Result<Self> {
        let ours: Vec<_> = snapshots.iter().filter(|snapshot| snapshot.host == host).collect();
        let mut overlapping = ours.clone();
        overlapping
            .retain(|snapshot| covers_any(&snapshot.paths, paths) || covers_any(paths, &snapshot.paths));
        if overlapping.is_empty() {
            return Self::lookalike(reader, &ours, paths);
        }
        overlapping.sort_by_key(|snapshot| (snapshot.paths == paths, snapshot.started));
        // The parent of a snapshot that is lost leads to the same patches again, which heals it.
        for snapshot in overlapping.into_iter().rev() {
            if let Some(top) = unless_damaged(reader.resolve(snapshot, b"/"))? {
                return Ok(Self {
                    top,
                    snapshot: Some(snapshot.id),
                    file_count: snapshot.files,
                    depth: 0,
                    has_same_files: true,
                });
            }
        }
        Ok(Self::default())
    }

    /// Of the snapshots of one path, the latest among those whose path is most like ours.
    fn lookalike(reader: &mut Reader, snapshots: &[&Snapshot], paths: &[Vec<u8>]) -> Result<Self> {
        let [source] = paths else { return Self::unrelated(reader, snapshots) };
        let candidates = snapshots.iter().filter(|snapshot| snapshot.paths.len() == 1);
        let nearest =
            candidates.max_by_key(|snapshot| (likeness(&snapshot.paths[0], source), snapshot.started));
        let Some(nearest) = nearest else { return Self::unrelated(reader, snapshots) };
        let top = unless_damaged(reader.resolve(nearest, &nearest.paths[0]))?.flatten();
        let depth = path::components(source).count();
        Ok(Self { top, snapshot: None, file_count: nearest.files, depth, has_same_files: false })
    }

    /// The latest snapshot. It has none of our paths, but may have our files under others.
    fn unrelated(reader: &mut Reader, snapshots: &[&Snapshot]) -> Result<Self> {
        let Some(latest) = snapshots.iter().max_by_key(|snapshot| snapshot.started) else {
            return Ok(Self::default());
        };
        let top = unless_damaged(reader.resolve(latest, b"/"))?.flatten();
        Ok(Self { top, snapshot: None, file_count: latest.files, depth: 0, has_same_files: false })
    }
}

/// Whether one of `paths` is one of the `sorted` paths, or lies below one.
fn covers_any(sorted: &[Vec<u8>], paths: &[Vec<u8>]) -> bool {
    for path in paths {
        for end in memchr::memchr_iter(b'/', path).chain([path.len()]) {
            // The first slash is itself the path of the root.
            let above = &path[..end.max(1)];
            if sorted.binary_search_by(|other| other[..].cmp(above)).is_ok() {
                return true;
            }
        }
    }
    false
}

/// Two points for each level at which the paths have the same name, and one where the names differ
/// only as dates and versions do.
fn likeness(left: &[u8], right: &[u8]) -> usize {
    let mut points = 0;
    for (left, right) in path::components(left).zip(path::components(right)) {
        points += usize::from(left == right) + usize::from(hash_letters(left, 0) == hash_letters(right, 0));
    }
    points
}

/// Follows a source's walk through the parent, to find the previous version of each entry.
pub(super) struct PreviousVersions<'a> {
    parent: &'a Parent,
    reader: Reader<'a>,
    /// For each directory that the walk is in, the parent's entries that it has not passed.
    open: Vec<Entries>,
    /// The directories on the way to the last path given to `content_at`, from the parent's top.
    trail: Vec<NamedTree>,
}

struct NamedTree {
    name: Vec<u8>,
    tree: Tree,
}

impl<'a> PreviousVersions<'a> {
    pub fn new(parent: &'a Parent, reader: Reader<'a>) -> Self {
        Self { parent, reader, open: Vec::new(), trail: Vec::new() }
    }

    /// The entry of this name in the current directory. Names must be asked for in their order.
    pub fn find(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        if self.open.len() == self.parent.depth {
            return Ok(self.parent.top.clone());
        }
        match self.open.last_mut() {
            Some(entries) => Ok(unless_damaged(entries.seek(name))?.flatten()),
            None => Ok(None),
        }
    }

    pub fn enter(&mut self, name: &[u8]) -> Result<()> {
        let entries = match self.find(name)? {
            Some(previous) => unless_damaged(self.reader.entries(&previous))?,
            None => None,
        };
        self.open.push(entries.unwrap_or_default());
        Ok(())
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }

    /// The previous content of any stored path, wherever the walk is.
    pub fn content_at(&mut self, path: &[u8]) -> Result<Option<Content>> {
        let Some(top) = &self.parent.top else { return Ok(None) };
        let mut item = top.item.clone();
        let mut directory_name = &b""[..];
        for (level, name) in path::components(path).skip(self.parent.depth).enumerate() {
            let Item::Dir(link) = item else { return Ok(None) };
            // Neighbouring paths mostly share their directories, which are then read once.
            if self.trail.get(level).is_none_or(|known| known.name != directory_name) {
                self.trail.truncate(level);
                let tree = unless_damaged(self.reader.tree(link))?.unwrap_or_default();
                self.trail.push(NamedTree { name: directory_name.to_vec(), tree });
            }
            let Some(child) = self.trail[level].tree.find(name) else { return Ok(None) };
            item = child.clone();
            directory_name = name;
        }
        Ok(content_of(&item))
    }
}

/// `None` for anything but a regular file.
pub(super) fn content_of(item: &Item) -> Option<Content> {
    if let Item::File(content) = item { Some(*content) } else { None }
}
