//! Attributes: times, owners and modes, with one record for each entry of a tree.
//!
//! They form a hierarchy of their own, so touching every file changes no tree. Each record is
//! encoded as its difference from the one before.

use super::Link;
use crate::base::wire::{Input, Put};
use crate::fs::xattr::Xattrs;
use crate::fs::{Status, Time, Type};

const OWNERSHIP: u8 = 1;
const XATTRS: u8 = 2;
const HARD_LINK: u8 = 4;
const READ_AGAIN: u8 = 8;
const CHILDREN: u8 = 16;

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
        let (ctime, inode) =
            if status.kind == Type::Dir { Default::default() } else { (status.ctime, status.inode) };
        Self { mode, uid, gid, mtime, ctime, inode, xattrs, ..Self::default() }
    }
}

/// The fields that a record is encoded against.
#[derive(Clone, Copy, Default)]
struct Previous {
    ownership: [u32; 3],
    /// Seconds and nanoseconds of both times, then the inode.
    numbers: [i64; 5],
}

#[derive(Default)]
pub struct AttrsWriter {
    pub bytes: Vec<u8>,
    previous: Previous,
}

impl AttrsWriter {
    pub fn push(&mut self, attrs: &Attrs) {
        let Attrs { mtime, ctime, .. } = attrs;
        let ownership = [attrs.mode, attrs.uid, attrs.gid];
        let numbers =
            [mtime.seconds, mtime.nanos.into(), ctime.seconds, ctime.nanos.into(), attrs.inode as i64];
        let flags = [
            (ownership != self.previous.ownership, OWNERSHIP),
            (!attrs.xattrs.is_empty(), XATTRS),
            (attrs.volume.is_some(), HARD_LINK),
            (attrs.read_again, READ_AGAIN),
            (attrs.children.size > 0, CHILDREN),
        ];
        let flags: u8 = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).sum();
        let out = &mut self.bytes;
        out.push(flags);
        numbers.iter().zip(self.previous.numbers).for_each(|(new, old)| out.signed(new.wrapping_sub(old)));
        if flags & OWNERSHIP != 0 {
            ownership.iter().for_each(|&value| out.number(value.into()));
        }
        if flags & XATTRS != 0 {
            out.number(attrs.xattrs.len() as u64);
            attrs.xattrs.iter().flat_map(|(key, value)| [key, value]).for_each(|bytes| out.string(bytes));
        }
        attrs.volume.iter().for_each(|&volume| out.number(volume.into()));
        if flags & CHILDREN != 0 {
            attrs.children.encode(out);
        }
        self.previous = Previous { ownership, numbers };
    }
}

/// Decodes records one at a time, so that a huge directory is never in memory twice.
#[derive(Default)]
pub struct AttrsReader {
    bytes: Vec<u8>,
    cursor: Cursor,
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
pub struct Cursor {
    used: usize,
    previous: Previous,
}

impl Cursor {
    pub fn read(&mut self, bytes: &[u8]) -> Option<Attrs> {
        let mut input = Input(&bytes[self.used..]);
        let flags = input.byte().filter(|&flags| flags < 2 * CHILDREN)?;
        let Previous { mut ownership, mut numbers } = self.previous;
        for number in &mut numbers {
            *number = number.wrapping_add(input.signed()?);
        }
        if flags & OWNERSHIP != 0 {
            ownership = [input.u32().filter(|&mode| mode <= 0o7777)?, input.u32()?, input.u32()?];
        }
        let mut xattrs = Xattrs::new();
        for _ in 0..if flags & XATTRS != 0 { input.count()? } else { 0 } {
            xattrs.push((input.string()?.to_vec(), input.string()?.to_vec()));
        }
        let time = |seconds, nanos| {
            Some(Time { seconds, nanos: u32::try_from(nanos).ok().filter(|&n| n < 1_000_000_000)? })
        };
        let attrs = Attrs {
            mode: ownership[0],
            uid: ownership[1],
            gid: ownership[2],
            mtime: time(numbers[0], numbers[1])?,
            ctime: time(numbers[2], numbers[3])?,
            inode: numbers[4] as u64,
            volume: if flags & HARD_LINK != 0 { Some(input.u32()?) } else { None },
            read_again: flags & READ_AGAIN != 0,
            xattrs,
            children: match flags & CHILDREN {
                0 => Link::default(),
                _ => Link::decode(&mut input).filter(|link| link.size > 0)?,
            },
        };
        self.used = bytes.len() - input.0.len();
        self.previous = Previous { ownership, numbers };
        Some(attrs)
    }
}
