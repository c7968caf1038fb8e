//! Reads a restic repository of version 1 or 2, and never writes to it or locks it.
//!
//! A restic snapshot points at a tree, a tree lists [nodes](node), and a node points at further trees
//! or at the blobs of a file. The [index] says where in which pack each blob lies, and [`blobs`] reads
//! and verifies it. The [`source`] of a snapshot puts its nodes in their [places](layout), and skips
//! the trees and files that it has [remembered] from other snapshots.

mod blobs;
mod file;
pub mod index;
pub mod keys;
mod layout;
pub mod node;
mod read_ahead;
mod recall;
mod remembered;
mod repository;
pub mod snapshot;
mod source;

use super::{ForeignHistory, ForeignSnapshot};
use crate::base::{Error, Monitor, Result};
use crate::format::Snapshot;
use crate::source::Source;
use crate::storage::Storage;
use crate::store::{Reader, Resources};
use blobs::BlobReader;
use remembered::Remembered;
use repository::ResticRepo;
use snapshot::ResticSnapshot;
use source::ResticSource;
use std::cell::OnceCell;
use std::sync::Arc;
use zeroize::Zeroizing;

pub struct ResticHistory {
    repo: Arc<ResticRepo>,
    resources: Resources,
    /// These two are in the same order, oldest first.
    records: Vec<ResticSnapshot>,
    snapshots: Vec<ForeignSnapshot>,
    unreadable: Vec<(String, Error)>,
    /// It holds the index, which a run with nothing to import does not need.
    blobs: OnceCell<BlobReader>,
    remembered: Remembered,
}

impl ResticHistory {
    /// The password is asked for only if there is a repository.
    pub fn open(
        storage: Arc<dyn Storage>,
        password: impl FnOnce() -> Result<Zeroizing<Vec<u8>>>,
        resources: Resources,
    ) -> Result<Self> {
        let repo = ResticRepo::open(storage, password)?;
        let names = repo.list("snapshots")?;
        let loaded = repo.storage.overlap(&names, |file| {
            let name = format!("snapshots/{}", file.name);
            let json = repo.read_json(&name)?;
            ResticSnapshot::parse(&json).ok_or_else(|| repository::damaged(&name, "it does not decode"))
        });
        let mut readable = Vec::new();
        let mut unreadable = Vec::new();
        for (file, outcome) in names.into_iter().zip(loaded) {
            match outcome {
                Ok(record) => readable.push((record.describe(file.name), record)),
                Err(e) if e.affects_one_item() => unreadable.push((file.name, e)),
                Err(e) => return Err(e),
            }
        }
        readable.sort_by_key(|(foreign, _)| foreign.time);
        let (snapshots, records) = readable.into_iter().unzip();
        let remembered = Remembered::new(&resources);
        Ok(Self {
            repo: Arc::new(repo),
            resources,
            records,
            snapshots,
            unreadable,
            blobs: OnceCell::new(),
            remembered,
        })
    }

    fn blobs(&self, monitor: &dyn Monitor) -> Result<&BlobReader> {
        if let Some(blobs) = self.blobs.get() {
            return Ok(blobs);
        }
        let blobs = BlobReader::open(self.repo.clone(), &self.resources, monitor)?;
        Ok(self.blobs.get_or_init(|| blobs))
    }
}

impl ForeignHistory for ResticHistory {
    fn snapshots(&self) -> &[ForeignSnapshot] {
        &self.snapshots
    }

    fn open<'a>(&'a self, position: usize, monitor: &'a dyn Monitor) -> Result<Box<dyn Source + 'a>> {
        Ok(Box::new(ResticSource::open(
            &self.records[position],
            self.blobs(monitor)?,
            &self.remembered,
            monitor,
        )?))
    }

    fn stored_bytes(&self) -> Option<u64> {
        self.repo.stored_bytes().ok()
    }

    fn names_are_ids(&self) -> bool {
        true
    }

    fn unreadable(&self) -> &[(String, Error)] {
        &self.unreadable
    }

    fn discard_remembered(&self) {
        self.remembered.clear();
    }

    fn previous(&self, position: usize) -> Option<usize> {
        let record = &self.records[position];
        self.records[..position]
            .iter()
            .rposition(|other| other.hostname == record.hostname && other.paths == record.paths)
    }

    fn recall(
        &self,
        position: usize,
        imported: &Snapshot,
        reader: &mut Reader,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        recall::snapshot(&self.records[position], imported, self.blobs(monitor)?, &self.remembered, reader)
    }
}
