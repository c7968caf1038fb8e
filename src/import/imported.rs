//! Tells which foreign snapshots were imported before.
//!
//! An imported snapshot has the foreign one's origin as its `original`, which rewriting and copying
//! keep. Its id starts with eight bytes that follow from the origin, so the record of its removal
//! shows that it was forgotten. The rest of the id is random, because a file's key comes from its
//! name, and so no name may serve twice.
//!
//! Format 1 has no such records. There, this machine keeps a list of the origins that it has imported.

use crate::base::{self, Id, IdMap, IdSet, Result};
use crate::format::{Format, Kind, Snapshot};
use crate::fs::private;
use crate::maintain::removals::Removals;
use crate::store::{Repo, Snapshots};
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    New,
    /// The repository has it, perhaps in a rewritten form.
    Present,
    /// The repository has it as this snapshot, which lacks some of its files.
    Incomplete(Id),
    /// It was imported, and has been removed since.
    Forgotten,
}

pub(super) struct ImportedOrigins<'a> {
    repo: &'a Repo,
    present: IdSet,
    /// The ids of those among the present that are incomplete, by origin.
    incomplete: IdMap<Id>,
    /// How the ids of the snapshots start that were removed on purpose.
    removed_prefixes: HashSet<u64>,
    /// The list that this machine keeps for format 1.
    listed: IdSet,
}

impl<'a> ImportedOrigins<'a> {
    pub fn load(repo: &'a Repo, snapshots: &Snapshots) -> Result<Self> {
        let removals = Removals::load(repo)?;
        let mut removed_prefixes = HashSet::from_iter(removals.dropped.prefixes);
        for record in removals.records.values().filter(|record| !record.was_lost) {
            removed_prefixes.insert(record.snapshot.prefix());
        }
        let list = list_file(repo).and_then(|file| std::fs::read_to_string(file).ok()).unwrap_or_default();
        let incomplete = snapshots.readable.iter().filter(|snapshot| snapshot.is_incomplete);
        Ok(Self {
            repo,
            incomplete: incomplete.map(|snapshot| (snapshot.origin(), snapshot.id)).collect(),
            present: snapshots.readable.iter().filter_map(|snapshot| snapshot.original).collect(),
            removed_prefixes,
            listed: list.lines().filter_map(Id::parse).collect(),
        })
    }

    pub fn standing(&self, origin: Id) -> Standing {
        if let Some(&id) = self.incomplete.get(&origin) {
            Standing::Incomplete(id)
        } else if self.present.contains(&origin) {
            Standing::Present
        } else if self.removed_prefixes.contains(&self.prefix(origin)) || self.listed.contains(&origin) {
            Standing::Forgotten
        } else {
            Standing::New
        }
    }

    /// An id for the snapshot that is about to be imported.
    pub fn new_id(&self, origin: Id) -> Id {
        let mut id = base::random_id();
        id.0[..8].copy_from_slice(&self.prefix(origin).to_be_bytes());
        id
    }

    /// Whether the snapshot is the very one that was imported, and no rewritten form or copy of it.
    pub fn is_first_form(&self, snapshot: &Snapshot, origin: Id) -> bool {
        snapshot.original == Some(origin) && snapshot.id.prefix() == self.prefix(origin)
    }

    /// Notes that its snapshot is committed.
    pub fn add(&mut self, origin: Id) {
        self.present.insert(origin);
        if self.repo.config.format == Format::One
            && let Some(file) = list_file(self.repo)
        {
            // Without the line, a snapshot that is forgotten comes back with the next import.
            let _ = append_line(&file, origin);
        }
    }

    /// It is keyed, so a listing of the files does not show what was imported.
    fn prefix(&self, origin: Id) -> u64 {
        self.repo.fingerprint(Kind::Log, &[b"imported ", &origin.0[..]].concat()).prefix()
    }
}

fn list_file(repo: &Repo) -> Option<PathBuf> {
    Some(repo.resources.seen_folder.as_ref()?.join(format!("{}.imported", repo.config.id)))
}

fn append_line(file: &Path, origin: Id) -> io::Result<()> {
    private::create_folder(file.parent().unwrap_or(file))?;
    File::options().create(true).append(true).open(file)?.write_all(format!("{origin}\n").as_bytes())
}
