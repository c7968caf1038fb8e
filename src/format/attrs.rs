//! Attributes: times, owners and modes, with one record for each entry of a tree.
//!
//! They form a hierarchy of their own, so touching every file changes no tree. Each record is
//! encoded as its difference from the one before.

use super::Link;
use crate::base::wire::{Input, Put};
use crate::fs::xattr::Xattrs;
use crate::fs::{Status, Time, Type};

// The flags in the first byte of a record.
const OWNERSHIP: u8 = 1;
const XATTRS: u8 = 2;
const HARD_LINK: u8 = 4;
const READ_AGAIN: u8 = 8;
const CHILDREN: u8 = 16;
const ALL_FLAGS: u8 = OWNERSHIP | XATTRS | HARD_LINK | READ_AGAIN | CHILDREN;

const MAX_MODE: u32 = 0o7777;

/// All that is stored about an entry, beside its name and content.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attrs {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    /// With `inode`, shows whether a file has changed. Both are zero for a directory.
    pub ctime: Time,
    pub inode: u64,
    /// For a file with several names, its file system, numbered within the snapshot. Device
    /// numbers would differ after a reboot.
    pub volume: Option<u32>,
    /// The file changed during the backup, or might have without its times showing it.
    pub read_again: bool,
    pub xattrs: Xattrs,
    /// For a directory, the recipe of its entries' attributes.
    pub children: Link,
}

impl Attrs {
    pub fn new(status: &Status, xattrs: Xattrs) -> Self {
        let Status { mode, uid, gid, mtime, .. } = *status;
        let mut attrs = Self { mode, uid, gid, mtime, xattrs, ..Self::default() };
        if status.kind != Type::Dir {
            attrs.ctime = status.ctime;
            attrs.inode = status.inode;
        }
        attrs
    }

    /// Which optional fields the record has, if it follows one with the ownership `previous`.
    fn flags(&self, previous: Ownership) -> u8 {
        let flag_if = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        flag_if(self.ownership() != previous, OWNERSHIP)
            | flag_if(!self.xattrs.is_empty(), XATTRS)
            | flag_if(self.volume.is_some(), HARD_LINK)
            | flag_if(self.read_again, READ_AGAIN)
            | flag_if(self.children.size > 0, CHILDREN)
    }

    fn ownership(&self) -> Ownership {
        Ownership { mode: self.mode, uid: self.uid, gid: self.gid }
    }
}

/// These are stored together, and only when one of them changes, which among neighbours is rare.
#[derive(Clone, Copy, Default, PartialEq)]
struct Ownership {
    mode: u32,
    uid: u32,
    gid: u32,
}

/// The fields of the record before, against which the next is encoded.
#[derive(Clone, Copy, Default)]
struct PreviousRecord {
    ownership: Ownership,
    mtime: Time,
    ctime: Time,
    inode: u64,
}

impl PreviousRecord {
    fn of(attrs: &Attrs) -> Self {
        Self { ownership: attrs.ownership(), mtime: attrs.mtime, ctime: attrs.ctime, inode: attrs.inode }
    }
}

/// Encodes the attribute list of one directory.
#[derive(Default)]
pub struct AttrsWriter {
    pub bytes: Vec<u8>,
    previous: PreviousRecord,
}

impl AttrsWriter {
    pub fn push(&mut self, attrs: &Attrs) {
        let flags = attrs.flags(self.previous.ownership);
        let out = &mut self.bytes;
        out.push(flags);
        write_time(out, attrs.mtime, self.previous.mtime);
        write_time(out, attrs.ctime, self.previous.ctime);
        out.signed(attrs.inode.wrapping_sub(self.previous.inode) as i64);
        if flags & OWNERSHIP != 0 {
            out.number(attrs.mode.into());
            out.number(attrs.uid.into());
            out.number(attrs.gid.into());
        }
        if flags & XATTRS != 0 {
            out.number(attrs.xattrs.len() as u64);
            for (name, value) in &attrs.xattrs {
                out.string(name);
                out.string(value);
            }
        }
        if let Some(volume) = attrs.volume {
            out.number(volume.into());
        }
        if flags & CHILDREN != 0 {
            attrs.children.encode(out);
        }
        self.previous = PreviousRecord::of(attrs);
    }
}

/// The difference wraps, so that any two times can follow each other.
fn write_time(out: &mut Vec<u8>, time: Time, previous: Time) {
    out.signed(time.seconds.wrapping_sub(previous.seconds));
    out.signed(i64::from(time.nanos) - i64::from(previous.nanos));
}

#[inline]
fn read_time(input: &mut Input, previous: Time) -> Option<Time> {
    let seconds = previous.seconds.wrapping_add(input.signed()?);
    let nanos = u32::try_from(i64::from(previous.nanos).wrapping_add(input.signed()?)).ok()?;
    (nanos < 1_000_000_000).then_some(Time { seconds, nanos })
}

/// Decodes records one at a time, so that a huge directory is never in memory twice.
#[derive(Default)]
pub struct AttrsReader {
    bytes: Vec<u8>,
    cursor: AttrsCursor,
}

impl AttrsReader {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }
}

/// Ends at the last record, or at the first that is malformed.
impl Iterator for AttrsReader {
    type Item = Attrs;

    fn next(&mut self) -> Option<Attrs> {
        self.cursor.read(&self.bytes)
    }
}

/// A place between two records, from which decoding can go on.
#[derive(Clone, Copy, Default)]
pub struct AttrsCursor {
    used: usize,
    previous: PreviousRecord,
}

impl AttrsCursor {
    /// The next record of the list `bytes`. At its end, or at a malformed record, the cursor stays put.
    pub fn read(&mut self, bytes: &[u8]) -> Option<Attrs> {
        let mut input = Input(&bytes[self.used..]);
        let flags = input.byte()?;
        if flags & !ALL_FLAGS != 0 {
            return None;
        }
        let mtime = read_time(&mut input, self.previous.mtime)?;
        let ctime = read_time(&mut input, self.previous.ctime)?;
        let inode = self.previous.inode.wrapping_add_signed(input.signed()?);
        let mut ownership = self.previous.ownership;
        if flags & OWNERSHIP != 0 {
            ownership = Ownership { mode: input.u32()?, uid: input.u32()?, gid: input.u32()? };
            if ownership.mode > MAX_MODE {
                return None;
            }
        }
        let Ownership { mode, uid, gid } = ownership;
        let read_again = flags & READ_AGAIN != 0;
        let mut attrs = Attrs { mode, uid, gid, mtime, ctime, inode, read_again, ..Attrs::default() };
        if flags & XATTRS != 0 {
            for _ in 0..input.count()? {
                let name = input.string()?;
                let value = input.string()?;
                attrs.xattrs.push((name.to_vec(), value.to_vec()));
            }
        }
        if flags & HARD_LINK != 0 {
            attrs.volume = Some(input.u32()?);
        }
        if flags & CHILDREN != 0 {
            // An empty list is spelled by leaving the flag out, so that equal attributes have equal bytes.
            attrs.children = Link::decode(&mut input).filter(|link| link.size > 0)?;
        }
        self.used = bytes.len() - input.rest().len();
        self.previous = PreviousRecord::of(&attrs);
        Some(attrs)
    }
}
