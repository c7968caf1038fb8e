//! What is kept of each member of an archive until all have come.

use crate::format::attrs::Attrs;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Content, Link};
use crate::fs::Time;
use crate::fs::xattr::Xattrs;
use crate::store::sorter::Sortable;
use crate::text::path;
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;

#[derive(Clone, Serialize, Deserialize)]
pub enum MemberKind {
    File {
        recipe: Link,
        identity: Link,
    },
    Directory,
    Symlink(Vec<u8>),
    /// Another name for what was at the stored path `target` before the member numbered `before`.
    HardLink {
        target: PathKey,
        before: u64,
    },
    Fifo,
    Socket,
    CharDevice {
        major: u32,
        minor: u32,
    },
    BlockDevice {
        major: u32,
        minor: u32,
    },
}

impl MemberKind {
    pub fn file(content: Content) -> Self {
        Self::File { recipe: content.recipe, identity: content.identity }
    }

    /// [`Member::new`] fills in where the link stands.
    pub fn hard_link(target: Vec<u8>) -> Self {
        Self::HardLink { target: PathKey::new(target), before: 0 }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MemberAttrs {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    /// In the order of their names.
    pub xattrs: Xattrs,
}

impl From<MemberAttrs> for Attrs {
    fn from(MemberAttrs { mode, uid, gid, mtime, xattrs }: MemberAttrs) -> Self {
        Self { mode, uid, gid, mtime, xattrs, ..Self::default() }
    }
}

/// A stored path with zeros for its slashes, so that the order of the bytes is the order of a walk.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathKey(Vec<u8>);

impl PathKey {
    fn new(mut path: Vec<u8>) -> Self {
        for byte in path.iter_mut().filter(|byte| **byte == b'/') {
            *byte = 0;
        }
        Self(path)
    }

    pub fn to_path(&self) -> Vec<u8> {
        self.0.iter().map(|&byte| if byte == 0 { b'/' } else { byte }).collect()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == 0).filter(|name| !name.is_empty())
    }

    pub fn memory(&self) -> usize {
        self.0.capacity()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub key: PathKey,
    /// Its place in the archive, from 1.
    pub number: u64,
    pub kind: MemberKind,
    pub attrs: MemberAttrs,
    /// For a file with several names, the number of the member that brought it.
    pub inode: Option<u64>,
}

impl Member {
    pub fn new(path: Vec<u8>, number: u64, mut kind: MemberKind, attrs: MemberAttrs) -> Self {
        if let MemberKind::HardLink { before, .. } = &mut kind {
            *before = number;
        }
        Self { key: PathKey::new(path), number, kind, attrs, inode: None }
    }

    /// What it holds on the heap.
    pub fn memory(&self) -> usize {
        let target = match &self.kind {
            MemberKind::Symlink(target) => target.len(),
            MemberKind::HardLink { target, .. } => target.memory(),
            _ => 0,
        };
        let xattrs = self.attrs.xattrs.iter().map(|xattr| size_of_val(xattr) + xattr.0.len() + xattr.1.len());
        self.key.memory() + target + xattrs.sum::<usize>()
    }
}

impl Sortable for Member {
    type Order = (PathKey, u64);

    fn order(&self) -> Self::Order {
        (self.key.clone(), self.number)
    }

    fn compare(&self, other: &Self) -> Ordering {
        (&self.key, self.number).cmp(&(&other.key, other.number))
    }

    fn heap_size(&self) -> usize {
        self.memory()
    }
}

/// Where the member `name` goes, below the stored path `top`, or why it can go nowhere. As for tar, a
/// leading slash means nothing.
pub fn stored_path(top: &[u8], name: &[u8]) -> Result<Vec<u8>, &'static str> {
    if name.contains(&0) {
        return Err("its name holds a zero byte");
    }
    let mut stored = top.to_vec();
    for component in path::components(name) {
        match component {
            b"." => {}
            b".." => return Err("its name holds '..', which could lead out of the snapshot"),
            _ => _ = path::push(&mut stored, component),
        }
    }
    if path::components(&stored).count() > MAX_DEPTH {
        return Err("it is nested too deeply");
    }
    Ok(stored)
}
