//! The options that every command takes, and the repository that they lead to.

use super::output::console::Console;
use super::settings::{
    config::Config, encrypted::EncryptionRecord, location, profile::Profile, secret, secret::Preset,
};
use crate::base::{Error, Monitor, Result};
use crate::crypto::Secret;
use crate::format::Settings;
use crate::storage::{Access, Storage};
use crate::store::{DEFAULT_MEMORY, Repo, Resources};
use crate::text::units;
use std::ffi::OsString;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MIN_MEMORY: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Options for every command")]
pub struct Globals {
    /// The repository [default: $DEDUP_REPO, else the configured one, else ~/.local/share/dedup/repo]
    #[arg(short, long, global = true, value_name = "REPO")]
    repo: Option<OsString>,
    /// The configuration file [default: $DEDUP_CONFIG, else ~/.config/dedup/config.toml]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take the repository and secret from this profile [default: $DEDUP_PROFILE]
    #[arg(long, global = true, value_name = "NAME")]
    pub profile: Option<String>,
    /// Print only results, warnings and errors
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// Print results as one JSON object per line
    #[arg(long, global = true)]
    pub json: bool,
    /// How many threads work [default: one per core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The memory budget [default: 256M]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,
    /// How long to wait for the repository's lock, as in 30s or 2h [default: 10m]
    #[arg(long, global = true, value_name = "TIME", value_parser = units::parse_wait)]
    lock_wait: Option<Duration>,
    /// Refuse a repository that is not encrypted
    #[arg(long, global = true)]
    require_encryption: bool,
    /// Accept that a repository which was encrypted no longer is; needed only once
    #[arg(long, global = true, conflicts_with = "require_encryption", hide_short_help = true)]
    accept_unencrypted: bool,
    #[command(flatten)]
    network: location::Network,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    Some(units::parse_size(text)?).filter(|&size| size >= MIN_MEMORY).ok_or("the least is 16M".into())
}

fn is_same_place(a: &OsString, b: &OsString) -> bool {
    let whole = |place| Path::new(place).canonicalize().or_else(|_| std::path::absolute(place)).ok();
    whole(a) == whole(b)
}

pub struct Session<'a> {
    pub console: &'a Console,
    pub config: Config,
    /// `None` if there are several, and none was named.
    pub profile: Option<Profile>,
    /// `None` stands for the default repository.
    location: Option<OsString>,
    /// Whether `--repo` gave the location.
    is_location_typed: bool,
    pub secret: Preset,
    requires_encryption: bool,
    accepts_unencrypted: bool,
    resources: Resources,
    pub network: location::Network,
}

impl<'a> Session<'a> {
    pub fn new(globals: Globals, console: &'a Console) -> Result<Self> {
        let memory = globals.memory.map_or(DEFAULT_MEMORY, |bytes| bytes as usize);
        // Each thread holds a few megabytes of buffers.
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min((memory >> 24).max(2));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(globals.threads.map_or(cores, usize::from));
        pool.stack_size(super::STACK_SIZE / 4)
            .build_global()
            .map_err(|e| Error::Failed(format!("cannot start threads: {e}")))?;
        let cache = location::xdg("XDG_CACHE_HOME", ".cache");
        let config = Config::load(
            globals.config.or_else(|| Some(location::variable("DEDUP_CONFIG")?.into())),
            console,
        )?;
        let name =
            globals.profile.or_else(|| Some(location::variable("DEDUP_PROFILE")?.to_string_lossy().into()));
        let profile = config.choose(name.as_deref())?.cloned();
        let configured = profile.as_ref().unwrap_or(&config.defaults);
        let is_location_typed = globals.repo.is_some();
        let location = globals.repo.or_else(|| location::variable("DEDUP_REPO")).or(configured.repo.clone());
        // The secret of the configured repository must not end up encrypting another.
        let is_for_it = |repo: &OsString| location.as_ref().is_some_and(|chosen| is_same_place(repo, chosen));
        let mut secret = Preset::from_environment("DEDUP_");
        if let Some(source) = &configured.secret
            && configured.repo.as_ref().is_none_or(is_for_it)
        {
            secret.add("the configuration file", source.clone());
        }
        let requires_encryption = globals.require_encryption || configured.requires_encryption;
        Ok(Self {
            console,
            config,
            profile,
            location,
            is_location_typed,
            secret,
            requires_encryption,
            accepts_unencrypted: globals.accept_unencrypted,
            network: globals.network,
            resources: Resources {
                cache,
                memory,
                lock_wait: globals.lock_wait.unwrap_or(Duration::from_secs(600)),
            },
        })
    }

    pub fn uses_default_repository(&self) -> bool {
        self.location.is_none()
    }

    /// An empty variable counts as unset, but may be left by a command that failed.
    pub fn warn_of_empty_location_variable(&self) {
        for name in ["DEDUP_REPO", "DEDUP_PROFILE", "DEDUP_CONFIG"] {
            if !self.is_location_typed && std::env::var_os(name).is_some_and(|value| value.is_empty()) {
                let place = match &self.location {
                    Some(location) => location.to_string_lossy(),
                    None => "the default repository".into(),
                };
                self.console.warn(&format!("{name} is set, but empty; this backup goes to {place}"));
            }
        }
    }

