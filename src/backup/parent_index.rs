//! The files of the parent snapshot, by what a file keeps when it is renamed or moved.

use crate::base::{Result, interrupt, unless_damaged};
use crate::format::tree::MAX_DEPTH;
use crate::format::{Item, Link};
use crate::store::Reader;
use crate::walk::Entry;
use crate::walk::entry::Entries;
use std::cmp::Reverse;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Something that a file may have in common with one in the parent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clue {
    /// A folder further up was renamed or moved.
    FolderAndName,
    /// The file was renamed or moved, and written in place.
    Inode,
    /// Its own folder was renamed, or it was moved.
    Name,
    /// The letters of both names, without digits and punctuation: a dated dump, or a rotated log.
    Letters,
    /// It was renamed to anything.
    Folder,
}

/// The most telling first.
pub(super) const CLUES: [Clue; 5] =
    [Clue::FolderAndName, Clue::Inode, Clue::Name, Clue::Letters, Clue::Folder];

/// How many of the files with one clue are considered: those nearest in size.
const NEAREST: usize = 64;

/// A hash for each of the [`CLUES`] of one file. A collision costs only a probe.
#[derive(Clone, Copy, Default)]
pub(super) struct ClueKeys([u32; CLUES.len()]);

impl ClueKeys {
    pub fn of_path(path: &[u8], inode: u64) -> Self {
        let mut names = path.rsplit(|&byte| byte == b'/');
        let name = names.next().unwrap_or_default();
        Self::new(&FolderKeys::new(names.next().unwrap_or_default()), name, inode)
    }

    fn new(folder: &FolderKeys, name: &[u8], inode: u64) -> Self {
        Self(CLUES.map(|clue| match clue {
            Clue::FolderAndName => xxh3_64_with_seed(name, folder.name) as u32,
            Clue::Inode => (inode ^ inode >> 32) as u32,
            Clue::Name => xxh3_64(name) as u32,
            Clue::Letters => hash_letters(name, folder.letters) as u32,
            Clue::Folder => folder.name as u32,
        }))
    }

    fn get(&self, clue: Clue) -> u32 {
        self.0[clue as usize]
    }
}

struct FolderKeys {
    name: u64,
    letters: u64,
}

impl FolderKeys {
    fn new(name: &[u8]) -> Self {
        Self { name: xxh3_64(name), letters: hash_letters(name, 0) }
    }
}

/// Is the same for `app.log` and `app.log.1`, and for names that differ in a date or a version.
pub(super) fn hash_letters(name: &[u8], seed: u64) -> u64 {
    let mut hash = seed;
    for &byte in name {
        if byte.is_ascii_alphabetic() || !byte.is_ascii() {
            hash = (hash.rotate_left(23) ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
    }
    hash ^ hash >> 32
}

#[derive(Clone, Copy)]
pub(super) struct ParentFile {
    pub recipe: Link,
    /// In seconds since 1970.
    pub mtime: u32,
    keys: ClueKeys,
}

pub(super) struct ParentIndex {
    /// The largest first.
    files: Vec<ParentFile>,
    /// For each clue, the places of all files in the order of its key, and then of their places.
    orders: [Vec<u32>; CLUES.len()],
}

struct OpenFolder {
    keys: FolderKeys,
    entries: Entries,
}

impl ParentIndex {
    /// Holds the largest files below `top` that fit into `limit` bytes and have at least
    /// `least_size`. What is damaged is passed over.
    pub fn build(reader: &mut Reader, top: &Entry, least_size: u64, limit: usize) -> Result<Self> {
        // The spare room is for the files that come between two cuts, and later for sorting.
        let room = limit / (size_of::<ParentFile>() + size_of::<u32>() * CLUES.len() + size_of::<u64>());
        let mut files = Vec::new();
        let mut least_size = least_size;
        let mut open = vec![OpenFolder { keys: FolderKeys::new(b""), entries: Entries::default() }];
        let mut first = Some(Ok(top.clone()));
        while let Some(folder) = open.last_mut() {
            let Some(Ok(entry)) = first.take().or_else(|| folder.entries.next()) else {
                open.pop();
                continue;
            };
            match entry.item {
                Item::File(content) if content.size() >= least_size => {
                    let keys = ClueKeys::new(&folder.keys, &entry.name, entry.attrs.inode);
                    let mtime = entry.attrs.mtime.seconds.clamp(0, u32::MAX.into()) as u32;
                    files.push(ParentFile { recipe: content.recipe, mtime, keys });
                }
                Item::Dir(_) if open.len() <= MAX_DEPTH => {
                    interrupt::check()?;
                    let entries = unless_damaged(reader.entries(&entry))?.unwrap_or_default();
                    open.push(OpenFolder { keys: FolderKeys::new(&entry.name), entries });
                }
                _ => {}
            }
            if files.len() > room + room / 4 {
                files.select_nth_unstable_by_key(room, |file| Reverse(file.recipe.size));
                least_size = files[room].recipe.size.saturating_add(1);
                files.truncate(room);
            }
        }
        Ok(Self::new(files, room))
    }

    fn new(mut files: Vec<ParentFile>, room: usize) -> Self {
        files.sort_unstable_by_key(|file| Reverse(file.recipe.size));
        files.truncate(room);
        files.shrink_to_fit();
        let orders = CLUES.map(|clue| {
            // A key and a place in one number sort several times faster than places by their keys.
            let mut keyed = Vec::with_capacity(files.len());
            for (place, file) in files.iter().enumerate() {
                keyed.push(u64::from(file.keys.get(clue)) << 32 | place as u64);
            }
            keyed.sort_unstable();
            keyed.iter().map(|&both| both as u32).collect()
        });
        Self { files, orders }
    }

    /// Some of the files that share `clue` with `keys`: those nearest to `size`, the nearest first.
    pub fn nearest(&self, clue: Clue, keys: &ClueKeys, size: u64) -> Vec<ParentFile> {
        let key = keys.get(clue);
        // A source that has no inodes gives 0 for every file.
        if clue == Clue::Inode && key == 0 {
            return Vec::new();
        }
        let order = &self.orders[clue as usize];
        let middle = order.partition_point(|&place| {
            let file = &self.files[place as usize];
            (file.keys.get(clue), Reverse(file.recipe.size)) < (key, Reverse(size))
        });
        let mut found = Vec::new();
        for &place in &order[middle.saturating_sub(NEAREST)..order.len().min(middle + NEAREST)] {
            let file = self.files[place as usize];
            if file.keys.get(clue) == key {
                found.push(file);
            }
        }
        found.sort_by_key(|file| (file.recipe.size.abs_diff(size), Reverse(file.mtime)));
        found.truncate(NEAREST);
        found
    }
}
