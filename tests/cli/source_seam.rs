//! Sources other than the file system. Both of these hold a directory's files in memory: one gives
//! their bytes once and in any order, as an archive does, and one has ids, as a repository does.

use crate::sandbox::{Sandbox, random_bytes, random_text};
use crate::{library, mirror};
use dedup::backup::{self, Options, Summary};
use dedup::base::{Error, Id, Result, Silent};
use dedup::format::Item;
use dedup::format::attrs::Attrs;
use dedup::fs::xattr::ReadableXattrs;
use dedup::fs::{Dir, Status, Type};
use dedup::source::{
    OpenFile, PlainBytes, ReadError, SavedEntry, SnapshotSink, Source, SourceFile, SourceStep, invented,
};
use dedup::walk::Entry;
use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

/// A file, link or directory in memory.
struct HeldEntry {
    name: Vec<u8>,
    path: Vec<u8>,
    status: Status,
    /// The content of a file, or the target of a link.
    bytes: Vec<u8>,
    children: Vec<HeldEntry>,
    /// Stands for the entry with all that is below it.
    id: Id,
    is_unreadable: bool,
    times_opened: AtomicUsize,
}

impl HeldEntry {
    fn load(location: &Path, parent: &[u8]) -> Self {
        let name = location.file_name().unwrap().as_bytes().to_vec();
        let path = [parent, b"/", &name].concat();
        let status = Dir::CURRENT.status(location.as_os_str().as_bytes()).unwrap();
        let mut bytes = Vec::new();
        let mut children = Vec::new();
        match status.kind {
            Type::Dir => {
                for child in fs::read_dir(location).unwrap() {
                    children.push(Self::load(&child.unwrap().path(), &path));
                }
                children.sort_by(|a, b| a.name.cmp(&b.name));
            }
            Type::Symlink => bytes = fs::read_link(location).unwrap().as_os_str().as_bytes().to_vec(),
            _ => bytes = fs::read(location).unwrap(),
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update(format!("{path:?} {status:?}").as_bytes()).update(&bytes);
        for child in &children {
            hasher.update(&child.id.0);
        }
        let mut id = Id::default();
        hasher.finalize_xof().fill(&mut id.0);
        Self { name, path, status, bytes, children, id, is_unreadable: false, times_opened: 0.into() }
    }

    fn all(&self) -> Vec<&Self> {
        let mut all = vec![self];
        for child in &self.children {
            all.extend(child.all());
        }
        all
    }

    fn opened_paths(&self) -> Vec<&str> {
        let opened = self.all().into_iter().filter(|held| held.times_opened.load(Relaxed) > 0);
        opened.map(|held| str::from_utf8(&held.path).unwrap()).collect()
    }

    fn enter(&self) -> SourceStep<'static> {
        SourceStep::Enter { name: self.name.clone(), attrs: Attrs::new(&self.status, Vec::new()) }
    }
}

impl SourceFile for &HeldEntry {
    fn name(&self) -> &[u8] {
        &self.name
    }

    fn path(&self) -> Vec<u8> {
        self.path.clone()
    }

    fn id(&self) -> Option<Id> {
        Some(self.id)
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(self.status)
    }

    fn xattrs(&self) -> ReadableXattrs {
        ReadableXattrs::default()
    }

    fn link_target(&self) -> Result<Vec<u8>, ReadError> {
        Ok(self.bytes.clone())
    }

    fn open(&self) -> Result<Box<dyn OpenFile + '_>, ReadError> {
        self.times_opened.fetch_add(1, Relaxed);
        if self.is_unreadable {
            return Err(io::Error::other("its blob is damaged").into());
        }
        Ok(Box::new(*self))
    }
}

impl OpenFile for &HeldEntry {
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize, ReadError> {
        Ok(io::Read::read(&mut &self.bytes[offset as usize..], buffer)?)
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(self.status)
    }

