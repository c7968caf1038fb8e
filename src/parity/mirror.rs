//! Keeps a second copy of each snapshot, key and removal record.
//!
//! These files are tiny, come and go one by one, and are needed before anything else. So each gets the
//! simplest parity, a *mirror*, and a listing has a file for as long as either of the two exists.

use super::findings::ParityFindings;
use crate::base::{Error, Result};
use crate::format::keys;
use crate::format::parity::{self, with_hash, without_hash};
use crate::format::snapshot::{self, removal};
use crate::storage::{Access, Listed, Lock, Storage};
use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub const FOLDERS: [&str; 3] = [snapshot::FOLDER, keys::FOLDER, removal::FOLDER];

/// The name of the mirror of a file, or of a folder.
pub fn name_of(original: &str) -> String {
    format!("{}/{original}", parity::FOLDER)
}

pub fn is_mirrored(name: &str) -> bool {
    name.split_once('/').is_some_and(|(folder, _)| FOLDERS.contains(&folder))
}

/// The bytes of the file `original`, from its mirror.
pub fn read(storage: &dyn Storage, original: &str) -> Result<Vec<u8>> {
    let name = name_of(original);
    match without_hash(&name, &storage.read(&name)?) {
        Some(bytes) => Ok(bytes.to_vec()),
        None => Err(Error::damaged(name, "it fails verification")),
    }
}

pub fn write(storage: &dyn Storage, original: &str, bytes: &[u8]) -> Result<()> {
    let name = name_of(original);
    storage.write(&name, &with_hash(&name, bytes))
}

/// Storage that writes, lists and removes each mirror along with its original.
pub struct Mirrored {
    pub inner: Arc<dyn Storage>,
    pub findings: Arc<ParityFindings>,
}

// A method that is left to its default would not reach `inner`.
#[deny(clippy::missing_trait_methods)]
impl Storage for Mirrored {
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
        let mut files = self.inner.list(folder)?;
        if FOLDERS.contains(&folder) {
            // Mirrors are removed first, so in this order a removal in progress never looks like a loss.
            let present: HashSet<_> = files.iter().map(|file| file.name.clone()).collect();
            let mirrors = self.inner.list(&name_of(folder))?;
            files.extend(mirrors.into_iter().filter(|mirror| !present.contains(&mirror.name)));
        }
        Ok(files)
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

    /// The original is what counts, so a mirror that cannot be written is only a warning.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.inner.write(name, bytes)?;
        if is_mirrored(name)
            && let Err(e) = write(&*self.inner, name, bytes)
        {
            self.findings.note_unwritten(&e);
        }
        Ok(())
    }

    /// A mirror that outlived its original would bring that back.
    fn remove(&self, name: &str) -> Result<()> {
        if is_mirrored(name) {
            self.inner.remove(&name_of(name))?;
        }
        self.inner.remove(name)
    }

    fn settle(&self) -> Result<()> {
        self.inner.settle()
    }

    fn remove_unfinished(&self) -> Result<()> {
        self.inner.remove_unfinished()
    }

    fn free_space(&self) -> Option<u64> {
        self.inner.free_space()
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        self.inner.try_lock(access)
    }
}
