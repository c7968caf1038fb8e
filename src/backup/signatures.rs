//! The signatures that all files of one backup consult and add to.

use crate::base::Result;
use crate::similarity::signature::Signer;
use crate::similarity::{SignatureIndex, Signed};
use crate::store::Repo;
use parking_lot::Mutex;
use std::sync::OnceLock;

/// The signatures of one backup: those stored before, and those of the files saved so far.
pub(super) struct BackupSignatures {
    pub signer: Signer,
    /// It is loaded when first needed, which in most backups is never.
    stored: OnceLock<SignatureIndex>,
    pub new: Mutex<Vec<Signed>>,
}

impl BackupSignatures {
    pub fn new(repo: &Repo) -> Self {
        Self { signer: Signer::new(&repo.master), stored: OnceLock::new(), new: Mutex::default() }
    }

    pub fn stored(&self, repo: &Repo) -> Result<&SignatureIndex> {
        if let Some(index) = self.stored.get() {
            return Ok(index);
        }
        let index = SignatureIndex::load(repo)?;
        Ok(self.stored.get_or_init(|| index))
    }
}
