//! Storage in memory, for a dry run that has no repository yet, and for tests.

use super::{Access, Listed, Lock, Storage};
use crate::base::{Error, IoContext, Result};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::{io::ErrorKind, sync::Arc};

#[derive(Default)]
pub struct Memory {
    files: Mutex<BTreeMap<String, Arc<[u8]>>>,
    holders: Arc<Mutex<Vec<Access>>>,
}

struct Held(Arc<Mutex<Vec<Access>>>);

impl Lock for Held {}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.lock().pop();
    }
}

impl Memory {
    fn file(&self, name: &str) -> Result<Arc<[u8]>> {
        self.files.lock().get(name).cloned().ok_or(ErrorKind::NotFound).during("read", name)
    }

    /// An independent copy of the files, with no lock held.
    pub fn fork(&self) -> Self {
        Self { files: Mutex::new(self.files.lock().clone()), holders: Arc::default() }
    }
}

impl Storage for Memory {
    fn location(&self) -> String {
        "memory".into()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let listed = |(path, bytes): (&String, &Arc<[u8]>)| {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            (parent == folder).then(|| Listed { name: name.into(), size: bytes.len() as u64 })
        };
        Ok(self.files.lock().iter().filter_map(listed).collect())
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        let prefix = format!("{folder}/");
        let mut folders = BTreeSet::new();
        for path in self.files.lock().keys() {
            if let Some((name, _)) = path.strip_prefix(&prefix).and_then(|rest| rest.split_once('/')) {
                folders.insert(name.to_string());
            }
        }
        Ok(folders.into_iter().collect())
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        Ok(self.file(name)?.to_vec())
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let file = self.file(name)?;
        let bytes = file.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or_else(|| Error::damaged(name, "it is cut short"))?);
        Ok(())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.files.lock().insert(name.into(), bytes.into());
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.files.lock().remove(name);
        Ok(())
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        let mut holders = self.holders.lock();
        if holders.iter().any(|&held| held == Access::Exclusive || access == Access::Exclusive) {
            return Ok(None);
        }
        holders.push(access);
        Ok(Some(Box::new(Held(self.holders.clone()))))
    }
}
