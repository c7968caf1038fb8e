//! What all threads of one backup share.

use super::Options;
use super::buffers::BlockBuffers;
use super::linked::LinkedFiles;
use super::parent::Parent;
use super::recent::RecentFiles;
use super::renamed::RenamedFiles;
use super::signatures::BackupSignatures;
use crate::base::{Error, Monitor, Result};
use crate::similarity::Allowance;
use crate::store::hints::HintStore;
use crate::store::{Packer, Repo, Store};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

pub(super) struct BackupContext<'a> {
    pub repo: &'a Repo,
    pub store: &'a Store<'a>,
    pub packer: &'a Packer<'a>,
    pub hints: &'a HintStore<'a>,
    pub signatures: &'a BackupSignatures,
    pub renamed: RenamedFiles<'a>,
    pub recent: RecentFiles,
    pub allowance: Allowance,
    pub linked: LinkedFiles,
    pub buffers: BlockBuffers,
    /// Held while a huge file is read.
    pub huge_file_turn: Mutex<()>,
    /// Set when the backup has failed, so that the files that are under way are given up.
    pub has_failed: AtomicBool,
    pub parent: &'a Parent,
    /// A file whose size, times and inode are as in the parent need not be read.
    pub trusts_times: bool,
    pub options: &'a Options,
    pub monitor: &'a dyn Monitor,
    pub began: Instant,
}

impl BackupContext<'_> {
    /// Nobody sees this error, since the backup reports the one that made it fail.
    pub fn check_running(&self) -> Result<()> {
        if self.has_failed.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}
