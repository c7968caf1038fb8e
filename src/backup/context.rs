//! What all threads of one backup share.

use super::Options;
use super::linked::LinkedFiles;
use super::parent::Parent;
use super::signatures::BackupSignatures;
use crate::base::Monitor;
use crate::similarity::Allowance;
use crate::store::hints::HintStore;
use crate::store::{Packer, Repo, Store};
use std::time::Instant;

pub(super) struct BackupContext<'a> {
    pub repo: &'a Repo,
    pub store: &'a Store<'a>,
    pub packer: &'a Packer<'a>,
    pub hints: &'a HintStore<'a>,
    pub signatures: &'a BackupSignatures,
    pub allowance: Allowance,
    pub linked: LinkedFiles,
    pub parent: &'a Parent,
    /// A file whose size, times and inode are as in the parent need not be read.
    pub trusts_times: bool,
    pub options: &'a Options,
    pub monitor: &'a dyn Monitor,
    pub began: Instant,
}
