//! Snapshots: the small records that commit backups, and the ways to choose among them.

use super::{Link, Repo, record};
use crate::base::{self, Error, Id, IdSet, Result};
use crate::fs::Time;
use serde::{Deserialize, Serialize};

pub const FOLDER: &str = "snapshots";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    /// The name of the file.
    #[serde(skip)]
    pub id: Id,
    /// The time that the user sees, and may choose.
    pub time: Time,
    /// When the backup really began. It breaks ties, and picks the snapshot to compare with.
    pub started: Time,
    pub host: String,
    pub paths: Vec<Vec<u8>>,
    pub tags: Vec<String>,
    /// The tree of `/`, and a list of attributes with one record, for `/`.
    pub tree: Link,
    pub attrs: Link,
    /// Everything but directories, and the bytes of the regular files.
    pub files: u64,
    pub bytes: u64,
    /// What the backup wrote to containers and signature files.
    pub added_bytes: u64,
    /// How many paths could not be read, and the first of those and of the ones that changed.
    pub error_count: u64,
    pub problems: Vec<Problem>,
    /// The first snapshot that this one was rewritten or copied from.
    pub original: Option<Id>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub path: Vec<u8>,
    pub message: String,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

impl Snapshot {
    /// Commits the snapshot under a new id. Everything that it refers to must be durable.
    /// Returns the size of the record.
    pub fn commit(&mut self, repo: &Repo) -> Result<u64> {
        // It may refer to the last container of a backup that was killed.
        repo.storage.settle()?;
        repo.confirm_lock()?;
        self.id = base::random_id();
        let name = file_name(&self.id);
        let written = repo.write_sealed(&name, record::encode(self));
        // The process may have slept during the write, and a prune have run before it arrived.
        written.and_then(|size| repo.confirm_lock().map(|()| size)).inspect_err(|_| {
            // The write may have failed after its rename; a failed backup leaves no snapshot.
            let _ = repo.storage.remove(&name);
        })
    }

    fn load(repo: &Repo, id: Id) -> Result<Self> {
        let name = file_name(&id);
        Ok(Self { id, ..record::decode(&name, &repo.read_sealed(&name)?)? })
    }
}

/// Conditions on snapshots. Several values of one kind are alternatives.
#[derive(Clone, Debug, Default)]
pub struct SnapshotFilter {
    /// Ids, unique prefixes or `latest`.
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
    fn admits(&self, snapshot: &Snapshot) -> bool {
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

pub struct Snapshots {
    /// Oldest first.
    pub readable: Vec<Snapshot>,
    pub unreadable: Vec<(Id, Error)>,
}

impl Snapshots {
    pub fn load(repo: &Repo) -> Result<Self> {
        let loaded = repo.storage.overlap(&repo.list(FOLDER)?, |&(id, _)| (id, Snapshot::load(repo, id)));
        let mut all = Self { readable: Vec::new(), unreadable: Vec::new() };
        for (id, snapshot) in loaded {
            match snapshot {
                Ok(snapshot) => all.readable.push(snapshot),
                // It was forgotten since the listing.
                Err(e) if e.is_not_found() && repo.list(FOLDER)?.iter().all(|file| file.0 != id) => {}
                Err(e) if e.is_local() => all.unreadable.push((id, e)),
                Err(e) => return Err(e),
            }
        }
        all.readable.sort_by_key(|snapshot| (snapshot.time, snapshot.started, snapshot.id));
        Ok(all)
    }

    /// The id that `name` stands for. `latest` is the newest snapshot that `filter` admits.
    pub fn resolve(&self, name: &str, filter: &SnapshotFilter) -> Result<Id> {
        if name == "latest" {
            let newest = self.readable.iter().rfind(|snapshot| filter.admits(snapshot));
            return newest.map(|snapshot| snapshot.id).ok_or_else(|| {
                Error::Failed(match self.readable.is_empty() {
                    true => "the repository has no snapshots; make one with `dedup backup`".into(),
                    false => "no snapshot passes the filters; see `dedup snapshots`".into(),
                })
            });
        }
        let prefix = name.to_ascii_lowercase();
        let ids = self.readable.iter().map(|s| s.id).chain(self.unreadable.iter().map(|(id, _)| *id));
        let mut found = ids.filter(|id| !name.is_empty() && id.to_string().starts_with(&prefix));
        match (found.next(), found.next()) {
            (Some(id), None) => Ok(id),
            (None, _) => Err(Error::Failed(format!("no snapshot is named '{name}'; see `dedup snapshots`"))),
            _ => Err(Error::Failed(format!("several snapshots start with '{name}'; give more of the id"))),
        }
    }

    pub fn find(&self, name: &str, filter: &SnapshotFilter) -> Result<&Snapshot> {
        let id = self.resolve(name, filter)?;
        let snapshot = self.readable.iter().find(|snapshot| snapshot.id == id);
        snapshot.ok_or_else(|| Error::damaged(file_name(&id), "it cannot be read; run `dedup check`"))
    }

    /// The snapshots that pass `filter`, oldest first.
    pub fn select(&self, filter: &SnapshotFilter) -> Result<Vec<&Snapshot>> {
        let named =
            filter.names.iter().map(|name| Ok(self.find(name, filter)?.id)).collect::<Result<Vec<_>>>()?;
        let passes = |s: &&Snapshot| filter.admits(s) && (named.is_empty() || named.contains(&s.id));
        Ok(self.readable.iter().filter(passes).collect())
    }

    /// The unreadable snapshots that might have passed `filter`.
    pub fn doubts(&self, filter: &SnapshotFilter) -> &[(Id, Error)] {
        let only_ids = !filter.names.is_empty() && filter.names.iter().all(|name| name != "latest");
        if only_ids { &[] } else { &self.unreadable }
    }
}
