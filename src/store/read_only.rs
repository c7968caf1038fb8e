//! Storage that refuses every change, for a repository that this process may read but not write.
//!
//! The guard sits below all commands, so none of them can forget to ask.

use crate::base::{Error, Result};
use crate::storage::{Access, Listed, Lock, Storage};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub(super) struct ReadOnly {
    pub inner: Arc<dyn Storage>,
    /// The message of each refusal.
    pub reason: String,
}

impl ReadOnly {
    fn refuse<T>(&self) -> Result<T> {
        Err(Error::Refused(self.reason.clone()))
    }
}

// A method that is left to its default would not reach `inner`.
#[deny(clippy::missing_trait_methods)]
impl Storage for ReadOnly {
    fn location(&self) -> String {
        self.inner.location()
    }

    fn directory(&self) -> Option<&Path> {
        self.inner.directory()
    }

    fn is_remote(&self) -> bool {
        self.inner.is_remote()
    }

    fn is_append_only(&self) -> Result<bool> {
        self.inner.is_append_only()
    }

    fn now(&self) -> Result<SystemTime> {
        self.inner.now()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.inner.list(folder)
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        self.inner.list_folders(folder)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.inner.read(name)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.inner.read_at(name, offset, buffer)
    }

    fn write(&self, _: &str, _: &[u8]) -> Result<()> {
        self.refuse()
    }

    fn remove(&self, _: &str) -> Result<()> {
        self.refuse()
    }

    fn settle(&self) -> Result<()> {
        self.inner.settle()
    }

    fn remove_unfinished(&self) -> Result<()> {
        self.refuse()
    }

    fn free_space(&self) -> Option<u64> {
        self.inner.free_space()
    }

    /// A reader still needs the shared lock, to keep a prune away.
    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        match access {
            Access::Shared => self.inner.try_lock(access),
            Access::Exclusive => self.refuse(),
        }
    }
}
