//! One profile of the configuration file.

use super::secret::SecretSource;
use crate::base::{Error, Result};
use crate::jobs::nightly::NightlyJob;
use std::ffi::OsString;

/// A repository, what to save in it, and for how long.
#[derive(Clone, Default)]
pub struct Profile {
    pub repo: Option<OsString>,
    pub secret: Option<SecretSource>,
    pub requires_encryption: bool,
    pub job: NightlyJob,
}

impl Profile {
    pub fn has_source(&self) -> bool {
        self.job.backup.has_paths() || !self.job.backup.command.is_empty()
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
