//! Storage that counts its calls, and fails at a chosen one in a chosen way.

use dedup::base::{IoContext, Result};
use dedup::storage::{Access, Listed, Lock, Memory, Storage};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The call does nothing and fails. Later ones work.
    Error,
    /// A write or removal takes effect, but its sync fails. Later calls work.
    FailedSync,
    /// The process dies before that sync.
    Kill,
    /// The machine stops before the call, or halfway through a write.
    PowerCut,
}

/// Files, and the changes to them that are not durable yet.
#[derive(Default)]
pub struct Disk {
    pub files: Memory,
    /// Each name with what it held before, oldest first.
    unsynced: Mutex<Vec<(String, Option<Vec<u8>>)>>,
}

impl Disk {
    pub fn fork(&self) -> Arc<Self> {
        Arc::new(Self { files: self.files.fork(), ..Self::default() })
    }

    pub fn cut_power(&self) {
        self.unsynced.lock().drain(..).rev().for_each(|(name, old)| self.set(&name, old.as_deref()));
    }

    fn set(&self, name: &str, bytes: Option<&[u8]>) {
        bytes.map_or_else(|| self.files.remove(name), |bytes| self.files.write(name, bytes)).unwrap();
    }
}

#[derive(Clone, Copy, Default)]
pub struct Calls {
    pub all: usize,
    /// Writes and removals.
    pub changes: usize,
    pub has_struck: bool,
}

/// One process's view of a [`Disk`].
pub struct Faulty {
    disk: Arc<Disk>,
    /// The fault, and the number of its call. Those that concern a sync count only changes.
    plan: Option<(Fault, usize)>,
    pub calls: Mutex<Calls>,
}

fn broken<T>(name: &str) -> Result<T> {
    Err(rustix::io::Errno::IO).during("use", name)
}

fn folder(name: &str) -> &str {
    &name[..name.rfind('/').map_or(0, |slash| slash + 1)]
}

impl Faulty {
    pub fn new(disk: &Arc<Disk>, plan: Option<(Fault, usize)>) -> Arc<Self> {
        Arc::new(Self { disk: disk.clone(), plan, calls: Mutex::default() })
    }

    /// Counts a call, and gives the fault that strikes it. A dead process gets no further.
    fn enter(&self, name: &str, is_change: bool) -> Result<Option<Fault>> {
        let mut calls = self.calls.lock();
        let before = *calls;
        (calls.all, calls.changes) = (before.all + 1, before.changes + usize::from(is_change));
        let is_due = match self.plan {
            Some((Fault::Kill | Fault::PowerCut, _)) if calls.has_struck => return broken(name),
            Some((Fault::Error | Fault::PowerCut, at)) => at == before.all,
            Some((Fault::FailedSync | Fault::Kill, at)) => is_change && at == before.changes,
            None => false,
        };
        calls.has_struck |= is_due;
        Ok(self.plan.filter(|_| is_due).map(|(fault, _)| fault))
    }

    fn pass(&self, name: &str) -> Result<&Memory> {
        self.enter(name, false)?.map_or(Ok(&self.disk.files), |_| broken(name))
    }

    fn change(&self, name: &str, bytes: Option<&[u8]>) -> Result<()> {
        let (fault, disk) = (self.enter(name, true)?, &self.disk);
        match fault {
            None => disk.unsynced.lock().retain(|(other, _)| folder(other) != folder(name)),
            Some(Fault::FailedSync | Fault::Kill) => {
                disk.unsynced.lock().push((name.into(), disk.files.read(name).ok()))
            }
            Some(Fault::PowerCut) => {
                let torn = bytes.map(|bytes| &bytes[..bytes.len() / 2]);
                disk.set(&format!("{}.dedup-tmp-0123456789ab", folder(name)), torn);
                return broken(name);
            }
            Some(Fault::Error) => return broken(name),
        }
        disk.set(name, bytes);
        fault.map_or(Ok(()), |_| broken(name))
    }
}

impl Storage for Faulty {
    fn location(&self) -> String {
        "a faulty disk".into()
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        self.pass(folder)?.list_folders(folder)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.pass(folder)?.list(folder)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.pass(name)?.read(name)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.pass(name)?.read_at(name, offset, buffer)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.change(name, Some(bytes))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.change(name, None)
    }

    fn settle(&self) -> Result<()> {
        self.pass("the folders").map(|_| self.disk.unsynced.lock().clear())
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        self.pass("lock")?.try_lock(access)
    }
}
