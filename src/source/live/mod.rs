//! The file system of this machine as a source.
//!
//! A [plan] places the paths that the user named in the snapshot. The [walk] lists what is below
//! them and applies the [rules](LiveRules), and each [file](mod@file) is read through the open
//! directory that holds it.

pub mod exclude;
mod file;
mod mounts;
mod plan;
mod rules;
mod special;
mod walk;

pub(super) use plan::SourcePlan;
pub use rules::{CACHE_SIGNATURE, CACHE_TAG, LiveRules, has_valid_cache_tag, own_directories, parse_marker};

use super::{ByteStream, MissingPath, OwnerIds, ReadError, SnapshotSink, Source, SourceStep};
use crate::base::{Error, Monitor, Result, Silent};
use crate::format::Content;
use crate::format::snapshot::{ExclusionRules, LeftOutPaths, OwnerNames, Provenance};
use crate::fs::Type;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(super) struct LiveSource<'a> {
    pub plan: SourcePlan,
    pub rules: LiveRules<'a>,
    /// How many files this process may have open.
    pub descriptor_limit: usize,
    pub monitor: &'a dyn Monitor,
    /// The walk fills this in.
    pub left_out: Mutex<LeftOutPaths>,
}

impl Source for LiveSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        &self.plan.paths
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let omissions = walk::run(&self.plan, &self.rules, self.monitor, sink)?;
        mounts::warn_of(&omissions.mounts, self.monitor);
        *self.left_out.lock() = omissions.paths;
        Ok(())
    }

    fn provenance(&self) -> Provenance {
        match &self.plan.renamed_from {
            Some(real) => Provenance::Renamed(real.clone()),
            None => Provenance::InPlace,
        }
    }

    fn exclusions(&self) -> Option<ExclusionRules> {
        let left_out = self.left_out.lock();
        Some(ExclusionRules {
            patterns: self.rules.excludes.portable_patterns(),
            exclude_caches: self.rules.exclude_caches,
            one_file_system: self.rules.one_file_system,
            is_rewritten: false,
            markers: self.rules.markers.to_vec(),
            max_size: self.rules.max_size,
            left_out: left_out.paths.clone(),
            has_more_left_out: left_out.has_more,
        })
    }

    fn owner_names(&self, ids: &OwnerIds) -> OwnerNames {
        ids.local_names()
    }

    fn missing(&self) -> &[MissingPath] {
        &self.plan.missing
    }

    fn measure(&self, is_done: &AtomicBool) -> Option<u64> {
        let mut counter = SizeCounter { bytes: 0, is_done };
        // What is read from a FIFO here would be lost to the backup.
        let rules = LiveRules { read_special: false, ..self.rules.clone() };
        walk::run(&self.plan, &rules, &Silent, &mut counter).ok()?;
        Some(counter.bytes)
    }

    fn times_show_changes(&self) -> bool {
        true
    }

    /// A file that waits keeps its directory open. Most descriptors are left for other uses.
    fn max_waiting_directories(&self) -> usize {
        self.descriptor_limit / 4
    }
}

/// Adds up the sizes of the files of a walk.
struct SizeCounter<'a> {
    bytes: u64,
    is_done: &'a AtomicBool,
}

impl<'s> SnapshotSink<'s> for SizeCounter<'_> {
    fn push(&mut self, step: SourceStep<'s>) -> Result<()> {
        if self.is_done.load(Relaxed) {
            return Err(Error::Interrupted);
        }
        if let SourceStep::File(file) = step
            && let Ok(status) = file.status()
            && status.kind == Type::File
        {
            self.bytes = self.bytes.saturating_add(status.size);
        }
        Ok(())
    }

    fn store(&mut self, _: &[u8], _: &mut dyn ByteStream) -> Result<Content, ReadError> {
        unreachable!("without `read_special`, the live walk hands over files and no bytes")
    }

    fn store_small(&mut self, _: &[super::SmallFile]) -> Result<Vec<Content>> {
        unreachable!("the live walk hands over files, and no bytes")
    }
}
