//! Tells a snapshot that is worse than it looks from a complete one.
//!
//! Most flaws can be read off the snapshot's own record. That a source was emptied shows only
//! beside the snapshots before it, by the [weights] of their sources.

mod weights;

pub use weights::Weight;
use weights::{MeasuredWeights, Weighed};

use crate::base::{Id, IdMap, Result};
use crate::format::Snapshot;
use crate::fs::Time;
use crate::store::Repo;
use crate::text::escape::Escaped;
use std::collections::HashMap;

/// The tag of a snapshot in which a source shrank on purpose. Later ones are compared with it.
pub const ACCEPTED_TAG: &str = "allow-empty";

/// The tag of a snapshot whose backup found most files of a source replaced by incompressible ones.
pub const SCRAMBLED_TAG: &str = "looks-scrambled";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Some path could not be read.
    Incomplete,
    /// Some file kept changing while it was read.
    Torn,
    /// A source has lost nearly all that it held.
    Emptied,
    /// Most files of a source look as if ransomware had encrypted them.
    Scrambled,
    /// It is dated later than now.
    Future,
}

impl Flaw {
    pub fn name(self) -> &'static str {
        match self {
            Self::Incomplete => "incomplete",
            Self::Torn => "torn",
            Self::Emptied => "emptied",
            Self::Scrambled => "scrambled",
            Self::Future => "future",
        }
    }
}

impl Snapshot {
    /// Each problem is either a path that failed, and is counted as an error, or a torn file.
    fn is_torn(&self) -> bool {
        self.problems.len() as u64 > self.error_count
    }

    fn is_accepted(&self) -> bool {
        self.tags.iter().any(|tag| tag == ACCEPTED_TAG)
    }

    pub fn is_scrambled(&self) -> bool {
        self.tags.iter().any(|tag| tag == SCRAMBLED_TAG)
    }

    /// The tags that tell one job from another, which those that a backup adds by itself do not.
    pub fn job_tags(&self) -> Vec<&str> {
        self.tags
            .iter()
            .map(String::as_str)
            .filter(|tag| ![ACCEPTED_TAG, SCRAMBLED_TAG].contains(tag))
            .collect()
    }
}

/// Sources that have lost nearly all that they held: one, or all those of a snapshot together.
#[derive(Clone, Debug)]
pub struct Emptied {
    pub sources: Vec<Vec<u8>>,
    pub weight: Weight,
    pub before: Baseline,
}

/// The last snapshot in which a source was whole, and what it weighed there.
#[derive(Clone, Copy, Debug)]
pub struct Baseline {
    pub snapshot: Id,
    pub weight: Weight,
}

impl Emptied {
    /// A few small files come and go in ordinary use. They are protected, but raise no alarm.
    pub fn is_alarming(&self) -> bool {
        self.before.weight.is_large()
    }

    /// Whether the number of files has collapsed, and not only their size.
    pub fn has_lost_its_files(&self) -> bool {
        self.weight.has_lost_files_of(self.before.weight)
    }
}

impl std::fmt::Display for Emptied {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.sources[..] {
            [source] => write!(f, "{}", Escaped(source))?,
            _ => write!(f, "the backup as a whole")?,
        }
        match self.weight.files {
            0 => write!(f, " is empty")?,
            _ => write!(f, " is nearly empty ({})", self.weight)?,
        }
        write!(f, ", but was larger in snapshot {} ({})", self.before.snapshot.short(), self.before.weight)
    }
}

/// One source of a host, or all those of a snapshot together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct HostSources<'a> {
    host: &'a str,
    sources: &'a [Vec<u8>],
}

/// The flaws of some snapshots.
pub struct Health {
    weights: MeasuredWeights,
    emptied: IdMap<Vec<Emptied>>,
    now: Time,
}

impl Health {
    /// Judges without reading a tree. Where the cache lacks the weights of a snapshot's several
    /// sources, it knows only their sum.
    pub fn estimate(repo: &Repo, all: &[Snapshot]) -> Self {
        Self::judge(MeasuredWeights::load(repo), all.iter())
    }

