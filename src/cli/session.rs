//! Puts flags, variables and the configuration file together, and opens the repository that they lead to.

use super::output::console::Console;
use super::output::remaining::ConfiguredCopy;
use super::settings::config::ConfigFile;
use super::settings::environment::{variable, xdg_folder};
use super::settings::globals::Globals;
use super::settings::location::{self, RateLimits};
use super::settings::profile::Profile;
use super::settings::secret::{self, ReadSecret, SecretSettings};
use crate::base::{Error, Monitor, Result, memory};
use crate::crypto::Secret;
use crate::fs::private;
use crate::jobs::choose::ProfileSources;
use crate::jobs::encryption::EncryptionGuard;
use crate::jobs::{OpenedRepo, Opener, SecretOffer};
use crate::source::live::{CACHE_SIGNATURE, CACHE_TAG};
use crate::storage::{Access, Storage};
use crate::store::{Repo, Resources};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// Trees are walked by recursion, to a depth of thousands.
pub const STACK_SIZE: usize = 64 << 20;

const DEFAULT_LOCK_WAIT: Duration = Duration::from_secs(600);

pub struct Session<'a> {
    pub console: &'a Console,
    globals: Globals,
    pub config: ConfigFile,
    /// `None` if there are several, and none was named.
    pub profile: Option<Profile>,
    /// `None` stands for the default repository.
    location: Option<OsString>,
    /// Whether `--repo` gave the location.
    is_location_typed: bool,
    pub secret: SecretSettings,
    requires_encryption: bool,
    accepts_unencrypted: bool,
    resources: Resources,
    pub limits: RateLimits,
}

impl<'a> Session<'a> {
    /// A flag comes before a variable, and a variable before the configuration file.
    pub fn new(globals: Globals, console: &'a Console) -> Result<Self> {
        start_pool(globals.threads, memory_budget(&globals))?;
        let config_path = globals.config.clone().or(variable("DEDUP_CONFIG").map(PathBuf::from));
        let config = ConfigFile::load(config_path, console)?;
        let profile_variable = variable("DEDUP_PROFILE").map(|name| name.to_string_lossy().into_owned());
        let profile = config.choose(globals.profile.clone().or(profile_variable).as_deref())?.cloned();
        Ok(Self::assemble(globals, config, profile, console))
    }

    /// The session that the same flags and variables give with another profile.
    pub fn with_profile(&self, profile: &Profile) -> Self {
        let Self { globals, config, console, .. } = self;
        Self::assemble(globals.clone(), config.clone(), Some(profile.clone()), console)
    }

    fn assemble(
        globals: Globals,
        config: ConfigFile,
        profile: Option<Profile>,
        console: &'a Console,
    ) -> Self {
        let configured = profile.as_ref().unwrap_or(&config.defaults);
        let resources = Resources {
            cache: xdg_folder("XDG_CACHE_HOME", ".cache"),
            seen_folder: None,
            memory: memory_budget(&globals),
            text_cache: globals.text_cache.map_or(crate::store::DEFAULT_TEXT_CACHE, |bytes| bytes as usize),
            lock_wait: globals.lock_wait.or(configured.lock_wait).unwrap_or(DEFAULT_LOCK_WAIT),
            worker_program: crate::extract::worker::process::own_program().ok(),
            parity_findings: Arc::default(),
        };

        let is_location_typed = globals.repo.is_some();
        let location = globals.repo.clone().or(variable("DEDUP_REPO")).or(configured.repo.clone());
        Self {
            console,
            secret: secret_settings(configured, location.as_deref())
                .with_flags(globals.key_file.clone(), globals.password_file.clone()),
            requires_encryption: globals.require_encryption || configured.requires_encryption,
            accepts_unencrypted: globals.accept_unencrypted,
            limits: globals.limits.or(configured.limits),
            globals,
            config,
            profile,
            location,
            is_location_typed,
            resources,
        }
    }

