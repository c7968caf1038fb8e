//! The repository: what is stored, and how it is written and read. `docs/format.md` gives the bytes.
//!
//! A [`Repo`] is an unlocked repository with its snapshots. A [`Store`] adds the fingerprint map,
//! through which a [`Reader`] finds blobs and a [`Packer`] adds them. Load the snapshots before
//! opening the store: only then is every container that they need certain to be in its listing.

pub mod attrs;
pub mod codec;
pub mod config;
pub mod container;
pub mod entry;
pub mod hints;
pub mod keys;
mod map;
mod packer;
pub mod patch;
mod reader;
pub mod recipe;
pub mod record;
pub mod run;
pub mod snapshot;
mod store;
pub mod survey;
pub mod tree;
pub mod versions;

pub use config::Settings;
pub use container::Kind;
pub use entry::Entry;
pub use packer::{Added, Observer, Packer};
pub use reader::{Blob, Reader};
pub use recipe::{Extent, Extents, Link, Piece};
pub use snapshot::{Snapshot, SnapshotFilter, Snapshots};
pub use store::{Finder, Location, RegionId, Store};
pub use tree::{Content, Item, Tree};

use crate::base::{Error, Id, Monitor, Result, Silent, interrupt};
use crate::chunker::Chunker;
use crate::crypto::{self, Fingerprinter, MasterKey, Secret};
use crate::storage::{Access, Lock, Storage};
use config::Config;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const DEFAULT_MEMORY: usize = 256 << 20;

/// What this process may use.
#[derive(Clone)]
pub struct Resources {
    /// Holds a cache folder for each repository. Without it, derived data stays in memory.
    pub cache: Option<PathBuf>,
    /// The heap budget, in bytes. Each cache and queue takes a fixed share.
    pub memory: usize,
    pub lock_wait: Duration,
}

impl Default for Resources {
    fn default() -> Self {
        Self { cache: None, memory: DEFAULT_MEMORY, lock_wait: Duration::ZERO }
    }
}

pub struct Repo {
    pub storage: Arc<dyn Storage>,
    pub config: Config,
    pub master: MasterKey,
    pub chunker: Chunker,
    pub resources: Resources,
    content_hash: Fingerprinter,
    log_hash: Fingerprinter,
    lock: Option<Box<dyn Lock>>,
}

impl Repo {
    /// Creates a repository, which is encrypted if there is a `secret`, and holds a shared lock.
    pub fn create(
        storage: Arc<dyn Storage>,
        settings: Settings,
        secret: Option<&Secret>,
        resources: Resources,
    ) -> Result<Self> {
        let config = Config::new(settings, secret.is_some())?;
        Self::check_vacant(&*storage)?;
        let master = match secret {
            Some(_) => MasterKey::secret(crypto::random().into()),
            None => MasterKey::public(&config.id),
        };
        // Two processes that both found the place vacant must not both write a configuration.
        let creating = acquire(&*storage, Access::Exclusive, Duration::from_secs(5), &Silent)?;
        Self::check_vacant(&*storage)?;
        if let Some(secret) = secret {
            keys::add(&*storage, &config.id, &master, secret)?;
        }
        config.save(&*storage, &master)?;
        drop(creating);
        let mut repo = Self::new(storage, config, master, resources);
        repo.lock(Access::Shared, &Silent)?;
        Ok(repo)
    }

    /// Fails if `storage` holds a repository, or the remains of one.
    pub fn check_vacant(storage: &dyn Storage) -> Result<()> {
        let place = storage.location();
        if config::exists(storage)? {
            return Err(Error::Failed(format!("{place} is already a repository")));
        }
        for folder in [snapshot::FOLDER, Kind::Content.folder(), Kind::Log.folder()] {
            if !storage.list(folder)?.is_empty() {
                let why = "choose an empty place, or put back the repository's config file";
                return Err(Error::Failed(format!("{place} already has files in {folder}/; {why}")));
            }
        }
        Ok(())
    }

    /// Opens a repository, without a lock. `secret` is called only if it is encrypted.
    pub fn open(
        storage: Arc<dyn Storage>,
        secret: impl FnOnce() -> Result<Secret>,
        resources: Resources,
    ) -> Result<Self> {
        let (config, master) = Config::load(&*storage, secret)?;
        Ok(Self::new(storage, config, master, resources))
    }

