//! Finds the file of an inode number, and the files in a directory.

use super::inodes::{self, EntryNumbers, FolderKey, OpenedFolder};
use super::top::TopFolders;
use crate::base::{Cache, Error, Missing, Monitor, Result, memory};
use crate::content::PatchCache;
use crate::format::{Item, Link, Snapshot};
use crate::fs::Type;
use crate::store::{Reader, Resources};
use crate::text::glob::{PathFilter, Position};
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::Listing;
use parking_lot::Mutex;
use std::sync::Arc;

/// A stored directory, ready to be looked into.
struct OpenListing {
    listing: Arc<Listing>,
    /// The directory's own inode number.
    inode: u64,
    /// The number of its first entry.
    first: u64,
    position: Option<Position>,
}

/// One name in the listing of a directory.
pub struct ShownName<'a> {
    /// Its place in the directory, which counts hidden entries too.
    pub index: usize,
    pub name: &'a [u8],
    pub inode: u64,
    pub kind: Type,
}

/// The mounted snapshots, as all workers share them.
pub struct MountView<'a> {
    snapshots: &'a [&'a Snapshot],
    filter: &'a PathFilter,
    top: TopFolders,
    numbers: Mutex<EntryNumbers>,
    /// By their tree and their list of attributes.
    listings: Cache<(Link, Link), Listing>,
    /// The most that a listing counts for in the cache, so that a huge one is not pushed out by
    /// its own subdirectories and decoded again after each.
    max_weight: usize,
    pub patches: PatchCache,
    monitor: &'a dyn Monitor,
}

fn path_of(entry: &Entry, parent: Option<&OpenedFolder>) -> SharedPath {
    match parent {
        Some(parent) => parent.path.join(&entry.name),
        None => SharedPath::new(b"/"),
    }
}

fn unknown(inode: u64) -> Error {
    Error::not_found(Missing::Other, format!("the kernel asked for inode {inode}, which does not exist"))
}

