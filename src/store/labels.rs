//! Reads and changes the tags and pins of snapshots.
//!
//! Each change writes all of a snapshot's labels as a file of the next generation, and only the
//! newest generation counts. Two hosts may write the same one at once. Those files are merged, so
//! that neither host's pin is lost. Prune deletes the files that no longer count.
//!
//! A file that came through an append-only server may be a thief's. It adds its tags and its pin to
//! those of the last file that came another way, and takes none away.

use super::arrivals::Arrivals;
use super::{Repo, Seen};
use crate::base::{Error, Id, IdMap, Result};
use crate::format::Snapshot;
use crate::format::snapshot::labels::{LabelFile, Labels};

/// A file of labels that cannot be read.
pub struct DamagedLabels {
    pub file: LabelFile,
    pub error: Error,
}

/// Gives `snapshot` new labels, in the repository and in memory. It keeps its id. Only under the
/// exclusive lock is a new pin certain to be seen by a `forget` that runs at the same time.
pub fn write(repo: &Repo, snapshot: &mut Snapshot, labels: Labels) -> Result<()> {
    repo.require_format_2("changing the tags or the pin of a snapshot")?;
    // The snapshot, or the configuration of format 2, may come from a process that was killed.
    repo.storage.settle()?;
    repo.confirm_lock()?;
    let takes_away = (snapshot.is_pinned && !labels.is_pinned)
        || snapshot.tags.iter().any(|tag| !labels.tags.contains(tag));
    if takes_away && repo.storage.is_append_only()? {
        let why = "the server is append-only, so only its owner can take a tag or a pin off a snapshot";
        return Err(Error::Refused(why.into()));
    }
    let generation = snapshot.label_generation.saturating_add(1);
    repo.write_sealed(&LabelFile::new(snapshot.id, generation).name(), labels.encode())?;
    snapshot.set_labels(labels);
    snapshot.label_generation = generation;
    Seen::note(repo, [(snapshot.id, generation)]);
    Ok(())
}

/// Gives `twin`, a form or copy of `original` that exists already, the tags and the pin that were
/// added to `original` since. It takes none away, as the twin may have its own.
pub fn pass_on(repo: &Repo, original: &Snapshot, twin: &mut Snapshot) -> Result<()> {
    let has_its_tags = original.tags.iter().all(|tag| twin.tags.contains(tag));
    let lacks_tags = original.label_generation > 0 && !has_its_tags;
    let lacks_pin = original.is_pinned && !twin.is_pinned;
    if !lacks_tags && !lacks_pin {
        return Ok(());
    }
    let mut labels = twin.labels();
    labels.merge(&original.labels());
    write(repo, twin, labels)
}

/// As [`pass_on`], from the snapshot `lost`, of which only some of `files` are left.
pub fn inherit(repo: &Repo, files: &[LabelFile], lost: Id, twin: &mut Snapshot) -> Result<()> {
    let mut original = [Snapshot { id: lost, ..twin.clone() }];
    InForce::among(repo, files)?.apply(repo, &mut original)?;
    pass_on(repo, &original[0], twin)
}

/// The newest generation of each snapshot that has any of `files`.
pub fn newest_generations(files: &[LabelFile]) -> IdMap<u64> {
    let mut newest = IdMap::<u64>::default();
    for file in files {
        let generation = newest.entry(file.snapshot).or_default();
        *generation = file.generation().max(*generation);
    }
    newest
}

/// The files of labels that count.
#[derive(Default)]
pub(super) struct InForce {
    /// In order of their generations.
    pub files: Vec<LabelFile>,
    arrivals: Arrivals,
}

impl InForce {
    /// `files` are sorted.
    pub fn among(repo: &Repo, files: &[LabelFile]) -> Result<Self> {
        if files.is_empty() {
            return Ok(Self::default());
        }
        let arrivals = Arrivals::load(repo)?;
        let mut replacing = files.to_vec();
        replacing.retain(|file| arrivals.of_file(&file.name()).is_none());
        let newest = newest_generations(&replacing);
        let mut files = files.to_vec();
        files.retain(|file| newest.get(&file.snapshot).is_none_or(|&newest| file.generation() >= newest));
        // Within a generation, the one that replaces the labels has to come before those that add.
        files.sort_by_cached_key(|file| (file.generation(), arrivals.of_file(&file.name())));
        Ok(Self { files, arrivals })
    }

    /// Reads the files, and puts their labels on `snapshots`.
    pub fn apply(&self, repo: &Repo, snapshots: &mut [Snapshot]) -> Result<Vec<DamagedLabels>> {
        let mut damaged = Vec::new();
        if self.files.is_empty() {
            return Ok(damaged);
        }
        let mut by_id: IdMap<&mut Snapshot> = snapshots.iter_mut().map(|each| (each.id, each)).collect();
        let mut files = self.files.clone();
        files.retain(|file| by_id.contains_key(&file.snapshot));

        let outcomes = repo.storage.overlap(&files, |file| read(repo, file));
        for (file, outcome) in files.into_iter().zip(outcomes) {
            let Some(snapshot) = by_id.get_mut(&file.snapshot) else { continue };
            let mut labels = match outcome {
                Ok(labels) => labels,
                Err(error) if error.affects_one_item() => {
                    damaged.push(DamagedLabels { file, error });
                    // The file may have been a pin, and keeping a snapshot is the harmless mistake.
                    Labels { is_pinned: true, ..snapshot.labels() }
                }
                Err(error) => return Err(error),
            };
            let only_adds = self.arrivals.of_file(&file.name()).is_some();
            if only_adds || snapshot.label_generation == file.generation() {
                labels.merge(&snapshot.labels());
            }
            snapshot.set_labels(labels);
            snapshot.label_generation = file.generation();
        }
        Ok(damaged)
    }
}

fn read(repo: &Repo, file: &LabelFile) -> Result<Labels> {
    let name = file.name();
    Labels::decode(&repo.read_sealed(&name)?).ok_or_else(|| Error::damaged(name, "it does not decode"))
}