    fn new(storage: Arc<dyn Storage>, config: Config, master: MasterKey, resources: Resources) -> Self {
        let Settings { chunker, chunk_size, hash, .. } = config.settings;
        Self {
            chunker: Chunker::new(chunker, chunk_size, &master.derive("chunker", b"")),
            content_hash: Fingerprinter::new(hash, master.derive("content", b"")),
            log_hash: Fingerprinter::new(hash, master.derive("log", b"")),
            lock: None,
            storage,
            config,
            master,
            resources,
        }
    }

    /// Takes the lock, giving up any that was held. Whatever was read before may be out of date.
    pub fn lock(&mut self, access: Access, monitor: &dyn Monitor) -> Result<()> {
        self.lock = None;
        self.lock = Some(acquire(&*self.storage, access, self.resources.lock_wait, monitor)?);
        Ok(())
    }

    /// As [`Self::lock`], without waiting. If it returns false, no lock is held.
    pub fn try_lock(&mut self, access: Access) -> Result<bool> {
        self.lock = None;
        self.lock = self.storage.try_lock(access)?;
        Ok(self.lock.is_some())
    }

    /// Deletes files in the order given, for as long as the lock holds.
    pub fn remove_all(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let mut names = names.into_iter().peekable();
        // Whatever makes these files unnecessary has to outlive them.
        names.peek().map_or(Ok(()), |_| self.storage.settle())?;
        names.try_for_each(|name| {
            interrupt::check()?;
            self.confirm_lock()?;
            self.storage.remove(&name)
        })
    }

    pub fn confirm_lock(&self) -> Result<()> {
        self.lock.as_ref().ok_or_else(|| Error::Locked("the repository is not locked".into()))?.confirm()
    }

    /// The two kinds have different keys, so no file's content can pass for a tree.
    pub fn fingerprint(&self, kind: Kind, bytes: &[u8]) -> Id {
        match kind {
            Kind::Content => self.content_hash.of(bytes),
            Kind::Log => self.log_hash.of(bytes),
        }
    }

    /// This repository's folder in the cache.
    pub fn cache_dir(&self) -> Option<PathBuf> {
        Some(self.resources.cache.as_ref()?.join(self.config.id.to_string()))
    }

    /// The ids and sizes of the files in `folder`, sorted. Other names are not ours, or unfinished.
    pub fn list(&self, folder: &str) -> Result<Vec<(Id, u64)>> {
        let listed = self.storage.list(folder)?;
        let mut files: Vec<_> = listed.iter().filter_map(|f| Some((Id::parse(&f.name)?, f.size))).collect();
        files.sort_unstable();
        Ok(files)
    }

    /// Writes a file that is sealed as one part.
    pub fn write_sealed(&self, name: &str, mut bytes: Vec<u8>) -> Result<u64> {
        self.master.seal(name).close(0, &mut bytes, 0);
        self.storage.write(name, &bytes)?;
        Ok(bytes.len() as u64)
    }

    pub fn read_sealed(&self, name: &str) -> Result<Vec<u8>> {
        let mut bytes = self.storage.read(name)?;
        let opened = self.master.seal(name).open(0, &mut bytes);
        let len = opened.ok_or_else(|| Error::damaged(name, "it fails verification"))?.len();
        bytes.truncate(len);
        Ok(bytes)
    }
}

fn acquire(
    storage: &dyn Storage,
    access: Access,
    wait: Duration,
    monitor: &dyn Monitor,
) -> Result<Box<dyn Lock>> {
    let holder = match access {
        Access::Shared => "a prune or repair",
        Access::Exclusive => "another dedup process",
    };
    let start = Instant::now();
    let mut pause = Duration::ZERO;
    loop {
        if let Some(lock) = storage.try_lock(access)? {
            return Ok(lock);
        }
        if start.elapsed() >= wait {
            let place = storage.location();
            let advice = "try again later, or wait longer with --lock-wait";
            return Err(Error::Locked(format!("{place} is in use by {holder}; {advice}")));
        }
        if pause.is_zero() {
            monitor.note(&format!("waiting for {holder} to finish"));
        }
        interrupt::check()?;
        // The random part keeps two waiters from meeting again and again.
        pause = (pause + Duration::from_millis(10 + u64::from(crypto::random::<1>()[0] / 8)))
            .min(Duration::from_millis(500));
        std::thread::sleep(pause);
    }
}
