//! Trees: the names in one directory and what each holds. Attributes are kept [apart](super::attrs).

use super::Link;
use crate::base::wire::{Input, Put};
use crate::base::{self, Error};
use crate::fs::{Special, Type};
use std::ops::Range;

/// How many directories may lie above a file. A path that the kernel takes whole has at most 2,048.
pub const MAX_DEPTH: usize = 2048;

// The byte that gives an entry's kind.
const FILE: u8 = 0;
const FILE_WITH_IDENTITY: u8 = 1;
const DIRECTORY: u8 = 2;
const SYMLINK: u8 = 3;
const FIFO: u8 = 4;
const SOCKET: u8 = 5;
const CHAR_DEVICE: u8 = 6;
const BLOCK_DEVICE: u8 = 7;

/// Refuses a stored directory that lies deeper than any backup goes.
pub fn check_depth(depth: usize) -> base::Result<()> {
    if depth > MAX_DEPTH { Err(Error::damaged("a tree", "it is nested too deeply")) } else { Ok(()) }
}

/// The bytes of a regular file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Content {
    pub recipe: Link,
    /// The recipe that whole chunks alone would give, which need not be stored. It is the same
    /// for equal bytes, whatever patches `recipe` uses, and so tells versions of a file apart.
    pub identity: Link,
}

impl Content {
    pub fn plain(recipe: Link) -> Self {
        Self { recipe, identity: recipe }
    }

    pub fn size(&self) -> u64 {
        self.recipe.size
    }
}

/// What a name in a tree holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    File(Content),
    /// The recipe of the encoded tree.
    Dir(Link),
    Symlink(Vec<u8>),
    Special(Special),
}

impl Item {
    pub fn is_dir(&self) -> bool {
        matches!(self, Self::Dir(_))
    }

    /// The size of a regular file, and 0 for anything else.
    pub fn size(&self) -> u64 {
        if let Self::File(content) = self { content.size() } else { 0 }
    }

    pub fn file_type(&self) -> Type {
        match self {
            Self::File(_) => Type::File,
            Self::Dir(_) => Type::Dir,
            Self::Symlink(_) => Type::Symlink,
            Self::Special(special) => Type::Special(*special),
        }
    }

    /// The type's name, as the user sees it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Dir(_) => "directory",
            Self::Symlink(_) => "symlink",
            Self::Special(Special::Fifo) => "fifo",
            Self::Special(Special::Socket) => "socket",
            Self::Special(Special::CharDevice(..)) => "char-device",
            Self::Special(Special::BlockDevice(..)) => "block-device",
        }
    }
}

/// Appends one entry to an encoded tree. Names must come in ascending order.
pub fn encode_entry(out: &mut Vec<u8>, name: &[u8], item: &Item) {
    out.string(name);
    match item {
        Item::File(content) if content.recipe == content.identity => {
            out.push(FILE);
            content.recipe.encode(out);
        }
        Item::File(content) => {
            out.push(FILE_WITH_IDENTITY);
            content.recipe.encode(out);
            content.identity.encode(out);
        }
        Item::Dir(tree) => {
            out.push(DIRECTORY);
            tree.encode(out);
        }
        Item::Symlink(target) => {
            out.push(SYMLINK);
            out.string(target);
        }
        Item::Special(Special::Fifo) => out.push(FIFO),
        Item::Special(Special::Socket) => out.push(SOCKET),
        Item::Special(Special::CharDevice(major, minor)) => encode_device(out, CHAR_DEVICE, *major, *minor),
        Item::Special(Special::BlockDevice(major, minor)) => encode_device(out, BLOCK_DEVICE, *major, *minor),
    }
}

fn encode_device(out: &mut Vec<u8>, kind: u8, major: u32, minor: u32) {
    out.push(kind);
    out.number(major.into());
    out.number(minor.into());
}

fn decode_item(input: &mut Input) -> Option<Item> {
    Some(match input.byte()? {
        FILE => Item::File(Content::plain(Link::decode(input)?)),
        FILE_WITH_IDENTITY => {
            Item::File(Content { recipe: Link::decode(input)?, identity: Link::decode(input)? })
        }
        DIRECTORY => Item::Dir(Link::decode(input)?),
        SYMLINK => Item::Symlink(input.string()?.to_vec()),
        FIFO => Item::Special(Special::Fifo),
        SOCKET => Item::Special(Special::Socket),
        CHAR_DEVICE => Item::Special(Special::CharDevice(input.u32()?, input.u32()?)),
        BLOCK_DEVICE => Item::Special(Special::BlockDevice(input.u32()?, input.u32()?)),
        _ => return None,
    })
}

/// Whether a name stays inside its directory.
pub fn is_safe(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}

/// A decoded directory, with its entries in the byte order of their names.
#[derive(Default)]
pub struct Tree {
    bytes: Vec<u8>,
    entries: Vec<TreeEntry>,
}

struct TreeEntry {
    /// Where the name lies in the encoded tree, which saves an allocation for each.
    name: Range<u32>,
    item: Item,
}

impl Tree {
    pub fn decode(bytes: Vec<u8>) -> Result<Self, &'static str> {
        let malformed = "it does not decode";
        let mut entries = Vec::with_capacity(bytes.len() / 32);
        let mut input = Input(&bytes);
        let mut previous: &[u8] = b"";
        while !input.is_empty() {
            let name = input.string().ok_or(malformed)?;
            if !is_safe(name) {
                return Err("it holds a name that would lead out of its directory");
            }
            if previous >= name {
                return Err("its names are out of order");
            }
            previous = name;
            let end = (bytes.len() - input.rest().len()) as u32;
            let item = decode_item(&mut input).ok_or(malformed)?;
            entries.push(TreeEntry { name: end - name.len() as u32..end, item });
        }
        Ok(Self { bytes, entries })
    }

    fn name(&self, entry: &TreeEntry) -> &[u8] {
        &self.bytes[entry.name.start as usize..entry.name.end as usize]
    }

    pub fn heap_size(&self) -> usize {
        self.bytes.capacity() + self.entries.capacity() * size_of::<TreeEntry>()
    }

    pub fn get(&self, index: usize) -> Option<(&[u8], &Item)> {
        self.entries.get(index).map(|entry| (self.name(entry), &entry.item))
    }

    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.entries.binary_search_by(|entry| self.name(entry).cmp(name)).ok()
    }

    pub fn find(&self, name: &[u8]) -> Option<&Item> {
        Some(&self.entries[self.position(name)?].item)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &Item)> {
        self.entries.iter().map(|entry| (self.name(entry), &entry.item))
    }

    /// Each entry, with the index of the same name and item in `other`, if it has them.
    pub fn beside<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (&'a [u8], &'a Item, Option<usize>)> {
        let mut next = 0;
        self.iter().map(move |(name, item)| {
            while let Some((other_name, other_item)) = other.get(next) {
                let order = other_name.cmp(name);
                if order.is_gt() {
                    break;
                }
                next += 1;
                if order.is_eq() {
                    return (name, item, (other_item == item).then_some(next - 1));
                }
            }
            (name, item, None)
        })
    }
}
