//! Gives every file of every snapshot an inode number, and finds the file of a number.
//!
//! The high bits of a number are the snapshot. The low bits are the entry: each distinct directory
//! takes a block of them when it is first opened. So memory grows with the distinct directories
//! visited, and not with their files or with the snapshots that share them.

use super::top::Top;
use crate::base::{Cache, Error, Monitor, Result, memory};
use crate::content::PatchCache;
use crate::format::{Item, Link, Snapshot};
use crate::fs::Type;
use crate::store::{Reader, Resources};
use crate::text::glob::{PathFilter, Position};
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::{LinkKey, Listing};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

const ENTRY_BITS: u32 = 40;
const ENTRY_MASK: u64 = (1 << ENTRY_BITS) - 1;

/// What tells stored directories apart. The path does too, since the kernel allows a directory one name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct FolderKey {
    path_hash: [u8; 32],
    tree: Link,
    attrs: Link,
}

/// A stored directory.
struct Folder {
    key: FolderKey,
    path: SharedPath,
    /// `None` if the filter hides all that is in it.
    position: Option<Position>,
}

#[derive(Default)]
struct Numbers {
    /// Each folder after the number of its first entry, ascending. Number 0 is a snapshot's `/`.
    blocks: Vec<(u64, Arc<Folder>)>,
    firsts: HashMap<FolderKey, u64>,
    used: u64,
    /// The number that stands for all the names of a file.
    links: HashMap<LinkKey, u64>,
}

/// A stored directory, ready to be looked into.
struct Opened {
    listing: Arc<Listing>,
    /// The inode number of its first entry.
    first: u64,
    position: Option<Position>,
}

pub struct View<'a> {
    snapshots: &'a [&'a Snapshot],
    filter: &'a PathFilter,
    top: Top,
    numbers: Mutex<Numbers>,
    listings: Cache<(Link, Link), Listing>,
    /// The most that a listing counts for in the cache, so that a huge one is not pushed out by
    /// its own subdirectories and decoded again after each.
    max_weight: usize,
    pub patches: PatchCache,
    monitor: &'a dyn Monitor,
}

fn path_of(entry: &Entry, parent: Option<&Folder>) -> SharedPath {
    match parent {
        Some(parent) => parent.path.join(&entry.name),
        None => SharedPath::new(b"/"),
    }
}

fn unknown(inode: u64) -> Error {
    Error::Failed(format!("the kernel asked for inode {inode}, which does not exist"))
}

