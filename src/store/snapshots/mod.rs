//! Commits and loads snapshots. [`choice`] chooses among them.

mod choice;

pub use choice::{LATEST, SnapshotFilter, has_tags, is_relative};

use super::labels::{self, DamagedLabels};
use super::{Repo, Seen};
use crate::base::{self, Error, Id, IdMap, IdSet, Result};
use crate::format::snapshot::labels::LabelFile;
use crate::format::snapshot::{FOLDER, file_name};
use crate::format::{Format, Snapshot};

impl Snapshot {
    /// Commits the snapshot under a new id. Everything that it refers to must be durable.
    /// Returns the size of the record.
    pub fn commit(&mut self, repo: &Repo) -> Result<u64> {
        self.commit_as(repo, base::random_id())
    }

    /// As [`Self::commit`], for a caller that had to know the new `id` beforehand.
    pub fn commit_as(&mut self, repo: &Repo, id: Id) -> Result<u64> {
        // It may refer to the last container of a backup that was killed.
        repo.storage.settle()?;
        repo.confirm_lock()?;
        self.id = id;
        // The record holds the labels as they are now.
        self.label_generation = 0;
        let name = file_name(&self.id);
        let outcome = self.write(repo, &name);
        if outcome.is_err() {
            // The write may have failed after its rename; a failed backup leaves no snapshot.
            let _ = repo.storage.remove(&name);
        } else {
            Seen::note(repo, [(id, 0)]);
        }
        outcome
    }

    fn write(&self, repo: &Repo, name: &str) -> Result<u64> {
        let size = repo.write_sealed(name, self.encode(repo.config.format, repo.config.compression))?;
        // The process may have slept during the write, and a prune have run before it arrived.
        repo.confirm_lock()?;
        Ok(size)
    }

    fn load(repo: &Repo, id: Id) -> Result<Self> {
        Self::decode(id, &repo.read_sealed(&file_name(&id))?)
    }

    /// Names as its predecessor the last of `others` that its host began before it. One of the same
    /// paths is preferred, so that jobs which run side by side each form an unbroken chain.
    pub fn follow<'a>(&mut self, others: impl IntoIterator<Item = &'a Snapshot>) {
        let earlier =
            others.into_iter().filter(|other| other.host == self.host && other.started <= self.started);
        let last = earlier.max_by_key(|other| (other.paths == self.paths, other.started));
        self.predecessor = last.map(|other| other.id);
    }
}

/// The files in the folder of snapshots, sorted.
#[derive(Default)]
struct SnapshotListing {
    snapshots: Vec<Id>,
    label_files: Vec<LabelFile>,
}

impl SnapshotListing {
    fn read(repo: &Repo) -> Result<Self> {
        let mut listing = Self::default();
        let mut sizes = Vec::new();
        for file in repo.storage.list(FOLDER)? {
            if let Some(id) = Id::parse(&file.name) {
                listing.snapshots.push(id);
                sizes.push((id, file.size));
            } else if let Some(labels) = LabelFile::parse(&file.name) {
                listing.label_files.push(labels);
                sizes.push((labels.id, file.size));
            }
        }
        listing.snapshots.sort_unstable();
        listing.label_files.sort_unstable();
        if let Some(copies) = repo.copies() {
            sizes.sort_unstable();
            copies.sweep(FOLDER, &sizes);
        }
        Ok(listing)
    }
}

/// What a repository holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Occupants {
    #[default]
    Snapshots,
    /// A recipe log, but no snapshot.
    DataAlone,
    Nothing,
}

impl Occupants {
    pub fn of(repo: &Repo, snapshots: &Snapshots) -> Result<Self> {
        Ok(if !snapshots.is_empty() {
            Self::Snapshots
        } else if super::sections::list_all(repo, &[crate::format::Kind::Log])?.is_empty() {
            Self::Nothing
        } else {
            Self::DataAlone
        })
    }
}

/// Enough of a listing to tell later whether any snapshot had come or gone.
#[derive(Debug, Default)]
pub struct ListedSnapshots {
    /// Each snapshot, with the newest generation of its labels.
    pub label_generations: IdMap<u64>,
    pub predecessors: Vec<Id>,
}

/// All the snapshots of a repository.
#[derive(Default)]
pub struct Snapshots {
    /// Oldest first, with the labels that they have now.
    pub readable: Vec<Snapshot>,
    pub unreadable: Vec<(Id, Error)>,
    /// Every file of labels, whether or not it still counts.
    pub label_files: Vec<LabelFile>,
    /// Those among them that count.
    pub labels_in_force: Vec<LabelFile>,
    /// Each of these leaves its snapshot pinned, in case it was a pin.
    pub damaged_labels: Vec<DamagedLabels>,
}

impl Snapshots {
    pub fn load(repo: &Repo) -> Result<Self> {
        let SnapshotListing { snapshots: ids, label_files } = SnapshotListing::read(repo)?;
        let loaded = repo.storage.overlap(&ids, |&id| Snapshot::load(repo, id));
        let mut all = Self { label_files, ..Self::default() };
        for (id, snapshot) in ids.into_iter().zip(loaded) {
            match snapshot {
                Ok(snapshot) => all.readable.push(snapshot),
                // It was forgotten since the listing.
                Err(e) if e.is_missing_file() && !SnapshotListing::read(repo)?.snapshots.contains(&id) => {}
                Err(e) if e.affects_one_item() => all.unreadable.push((id, e)),
                Err(e) => return Err(e),
            }
        }
        let in_force = labels::InForce::among(repo, &all.label_files)?;
        all.damaged_labels = in_force.apply(repo, &mut all.readable)?;
        all.labels_in_force = in_force.files;
        all.readable.sort_by_key(Snapshot::order);
        Seen::note(repo, all.listed().label_generations);
        Ok(all)
    }

    pub fn listed(&self) -> ListedSnapshots {
        let newest = labels::newest_generations(&self.label_files);
        ListedSnapshots {
            label_generations: self.ids().map(|id| (id, newest.get(&id).copied().unwrap_or(0))).collect(),
            predecessors: self.readable.iter().filter_map(|snapshot| snapshot.predecessor).collect(),
        }
    }

    pub fn len(&self) -> usize {
        self.readable.len() + self.unreadable.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn has_several_hosts(&self) -> bool {
        self.readable.iter().any(|snapshot| snapshot.host != self.readable[0].host)
    }

    /// One of `ids` whose labels have changed since these were loaded.
    pub fn relabelled_since(&self, repo: &Repo, ids: &IdSet) -> Result<Option<Id>> {
        if ids.is_empty() || repo.config.format == Format::One {
            return Ok(None);
        }
        let mut files = SnapshotListing::read(repo)?.label_files.into_iter();
        let new =
            files.find(|file| ids.contains(&file.snapshot) && self.label_files.binary_search(file).is_err());
        Ok(new.map(|file| file.snapshot))
    }

    /// The ids of all, oldest first and the unreadable last.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.readable.iter().map(|snapshot| snapshot.id).chain(self.unreadable.iter().map(|(id, _)| *id))
    }
}
