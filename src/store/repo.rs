//! An unlocked repository: its keys, its lock and its small sealed files.

use super::remote::copies::Copies;
use super::{config, foreign, keys};
use crate::base::{self, Error, Id, Monitor, Result, Silent, Spill, interrupt, memory};
use crate::chunker::Chunker;
use crate::crypto::{Fingerprinter, MasterKey, Secret};
use crate::format::config::{Config, NAMES};
use crate::format::{Kind, Settings, snapshot};
use crate::storage::{Access, Lock, OVERLAP, Storage};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What this process may use.
#[derive(Clone)]
pub struct Resources {
    /// Holds a cache folder for each repository. Without it, derived data stays in memory.
    pub cache: Option<PathBuf>,
    /// The heap budget, in bytes. Each cache and queue takes a [`Self::share`] of it.
    pub memory: usize,
    pub lock_wait: Duration,
}

impl Resources {
    /// The size of a share of the memory budget, in bytes.
    pub fn share(&self, share: memory::Share) -> usize {
        share.of(self.memory)
    }

    /// For a list that grows with the repository.
    pub fn spill(&self) -> Spill {
        Spill { limit: self.share(memory::SPILLING_LIST), folder: self.spill_folder() }
    }

    /// Where what outgrows the memory goes, in files that last no longer than the process.
    pub fn spill_folder(&self) -> PathBuf {
        self.cache.clone().unwrap_or_else(std::env::temp_dir)
    }
}

