//! The options that every command takes, and the repository that they lead to.

use super::config::Config;
use super::console::Console;
use super::profile::Profile;
use super::{location, secret};
use crate::base::{Error, Monitor, Result};
use crate::crypto::Secret;
use crate::repo::{DEFAULT_MEMORY, Repo, Resources};
use crate::storage::{Access, Storage};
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
    secret: Option<secret::Source>,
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
        let location = globals.repo.or_else(|| location::variable("DEDUP_REPO")).or(configured.repo.clone());
        // The secret of the configured repository must not end up encrypting another.
        let is_for_it = |repo: &OsString| location.as_ref().is_some_and(|chosen| is_same_place(repo, chosen));
        let secret = configured.secret.clone().filter(|_| configured.repo.as_ref().is_none_or(is_for_it));
        Ok(Self {
            console,
            config,
            profile,
            location,
            secret: secret::Source::from_environment("DEDUP_").or(secret),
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

    /// The secret that the user has set, if any.
    pub fn preset_secret(&self) -> Result<Option<Secret>> {
        self.secret.as_ref().map(secret::Source::read).transpose()
    }

    pub fn secret(&self) -> Result<Secret> {
        let advice = "the repository is encrypted; set DEDUP_KEY_FILE, DEDUP_PASSWORD, \
                      DEDUP_PASSWORD_FILE or DEDUP_PASSWORD_COMMAND";
        self.preset_secret()?.map_or_else(|| secret::ask("Repository password: ", advice), Ok)
    }

    pub fn open(&self, access: Access) -> Result<Repo> {
        let mut repo = Repo::open(self.storage()?, || self.secret(), self.resources())?;
        if !repo.config.encrypted && self.secret.is_some() {
            self.console.note("a secret is set, but this repository is not encrypted");
        }
        repo.lock(access, self.console)?;
        Ok(repo)
    }
}
