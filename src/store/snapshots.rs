//! Commits and loads snapshots, and chooses among them.

use super::labels::{self, DamagedLabels};
use super::{Repo, Seen};
use crate::base::{self, Error, Id, IdMap, IdSet, Missing, Result};
use crate::format::snapshot::labels::LabelFile;
use crate::format::snapshot::{FOLDER, file_name};
use crate::format::{Format, Snapshot};
use crate::fs::Time;
use crate::text::units::show_count;

/// The name that stands for the newest snapshot.
pub const LATEST: &str = "latest";

/// 0 for `latest`, and N for `latest~N`. `None` for any other name.
pub fn steps_before_latest(name: &str) -> Option<usize> {
    match name.strip_prefix(LATEST)? {
        "" => Some(0),
        rest => rest.strip_prefix('~')?.parse().ok(),
    }
}

/// Whether a name is `latest` or `latest~N`, and so means whatever the filters leave.
pub fn is_relative(name: &str) -> bool {
    steps_before_latest(name).is_some()
}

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

/// Conditions on snapshots. Several values of one kind are alternatives.
#[derive(Clone, Debug, Default)]
pub struct SnapshotFilter {
    /// Ids, unique prefixes, `latest` or `latest~N`.
    pub names: Vec<String>,
    pub hosts: Vec<String>,
    /// As in restic, `a,b` asks for both tags.
    pub tags: Vec<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// The only ones that may pass, whatever else holds of them.
    pub among: Option<IdSet>,
}

impl SnapshotFilter {
    pub fn names_latest(&self) -> bool {
        self.names.iter().any(|name| is_relative(name))
    }

    /// Whether the snapshot meets every condition other than [`Self::names`].
    pub fn admits(&self, snapshot: &Snapshot) -> bool {
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.host))
            && (self.tags.is_empty() || self.tags.iter().any(|tags| has_tags(snapshot, tags)))
            && self.since.is_none_or(|since| snapshot.time >= since)
            && self.until.is_none_or(|until| snapshot.time <= until)
            && self.among.as_ref().is_none_or(|among| among.contains(&snapshot.id))
    }
}