    /// Judges the snapshots of `hosts` exactly. `store` is called if a tree has to be read.
    pub fn measure<'s>(
        repo: &Repo,
        all: &[&Snapshot],
        hosts: &[&str],
        store: impl FnOnce() -> Result<&'s crate::store::Store<'s>>,
    ) -> Result<Self> {
        let mut judged = all.to_vec();
        judged.retain(|snapshot| hosts.contains(&&*snapshot.host));
        let mut weights = MeasuredWeights::load(repo);
        let mut due = judged.clone();
        due.retain(|snapshot| weights.lacks(snapshot));
        if !due.is_empty() {
            weights.measure(store()?, &due)?;
            weights.save(repo, all);
        }
        Ok(Self::judge(weights, judged.into_iter()))
    }

    /// `snapshots` are in order of time.
    fn judge<'a>(weights: MeasuredWeights, snapshots: impl Iterator<Item = &'a Snapshot>) -> Self {
        // Two jobs may save one source under different rules, so each is compared with itself.
        // Only a job's first snapshot is compared with whichever job came last.
        let mut of_job = HashMap::new();
        let mut of_any_job = HashMap::new();
        let mut emptied = IdMap::<Vec<Emptied>>::default();
        for snapshot in snapshots {
            for Weighed { sources, weight } in weights.of(snapshot) {
                let place = HostSources { host: &snapshot.host, sources };
                let job = (place, snapshot.job_tags());
                let own_baseline: Option<Baseline> = of_job.get(&job).copied();
                let baseline = own_baseline.or(of_any_job.get(&place).copied());
                let current = Baseline { snapshot: snapshot.id, weight };
                match baseline {
                    Some(before) if weight.has_collapsed_from(before.weight) && !snapshot.is_accepted() => {
                        let found = emptied.entry(snapshot.id).or_default();
                        // The sum comes last, and is news only if no single source explains it.
                        if sources.len() == 1 || !found.iter().any(Emptied::is_alarming) {
                            found.push(Emptied { sources: sources.to_vec(), weight, before });
                        }
                        // A new job may just have narrower rules than the one before. One that holds
                        // next to nothing is more likely a bare mount point.
                        let is_bare = !weight.is_large() && weight.has_lost_files_of(before.weight);
                        if own_baseline.is_none() && !is_bare {
                            of_job.insert(job, current);
                        }
                    }
                    // What could not be read may still be there, so it lowers no standard.
                    Some(before)
                        if snapshot.error_count > 0
                            && !snapshot.is_accepted()
                            && weight.is_below(before.weight) => {}
                    _ => {
                        of_job.insert(job, current);
                        of_any_job.insert(place, current);
                    }
                }
            }
        }
        Self { weights, emptied, now: Time::now() }
    }

    pub fn emptied(&self, snapshot: &Snapshot) -> &[Emptied] {
        self.emptied.get(&snapshot.id).map_or(&[], Vec::as_slice)
    }

    pub fn flaws(&self, snapshot: &Snapshot) -> Vec<Flaw> {
        let found = [
            (Flaw::Incomplete, snapshot.is_incomplete || snapshot.error_count > 0),
            (Flaw::Torn, snapshot.is_torn()),
            (Flaw::Emptied, !self.emptied(snapshot).is_empty()),
            (Flaw::Scrambled, snapshot.is_scrambled()),
            (Flaw::Future, snapshot.is_in_future(self.now)),
        ];
        let mut flaws = Vec::new();
        for (flaw, has_it) in found {
            if has_it {
                flaws.push(flaw);
            }
        }
        flaws
    }

    /// Whether `later` would look emptied if no snapshot stood between it and `earlier`.
    pub fn would_look_emptied(&self, earlier: &Snapshot, later: &Snapshot) -> bool {
        if later.is_accepted() {
            return false;
        }
        let mut before = HashMap::new();
        for Weighed { sources, weight } in self.weights.of(earlier) {
            before.insert(sources, weight);
        }
        for Weighed { sources, weight } in self.weights.of(later) {
            if let Some(&before) = before.get(sources)
                && weight.has_collapsed_from(before)
            {
                return true;
            }
        }
        false
    }
}
