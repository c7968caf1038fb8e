//! Nothing is written before what it refers to is durable.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::base::{Error, Result, Silent};
use dedup::format::{Kind, snapshot};
use dedup::storage::{Access, Listed, Local, Lock, Storage};
use parking_lot::Mutex;
use std::sync::Arc;

/// Notes the folder of each write, as it starts and again as it ends.
struct Recorder {
    inner: Local,
    folders: Mutex<Vec<String>>,
    /// Writes to this folder fail.
    broken: Option<&'static str>,
}

impl Recorder {
    fn new(sandbox: &Sandbox, broken: Option<&'static str>) -> Arc<Self> {
        Arc::new(Self { inner: Local::new(sandbox.path("repo")), folders: Mutex::default(), broken })
    }
}

impl Storage for Recorder {
    fn location(&self) -> String {
        self.inner.location()
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        self.inner.list_folders(folder)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.inner.list(folder)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.inner.read(name)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.inner.read_at(name, offset, buffer)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let folder = name.split('/').next().unwrap();
        if self.broken == Some(folder) {
            return Err(Error::Failed("the disk broke".into()));
        }
        self.folders.lock().push(folder.into());
        self.inner.write(name, bytes).inspect(|()| self.folders.lock().push(folder.into()))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.inner.remove(name)
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        self.inner.try_lock(access)
    }
}

fn order() -> [&'static str; 3] {
    [Kind::Content.folder(), Kind::Log.folder(), snapshot::FOLDER]
}

#[test]
fn content_is_written_before_the_log_and_the_log_before_the_snapshot() {
    let sandbox = Sandbox::new();
    (0..12).for_each(|n| _ = sandbox.write(format!("src/{n}/file"), random_bytes(n, 3 << 20)));
    let recorder = Recorder::new(&sandbox, None);
    library::backup(&sandbox, &library::open_on(&sandbox, recorder.clone()), &Silent).unwrap();
    let mut folders = recorder.folders.lock().clone();
    assert!(sandbox.files(&format!("repo/{}", Kind::Content.folder())).len() > 1);
    folders.retain(|folder| order().contains(&folder.as_str()));
    folders.dedup();
    assert_eq!(folders, order());
}

fn near_copies() -> Sandbox {
    let sandbox = Sandbox::new();
    let mut data = random_text(1, 100_000);
    sandbox.write("src/first", &data);
    for at in (0..data.len()).step_by(3000) {
        data[at] ^= 1;
    }
    sandbox.write("src/second", &data);
    sandbox
}

#[test]
fn a_base_that_is_written_early_keeps_the_order_and_reports_a_failure() {
    let [content, log, snapshots] = order();
    for broken in [content, log] {
        let sandbox = near_copies();
        let repo = library::open_on(&sandbox, Recorder::new(&sandbox, Some(broken)));
        let error = library::backup(&sandbox, &repo, &Silent).unwrap_err();
        assert!(error.to_string().contains("the disk broke"), "{error}");
    }
    let sandbox = near_copies();
    let recorder = Recorder::new(&sandbox, None);
    library::backup(&sandbox, &library::open_on(&sandbox, recorder.clone()), &Silent).unwrap();
    let mut folders = recorder.folders.lock().clone();
    folders.retain(|folder| order().contains(&folder.as_str()));
    folders.dedup();
    assert_eq!(folders, [content, log, content, log, snapshots]);
    sandbox.assert_restores("src");
}

#[test]
fn a_failed_write_leaves_no_snapshot_and_the_next_backup_works() {
    for broken in order() {
        let sandbox = Sandbox::new();
        sandbox.write("src/file", random_bytes(1, 100_000));
        let repo = library::open_on(&sandbox, Recorder::new(&sandbox, Some(broken)));
        let error = library::backup(&sandbox, &repo, &Silent).unwrap_err();
        assert!(error.to_string().contains("the disk broke"), "{error}");
        assert!(sandbox.snapshots().is_empty());
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
    }
}
