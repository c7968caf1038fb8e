//! Describes a directory tree without any of the product's code, so that two can be compared.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::{Path, PathBuf};

#[derive(Debug, PartialEq)]
pub struct Node {
    /// The type and the permissions, in octal.
    mode: String,
    owner: (u32, u32),
    mtime: (i64, i64),
    device: u64,
    /// A file's size and hash.
    content: Option<(u64, blake3::Hash)>,
    link_target: Option<PathBuf>,
    /// The first name in the tree of the same inode.
    first_name: PathBuf,
    xattrs: BTreeMap<String, Vec<u8>>,
}

/// By path below the top, which itself has the empty path.
pub type Tree = BTreeMap<PathBuf, Node>;

pub fn describe(top: &Path) -> Tree {
    let mut tree = Tree::new();
    visit(top, PathBuf::new(), &mut tree, &mut HashMap::new());
    tree
}

#[track_caller]
pub fn assert_same(expected: &Path, found: &Path) {
    assert_matches(&describe(expected), found);
}

/// Compares a tree with one described earlier.
#[track_caller]
pub fn assert_matches(expected: &Tree, found: &Path) {
    let found = describe(found);
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(path), found.get(path), "{path:?} differs; the expected one is on the left");
    }
}

/// A short path to an open directory, however long its real one is.
pub fn shortcut(directory: &File) -> PathBuf {
    format!("/proc/self/fd/{}", directory.as_raw_fd()).into()
}

fn visit(path: &Path, name: PathBuf, tree: &mut Tree, inodes: &mut HashMap<(u64, u64), PathBuf>) {
    let meta = path.symlink_metadata().unwrap_or_else(|e| panic!("{}: {e}", path.display()));
    let first_name = inodes.entry((meta.dev(), meta.ino())).or_insert_with(|| name.clone()).clone();
    tree.insert(name.clone(), node(path, &meta, first_name));
    if meta.is_dir() {
        let directory = File::open(path).unwrap();
        let path = if path.as_os_str().len() > 2000 { shortcut(&directory) } else { path.into() };
        let mut children: Vec<_> = path.read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
        children.sort();
        for child in children {
            visit(&path.join(&child), name.join(&child), tree, inodes);
        }
    }
}

fn node(path: &Path, meta: &Metadata, first_name: PathBuf) -> Node {
    Node {
        mode: format!("{:o}", meta.mode()),
        owner: (meta.uid(), meta.gid()),
        mtime: (meta.mtime(), meta.mtime_nsec()),
        device: meta.rdev(),
        content: meta.is_file().then(|| (meta.len(), blake3::hash(&fs::read(path).unwrap()))),
        link_target: meta.is_symlink().then(|| path.read_link().unwrap()),
        first_name,
        xattrs: xattrs(path),
    }
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = [0u8; 8192];
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or(0);
    let read = |name: &[u8]| {
        let mut value = [0u8; 8192];
        let len = rustix::fs::lgetxattr(path, std::ffi::OsStr::from_bytes(name), &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..len].to_vec())
    };
    names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}