impl<'a> MountView<'a> {
    pub fn new(
        snapshots: &'a [&'a Snapshot],
        filter: &'a PathFilter,
        resources: &Resources,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        if snapshots.len() > inodes::MAX_SNAPSHOTS {
            return Err(Error::Refused(
                "there are too many snapshots to mount; narrow them with --since".into(),
            ));
        }
        Ok(Self {
            snapshots,
            filter,
            top: TopFolders::new(snapshots, inodes::root_of),
            numbers: Mutex::default(),
            listings: Cache::new(resources.share(memory::MOUNT_LISTINGS)),
            max_weight: resources.share(memory::ONE_MOUNT_LISTING),
            patches: PatchCache::new(resources.share(memory::MOUNT_PATCHES)),
            monitor,
        })
    }

    fn snapshot(&self, inode: u64) -> Option<&Snapshot> {
        self.snapshots.get(inodes::snapshot_of(inode)?).copied()
    }

    fn listing(&self, reader: &mut Reader, folder: &OpenedFolder) -> Result<Arc<Listing>> {
        let key = (folder.key.tree, folder.key.attrs);
        if let Some(listing) = self.listings.get(&key) {
            return Ok(listing);
        }
        let listing = reader.listing(folder.key.tree, folder.key.attrs)?;
        let weight = listing.heap_size().min(self.max_weight);
        Ok(self.listings.insert(key, listing, weight))
    }

    /// The entry of a number, and the directory that holds it within its snapshot.
    fn locate(&self, reader: &mut Reader, inode: u64) -> Result<(Entry, Option<Arc<OpenedFolder>>)> {
        let Some(snapshot) = self.snapshot(inode) else {
            let Some(top) = self.top.get(inode) else { return Err(unknown(inode)) };
            return Ok((top.entry.clone(), None));
        };
        let found = self.numbers.lock().find(inode);
        let Some((folder, index)) = found else { return Ok((reader.require(snapshot, b"/")?, None)) };
        let Some(entry) = self.listing(reader, &folder)?.get(index) else { return Err(unknown(inode)) };
        Ok((entry, Some(folder)))
    }

    pub fn entry(&self, reader: &mut Reader, inode: u64) -> Result<Entry> {
        let (entry, _) = self.locate(reader, inode)?;
        Ok(entry)
    }

    fn open(&self, reader: &mut Reader, inode: u64) -> Result<OpenListing> {
        let (entry, parent) = self.locate(reader, inode)?;
        let Item::Dir(tree) = entry.item else { return Err(unknown(inode)) };
        let mut path_hash = [0; 32];
        let mut position = None;
        if let Some(parent) = &parent {
            path_hash = blake3::keyed_hash(&parent.key.path_hash, &entry.name).into();
            if let Some(above) = &parent.position {
                position = self.filter.step(above, &entry.name, true);
            }
        } else {
            position = self.filter.root();
        }
        let key = FolderKey { path_hash, tree, attrs: entry.attrs.children };
        let folder =
            OpenedFolder { key, path: path_of(&entry, parent.as_deref()), position: position.clone() };
        let listing = self.listing(reader, &folder)?;
        let first = self.numbers.lock().first_in(folder, listing.tree.iter().len());
        Ok(OpenListing { listing, inode, first, position })
    }

    /// The entry at `index`, under the number that it shares with its hard links. `None` if it is hidden.
    fn child(&self, folder: &OpenListing, index: usize) -> Option<(u64, Entry)> {
        let entry = folder.listing.get(index)?;
        self.filter.step(folder.position.as_ref()?, &entry.name, entry.item.is_dir())?;
        let mut number = folder.first + index as u64;
        if let Some(key) = entry.link_key() {
            number = self.numbers.lock().of_linked(key, number);
        }
        Some((inodes::beside(folder.inode, number), entry))
    }

    /// The inode number and the entry of `name`, if the directory `parent` shows it.
    pub fn lookup(&self, reader: &mut Reader, parent: u64, name: &[u8]) -> Result<Option<(u64, Entry)>> {
        if let Some(top) = self.top.get(parent) {
            let Some(&inode) = top.names.get(name) else { return Ok(None) };
            return Ok(Some((inode, self.entry(reader, inode)?)));
        }
        let folder = self.open(reader, parent)?;
        let Some(index) = folder.listing.tree.position(name) else { return Ok(None) };
        Ok(self.child(&folder, index))
    }

    /// Passes the entries of a directory from index `from` on, for as long as `take` returns true.
    pub fn list(
        &self,
        reader: &mut Reader,
        inode: u64,
        from: usize,
        mut take: impl FnMut(ShownName) -> bool,
    ) -> Result<()> {
        if let Some(top) = self.top.get(inode) {
            for (index, child) in top.children.iter().enumerate().skip(from) {
                let kind = match self.top.get(child.inode) {
                    Some(above) => above.entry.item.file_type(),
                    // A snapshot's `/`.
                    None => Type::Dir,
                };
                if !take(ShownName { index, name: &child.name, inode: child.inode, kind }) {
                    break;
                }
            }
            return Ok(());
        }
        let folder = self.open(reader, inode)?;
        for index in from..folder.listing.tree.iter().len() {
            let Some((inode, entry)) = self.child(&folder, index) else { continue };
            if !take(ShownName { index, name: &entry.name, inode, kind: entry.item.file_type() }) {
                break;
            }
        }
        Ok(())
    }

    /// Says why a request failed, since the program that made it learns only of an I/O error.
    pub fn complain(&self, reader: &mut Reader, inode: u64, error: &Error) {
        if matches!(error, Error::Interrupted) {
            return;
        }
        let id = match self.snapshot(inode) {
            Some(snapshot) => snapshot.id.short(),
            None => "a snapshot".into(),
        };
        let path = match self.locate(reader, inode) {
            Ok((entry, parent)) => path_of(&entry, parent.as_deref()).to_string(),
            Err(_) => String::new(),
        };
        // Storage that is unavailable is not damaged, and the next request may well succeed.
        let advice = if error.affects_one_item() { "; run `dedup check`" } else { "" };
        self.monitor.warn(&format!("cannot read {id}:{path}: {error}{advice}"));
    }
}
