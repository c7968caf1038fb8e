//! What the user asked to back up, and the source that supplies it.

use super::Source;
use super::invented;
use super::live::exclude::Excludes;
use super::live::{LiveRules, LiveSource, SourcePlan};
use super::stream::{StreamInput, StreamSource};
use crate::base::{Monitor, Result, Silent};
use std::path::PathBuf;

pub enum Sources {
    Paths(Vec<PathBuf>),
    /// One path, stored under another name.
    Renamed {
        path: PathBuf,
        stored: PathBuf,
    },
    /// A stream, stored as one file.
    Stream {
        input: StreamInput,
        stored: PathBuf,
    },
}

impl Sources {
    /// Fails if there is nothing to back up.
    pub fn check(&self, excludes: &Excludes) -> Result<()> {
        self.open(LiveRules::excluding(excludes), &Silent)?;
        Ok(())
    }

    /// Finds the sources, but reads nothing from them yet.
    pub fn open<'a>(
        &'a self,
        rules: LiveRules<'a>,
        monitor: &'a dyn Monitor,
    ) -> Result<Box<dyn Source + 'a>> {
        // The repository's files count against the limit too, so it is raised for a stream as well.
        let descriptor_limit = crate::fs::raise_descriptor_limit() as usize;
        let plan = match self {
            Self::Paths(paths) => SourcePlan::of_paths(paths, rules.excludes, monitor)?,
            Self::Renamed { path, stored } => SourcePlan::of_renamed(path, stored, monitor)?,
            Self::Stream { input, stored } => {
                let path = invented::stored_path(stored)?;
                return Ok(Box::new(StreamSource { input, path, dry_run: rules.dry_run, monitor }));
            }
        };
        Ok(Box::new(LiveSource { plan, rules, descriptor_limit, monitor, left_out: Default::default() }))
    }
}
