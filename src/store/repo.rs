//! An unlocked repository: its keys, its lock and its small sealed files.

use super::config::LoadedConfig;
use super::read_only::ReadOnly;
use super::remote::copies::Copies;
use super::waiting::{AcquiredLock, acquire};
use super::{Resources, config, foreign, keys};
use crate::base::{self, Error, Id, Monitor, Result, Silent, interrupt, memory};
use crate::chunker::Chunker;
use crate::crypto::{Fingerprinter, MasterKey, Secret};
use crate::format::config::{Config, NAMES};
use crate::format::{Format, Kind, Settings, snapshot};
use crate::parity::mirror::{self, Mirrored};
use crate::parity::{Parity, ParityResources};
use crate::storage::{Access, Lock, OVERLAP, Storage};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub struct Repo {
    pub storage: Arc<dyn Storage>,
    pub config: Config,
    pub master: MasterKey,
    pub chunker: Chunker,
    pub resources: Resources,
    pub parity: Option<Parity>,
    content_hash: Fingerprinter,
    log_hash: Fingerprinter,
    lock: Option<Box<dyn Lock>>,
    /// Why nothing may be written or deleted. If it is set, `storage` refuses that.
    write_refusal: Option<String>,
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
        let mut repo = Self::new(storage, config, master, resources);
        let Self { storage, config, master, .. } = &repo;
        let mut written = Vec::from(NAMES.map(String::from));
        if let Some(secret) = secret {
            written.push(crate::format::keys::file_name(&keys::add(&**storage, &config.id, master, secret)?));
        }
        config::save(&**storage, config, master)?;
        if let Err(e) = config::read_back(&**storage, config, master) {
            // Backups into it would succeed, and be of no use.
            for name in written {
                let _ = storage.remove(&name);
            }
            return Err(e);
        }
        drop(creating);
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
        let loaded = config::load(&*storage, secret, &resources.parity_findings);
        // A directory may have a folder named `config`, which cannot be read.
        let is_folder = matches!(loaded, Err(Error::Unavailable { cause: ErrorKind::IsADirectory, .. }));
        if is_folder || matches!(loaded, Err(Error::Damaged { .. } | Error::NoRepository(_))) {
            foreign::refuse(&*storage)?;
        }
        let mut loaded = loaded?;
        if loaded.is_unconfirmed {
            // The failure may have passed by now, and would otherwise cost a whole night's backup.
            loaded = config::reload(&*storage, &loaded.master)?;
        }
        let mut repo = Self::new(storage, loaded.config.clone(), loaded.master.clone(), resources);
        repo.adopt(loaded);
        Ok(repo)
    }

    /// Takes over a configuration that was just read. A migration changes nothing that the chunker
    /// and the fingerprints depend on.
    fn adopt(&mut self, loaded: LoadedConfig) {
        if self.write_refusal.is_none()
            && let Some(reason) = loaded.write_refusal()
        {
            self.storage = Arc::new(ReadOnly { inner: self.unmirrored_storage(), reason: reason.clone() });
            self.parity = None;
            self.write_refusal = Some(reason);
        }
        self.set_config(loaded.config);
    }

    /// Puts a configuration in force that the repository has already.
    pub fn set_config(&mut self, config: Config) {
        self.config = config;
        if self.config.parity == self.parity.as_ref().map(|parity| parity.share) {
            return;
        }
        self.storage = self.unmirrored_storage();
        self.parity = None;
        if let Some(share) = self.config.parity {
            let findings = self.resources.parity_findings.clone();
            let resources = ParityResources {
                cache: self.cache_dir(),
                copies: self.copies().map(|Copies(folder)| folder.join("parity-heads")),
                temporary: self.resources.spill_folder(),
                recovered_bytes: self.resources.share(memory::RECOVERED_CONTAINERS),
                findings: findings.clone(),
            };
            self.parity = Some(Parity::new(share, self.storage.clone(), resources));
            self.storage = Arc::new(Mirrored { inner: self.storage.clone(), findings });
        }
    }

    fn unmirrored_storage(&self) -> Arc<dyn Storage> {
        self.parity.as_ref().map_or(&self.storage, |parity| &parity.storage).clone()
    }

    /// Lets a command that is going to write fail before it has done any work.
    pub fn require_writable(&self) -> Result<()> {
        match &self.write_refusal {
            Some(reason) => Err(Error::Refused(reason.clone())),
            None => Ok(()),
        }
    }

    /// Lets a command that is going to remove files fail before it has added any.
    pub fn require_removable(&self) -> Result<()> {
        if !self.storage.is_append_only()? {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "{} is append-only, and this command removes or replaces files; run it on the server, \
             or with an ssh key whose command has no --append-only",
            self.storage.location()
        )))
    }

    /// Refuses `action`, such as "adding parity", in a repository of format 1.
    pub fn require_format_2(&self, action: &str) -> Result<()> {
        if self.config.format == Format::Two {
            return Ok(());
        }
        let place = self.storage.location();
        Err(Error::Refused(format!(
            "{action} needs format 2, and {place} is of format 1; see `dedup migrate`"
        )))
    }

    fn new(storage: Arc<dyn Storage>, config: Config, master: MasterKey, resources: Resources) -> Self {
        let Config { chunker, chunk_size, hash, .. } = config;
        let mut chunker = Chunker::new(chunker, chunk_size, &master.derive("chunker", b""));
        // Older releases may share a repository of format 1, and would store bundled data again.
        chunker.may_bundle = config.format == Format::Two;
        let mut repo = Self {
            chunker,
            parity: None,
            content_hash: Fingerprinter::new(hash, master.derive("content", b"")),
            log_hash: Fingerprinter::new(hash, master.derive("log", b"")),
            lock: None,
            write_refusal: None,
            storage,
            config: config.clone(),
            master,
            resources,
        };
        repo.set_config(config);
        repo
    }

    /// Takes the lock, giving up any that was held. Whatever was read before may be out of date.
    pub fn lock(&mut self, access: Access, monitor: &dyn Monitor) -> Result<()> {
        if access == Access::Exclusive {
            self.require_removable()?;
        }
        self.lock = None;
        let acquired = acquire(&*self.storage, access, self.resources.lock_wait, monitor)?;
        self.hold(acquired, access)
    }

    /// As [`Self::lock`], without waiting. If it returns false, no lock is held.
    pub fn try_lock(&mut self, access: Access) -> Result<bool> {
        self.lock = None;
        if access == Access::Exclusive && self.storage.is_append_only()? {
            return Ok(false);
        }
        let Some(lock) = self.storage.try_lock(access)? else { return Ok(false) };
        self.hold(AcquiredLock { lock, has_waited: false }, access)?;
        Ok(true)
    }

    /// The configuration changes only under the exclusive lock, so what is read now stays true.
    fn hold(&mut self, acquired: AcquiredLock, access: Access) -> Result<()> {
        // A migration or new parity fits between opening and locking even if this process never had to wait.
        if acquired.has_waited || access == Access::Exclusive || self.config.format == Format::One {
            self.adopt(config::reload(&*self.storage, &self.master)?);
        }
        if access == Access::Exclusive {
            self.require_writable()?;
            if let Some(doubt) = acquired.lock.doubt() {
                let place = self.storage.location();
                return Err(Error::Refused(format!(
                    "nothing was changed, because a backup to {place} might go unnoticed meanwhile: {doubt}"
                )));
            }
        }
        self.lock = Some(acquired.lock);
        Ok(())
    }

    /// Deletes files for as long as the lock holds, in the order given. On remote storage, a few
    /// neighbours from one folder go at once.
    pub fn remove_all(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let names: Vec<_> = names.into_iter().collect();
        if names.is_empty() {
            return Ok(());
        }
        // Whatever makes these files unnecessary has to outlive them.
        self.storage.settle()?;
        let batch_size = if self.storage.is_remote() { OVERLAP } else { 1 };
        for neighbours in names.chunk_by(|a, b| a.split('/').next() == b.split('/').next()) {
            for batch in neighbours.chunks(batch_size) {
                interrupt::check()?;
                self.confirm_lock()?;
                for removed in self.storage.overlap(batch, |name| self.storage.remove(name)) {
                    removed?;
                }
            }
        }
        Ok(())
    }

    pub fn confirm_lock(&self) -> Result<()> {
        match &self.lock {
            Some(lock) => lock.confirm(),
            None => Err(Error::Locked("the repository is not locked".into())),
        }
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
        if !self.storage.is_remote() {
            return None;
        }
        Some(Copies(self.cache_dir()?.join("copies")))
    }

    /// The local copies, if the file `name` is worth one.
    fn copies_for(&self, name: &str) -> Option<Copies> {
        if Copies::wants(name) { self.copies() } else { None }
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
        if let Some(copies) = self.copies() {
            copies.sweep(folder, &files);
        }
        Ok(files)
    }

    /// Writes a file that is sealed as one part.
    pub fn write_sealed(&self, name: &str, mut bytes: Vec<u8>) -> Result<u64> {
        self.master.seal(name).close(0, &mut bytes, 0);
        self.storage.write(name, &bytes)?;
        if let Some(copies) = self.copies_for(name) {
            copies.save(name, &bytes);
        }
        Ok(bytes.len() as u64)
    }

    /// Reads a file that is sealed as one part, or else its mirror.
    pub fn read_sealed(&self, name: &str) -> Result<Vec<u8>> {
        let outcome = self.read_sealed_original(name);
        if let (Err(cause), Some(parity)) = (&outcome, &self.parity)
            && cause.affects_one_item()
            && mirror::is_mirrored(name)
            && let Some(sealed) = base::unless_damaged(mirror::read(&*parity.storage, name))?
            && let Some(bytes) = self.unseal(name, sealed)
        {
            parity.findings().note_bypassed(name, cause);
            return Ok(bytes);
        }
        outcome
    }

    fn read_sealed_original(&self, name: &str) -> Result<Vec<u8>> {
        let copies = self.copies_for(name);
        if let Some(copies) = &copies
            && let Some(sealed) = copies.read(name)
            && let Some(bytes) = self.unseal(name, sealed)
        {
            return Ok(bytes);
        }
        let sealed = self.storage.read(name)?;
        if let Some(copies) = &copies {
            copies.save(name, &sealed);
        }
        self.unseal(name, sealed).ok_or_else(|| Error::damaged(name, "it fails verification"))
    }

    /// `None` unless `bytes` are the file `name`, sealed as one part.
    pub fn unseal(&self, name: &str, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let len = self.master.seal(name).open(0, &mut bytes)?.len();
        bytes.truncate(len);
        Some(bytes)
    }
}