impl<'a> View<'a> {
    pub fn new(
        snapshots: &'a [&'a Snapshot],
        filter: &'a PathFilter,
        resources: &Resources,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        if snapshots.len() >> (u64::BITS - ENTRY_BITS) > 0 {
            return Err(Error::Refused(
                "there are too many snapshots to mount; narrow them with --since".into(),
            ));
        }
        Ok(Self {
            snapshots,
            filter,
            top: Top::new(snapshots, |index| (index as u64 + 1) << ENTRY_BITS),
            numbers: Mutex::default(),
            listings: Cache::new(resources.share(memory::MOUNT_LISTINGS)),
            max_weight: resources.share(memory::ONE_MOUNT_LISTING),
            patches: PatchCache::new(resources.share(memory::MOUNT_PATCHES)),
            monitor,
        })
    }

    fn snapshot(&self, inode: u64) -> Option<&Snapshot> {
        self.snapshots.get(((inode >> ENTRY_BITS) as usize).checked_sub(1)?).copied()
    }

    fn listing(&self, reader: &mut Reader, folder: &Folder) -> Result<Arc<Listing>> {
        let key = (folder.key.tree, folder.key.attrs);
        if let Some(listing) = self.listings.get(&key) {
            return Ok(listing);
        }
        let listing = reader.listing(folder.key.tree, folder.key.attrs)?;
        let weight = listing.heap_size().min(self.max_weight);
        Ok(self.listings.insert(key, listing, weight))
    }

    /// The entry of a number, and the directory that holds it within its snapshot.
    fn locate(&self, reader: &mut Reader, inode: u64) -> Result<(Entry, Option<Arc<Folder>>)> {
        let Some(snapshot) = self.snapshot(inode) else {
            return Ok((self.top.get(inode).ok_or_else(|| unknown(inode))?.entry.clone(), None));
        };
        let number = inode & ENTRY_MASK;
        let block = {
            let blocks = &self.numbers.lock().blocks;
            blocks[..blocks.partition_point(|(first, _)| *first <= number)].last().cloned()
        };
        let Some((first, folder)) = block else { return Ok((reader.require(snapshot, b"/")?, None)) };
        let entry = self.listing(reader, &folder)?.get((number - first) as usize);
        Ok((entry.ok_or_else(|| unknown(inode))?, Some(folder)))
    }

    pub fn entry(&self, reader: &mut Reader, inode: u64) -> Result<Entry> {
        Ok(self.locate(reader, inode)?.0)
    }

    fn open(&self, reader: &mut Reader, inode: u64) -> Result<Opened> {
        let (entry, parent) = self.locate(reader, inode)?;
        let Item::Dir(tree) = entry.item else { return Err(unknown(inode)) };
        let (path_hash, position) = match &parent {
            Some(parent) => (
                blake3::keyed_hash(&parent.key.path_hash, &entry.name).into(),
                parent.position.as_ref().and_then(|at| self.filter.step(at, &entry.name, true)),
            ),
            None => ([0; 32], self.filter.root()),
        };
        let key = FolderKey { path_hash, tree, attrs: entry.attrs.children };
        let folder = Folder { key, path: path_of(&entry, parent.as_deref()), position: position.clone() };
        let listing = self.listing(reader, &folder)?;
        let Numbers { blocks, firsts, used, .. } = &mut *self.numbers.lock();
        let first = *firsts.entry(key).or_insert_with(|| {
            let first = *used + 1;
            *used += listing.tree.iter().len() as u64;
            blocks.push((first, Arc::new(folder)));
            first
        });
        Ok(Opened { listing, first: inode & !ENTRY_MASK | first, position })
    }

    /// The entry at `index`, under the number that it shares with its hard links. `None` if it is hidden.
    fn child(&self, folder: &Opened, index: usize) -> Option<(u64, Entry)> {
        let (own, entry) = (folder.first + index as u64, folder.listing.get(index)?);
        self.filter.step(folder.position.as_ref()?, &entry.name, entry.item.is_dir())?;
        let shared = entry.link_key().map(|key| *self.numbers.lock().links.entry(key).or_insert(own));
        Some((own & !ENTRY_MASK | shared.unwrap_or(own) & ENTRY_MASK, entry))
    }

    pub fn lookup(&self, reader: &mut Reader, parent: u64, name: &[u8]) -> Result<Option<(u64, Entry)>> {
        if let Some(node) = self.top.get(parent) {
            return node.names.get(name).map(|&inode| Ok((inode, self.entry(reader, inode)?))).transpose();
        }
        let folder = self.open(reader, parent)?;
        Ok(folder.listing.tree.position(name).and_then(|index| self.child(&folder, index)))
    }

    /// Passes the entries of a directory from index `from` on, for as long as `take` returns true.
    pub fn list(
        &self,
        reader: &mut Reader,
        inode: u64,
        from: usize,
        mut take: impl FnMut(usize, &[u8], u64, Type) -> bool,
    ) -> Result<()> {
        if let Some(node) = self.top.get(inode) {
            let kind = |child| self.top.get(child).map_or(Type::Dir, |node| node.entry.item.file_type());
            node.children
                .iter()
                .enumerate()
                .skip(from)
                .all(|(index, (name, child))| take(index, name, *child, kind(*child)));
            return Ok(());
        }
        let folder = self.open(reader, inode)?;
        (from..folder.listing.tree.iter().len()).all(|index| {
            let child = self.child(&folder, index);
            child.is_none_or(|(child, entry)| take(index, &entry.name, child, entry.item.file_type()))
        });
        Ok(())
    }

    /// Says why a request failed, since the program that made it learns only of an I/O error.
    pub fn complain(&self, reader: &mut Reader, inode: u64, error: &Error) {
        if matches!(error, Error::Interrupted) {
            return;
        }
        let id = self.snapshot(inode).map_or_else(|| "a snapshot".into(), |snapshot| snapshot.id.short());
        let path = match self.locate(reader, inode) {
            Ok((entry, parent)) => path_of(&entry, parent.as_deref()).to_string(),
            Err(_) => String::new(),
        };
        // Storage that is unavailable is not damaged, and the next request may well succeed.
        let advice = if error.is_local() { "; run `dedup check`" } else { "" };
        self.monitor.warn(&format!("cannot read {id}:{path}: {error}{advice}"));
    }
}