impl Default for Resources {
    fn default() -> Self {
        Self { cache: None, memory: memory::DEFAULT_BUDGET, lock_wait: Duration::ZERO }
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
            Some(_) => MasterKey::secret(base::random().into()),
            None => MasterKey::public(&config.id),
        };
        // Two processes that both found the place vacant must not both write a configuration.
        let creating = acquire(&*storage, Access::Exclusive, Duration::from_secs(5), &Silent)?;
        Self::check_vacant(&*storage)?;
        let mut written = Vec::from(NAMES.map(String::from));
        if let Some(secret) = secret {
            written.push(crate::format::keys::file_name(&keys::add(&*storage, &config.id, &master, secret)?));
        }
        config::save(&*storage, &config, &master)?;
        if let Err(e) = config::read_back(&*storage, &config, &master) {
            // Backups into it would succeed, and be of no use.
            for name in written {
                let _ = storage.remove(&name);
            }
            return Err(e);
        }
        drop(creating);
        let mut repo = Self::new(storage, config, master, resources);
        repo.lock(Access::Shared, &Silent)?;
        Ok(repo)
    }

    /// Fails if `storage` holds a repository, or the remains of one.
    pub fn check_vacant(storage: &dyn Storage) -> Result<()> {
        let place = storage.location();
        foreign::refuse(storage)?;
        if config::exists(storage)? {
            return Err(Error::Refused(format!("{place} is already a repository")));
        }
        for folder in [snapshot::FOLDER, Kind::Content.folder(), Kind::Log.folder()] {
            if !storage.list(folder)?.is_empty() || !storage.list_folders(folder)?.is_empty() {
                let why = "choose an empty place, or put back the repository's config file";
                return Err(Error::Refused(format!("{place} already has files in {folder}/; {why}")));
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
        let loaded = config::load(&*storage, secret);
        // A directory may have a folder named `config`, which cannot be read.
        let is_folder = matches!(loaded, Err(Error::Unavailable { cause: ErrorKind::IsADirectory, .. }));
        if is_folder || matches!(loaded, Err(Error::Damaged { .. } | Error::NoRepository(_))) {
            foreign::refuse(&*storage)?;
        }
        let (config, master) = loaded?;
        Ok(Self::new(storage, config, master, resources))
    }

    fn new(storage: Arc<dyn Storage>, config: Config, master: MasterKey, resources: Resources) -> Self {
        let Config { chunker, chunk_size, hash, .. } = config;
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

    /// Deletes files for as long as the lock holds, in the order given. On remote storage, a few
    /// neighbours from one folder go at once.
    pub fn remove_all(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let names: Vec<_> = names.into_iter().collect();
        // Whatever makes these files unnecessary has to outlive them.
        names.first().map_or(Ok(()), |_| self.storage.settle())?;
        let runs = names.chunk_by(|a, b| a.split('/').next() == b.split('/').next());
        let size = if self.storage.is_remote() { OVERLAP } else { 1 };
        runs.flat_map(|run| run.chunks(size)).try_for_each(|batch| {
            interrupt::check()?;
            self.confirm_lock()?;
            self.storage.overlap(batch, |name| self.storage.remove(name)).into_iter().collect()
        })
    }

    pub fn confirm_lock(&self) -> Result<()> {
        self.lock.as_ref().ok_or_else(|| Error::Locked("the repository is not locked".into()))?.confirm()
    }

    pub fn fingerprint(&self, kind: Kind, bytes: &[u8]) -> Id {
        self.fingerprinter(kind).of(bytes)
    }

    /// The two kinds have different keys, so no file's content can pass for a tree.
    pub fn fingerprinter(&self, kind: Kind) -> &Fingerprinter {
        match kind {
            Kind::Content => &self.content_hash,
            Kind::Log => &self.log_hash,
        }
    }

    /// This repository's folder in the cache.
    pub fn cache_dir(&self) -> Option<PathBuf> {
        Some(self.resources.cache.as_ref()?.join(self.config.id.to_string()))
    }

    pub(super) fn copies(&self) -> Option<Copies> {
        Some(Copies(self.storage.is_remote().then(|| self.cache_dir())??.join("copies")))
    }

    /// For work that judges what is stored, and so must not take a local copy for it.
    pub fn discard_copies(&self) {
        if let Some(Copies(folder)) = self.copies() {
            let _ = std::fs::remove_dir_all(folder);
        }
    }

    /// The ids and sizes of the files in `folder`, sorted. Other names are not ours, or unfinished.
    pub fn list(&self, folder: &str) -> Result<Vec<(Id, u64)>> {
        let listed = self.storage.list(folder)?;
        let mut files: Vec<_> = listed.iter().filter_map(|f| Some((Id::parse(&f.name)?, f.size))).collect();
        files.sort_unstable();
        self.copies().inspect(|copies| copies.sweep(folder, &files));
        Ok(files)
    }

    /// Writes a file that is sealed as one part.
    pub fn write_sealed(&self, name: &str, mut bytes: Vec<u8>) -> Result<u64> {
        self.master.seal(name).close(0, &mut bytes, 0);
        self.storage.write(name, &bytes)?;
        self.copies().filter(|_| Copies::wants(name)).inspect(|copies| copies.save(name, &bytes));
        Ok(bytes.len() as u64)
    }

    pub fn read_sealed(&self, name: &str) -> Result<Vec<u8>> {
        let open = |mut bytes: Vec<u8>| {
            let len = self.master.seal(name).open(0, &mut bytes)?.len();
            bytes.truncate(len);
            Some(bytes)
        };
        let copies = self.copies().filter(|_| Copies::wants(name));
        if let Some(bytes) = copies.as_ref().and_then(|copies| open(copies.read(name)?)) {
            return Ok(bytes);
        }
        let bytes = self.storage.read(name)?;
        copies.inspect(|copies| copies.save(name, &bytes));
        open(bytes).ok_or_else(|| Error::damaged(name, "it fails verification"))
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
    // Each try at remote storage writes a lease, which a bucket with versions keeps for good.
    let (first_pause, longest_pause) = match storage.is_remote() {
        true => (Duration::from_millis(250), Duration::from_secs(30)),
        false => (Duration::from_millis(20), Duration::from_millis(500)),
    };
    let mut pause = first_pause;
    loop {
        if let Some(lock) = storage.try_lock(access)? {
            return Ok(lock);
        }
        if start.elapsed() >= wait {
            let place = storage.location();
            let advice = "try again later, or wait longer with --lock-wait";
            return Err(Error::Locked(format!("{place} is in use by {holder}; {advice}")));
        }
        if pause == first_pause {
            monitor.note(&format!("waiting for {holder} to finish"));
        }
        // The random part keeps two waiters from meeting again and again.
        let spread = f64::from(base::random::<1>()[0]) / 512.0;
        sleep(pause.mul_f64(0.75 + spread).min(wait.saturating_sub(start.elapsed())))?;
        pause = longest_pause.min(pause * 2);
    }
}

/// Sleeps in short steps, so that a signal is heeded.
fn sleep(time: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = time.checked_sub(start.elapsed()) {
        interrupt::check()?;
        std::thread::sleep(left.min(Duration::from_millis(100)));
    }
    Ok(())
}