    /// A variable that was set for other work would silently redirect a profile's job.
    pub fn warn_of_hidden_repository(&self) {
        if let Some(Profile { repo: Some(configured), .. }) = &self.profile
            && let Some(chosen) = &self.location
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

    /// What the profile backs up that a flag or a variable names. `None` if it only receives copies.
    pub fn named_profile_sources(&self) -> Option<ProfileSources> {
        let profile = self.profile.as_ref()?;
        let is_named = self.globals.profile.is_some() || variable("DEDUP_PROFILE").is_some();
        if !is_named || !self.config.runnable().iter().any(|other| other.name == profile.name) {
            return None;
        }
        let paths = profile.job.backup.stored_paths().filter(|paths| !paths.is_empty())?;
        Some(ProfileSources { name: profile.name.clone(), paths })
    }

    /// A `location` that holds no repository may be the name of a profile, and then needs no `init`.
    fn explain_profile(&self, location: &OsStr, error: Error) -> Error {
        let name = location.to_string_lossy();
        let (Error::NoRepository(_), Ok(profile)) = (&error, self.config.named(&name)) else { return error };
        let default = || location::default_repository().ok().map(OsString::from);
        let Some(repo) = profile.repo.clone().or_else(default) else { return error };
        Error::ProfileAsLocation(format!(
            "{error}; '{name}' is a profile, so give its repository instead: {}",
            repo.display()
        ))
    }

    /// Opens any repository with the secret in `settings`, or else with one that it has to `ask` for.
    /// An [`EncryptionGuard`] has yet to admit it.
    fn decrypt(
        &self,
        storage: Arc<dyn Storage>,
        settings: &SecretSettings,
        ask: impl FnOnce() -> Result<ReadSecret>,
    ) -> Result<OpenedRepo> {
        // The secret is read only if the repository turns out to be encrypted.
        let mut used = None;
        let read_secret = || {
            let read = match settings.read()? {
                Some(read) => read,
                None => ask()?,
            };
            Ok(used.insert(read).secret.clone())
        };
        match Repo::open(storage, read_secret, self.resources()) {
            Ok(repo) => Ok(OpenedRepo { repo, secret: used.map(|read| read.secret) }),
            Err(e) => match used {
                Some(read) => Err(read.explain(settings.explain(e))),
                None => Err(settings.explain(e)),
            },
        }
    }

    /// Opens another repository, which messages call `role`, without a lock. Its own variables start with
    /// `prefix`. Without a secret of its own, it is tried with that of the first.
    pub fn open_second(&self, location: &OsStr, prefix: &str, role: &str) -> Result<Repo> {
        let storage = location::open(location, prefix, self.limits)?;
        let own_secret = SecretSettings::from_environment(prefix);
        let has_own = own_secret.name().is_some();
        let settings = if has_own { &own_secret } else { &self.secret };
        let ask = || secret::ask(&format!("Password of the {role}: "), &format!("the {role} is encrypted"));
        let mut repo = match self.decrypt(storage, settings, ask) {
            Err(Error::Secret(why)) if !has_own => {
                return Err(own_secret.explain(Error::Secret(format!(
                    "{why}; set {prefix}KEY_FILE, {prefix}PASSWORD, {prefix}PASSWORD_FILE or {prefix}PASSWORD_COMMAND"
                ))));
            }
            opened => opened.map_err(|e| self.explain_profile(location, e))?.repo,
        };
        self.encryption_guard_with_prefix(prefix).admit(&mut repo, self.console)?;
        Ok(repo)
    }

    /// The session for the repository of `profile`, which is to receive copies. What flags and variables say
    /// of the location and the secret is meant for the source, and so does not hide that profile's own.
    pub fn of_destination(&self, profile: &Profile) -> Self {
        let mut other = self.with_profile(profile);
        other.location = profile.repo.clone();
        other.secret = self.secret.clone();
        if let Some(source) = &profile.secret {
            other.secret = SecretSettings::default();
            other.secret.add("the configuration file", source.clone());
        }
        other
    }

    /// The repositories that `copy-to` joins to this one, in either direction and through any others.
    pub fn configured_copies(&self) -> Vec<ConfiguredCopy> {
        let default = location::default_repository().ok().map(OsString::from);
        let place_of = |repo: &Option<OsString>| repo.clone().or(default.clone()).unwrap_or_default();
        let mut joined = vec![place_of(&self.location)];
        let mut copies = Vec::new();
        let pairs = self.config.copy_pairs();
        let mut next = 0;
        while let Some(known) = joined.get(next).cloned() {
            next += 1;
            for (near, far) in pairs.iter().flat_map(|&(from, to)| [(from, to), (to, from)]) {
                // A flag or a variable may have sent the chosen profile's backups here.
                let is_chosen = next == 1 && self.profile.as_ref().is_some_and(|own| own.name == near.name);
                let is_joined = is_chosen || is_same_place(&place_of(&near.repo), &known);
                let place = place_of(&far.repo);
                if is_joined && !joined.iter().any(|other| is_same_place(other, &place)) {
                    copies.push(ConfiguredCopy {
                        profile: far.name.clone(),
                        location: place.as_encoded_bytes().into(),
                    });
                    joined.push(place);
                }
            }
        }
        copies
    }

    /// Opens the repository of a session from [`Self::of_destination`], without a lock.
    pub fn open_as_destination(&self) -> Result<Repo> {
        self.open_second(self.location.as_deref().unwrap_or_default(), "DEDUP_TO_", "destination")
    }

    /// The guard for a repository whose own `AWS_*` variables start with `prefix`.
    fn encryption_guard_with_prefix(&self, prefix: &str) -> EncryptionGuard {
        EncryptionGuard {
            is_required: self.requires_encryption,
            accepts_change: self.accepts_unencrypted,
            folder: xdg_folder("XDG_STATE_HOME", ".local/state").map(|state| state.join("encrypted")),
            s3_endpoint: location::s3_endpoint(prefix),
        }
    }

    /// Whoever sets a secret believes that it protects something.
    pub fn warn_of_unused_secret(&self, repo: &Repo, settings: &SecretSettings) {
        if let Some(name) = settings.name()
            && !repo.config.encrypted
        {
            let place = repo.storage.location();
            self.console.warn(&format!("a secret is set in {name}, but {place} is not encrypted"));
        }
    }

    /// Opens and locks the repository.
    pub fn open(&self, access: Access) -> Result<Repo> {
        let mut repo = self.open_unlocked()?.repo;
        self.warn_of_unused_secret(&repo, &self.secret);
        repo.lock(access, self.console)?;
        Ok(repo)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        for warning in self.resources.parity_findings.warnings() {
            self.console.warn(&warning);
        }
    }
}

impl Opener for Session<'_> {
    fn open(&self, access: Access) -> Result<Repo> {
        Session::open(self, access)
    }