    /// A variable that was set for other work would silently redirect a profile's job.
    pub fn warn_of_hidden_repository(&self) {
        let configured = self.profile.as_ref().and_then(|profile| profile.repo.as_ref());
        if let (Some(configured), Some(chosen)) = (configured, &self.location)
            && !self.is_location_typed
            && !is_same_place(configured, chosen)
        {
            self.console.warn(&format!(
                "DEDUP_REPO sends this job to {}, and not to the profile's {}; unset it, or use --repo",
                chosen.display(),
                configured.display()
            ));
        }
    }

    pub fn storage(&self) -> Result<Arc<dyn Storage>> {
        match &self.location {
            Some(location) => location::open(location, self),
            None if self.profile.is_none() && self.config.names_a_repo() => {
                Err(self.config.lacks("has no top-level repo, so choose one with --profile NAME"))
            }
            None => location::open(location::default_repository()?.as_os_str(), self),
        }
    }

    /// Without a cache folder that can be made, everything still works, from memory.
    pub fn resources(&self) -> Resources {
        let is_usable =
            |cache: &_| std::fs::DirBuilder::new().recursive(true).mode(0o700).create(cache).is_ok();
        Resources { cache: self.resources.cache.clone().filter(is_usable), ..self.resources.clone() }
    }

    /// Opens and locks the repository.
    pub fn open(&self, access: Access) -> Result<Repo> {
        let (mut repo, _) = self.open_unlocked()?;
        self.warn_of_unused_secret(&repo, &self.secret);
        repo.lock(access, self.console)?;
        Ok(repo)
    }

    /// The repository, and if it is encrypted, the secret that opened it.
    pub fn open_unlocked(&self) -> Result<(Repo, Option<Secret>)> {
        let ask = || {
            let advice = "the repository is encrypted; set DEDUP_KEY_FILE, DEDUP_PASSWORD, \
                          DEDUP_PASSWORD_FILE or DEDUP_PASSWORD_COMMAND";
            secret::ask("Repository password: ", advice)
        };
        let (repo, secret) = self.decrypt(self.storage()?, &self.secret, ask)?;
        self.guard_encryption(&repo, "")?;
        Ok((repo, secret))
    }

    /// Opens any repository with the `preset` secret, or else with one that it has to `ask` for.
    /// [`Self::guard_encryption`] has to follow.
    pub fn decrypt(
        &self,
        storage: Arc<dyn Storage>,
        preset: &Preset,
        ask: impl FnOnce() -> Result<secret::Reading>,
    ) -> Result<(Repo, Option<Secret>)> {
        let mut used = None;
        let read = || {
            let reading = match preset.read()? {
                Some(reading) => reading,
                None => ask()?,
            };
            Ok(used.insert(reading).secret.clone())
        };
        let opened = Repo::open(storage, read, self.resources()).map_err(|e| preset.explain(e));
        match (opened, used) {
            (Err(e), Some(reading)) => Err(reading.explain(e)),
            (opened, used) => Ok((opened?, used.map(|reading| reading.secret))),
        }
    }

    /// Remembers a repository that is encrypted, and refuses one that should be and is not.
    /// The storage's own variables start with `prefix`.
    pub fn guard_encryption(&self, repo: &Repo, prefix: &str) -> Result<()> {
        let record = EncryptionRecord::of(&*repo.storage, prefix);
        if !repo.config.encrypted {
            self.allow_plain(&*repo.storage, prefix)?;
            return if self.accepts_unencrypted { record.remove() } else { Ok(()) };
        }
        // A home that cannot be written must not stop a backup, or a restore from a rescue system.
        if let Err(e) = record.save() {
            self.console.note(&format!("this machine cannot remember that the repository is encrypted: {e}"));
        }
        Ok(())
    }

    /// Fails if `storage` is no place for a plain repository.
    pub fn allow_plain(&self, storage: &dyn Storage, prefix: &str) -> Result<()> {
        self.check_encryption_is_optional(storage)?;
        if self.accepts_unencrypted || !EncryptionRecord::of(storage, prefix).exists() {
            return Ok(());
        }
        Err(Error::Secret(format!(
            "{} was encrypted when this machine last used it, and is not now; someone may have replaced \
             it to read your next backup. If the change was meant, run this once with --accept-unencrypted",
            storage.location()
        )))
    }

    fn check_encryption_is_optional(&self, storage: &dyn Storage) -> Result<()> {
        if !self.requires_encryption {
            return Ok(());
        }
        let why = "is refused by --require-encryption, or by that key in the configuration file";
        Err(Error::Secret(format!("a repository at {} that is not encrypted {why}", storage.location())))
    }

    /// Whoever sets a secret believes that it protects something.
    pub fn warn_of_unused_secret(&self, repo: &Repo, preset: &Preset) {
        if let Some(name) = preset.name()
            && !repo.config.encrypted
        {
            let place = repo.storage.location();
            self.console.warn(&format!("a secret is set in {name}, but {place} is not encrypted"));
        }
    }

    /// Creates the repository, which is encrypted if there is a `secret`.
    pub fn create(
        &self,
        storage: Arc<dyn Storage>,
        settings: Settings,
        secret: Option<&Secret>,
    ) -> Result<Repo> {
        if secret.is_none() {
            self.check_encryption_is_optional(&*storage)?;
        }
        let repo = Repo::create(storage, settings, secret, self.resources())?;
        match secret {
            Some(_) => self.guard_encryption(&repo, "")?,
            None => EncryptionRecord::of(&*repo.storage, "").remove()?,
        }
        Ok(repo)
    }
}
