//! Every kind of file and attribute comes back as it was.

use crate::mirror;
use crate::sandbox::{Sandbox, is_root, random_bytes, skip};
use rustix::fs::{self as raw, AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, chown, lchown, symlink};
use std::path::Path;

fn set_xattr(path: &Path, name: &str, value: &[u8]) {
    raw::lsetxattr(path, name, value, XattrFlags::empty()).unwrap();
}

/// The kernel's form of `user::rwx, user:USER:r--, group::r-x, mask::r-x, other::---`.
fn acl(user: u32) -> Vec<u8> {
    let none = u32::MAX;
    let entries = [(1u16, 7u16, none), (2, 4, user), (4, 5, none), (0x10, 5, none), (0x20, 0, none)];
    let encode = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    [2u32.to_le_bytes().to_vec(), entries.map(encode).concat()].concat()
}

#[test]
fn two_pairs_of_hard_links_with_equal_content_stay_two_pairs() {
    let sandbox = Sandbox::of_format_1();
    sandbox.mkdir("src/other");
    for (pair, size) in [("a", 10), ("b", 10), ("c", 9 << 20), ("d", 0), ("e", 0)] {
        let first = sandbox.write(format!("src/{pair}"), vec![b'x'; size]);
        fs::hard_link(first, sandbox.path(format!("src/other/{pair}"))).unwrap();
    }
    for _ in 0..2 {
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
    }
}

