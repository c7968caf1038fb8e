//! Reads one directory of a snapshot, or looks up one path.
//!
//! Names and attributes are stored apart, in two hierarchies of the same shape. An [`Entry`] joins them.

use crate::base::{Error, Missing, Result};
use crate::format::attrs::{Attrs, AttrsCursor, AttrsReader};
use crate::format::{Content, Item, Link, Snapshot, Tree};
use crate::fs::Time;
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::path;

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Vec<u8>,
    pub item: Item,
    pub attrs: Attrs,
}

/// What the names of one file share. An inode number that was reused
/// during the backup, or a file that changed between two of its names, differs in the ctime or the item.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LinkKey {
    volume: u32,
    inode: u64,
    ctime: Time,
    item: Item,
}

impl Entry {
    /// `None` unless the file has several names.
    pub fn link_key(&self) -> Option<LinkKey> {
        let Attrs { volume, inode, ctime, .. } = self.attrs;
        let volume = volume?;
        let item = match self.item {
            // Two names of one file may have been stored with different recipes.
            Item::File(content) => Item::File(Content::plain(content.identity)),
            ref other => other.clone(),
        };
        Some(LinkKey { volume, inode, ctime, item })
    }
}

/// A directory whose entries can be read in any order, with their attributes still encoded.
pub struct Listing {
    pub tree: Tree,
    attrs: Vec<u8>,
    /// Where every [`Self::STRIDE`]th record starts.
    cursors: Vec<AttrsCursor>,
}

impl Listing {
    const STRIDE: usize = 8;

    pub fn get(&self, index: usize) -> Option<Entry> {
        let (name, item) = self.tree.get(index)?;
        let mut cursor = self.cursors[index / Self::STRIDE];
        for _ in 0..index % Self::STRIDE {
            cursor.read(&self.attrs)?;
        }
        let attrs = cursor.read(&self.attrs)?;
        Some(Entry { name: name.to_vec(), item: item.clone(), attrs })
    }

    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + self.tree.heap_size() + self.attrs.capacity() + size_of_val(&self.cursors[..])
    }
}

/// The entries of a directory, in the order of their names.
#[derive(Default)]
pub struct Entries {
    tree: Tree,
    attrs: AttrsReader,
    next: usize,
}

impl Entries {
    /// The name of the next entry.
    pub fn peek(&self) -> Option<&[u8]> {
        let (name, _) = self.tree.get(self.next)?;
        Some(name)
    }

    /// Passes over the entries up to `name`, and returns that one if it is there.
    pub fn seek(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        while self.peek().is_some_and(|next| next < name) {
            self.attrs.next().ok_or_else(too_few)?;
            self.next += 1;
        }
        if self.peek() == Some(name) { self.next().transpose() } else { Ok(None) }
    }
}

fn too_few() -> Error {
    Error::damaged("a directory's list of attributes", "it does not match the tree")
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let (name, item) = self.tree.get(self.next)?;
        let Some(attrs) = self.attrs.next() else {
            // The error comes once, and ends the directory.
            self.next = usize::MAX;
            return Some(Err(too_few()));
        };
        self.next += 1;
        Some(Ok(Entry { name: name.to_vec(), item: item.clone(), attrs }))
    }
}

impl Reader<'_> {
    pub fn tree(&mut self, link: Link) -> Result<Tree> {
        Tree::decode(self.log_stream(link)?).map_err(|why| Error::damaged("a tree", why))
    }

    /// What is in `entry`: nothing, unless it is a directory.
    pub fn entries(&mut self, entry: &Entry) -> Result<Entries> {
        let Item::Dir(link) = entry.item else { return Ok(Entries::default()) };
        let attrs = AttrsReader::new(self.log_stream(entry.attrs.children)?);
        Ok(Entries { tree: self.tree(link)?, attrs, next: 0 })
    }

    /// The directory that has this tree and this list of attributes.
    pub fn listing(&mut self, tree: Link, attrs: Link) -> Result<Listing> {
        let tree = self.tree(tree)?;
        let attrs = self.log_stream(attrs)?;
        let mut cursor = AttrsCursor::default();
        let mut cursors = Vec::new();
        for index in 0..tree.iter().len() {
            if index.is_multiple_of(Listing::STRIDE) {
                cursors.push(cursor);
            }
            cursor.read(&attrs).ok_or_else(too_few)?;
        }
        Ok(Listing { tree, attrs, cursors })
    }

    /// The entry at a stored path; `/` has an empty name.
    pub fn resolve(&mut self, snapshot: &Snapshot, path: &[u8]) -> Result<Option<Entry>> {
        let attrs = AttrsReader::new(self.log_stream(snapshot.attrs)?).next().ok_or_else(too_few)?;
        let mut entry = Entry { name: Vec::new(), item: Item::Dir(snapshot.tree), attrs };
        for name in path::components(path) {
            match self.entries(&entry)?.seek(name)? {
                Some(child) => entry = child,
                None => return Ok(None),
            }
        }
        Ok(Some(entry))
    }

    /// As [`Self::resolve`], for a path that the user named.
    pub fn require(&mut self, snapshot: &Snapshot, path: &[u8]) -> Result<Entry> {
        self.resolve(snapshot, path)?.ok_or_else(|| absent(snapshot, path))
    }
}

/// The error for a path that the user named, and that the snapshot lacks.
pub fn absent(snapshot: &Snapshot, path: &[u8]) -> Error {
    let advice = if snapshot.covers(path) {
        "`dedup find` looks for a name in every snapshot".into()
    } else {
        let held: Vec<_> = snapshot.paths.iter().take(3).map(|path| Escaped(path).to_string()).collect();
        format!("it is a backup of {}", held.join(", "))
    };
    Error::not_found(
        Missing::Other,
        format!("snapshot {} has no {}; {advice}", snapshot.id.short(), Escaped(path)),
    )
}

impl Snapshot {
    /// Whether `path` lies within one of the sources.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.paths.iter().any(|source| path::below(path, source).is_some())
    }
}
