//! A file that is being written under a temporary name. If it is dropped, it is deleted.

use crate::storage::{RANDOM_LEN, TEMPORARY};
use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use tempfile::TempPath;

pub(in crate::storage) struct DraftFile {
    file: File,
    path: TempPath,
}

impl DraftFile {
    /// Makes `folder` if it is missing. It lies in the repository at `root`.
    pub fn create(root: &Path, folder: &Path) -> io::Result<Self> {
        super::create_directory(root, folder)?;
        let (file, path) = tempfile::Builder::new()
            .prefix(TEMPORARY)
            .rand_bytes(RANDOM_LEN)
            .make_in(folder, |path| File::options().write(true).create_new(true).mode(0o600).open(path))?
            .into_parts();
        super::share(root, &file);
        Ok(Self { file, path })
    }

    /// Lets others see how large it is going to be.
    pub fn announce_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        super::fill::write_all(&self.file, bytes)
    }

    /// Syncs and closes it. What is left is to give it its name, and to sync its folder.
    pub fn finish(self) -> io::Result<TempPath> {
        self.file.sync_all()?;
        super::close(self.file)?;
        Ok(self.path)
    }
}
