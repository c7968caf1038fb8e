//! Restores to a disk that ignores case and has no links, as on a memory card. It is a FUSE file system in memory.

use crate::sandbox::{Sandbox, random_bytes, skip};
use fuser::{
    BackgroundSession, BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use parking_lot::Mutex;
use std::ffi::{OsStr, OsString};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The kernel may remember nothing, since one file has many names.
const TTL: Duration = Duration::ZERO;

#[derive(Clone, Copy, PartialEq)]
enum Quirk {
    None,
    /// It cannot be asked to rename only if the name is free.
    NoRenameFlags,
    /// It takes every write, and reports that it is full when the file is closed.
    FullAtClose,
}

struct Inode {
    /// `None` for the root, and once it is removed.
    parent: Option<INodeNo>,
    name: OsString,
    kind: FileType,
    bytes: Vec<u8>,
}

/// By inode number. Number 0 is not used.
struct Inodes(Vec<Inode>);

impl Inodes {
    fn get(&mut self, inode: INodeNo) -> &mut Inode {
        &mut self.0[inode.0 as usize]
    }

    fn find(&self, parent: INodeNo, name: &OsStr) -> Option<INodeNo> {
        let matches = |inode: &Inode| inode.parent == Some(parent) && inode.name.eq_ignore_ascii_case(name);
        self.0.iter().position(matches).map(|at| INodeNo(at as u64))
    }

    fn add(&mut self, parent: INodeNo, name: &OsStr, kind: FileType) -> Option<FileAttr> {
        if self.find(parent, name).is_some() {
            return None;
        }
        self.0.push(Inode { parent: Some(parent), name: name.into(), kind, bytes: Vec::new() });
        Some(self.attributes(INodeNo(self.0.len() as u64 - 1)))
    }

    fn attributes(&mut self, ino: INodeNo) -> FileAttr {
        let inode = self.get(ino);
        FileAttr {
            ino,
            size: inode.bytes.len() as u64,
            blocks: (inode.bytes.len() as u64).div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: inode.kind,
            perm: 0o755,
            nlink: 1,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

struct Card {
    inodes: Mutex<Inodes>,
    quirk: Quirk,
}

impl Filesystem for Card {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let mut inodes = self.inodes.lock();
        match inodes.find(parent, name) {
            Some(inode) => reply.entry(&TTL, &inodes.attributes(inode), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.inodes.lock().attributes(inode));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut inodes = self.inodes.lock();
        if let Some(size) = size {
            inodes.get(inode).bytes.resize(size as usize, 0);
        }
        reply.attr(&TTL, &inodes.attributes(inode));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        match self.inodes.lock().add(parent, name, FileType::Directory) {
            Some(attributes) => reply.entry(&TTL, &attributes, Generation(0)),
            None => reply.error(Errno::EEXIST),
        }
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        match self.inodes.lock().add(parent, name, FileType::RegularFile) {
            Some(made) => reply.created(&TTL, &made, Generation(0), FileHandle(0), FopenFlags::empty()),
            None => reply.error(Errno::EEXIST),
        }
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let mut inodes = self.inodes.lock();
        let Some(inode) = inodes.find(parent, name) else { return reply.error(Errno::ENOENT) };
        inodes.get(inode).parent = None;
        reply.ok();
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mut inodes = self.inodes.lock();
        let Some(inode) = inodes.find(parent, name) else { return reply.error(Errno::ENOENT) };
        match inodes.find(new_parent, new_name) {
            _ if !flags.is_empty() && self.quirk == Quirk::NoRenameFlags => {
                return reply.error(Errno::EINVAL);
            }
            Some(_) if !flags.is_empty() => return reply.error(Errno::EEXIST),
            Some(replaced) => inodes.get(replaced).parent = None,
            None => {}
        }
        inodes.get(inode).parent = Some(new_parent);
        inodes.get(inode).name = new_name.into();
        reply.ok();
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
        let mut inodes = self.inodes.lock();
        let rest = inodes.get(inode).bytes.get(offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if self.quirk != Quirk::FullAtClose {
            let mut inodes = self.inodes.lock();
            let (bytes, end) = (&mut inodes.get(inode).bytes, offset as usize + data.len());
            bytes.resize(bytes.len().max(end), 0);
            bytes[offset as usize..end].copy_from_slice(data);
        }
        reply.written(data.len() as u32);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if self.quirk == Quirk::FullAtClose { reply.error(Errno::ENOSPC) } else { reply.ok() }
    }

    fn readdir(&self, _: &Request, parent: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        for (number, inode) in (0..).zip(&self.inodes.lock().0).skip(offset as usize) {
            if inode.parent == Some(parent) && reply.add(INodeNo(number), number + 1, inode.kind, &inode.name)
            {
                break;
            }
        }
        reply.ok();
    }
}

/// Mounts an empty card on `card`, until the result is dropped.
fn mount(sandbox: &Sandbox, quirk: Quirk) -> Option<BackgroundSession> {
    let root = || Inode { parent: None, name: "".into(), kind: FileType::Directory, bytes: Vec::new() };
    let card = Card { inodes: Mutex::new(Inodes(vec![root(), root()])), quirk };
    let mounted = fuser::spawn_mount(card, sandbox.mkdir("card"), &Config::default());
    mounted.inspect_err(|e| skip(&format!("this machine has no usable FUSE: {e}"))).ok()
}

#[test]
fn names_that_differ_only_in_case_never_replace_each_other() {
    let sandbox = Sandbox::new();
    sandbox.write("src/Video.mp4", random_bytes(1, 5 << 20));
    sandbox.write("src/video.mp4", random_bytes(2, 5 << 20));
    for name in ["A", "a", "Docs/x", "docs/x", "Name", "name/x"] {
        sandbox.write(format!("src/{name}"), name);
    }
    sandbox.backup(&["src"]);
    for quirk in [Quirk::None, Quirk::NoRenameFlags] {
        let Some(_card) = mount(&sandbox, quirk) else { return };
        // The second and third restores find the files of the first.
        for (target, options) in
            [("card/1", &[][..]), ("card/1", &[]), ("card/1", &["--overwrite"]), ("card/2", &["--overwrite"])]
        {
            let run = sandbox.restore("src", target, &[options, &["--json"]].concat());
            let summary = run.exits(3).says("ignores case").summary();
            let names = sandbox.names(target);
            let counted = summary["files"].as_u64().unwrap() + summary["files_unchanged"].as_u64().unwrap();
            assert_eq!((names.len(), counted, summary["errors"].as_u64()), (4, 4, Some(4)), "{names:?}");
            for name in names {
                assert!(
                    sandbox.read(format!("{target}/{name}")) == sandbox.read(format!("src/{name}")),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn an_old_file_in_another_case_is_overwritten_once() {
    let sandbox = Sandbox::new();
    sandbox.write("src/README", "upper");
    sandbox.write("src/readme", "lower");
    sandbox.backup(&["src"]);
    let Some(_card) = mount(&sandbox, Quirk::None) else { return };
    sandbox.write("card/Readme", "older");
    sandbox.restore("src", "card", &["--overwrite"]).exits(3).says("card/readme");
    assert_eq!(sandbox.read("card/README"), b"upper");
}

#[test]
fn a_write_that_fails_only_at_close_leaves_no_file() {
    let sandbox = Sandbox::new();
    sandbox.write("src/small", "small");
    sandbox.write("src/large", random_bytes(1, 5 << 20));
    sandbox.backup(&["src"]);
    let Some(_card) = mount(&sandbox, Quirk::FullAtClose) else { return };
    for source in ["src/small", "src/large"] {
        sandbox.restore(source, "card", &[]).exits(1).says("No space left");
        assert!(sandbox.files("card").is_empty());
    }
}
