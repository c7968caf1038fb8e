//! The folders, the memory and the patience that a command has for a repository.

use crate::base::{Spill, memory};
use crate::parity::ParityFindings;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub const DEFAULT_TEXT_CACHE: usize = 2 << 30;

/// What this process may use.
#[derive(Clone)]
pub struct Resources {
    /// Holds a cache folder for each repository. Without it, derived data stays in memory.
    pub cache: Option<PathBuf>,
    /// Where this machine keeps what it has [seen](super::Seen) at the repository's location.
    pub seen_folder: Option<PathBuf>,
    /// The heap budget, in bytes. Each cache and queue takes a [`Self::share`] of it.
    pub memory: usize,
    /// How many bytes of the cache folder the texts from inside files may take.
    pub text_cache: usize,
    pub lock_wait: Duration,
    /// The `dedup` binary, which workers run. Without it, the index is read in this process.
    pub worker_program: Option<PathBuf>,
    /// Shared with whoever reports them.
    pub parity_findings: Arc<ParityFindings>,
}

impl Resources {
    /// The size of a share of the memory budget, in bytes.
    pub fn share(&self, share: memory::Share) -> usize {
        share.of(self.memory)
    }

    /// How many threads the memory budget has room for.
    pub fn most_threads(&self) -> usize {
        memory::most_threads(self.memory)
    }

    /// For a list that grows with the repository.
    pub fn spill(&self) -> Spill {
        Spill { limit: self.share(memory::SPILLING_LIST), folder: self.spill_folder() }
    }

    /// Where what outgrows the memory goes, in files that last no longer than the process.
    pub fn spill_folder(&self) -> PathBuf {
        self.cache.clone().unwrap_or_else(std::env::temp_dir)
    }
}

impl Default for Resources {
    fn default() -> Self {
        Self {
            cache: None,
            seen_folder: None,
            memory: memory::DEFAULT_BUDGET,
            text_cache: DEFAULT_TEXT_CACHE,
            lock_wait: Duration::ZERO,
            worker_program: None,
            parity_findings: Arc::default(),
        }
    }
}
