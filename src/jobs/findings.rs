//! Keeps what a search for names alone finds, for the jobs that go on from there.

use crate::base::{Error, Monitor, Result};
use crate::extract::UnopenedPart;
use crate::format::Snapshot;
use crate::search::{self, Detail, Matcher, Options, ResultLine, ResultSink, Stats};
use crate::store::Store;
use crate::walk::versions::Version;

pub use crate::walk::versions::OwnedVersion;

/// A file or directory that may hold a match which the search did not see.
pub struct Unsearched {
    pub version: OwnedVersion,
    pub obstacle: Obstacle,
}

pub enum Obstacle {
    /// The search was not asked to look inside.
    Packed,
    Unopened(Vec<UnopenedPart>),
    /// With the error's message.
    Failed(String),
}

#[derive(Default)]
pub struct Findings {
    pub matches: Vec<OwnedVersion>,
    pub unsearched: Vec<Unsearched>,
    pub stats: Stats,
}

impl Findings {
    /// Sets `options` to ask for names alone, and searches. An `observer` is told only of trouble.
    pub fn gather(
        store: &Store,
        snapshots: &[&Snapshot],
        matcher: &Matcher,
        options: &mut Options,
        observer: Option<&mut dyn ResultSink>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        options.detail = Detail::First;
        options.first_only = true;
        options.each_snapshot = false;
        let mut sink = FindingsSink { findings: Self::default(), observer };
        let stats = search::run(store, snapshots, matcher, options, &mut sink, monitor)?;
        Ok(Self { stats, ..sink.findings })
    }

    pub fn add_unsearched(&mut self, version: &Version, obstacle: Obstacle) {
        self.unsearched.push(Unsearched { version: OwnedVersion::of(version), obstacle });
    }
}

struct FindingsSink<'a, 'o> {
    findings: Findings,
    observer: Option<&'a mut (dyn ResultSink + 'o)>,
}

impl ResultSink for FindingsSink<'_, '_> {
    fn begin(&mut self, version: &Version) -> Result<()> {
        self.findings.matches.push(OwnedVersion::of(version));
        Ok(())
    }

    fn line(&mut self, _: &ResultLine) -> Result<()> {
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }

    fn passed_over(&mut self, version: &Version) {
        self.findings.add_unsearched(version, Obstacle::Packed);
    }

    fn unopened(&mut self, version: &Version, parts: &[UnopenedPart]) -> Result<()> {
        self.findings.add_unsearched(version, Obstacle::Unopened(parts.into()));
        match &mut self.observer {
            Some(observer) => observer.unopened(version, parts),
            None => Ok(()),
        }
    }

    fn fail(&mut self, version: &Version, error: &Error) -> Result<()> {
        self.findings.add_unsearched(version, Obstacle::Failed(error.to_string()));
        match &mut self.observer {
            Some(observer) => observer.fail(version, error),
            None => Ok(()),
        }
    }
}
