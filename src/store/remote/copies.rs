//! Local copies of a remote repository's metadata, so that each part of it is fetched once.
//!
//! A copy holds the stored bytes, still sealed: a whole file as `FOLDER/ID`, or the table at the
//! end of a container as `FOLDER/ID.SIZE`. It is verified as the original would be, and passed
//! over if that fails. Only the repository's listing says which files exist.

use crate::base::Id;
use crate::format::{Kind, snapshot};
use crate::fs::private;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

/// The folders of small files that most commands read.
const SMALL_FILES: [&str; 4] = ["catalogue", snapshot::FOLDER, "signatures", "index"];

pub struct Copies(pub PathBuf);

impl Copies {
    /// Whether the file `name` is worth a whole copy.
    pub fn wants(name: &str) -> bool {
        name.split_once('/')
            .is_some_and(|(folder, _)| folder == Kind::Log.folder() || SMALL_FILES.contains(&folder))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.join(name).exists()
    }

    /// Asks for the right to write, because a read-only cache cannot be discarded, and would hide
    /// damage to the originals from `check`.
    fn open(&self, name: &str) -> Option<File> {
        File::options().read(true).write(true).open(self.0.join(name)).ok()
    }

    pub fn read(&self, name: &str) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.open(name)?.read_to_end(&mut bytes).ok()?;
        Some(bytes)
    }

    pub fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Option<()> {
        self.open(name)?.read_exact_at(buffer, offset).ok()
    }

    /// A copy that cannot be saved is fetched again next time.
    pub fn save(&self, name: &str, bytes: &[u8]) {
        let _ = private::replace_file(&self.0.join(name), bytes);
    }

    pub fn discard(&self, name: &str) {
        let _ = fs::remove_file(self.0.join(name));
    }

    /// Deletes the copies from the sections that no longer exist.
    pub fn sweep_sections(&self, kind: Kind, sections: &BTreeSet<u32>) {
        for entry in fs::read_dir(self.0.join(kind.folder())).into_iter().flatten().flatten() {
            let section = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if section.is_some_and(|section| !sections.contains(&section)) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }

    /// Deletes the copies of files that the sorted listing of `folder` lacks, or has with another size.
    pub fn sweep(&self, folder: &str, listed: &[(Id, u64)]) {
        for entry in fs::read_dir(self.0.join(folder)).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let original = match name.split_once('.') {
                Some((id, size)) => Id::parse(id).zip(size.parse().ok()),
                // A file of labels has its snapshot's id before its own.
                None => name
                    .rsplit('-')
                    .next()
                    .and_then(Id::parse)
                    .zip(entry.metadata().ok().map(|meta| meta.len())),
            };
            let is_stale = match original {
                Some(original) => listed.binary_search(&original).is_err(),
                None => crate::store::run::is_abandoned(&entry),
            };
            if is_stale {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