#[test]
fn names_and_link_targets_that_are_not_utf8_come_back() {
    let sandbox = Sandbox::of_format_1();
    for name in [&b"src/\xfe"[..], b"src/\xff", b"src/\xfd/new\nline", b"src/-\x1b[2J"] {
        sandbox.write(OsStr::from_bytes(name), name);
    }
    symlink(OsStr::from_bytes(b"to\xff"), sandbox.path("src/link")).unwrap();
    assert!(!sandbox.ok(&["backup", "src", "--dry-run"]).stdout.contains(&0x1b));
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn the_holes_of_a_huge_file_are_not_stored_and_come_back_as_holes() {
    let sandbox = Sandbox::of_format_1();
    let file = File::create(sandbox.mkdir("src").join("sparse")).unwrap();
    file.set_len(100 << 30).unwrap();
    file.write_all_at(b"x", 50 << 30).unwrap();
    let summary = sandbox.backup(&["src"]);
    assert_eq!(summary["bytes"], 100u64 << 30);
    assert!(summary["added_bytes"].as_u64().unwrap() < 10_000, "{summary}");
    for _ in 0..2 {
        sandbox.restore("src", "out", &[]).exits(0);
    }
    let restored = File::open(sandbox.path("out/sparse")).unwrap();
    let meta = restored.metadata().unwrap();
    assert_eq!(meta.len(), 100 << 30);
    assert!(meta.blocks() < 4096);
    let mut middle = [1; 3];
    restored.read_exact_at(&mut middle, (50 << 30) - 1).unwrap();
    assert_eq!(&middle, b"\0x\0");
}

#[test]
fn times_before_1970_and_after_2262_come_back() {
    let sandbox = Sandbox::of_format_1();
    for (tv_sec, tv_nsec) in [(-1, 500_000_000), (0, 0), (9_250_000_000, 999_999_999)] {
        let time = Timespec { tv_sec, tv_nsec };
        let link = sandbox.mkdir("src").join(format!("link{tv_sec}"));
        symlink("nowhere", &link).unwrap();
        let file = sandbox.write(format!("src/file{tv_sec}"), "x");
        for path in [file, sandbox.mkdir(format!("src/dir{tv_sec}")), link] {
            let times = Timestamps { last_access: time, last_modification: time };
            raw::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
        }
    }
    sandbox.backup(&["src", "--time", "2263-01-01"]);
    sandbox.ok(&["snapshots"]).prints("2263-01-01");
    let listed = format!("latest:{}", sandbox.stored("src"));
    sandbox.ok(&["ls", "-l", &listed]).prints("1969-12-31").prints("1970-01-01");
    sandbox.ok(&["ls", "--json", &listed]).prints("1969-12-31T23:59:59.5");
    sandbox.assert_restores("src");
}

#[test]
fn a_path_longer_than_the_kernel_takes_comes_back() {
    let sandbox = Sandbox::of_format_1();
    let mut directory = File::open(sandbox.mkdir("src")).unwrap();
    for _ in 0..20 {
        let next = mirror::shortcut(&directory).join("d".repeat(250));
        fs::create_dir(&next).unwrap();
        directory = File::open(next).unwrap();
    }
    let bottom = mirror::shortcut(&directory);
    fs::write(bottom.join("file"), "deep").unwrap();
    fs::hard_link(bottom.join("file"), bottom.join("twin")).unwrap();
    symlink("file", bottom.join("link")).unwrap();
    assert_eq!(sandbox.backup(&["src"])["files"], 3);
    sandbox.assert_restores("src");
}

#[test]
fn special_files_are_saved_without_being_opened() {
    let sandbox = Sandbox::of_format_1();
    let source = sandbox.mkdir("src");
    let make = |name, kind, device| raw::mknodat(CWD, source.join(name), kind, Mode::RUSR, device);
    make("fifo", FileType::Fifo, 0).unwrap();
    make("socket", FileType::Socket, 0).unwrap();
    if make("zero", FileType::CharacterDevice, raw::makedev(1, 5)).is_err() {
        skip("its device needs root");
    }
    assert_eq!(sandbox.backup(&["src"])["bytes"], 0);
    sandbox.assert_restores("src");
}

#[test]
fn owners_set_id_bits_and_capabilities_all_come_back() {
    if !is_root() {
        return skip("it needs root");
    }
    let sandbox = Sandbox::of_format_1();
    for (name, size) in [("src/small", 10), ("src/large", 9 << 20)] {
        let path = sandbox.write(name, random_bytes(1, size));
        chown(&path, Some(1234), Some(5678)).unwrap();
        sandbox.chmod(name, 0o6755);
        let bind_service = [0x0200_0001u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat();
        set_xattr(&path, "security.capability", &bind_service);
    }
    sandbox.mkdir("src/sticky");
    sandbox.chmod("src/sticky", 0o1777);
    sandbox.write("src/shared/ours", "x");
    chown(sandbox.path("src/shared"), None, Some(5678)).unwrap();
    sandbox.chmod("src/shared", 0o2775);
    symlink("small", sandbox.path("src/link")).unwrap();
    lchown(sandbox.path("src/link"), Some(42), Some(43)).unwrap();
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn acls_and_xattrs_come_back_and_none_is_inherited_from_the_target() {
    let mut sandbox = Sandbox::of_format_1();
    sandbox.write("src/defaults/plain", "x");
    sandbox.write("src/defaults/below/plain", "x");
    set_xattr(&sandbox.path("src/defaults"), "system.posix_acl_default", &acl(1234));
    set_xattr(&sandbox.write("src/named", "x"), "system.posix_acl_access", &acl(4321));
    set_xattr(&sandbox.path("src/named"), "user.binary", b"\0\xff");
    set_xattr(&sandbox.write("src/long", "x"), "user.long", &random_bytes(1, 3000));
    set_xattr(&sandbox.path("src"), "user.empty", b"");
    sandbox.chmod("src/named", 0o440);
    set_xattr(&sandbox.mkdir("inheriting"), "system.posix_acl_default", &acl(99));
    sandbox.drop_privileges();
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
    // The second backup takes the attributes of unchanged files from the first.
    sandbox.backup(&["src"]);
    sandbox.restore("src", "inheriting/out", &[]).exits(0);
    mirror::assert_same(&sandbox.path("src"), &sandbox.path("inheriting/out"));
}

#[test]
fn what_this_user_may_not_set_makes_one_warning() {
    if !is_root() {
        return skip("it needs root");
    }
    let mut sandbox = Sandbox::of_format_1();
    for name in ["src/a", "src/b"] {
        set_xattr(&sandbox.write(name, name), "trusted.mark", b"1");
        sandbox.chmod(name, 0o6755);
    }
    sandbox.backup(&["src"]);
    sandbox.drop_privileges();
    let run = sandbox.restore("src", "out", &[]).exits(0).says("owner").says("extended attributes of 2");
    assert_eq!(run.stderr.lines().count(), 1, "{}", run.stderr);
    assert_eq!(sandbox.read("out/b"), b"src/b");
    assert_eq!(sandbox.path("out/a").metadata().unwrap().mode() & 0o7777, 0o755);
}
