//! A sandbox's repository, with a hook that is told of each read and write, and may refuse it.

use crate::library;
use crate::sandbox::Sandbox;
use dedup::base::Result;
use dedup::storage::{Access, Listed, Local, Lock, Storage};
use dedup::store::Repo;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, PartialEq)]
pub enum Call {
    /// Of these bytes of the file.
    Read(Range<usize>),
    /// Before it takes effect.
    Write,
    /// After it has.
    Written,
    Remove,
}

pub struct Hooked<H> {
    disk: Local,
    /// Gets each call with the name of its file.
    hook: H,
    /// Stands in for the disk's lock.
    pub lock: Option<fn() -> Box<dyn Lock>>,
}

impl<H: Fn(Call, &str) -> Result<()> + Send + Sync + 'static> Hooked<H> {
    pub fn new(sandbox: &Sandbox, hook: H) -> Self {
        Self { disk: Local::new(sandbox.path("repo")), hook, lock: None }
    }
}

/// Opens the repository under a shared lock.
pub fn open(sandbox: &Sandbox, hook: impl Fn(Call, &str) -> Result<()> + Send + Sync + 'static) -> Repo {
    library::open_on(sandbox, Arc::new(Hooked::new(sandbox, hook)))
}

impl<H: Fn(Call, &str) -> Result<()> + Send + Sync> Storage for Hooked<H> {
    fn location(&self) -> String {
        self.disk.location()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.disk.list(folder)
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        self.disk.list_folders(folder)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let bytes = self.disk.read(name)?;
        (self.hook)(Call::Read(0..bytes.len()), name).map(|()| bytes)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        (self.hook)(Call::Read(offset as usize..offset as usize + buffer.len()), name)?;
        self.disk.read_at(name, offset, buffer)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        (self.hook)(Call::Write, name)?;
        self.disk.write(name, bytes)?;
        (self.hook)(Call::Written, name)
    }

    fn remove(&self, name: &str) -> Result<()> {
        (self.hook)(Call::Remove, name)?;
        self.disk.remove(name)
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        match self.lock {
            Some(lock) => Ok(Some(lock())),
            None => self.disk.try_lock(access),
        }
    }
}