    fn xattrs(&self) -> ReadableXattrs {
        ReadableXattrs::default()
    }
}

fn enter_root(sink: &mut dyn SnapshotSink) -> Result<()> {
    sink.push(SourceStep::Enter { name: Vec::new(), attrs: invented::directory_attrs() })
}

/// Passes all bytes first, in reverse order, and describes the tree afterwards.
struct ArchiveSource<'a>(&'a HeldEntry);

impl Source for ArchiveSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        std::slice::from_ref(&self.0.path)
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let mut items = HashMap::new();
        for held in self.0.all().into_iter().rev() {
            let mut bytes = PlainBytes { reader: &held.bytes[..], size: Some(held.status.size) };
            match held.status.kind {
                Type::File => items.insert(held.id, Item::File(sink.store(&held.path, &mut bytes).unwrap())),
                Type::Symlink => items.insert(held.id, Item::Symlink(held.bytes.clone())),
                _ => None,
            };
        }
        enter_root(sink)?;
        describe(self.0, &items, sink)?;
        sink.push(SourceStep::Leave { id: None })
    }
}

fn describe(held: &HeldEntry, items: &HashMap<Id, Item>, sink: &mut dyn SnapshotSink) -> Result<()> {
    if let Some(item) = items.get(&held.id) {
        let mut attrs = Attrs::new(&held.status, Vec::new());
        attrs.volume = (held.status.links > 1).then_some(0);
        let entry = Entry { name: held.name.clone(), item: item.clone(), attrs };
        return sink.push(SourceStep::Saved(Box::new(SavedEntry::file(entry))));
    }
    sink.push(held.enter())?;
    for child in &held.children {
        describe(child, items, sink)?;
    }
    sink.push(SourceStep::Leave { id: None })
}

/// Lets the backup read its files, and skips what an earlier backup has saved.
struct RepositorySource<'a> {
    top: &'a HeldEntry,
    saved: &'a Mutex<HashMap<Id, SavedEntry>>,
}

impl RepositorySource<'_> {
    fn visit<'s>(&self, held: &'s HeldEntry, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let saved = self.saved.lock().unwrap().get(&held.id).cloned();
        if let Some(saved) = saved {
            return sink.push(SourceStep::Saved(Box::new(saved)));
        }
        if held.status.kind != Type::Dir {
            return sink.push(SourceStep::File(Box::new(held)));
        }
        sink.push(held.enter())?;
        for child in &held.children {
            self.visit(child, sink)?;
        }
        sink.push(SourceStep::Leave { id: Some(held.id) })
    }
}

impl Source for RepositorySource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        std::slice::from_ref(&self.top.path)
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        enter_root(sink)?;
        self.visit(self.top, sink)?;
        sink.push(SourceStep::Leave { id: None })
    }

    fn remember(&self, id: Id, saved: &SavedEntry) {
        self.saved.lock().unwrap().insert(id, saved.clone());
    }
}

/// `src` has an empty file, one of several blocks, both kinds of link, and an empty directory.
fn sandbox_with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/big/blocks", random_bytes(1, 4_500_000));
    sandbox.write("src/docs/empty", "");
    sandbox.write("src/docs/notes", random_text(2, 50_000));
    sandbox.write("src/docs/plan", random_text(3, 9_000));
    sandbox.mkdir("src/hollow");
    fs::hard_link(sandbox.write("src/twin", "twice"), sandbox.path("src/big/twin")).unwrap();
    std::os::unix::fs::symlink("docs/plan", sandbox.path("src/link")).unwrap();
    sandbox
}

fn edit_notes(sandbox: &Sandbox) {
    let mut notes = sandbox.read("src/docs/notes");
    notes[20_000] ^= 1;
    sandbox.write("src/docs/notes", notes);
}

fn load(sandbox: &Sandbox) -> HeldEntry {
    HeldEntry::load(&sandbox.path("src"), b"")
}

