//! The options that every command takes.

use super::location::RateLimits;
use crate::text::units;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

const MIN_MEMORY: u64 = 16 << 20;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Options for every command")]
pub struct Globals {
    /// The repository [default: $DEDUP_REPO, else the configured one, else ~/.local/share/dedup/repo]
    #[arg(short, long, global = true, value_name = "REPO")]
    pub repo: Option<OsString>,
    /// The configuration file [default: $DEDUP_CONFIG, else ~/.config/dedup/config.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Take the repository and secret from this profile [default: $DEDUP_PROFILE]
    #[arg(long, global = true, value_name = "NAME")]
    pub profile: Option<String>,
    /// Take the repository's key from this file [default: $DEDUP_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "password_file")]
    pub key_file: Option<PathBuf>,
    /// Take the repository's password from this file [default: $DEDUP_PASSWORD_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Print only results, warnings and errors
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// Print results as one JSON object per line
    #[arg(long, global = true)]
    pub json: bool,
    /// How many threads work [default: one per core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// The memory budget [default: 256M]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<u64>,
    /// How much text from inside files the cache keeps; 0 for none [default: 2G]
    #[arg(long, global = true, value_name = "SIZE", value_parser = units::parse_size, hide_short_help = true)]
    pub text_cache: Option<u64>,
    /// How long to wait for the repository's lock, as in 30s or 2h [default: 10m]
    #[arg(long, global = true, value_name = "TIME", value_parser = units::parse_wait)]
    pub lock_wait: Option<Duration>,
    /// Refuse a repository that is not encrypted
    #[arg(long, global = true)]
    pub require_encryption: bool,
    /// Accept that a repository which was encrypted no longer is; needed only once
    #[arg(long, global = true, conflicts_with = "require_encryption", hide_short_help = true)]
    pub accept_unencrypted: bool,
    #[command(flatten)]
    pub limits: RateLimits,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    let size = units::parse_size(text)?;
    if size < MIN_MEMORY {
        return Err("the least is 16M".into());
    }
    Ok(size)
}