    fn open_unlocked(&self) -> Result<OpenedRepo> {
        let advice = "the repository is encrypted; set DEDUP_KEY_FILE, DEDUP_PASSWORD, \
                      DEDUP_PASSWORD_FILE or DEDUP_PASSWORD_COMMAND";
        let ask = || secret::ask("Repository password: ", advice);
        let location = self.location.as_deref().unwrap_or_default();
        let mut opened = self
            .decrypt(self.storage()?, &self.secret, ask)
            .map_err(|e| self.explain_profile(location, e))?;
        self.encryption_guard().admit(&mut opened.repo, self.console)?;
        Ok(opened)
    }

    fn is_default(&self) -> bool {
        self.location.is_none()
    }

    /// An empty variable counts as unset, but may be left by a command that failed.
    fn warn_of_doubtful_location(&self) {
        if self.is_location_typed {
            return;
        }
        let place = match &self.location {
            Some(location) => location.to_string_lossy(),
            None => "the default repository".into(),
        };
        for name in ["DEDUP_REPO", "DEDUP_PROFILE", "DEDUP_CONFIG"] {
            if std::env::var_os(name).is_some_and(|value| value.is_empty()) {
                self.console.warn(&format!("{name} is set, but empty; this backup goes to {place}"));
            }
        }
    }