fn save(sandbox: &Sandbox, source: &dyn Source) -> Result<Summary> {
    backup::run_source(&library::open(sandbox), source, &Options::default(), None, &Silent)
}

/// The latest snapshot restores to the files of `src`, and is what a live backup of them gives.
fn assert_like_a_live_backup(sandbox: &Sandbox, summary: &Summary) {
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    mirror::assert_same(&sandbox.path("src"), &sandbox.path("out/src"));
    let repo = library::open(sandbox);
    let tree = library::entry(&repo, "/src").item;
    let sources = dedup::source::Sources::Renamed { path: sandbox.path("src"), stored: "/src".into() };
    let live = backup::run(&repo, &sources, &Options::default(), &Silent).unwrap();
    assert_eq!(library::entry(&repo, "/src").item, tree);
    assert_eq!(live.new_bytes, 0);
    assert_eq!(summary.snapshot.files, live.snapshot.files);
    assert_eq!(summary.snapshot.bytes, live.snapshot.bytes);
    assert_eq!(summary.directories, live.directories);
}

#[test]
fn bytes_that_come_once_and_out_of_order_give_the_snapshot_of_a_live_backup() {
    let sandbox = sandbox_with_files();
    save(&sandbox, &ArchiveSource(&load(&sandbox))).unwrap();
    edit_notes(&sandbox);
    let summary = save(&sandbox, &ArchiveSource(&load(&sandbox))).unwrap();
    assert!(summary.new_bytes < 100, "the edit was no patch: {} new bytes", summary.new_bytes);
    assert_like_a_live_backup(&sandbox, &summary);
}

#[test]
fn a_source_with_ids_is_read_only_where_it_changed() {
    let sandbox = sandbox_with_files();
    let saved = &Mutex::default();
    save(&sandbox, &RepositorySource { top: &load(&sandbox), saved }).unwrap();
    edit_notes(&sandbox);
    let top = &load(&sandbox);
    assert!(saved.lock().unwrap().contains_key(&top.children[0].id), "`big` can be skipped whole");
    let summary = save(&sandbox, &RepositorySource { top, saved }).unwrap();
    assert_eq!(top.opened_paths(), ["/src/docs/notes"]);
    assert_like_a_live_backup(&sandbox, &summary);
}

#[test]
fn a_directory_with_an_unreadable_file_is_not_skipped_the_next_time() {
    let sandbox = Sandbox::new();
    sandbox.write("src/bad", "lost");
    sandbox.write("src/good", "kept");
    let saved = &Mutex::default();
    let mut top = load(&sandbox);
    top.children[0].is_unreadable = true;
    for _ in 0..2 {
        let snapshot = save(&sandbox, &RepositorySource { top: &top, saved }).unwrap().snapshot;
        assert_eq!((snapshot.files, snapshot.error_count), (1, 1));
        assert_eq!(snapshot.problems[0].path, b"/src/bad");
    }
}

#[test]
fn equal_times_hide_no_change_in_a_source_that_does_not_vouch_for_them() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "old");
    let mut top = load(&sandbox);
    // A recent change time would have the file read again in any case.
    top.children[0].status.ctime = Default::default();
    save(&sandbox, &RepositorySource { top: &top, saved: &Mutex::default() }).unwrap();
    top.children[0].bytes = b"new".to_vec();
    save(&sandbox, &RepositorySource { top: &top, saved: &Mutex::default() }).unwrap();
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    assert_eq!(sandbox.read("out/src/file"), b"new");
}

#[test]
fn names_that_no_reader_would_accept_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("src/b", "first");
    sandbox.write("src/c", "second");
    for name in ["a", "b", "c/d", "..", ""] {
        let mut top = load(&sandbox);
        top.children[1].name = name.into();
        let outcome = save(&sandbox, &ArchiveSource(&top));
        assert!(matches!(outcome, Err(Error::Refused(_))), "{name:?} gave {outcome:?}");
    }
    assert!(sandbox.snapshots().is_empty());
}
