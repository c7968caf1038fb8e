//! Leases in a directory of this machine, which other hosts reach too.

use super::server::Server;
use super::{Attempt, AttemptError, DatedFile, LeaseFiles, Options, lease, runtime};
use crate::base::Result;
use crate::storage::{Access, Lock, local};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// `None` while a live lease conflicts.
pub(in crate::storage) fn try_lease(
    root: &Path,
    access: Access,
    term: Duration,
) -> Result<Option<Box<dyn Lock>>> {
    let options = Options { lease: term, ..Options::default() };
    let server =
        Server::new(MountedFolder { root: root.into() }, &root.display().to_string(), options, runtime()?);
    match lease::acquire(&Arc::new(server), access)? {
        Some(lease) => Ok(Some(Box::new(lease))),
        None => Ok(None),
    }
}

struct MountedFolder {
    root: PathBuf,
}

impl MountedFolder {
    /// The calls block, but only leases make them, one at a time.
    fn attempt<T>(&self, name: &str, call: impl Fn(&Path) -> io::Result<T>) -> Attempt<T> {
        let path = self.root.join(name);
        local::retry::changing(|| call(&path)).map_err(|e| AttemptError::Refused(e.to_string()))
    }
}

impl LeaseFiles for MountedFolder {
    async fn list(&self, folder: &str) -> Attempt<Vec<DatedFile>> {
        let files = self.attempt(folder, |path| {
            local::refresh(path);
            match local::list_files(path) {
                Err(e) if e.kind() == ErrorKind::NotFound => Ok(Vec::new()),
                listed => listed,
            }
        })?;
        Ok(files
            .iter()
            .map(|file| DatedFile { file: file.listed(), modified: Some(file.status.mtime()) })
            .collect())
    }

    async fn touch(&self, name: &str) -> Attempt<()> {
        self.attempt(name, |path| local::touch(&self.root, path))
    }

    async fn remove(&self, name: &str) -> Attempt<()> {
        self.attempt(name, |path| match std::fs::remove_file(path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        })
    }
}
