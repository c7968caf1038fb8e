//! Remembers that a command wrote containers and ended before their parity.
//!
//! The next backup would reuse those containers. Looking for them takes a listing of the whole
//! repository, so a backup does that only if it finds such a note in the cache. Prune always looks.

use crate::base;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const PREFIX: &str = "parity-owed-";

/// An empty file in the cache, which is locked for as long as some process is seeing to it.
pub struct ParityDebt {
    path: PathBuf,
    _lock: File,
}

impl ParityDebt {
    /// `None` if the cache cannot be written.
    pub(super) fn incur(cache: &Path) -> Option<Self> {
        fs::create_dir_all(cache).ok()?;
        let path = cache.join(format!("{PREFIX}{}", base::random_id()));
        let file = File::create_new(&path).ok()?;
        file.try_lock().ok()?;
        Some(Self { path, _lock: file })
    }

    /// Takes over the notes of processes that have ended.
    pub fn left_behind(cache: &Path) -> Vec<Self> {
        let mut debts = Vec::new();
        for entry in fs::read_dir(cache).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(PREFIX)
                && let Ok(file) = File::open(entry.path())
                && file.try_lock().is_ok()
            {
                debts.push(Self { path: entry.path(), _lock: file });
            }
        }
        debts
    }

    pub fn settle(self) {
        let _ = fs::remove_file(&self.path);
    }
}
