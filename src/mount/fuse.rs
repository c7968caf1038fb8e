//! Translates between the kernel's requests and a [`MountView`].

use super::view::{MountView, ShownName};
use crate::base::Result;
use crate::content::FileReader;
use crate::format::Item;
use crate::fs::{Special, Time, Type};
use crate::store::Reader;
use crate::walk::Entry;
use crossbeam_channel::Sender;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyOpen, ReplyXattr, Request,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Nothing in a snapshot changes, so the kernel may keep what it is told.
const TTL: Duration = Duration::from_secs(86_400);

/// The first two names of every listing. The kernel resolves them by itself.
const DOTS: [&[u8]; 2] = [b".", b".."];

/// A request, as the work that answers it.
pub type QueuedRequest = Box<dyn FnOnce(&MountView, &mut Reader) + Send>;

/// A file system must own all that it uses, while the view borrows the repository. So this one
/// only hands requests on.
pub struct Forwarder {
    pub queue: Sender<QueuedRequest>,
}

impl Forwarder {
    /// A reply that is dropped unsent reaches the kernel as an I/O error.
    fn forward(
        &self,
        INodeNo(inode): INodeNo,
        answer: impl FnOnce(&MountView, &mut Reader, u64) -> Result<()> + Send + 'static,
    ) {
        let _ = self.queue.send(Box::new(move |view, reader| {
            if let Err(e) = answer(view, reader, inode) {
                view.complain(reader, inode, &e);
            }
        }));
    }

    fn with_entry(&self, inode: INodeNo, answer: impl FnOnce(Entry) + Send + 'static) {
        self.forward(inode, move |view, reader, inode| view.entry(reader, inode).map(answer));
    }
}

impl Filesystem for Forwarder {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.forward(parent, move |view, reader, parent| {
            match view.lookup(reader, parent, &name)? {
                Some((inode, entry)) => reply.entry(&TTL, &attributes(INodeNo(inode), &entry), Generation(0)),
                None => reply.error(Errno::ENOENT),
            }
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.with_entry(inode, move |entry| reply.attr(&TTL, &attributes(inode, &entry)));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.with_entry(inode, |entry| match entry.item {
            Item::Symlink(target) => reply.data(&target),
            _ => reply.error(Errno::EINVAL),
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // Nothing changes, so the kernel may keep the pages that it has from an earlier open.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let range = offset..offset.saturating_add(size.into());
        self.forward(inode, move |view, reader, inode| {
            match view.entry(reader, inode)?.item {
                Item::File(content) => {
                    let mut file = FileReader::new(reader, content.recipe).with_patch_cache(&view.patches);
                    reply.data(&file.read_range(range)?);
                }
                _ => reply.error(Errno::EINVAL),
            }
            Ok(())
        });
    }

    fn readdir(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let from = offset as usize;
        self.forward(inode, move |view, reader, inode| {
            let mut has_room = true;
            for (index, name) in DOTS.into_iter().enumerate().skip(from) {
                has_room =
                    has_room && add_name(&mut reply, ShownName { index, name, inode, kind: Type::Dir });
            }
            if has_room {
                view.list(reader, inode, from.saturating_sub(DOTS.len()), |listed| {
                    add_name(&mut reply, ShownName { index: DOTS.len() + listed.index, ..listed })
                })?;
            }
            reply.ok();
            Ok(())
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.with_entry(inode, move |entry| match entry.attrs.xattrs.iter().find(|(key, _)| *key == name) {
            Some((_, value)) => send_xattr(reply, size, value),
            None => reply.error(Errno::NO_XATTR),
        });
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        self.with_entry(inode, move |entry| {
            let mut names = Vec::new();
            for (name, _) in entry.attrs.xattrs {
                names.extend(name);
                names.push(0);
            }
            send_xattr(reply, size, &names);
        });
    }
}

/// Returns whether the reply had room for it.
fn add_name(reply: &mut ReplyDirectory, listed: ShownName) -> bool {
    // The kernel comes back with this offset to go on after the name.
    let offset = listed.index as u64 + 1;
    let is_full =
        reply.add(INodeNo(listed.inode), offset, file_type(listed.kind), OsStr::from_bytes(listed.name));
    !is_full
}

/// A `room` of 0 asks for the size.
fn send_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

fn file_type(kind: Type) -> FileType {
    match kind {
        Type::File => FileType::RegularFile,
        Type::Dir => FileType::Directory,
        Type::Symlink => FileType::Symlink,
        Type::Special(Special::Fifo) => FileType::NamedPipe,
        Type::Special(Special::Socket) => FileType::Socket,
        Type::Special(Special::CharDevice(..)) => FileType::CharDevice,
        Type::Special(Special::BlockDevice(..)) => FileType::BlockDevice,
    }
}

fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole =
        if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
}

fn attributes(ino: INodeNo, entry: &Entry) -> FileAttr {
    let Entry { item, attrs, .. } = entry;
    let size = match item {
        Item::Symlink(target) => target.len() as u64,
        _ => item.size(),
    };
    let rdev = match *item {
        Item::Special(Special::CharDevice(major, minor) | Special::BlockDevice(major, minor)) => {
            rustix::fs::makedev(major, minor) as u32
        }
        _ => 0,
    };
    let mtime = system_time(attrs.mtime);
    FileAttr {
        ino,
        size,
        blocks: size.div_ceil(512),
        atime: mtime,
        mtime,
        ctime: if attrs.ctime == Time::default() { mtime } else { system_time(attrs.ctime) },
        crtime: mtime,
        kind: file_type(item.file_type()),
        perm: attrs.mode as u16,
        // The count is not stored. Any above 1 makes cp and tar look for the other names.
        nlink: if attrs.volume.is_some() { 2 } else { 1 },
        uid: attrs.uid,
        gid: attrs.gid,
        rdev,
        blksize: 128 << 10,
        flags: 0,
    }
}