    fn storage(&self) -> Result<Arc<dyn Storage>> {
        match &self.location {
            Some(location) => location::open(location, "", self.limits),
            None if self.profile.is_none() && self.config.names_a_repo() => {
                Err(self.config.lacks("has no top-level repo, so choose one with --profile NAME"))
            }
            None => location::open(location::default_repository()?.as_os_str(), "", self.limits),
        }
    }

    /// Without a cache folder that can be made, everything still works, from memory.
    fn resources(&self) -> Resources {
        let mut resources = self.resources.clone();
        if let Some(cache) = &resources.cache
            && create_cache(cache).is_err()
        {
            resources.cache = None;
        }
        resources
    }

    fn encryption_guard(&self) -> EncryptionGuard {
        self.encryption_guard_with_prefix("")
    }

    fn secret_offer(&self) -> SecretOffer<'_> {
        match (self.secret.name(), self.secret.empty_variable()) {
            (Some(_), _) => SecretOffer::Given,
            (None, Some(name)) => SecretOffer::EmptyVariable(name),
            (None, None) => SecretOffer::Absent,
        }
    }

    fn new_secret(&self) -> Result<Secret> {
        let advice = "there is no secret to encrypt with; set DEDUP_PASSWORD or DEDUP_KEY_FILE \
                      (see `dedup key new`), or pass --no-encryption";
        self.secret.read_new(advice, self.console)
    }
}

fn memory_budget(globals: &Globals) -> usize {
    globals.memory.map_or(memory::DEFAULT_BUDGET, |bytes| bytes as usize)
}

/// The tag tells other backup programs to pass the folder over.
fn create_cache(folder: &Path) -> std::io::Result<()> {
    private::create_folder(folder)?;
    let tag = folder.join(crate::text::path::as_path(CACHE_TAG));
    if !tag.metadata().is_ok_and(|found| found.len() > 0) {
        // A cache on a disk that is full or read-only can still be read.
        let _ = std::fs::write(tag, [&CACHE_SIGNATURE[..], b"\n# This folder is dedup's cache.\n"].concat());
    }
    Ok(())
}

fn start_pool(threads: Option<u16>, memory: usize) -> Result<()> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // Each thread holds a few megabytes of buffers.
    let usual = cores.min(memory::most_threads(memory));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.map_or(usual, usize::from));
    let started = pool.stack_size(STACK_SIZE / 4).build_global();
    started.map_err(|e| Error::unavailable(format!("cannot start threads: {e}")))
}

/// The secrets that are set for the repository at `location`.
fn secret_settings(configured: &Profile, location: Option<&OsStr>) -> SecretSettings {
    let mut settings = SecretSettings::from_environment("DEDUP_");
    // The secret of the configured repository must not end up encrypting another.
    let is_meant_for_it = match (&configured.repo, location) {
        (Some(repo), Some(location)) => is_same_place(repo, location),
        (repo, _) => repo.is_none(),
    };
    if is_meant_for_it && let Some(source) = &configured.secret {
        settings.add("the configuration file", source.clone());
    }
    settings
}

fn is_same_place(a: &OsStr, b: &OsStr) -> bool {
    whole_path(Path::new(a)) == whole_path(Path::new(b))
}

/// The real path, or for a place that does not exist, the absolute one.
fn whole_path(place: &Path) -> Option<PathBuf> {
    place.canonicalize().or(std::path::absolute(place)).ok()
}
