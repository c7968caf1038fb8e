//! Reaches a sandbox's repository through the library, for what the command line cannot show or time.

use crate::sandbox::Sandbox;
use dedup::backup::{self, Options, Summary};
use dedup::base::{Monitor, Silent};
use dedup::crypto::Secret;
use dedup::format::Snapshot;
use dedup::source::Sources;
use dedup::storage::{Access, Local, Storage};
use dedup::store::{Reader, Repo, Resources, Snapshots, Store};
use dedup::walk::Entry;
use std::sync::Arc;

pub fn open(sandbox: &Sandbox) -> Repo {
    open_on(sandbox, Arc::new(Local::new(sandbox.path("repo"))))
}

/// Opens `storage` with the sandbox's key, under a shared lock.
pub fn open_on(sandbox: &Sandbox, storage: Arc<dyn Storage>) -> Repo {
    let secret = || Ok(Secret::from_key_file(&sandbox.read("key")).unwrap());
    let mut repo = Repo::open(storage, secret, Resources::default()).unwrap();
    repo.lock(Access::Shared, &Silent).unwrap();
    repo
}

/// Backs up `src`.
pub fn backup(sandbox: &Sandbox, repo: &Repo, monitor: &dyn Monitor) -> dedup::base::Result<Summary> {
    backup::run(repo, &Sources::Paths(vec![sandbox.path("src")]), &Options::default(), monitor)
}

pub fn latest(repo: &Repo) -> Snapshot {
    Snapshots::load(repo).unwrap().readable.pop().unwrap()
}

/// What the latest snapshot holds at a stored path.
pub fn entry(repo: &Repo, path: &str) -> Entry {
    let snapshot = latest(repo);
    Reader::new(&Store::open(repo, &Silent).unwrap()).require(&snapshot, path.as_bytes()).unwrap()
}