/// Whether a snapshot has every tag in a comma-separated list.
pub fn has_tags(snapshot: &Snapshot, tags: &str) -> bool {
    tags.split(',').all(|wanted| snapshot.tags.iter().any(|tag| tag == wanted.trim()))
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

    /// The newest snapshot that `filter` admits. One dated in the future is taken only for want of another.
    fn latest(&self, filter: &SnapshotFilter) -> Result<&Snapshot> {
        let now = Time::now();
        let admitted = self.readable.iter().filter(|snapshot| filter.admits(snapshot));
        let newest = admitted.clone().rfind(|snapshot| !snapshot.is_in_future(now));
        match newest.or(admitted.clone().next_back()) {
            Some(snapshot) => Ok(snapshot),
            None if self.readable.is_empty() => {
                Err(Error::not_found(Missing::AnySnapshot, "the repository has no snapshots"))
            }
            None => Err(Error::not_found(Missing::Snapshot, "no snapshot passes the filters")),
        }
    }

    /// Goes back from the latest snapshot, through those of its host and paths that `filter` admits.
    fn before_latest(&self, steps: usize, filter: &SnapshotFilter) -> Result<Id> {
        let latest = self.latest(filter)?;
        let mut series = self.readable.iter().rev().filter(|other| {
            let is_alike = other.host == latest.host && other.paths == latest.paths;
            is_alike && other.order() <= latest.order() && filter.admits(other)
        });
        let earlier = series.clone().count() - 1;
        series.nth(steps).map(|snapshot| snapshot.id).ok_or_else(|| {
            let message = format!(
                "there is no {LATEST}~{steps}: the latest, {}, follows {} of its host and paths",
                latest.id.short(),
                show_count(earlier as u64, "snapshot")
            );
            Error::not_found(Missing::Snapshot, message)
        })
    }

    /// The snapshots that `filter` admits and that are dated in the future.
    pub fn in_future(&self, filter: &SnapshotFilter) -> Vec<&Snapshot> {
        let now = Time::now();
        self.readable
            .iter()
            .filter(|snapshot| snapshot.is_in_future(now) && filter.admits(snapshot))
            .collect()
    }

    /// For a command that deletes: refuses `latest` where the user may have meant another snapshot.
    pub fn require_certain_latest(&self, filter: &SnapshotFilter) -> Result<()> {
        if !filter.names_latest() {
            return Ok(());
        }
        let why = match (self.unreadable.first(), self.in_future(filter).first()) {
            (Some((_, e)), _) => e.to_string(),
            (None, Some(future)) => format!("snapshot {} is dated in the future", future.id.short()),
            (None, None) => return Ok(()),
        };
        Err(Error::Refused(format!("{why}, so it is not certain which is the latest; give an id")))
    }

    /// The id that `name` stands for. `latest` is the newest snapshot that `filter` admits.
    pub fn resolve(&self, name: &str, filter: &SnapshotFilter) -> Result<Id> {
        match steps_before_latest(name) {
            Some(steps) => self.before_latest(steps, filter),
            None => complete(name, &self.spellings()),
        }
    }

    /// The ids that the filter's names stand for.
    pub fn resolve_all(&self, filter: &SnapshotFilter) -> Result<Vec<Id>> {
        let spellings = if filter.names.is_empty() { Vec::new() } else { self.spellings() };
        let resolve = |name: &String| match steps_before_latest(name) {
            Some(steps) => self.before_latest(steps, filter),
            None => complete(name, &spellings),
        };
        filter.names.iter().map(resolve).collect()
    }

    /// Each id in hex, sorted.
    fn spellings(&self) -> Vec<(String, Id)> {
        let mut spellings: Vec<_> = self.ids().map(|id| (id.to_string(), id)).collect();
        spellings.sort_unstable();
        spellings
    }

    pub fn find(&self, name: &str, filter: &SnapshotFilter) -> Result<&Snapshot> {
        let id = self.resolve(name, filter)?;
        let snapshot = self.readable.iter().find(|snapshot| snapshot.id == id);
        snapshot.ok_or_else(|| unreadable(&id))
    }

    /// The snapshots that pass `filter`, oldest first.
    pub fn select(&self, filter: &SnapshotFilter) -> Result<Vec<&Snapshot>> {
        let named: IdSet = self.resolve_all(filter)?.into_iter().collect();
        if let Some((id, _)) = self.unreadable.iter().find(|(id, _)| named.contains(id)) {
            return Err(unreadable(id));
        }
        let passes = |s: &&Snapshot| filter.admits(s) && (named.is_empty() || named.contains(&s.id));
        Ok(self.readable.iter().filter(passes).collect())
    }

    /// The unreadable snapshots that might have passed `filter`.
    pub fn doubts(&self, filter: &SnapshotFilter) -> &[(Id, Error)] {
        let only_ids = !filter.names.is_empty() && !filter.names_latest();
        if only_ids { &[] } else { &self.unreadable }
    }
}

fn unreadable(id: &Id) -> Error {
    Error::damaged(file_name(id), "it cannot be read; run `dedup check`")
}

/// The one id among the sorted `spellings` that starts with `name`.
fn complete(name: &str, spellings: &[(String, Id)]) -> Result<Id> {
    let prefix = name.to_ascii_lowercase();
    let first = spellings.partition_point(|(text, _)| *text < prefix);
    let mut found =
        spellings[first..].iter().take_while(|(text, _)| !name.is_empty() && text.starts_with(&prefix));
    match (found.next(), found.next()) {
        (Some((_, id)), None) => Ok(*id),
        (None, _) => Err(Error::not_found(Missing::Snapshot, format!("no snapshot is named '{name}'"))),
        _ => Err(Error::not_found(
            Missing::Other,
            format!("several snapshots start with '{name}'; give more of the id"),
        )),
    }
}
