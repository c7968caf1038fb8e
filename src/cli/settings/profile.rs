//! One profile of the configuration file.

use super::location::RateLimits;
use super::secret::SecretSource;
use crate::base::{Error, Result};
use crate::jobs::nightly::NightlyJob;
use std::ffi::OsString;
use std::time::Duration;

/// A repository, what to save in it, and for how long.
#[derive(Clone, Default)]
pub struct Profile {
    pub name: String,
    pub repo: Option<OsString>,
    pub secret: Option<SecretSource>,
    pub requires_encryption: bool,
    pub lock_wait: Option<Duration>,
    pub limits: RateLimits,
    pub copy_to: CopyTo,
    pub job: NightlyJob,
}

/// The profiles whose repositories get each new snapshot.
#[derive(Clone, Default)]
pub struct CopyTo {
    pub names: Vec<String>,
    /// Where the key is in the file. The names can be checked only once all of that is read.
    pub offset: usize,
}

impl Profile {
    pub fn has_source(&self) -> bool {
        self.job.backup.has_paths() || !self.job.backup.command.is_empty()
    }

    pub fn has_source_of(&self, other: &Self) -> bool {
        let (own, other) = (&self.job.backup, &other.job.backup);
        own.paths == other.paths && own.files_from == other.files_from && own.command == other.command
    }

    /// Refuses keys that contradict each other. A profile that is never run may have such keys.
    pub fn check_source(&self) -> Result<()> {
        let backup = &self.job.backup;
        let is_stream = !backup.command.is_empty();
        let is_mixed = is_stream && (backup.has_paths() || backup.as_path.is_some());
        if is_mixed || is_stream != backup.stdin_name.is_some() {
            return Err(Error::Usage("a profile needs either paths, or both command and stdin-name".into()));
        }
        Ok(())
    }
}
