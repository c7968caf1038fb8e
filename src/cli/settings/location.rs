//! Turns a repository's location into storage, with the flags and variables that tune it.

use super::environment::{parsed_variable, xdg_folder};
use super::respell::{RCLONE_FORM, S3_FORM, SFTP_FORM, SSH_FORM, check_is_folder, holds_repository};
use crate::base::{Error, Result};
use crate::storage::remote::{DEFAULT_LEASE, Options, rclone, s3, served, sftp};
use crate::storage::{Limits, Local, Storage, Throttle};
use crate::text::escape::Escaped;
use crate::text::units;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MIN_RATE: u64 = 16 << 10;
const SECONDS_PER_DAY: u64 = 86_400;

pub fn default_repository() -> Result<PathBuf> {
    match xdg_folder("XDG_DATA_HOME", ".local/share") {
        Some(data) => Ok(data.join("repo")),
        None => Err(Error::Usage(
            "there is no home directory for the default repository; name one with --repo".into(),
        )),
    }
}

#[derive(clap::Args, Clone, Copy, Default)]
pub struct RateLimits {
    /// Write at most this many bytes a second to the repository, as in 500K
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    pub limit_upload: Option<u64>,
    /// Read at most this many bytes a second from the repository
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    pub limit_download: Option<u64>,
}

impl RateLimits {
    /// Takes from `others` each limit that is not set.
    pub fn or(self, others: Self) -> Self {
        Self {
            limit_upload: self.limit_upload.or(others.limit_upload),
            limit_download: self.limit_download.or(others.limit_download),
        }
    }

    fn throttles(self) -> Limits {
        Limits { upload: Throttle::new(self.limit_upload), download: Throttle::new(self.limit_download) }
    }
}

pub(super) fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = units::parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    if rate < MIN_RATE {
        return Err("the least is 16K; give a unit, as in 500K or 2M".into());
    }
    Ok(rate)
}

/// A time in whole seconds, from `least` to a day.
fn parse_seconds(text: &str, least: u64) -> Result<Duration, String> {
    let seconds = units::parse_wait(text)?.as_secs();
    if !(least..=SECONDS_PER_DAY).contains(&seconds) {
        return Err(format!("it must be from {least}s to 24h"));
    }
    Ok(Duration::from_secs(seconds))
}

fn parse_retries(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| "it must be a whole number".into())
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err("it must be 1 or 0".into()),
    }
}

/// It is split into words as a shell would, but no shell runs it.
fn parse_command(text: &str) -> Result<Vec<String>, String> {
    match shlex::split(text) {
        Some(words) if !words.is_empty() => Ok(words),
        _ => Err("it is blank, or has an unclosed quote".into()),
    }
}

pub fn lease_term() -> Result<Duration> {
    Ok(parsed_variable("DEDUP_LEASE", |text| parse_seconds(text, 5))?.unwrap_or(DEFAULT_LEASE))
}

fn remote_options(limits: Limits) -> Result<Options> {
    let usual = Options::default();
    Ok(Options {
        limits,
        timeout: parsed_variable("DEDUP_TIMEOUT", |text| parse_seconds(text, 1))?.unwrap_or(usual.timeout),
        retries: parsed_variable("DEDUP_RETRIES", parse_retries)?.unwrap_or(usual.retries),
        lease: lease_term()?,
    })
}

/// The `AWS_*` variables that have `prefix` in front, or if there are none, the plain ones.
fn aws_variables(prefix: &str) -> BTreeMap<String, String> {
    let mut variables = BTreeMap::new();
    for (name, value) in std::env::vars_os() {
        if let Some(name) = name.to_str()
            && let Some(name) = name.strip_prefix(prefix)
            && name.starts_with("AWS_")
            && !value.is_empty()
        {
            variables.insert(name.into(), value.to_string_lossy().trim().into());
        }
    }
    if variables.is_empty() && !prefix.is_empty() { aws_variables("") } else { variables }
}

/// The S3 server that the variables name, or nothing for Amazon's own.
pub fn s3_endpoint(prefix: &str) -> String {
    let mut variables = aws_variables(prefix);
    let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    names.into_iter().find_map(|name| variables.remove(name)).unwrap_or_default()
}

pub(super) fn s3_settings(prefix: &str) -> Result<s3::S3Settings> {
    Ok(s3::S3Settings {
        variables: aws_variables(prefix),
        instance_credentials: parsed_variable("DEDUP_S3_INSTANCE_CREDENTIALS", parse_switch)?
            .unwrap_or(false),
    })
}

fn ssh_command() -> Result<Vec<String>> {
    Ok(parsed_variable("DEDUP_SSH_COMMAND", parse_command)?.unwrap_or(vec!["ssh".into()]))
}

/// The `s3` of `s3://bucket`. A folder has none, even if a later part of its path looks like that.
fn scheme(location: &str) -> Option<&str> {
    let (scheme, _) = location.split_once("://")?;
    if scheme.contains('/') { None } else { Some(scheme) }
}

fn not_utf8() -> Error {
    Error::Usage("a remote location must be UTF-8".into())
}

/// A second repository may have variables of its own, whose names start with `prefix`.
pub fn open(location: &OsStr, prefix: &str, rates: RateLimits) -> Result<Arc<dyn Storage>> {
    let text = location.to_string_lossy();
    if text.is_empty() {
        return Err(Error::Usage("the repository's location is empty".into()));
    }
    let limits = rates.throttles();
    // Earlier releases took this for a folder, and one that holds a repository stays that.
    if text.starts_with(rclone::PREFIX) && !holds_repository(Path::new(location)) {
        let text = location.to_str().ok_or_else(not_utf8)?;
        let command =
            parsed_variable("DEDUP_RCLONE_COMMAND", parse_command)?.unwrap_or(vec!["rclone".into()]);
        return rclone::open(text, command, remote_options(limits)?);
    }
    match scheme(&text) {
        None => {
            if text.starts_with("s3:") || text.starts_with("sftp:") {
                check_is_folder(Path::new(location))?;
            }
            Ok(Arc::new(Local::limited(location, limits, lease_term()?)))
        }
        Some(_) if location.to_str().is_none() => Err(not_utf8()),
        Some("s3") => s3::open(&text, &s3_settings(prefix)?, remote_options(limits)?),
        Some("sftp") => sftp::open(&text, ssh_command()?, remote_options(limits)?),
        Some("ssh") => served::open(&text, ssh_command()?, remote_options(limits)?),
        Some(scheme) => Err(Error::Usage(format!(
            "'{}://' is not a kind of storage that dedup knows; \
             use a directory, {S3_FORM}, {SFTP_FORM}, {SSH_FORM} or {RCLONE_FORM}",
            Escaped(scheme.as_bytes())
        ))),
    }
}

/// For a bucket whose server the variables do not name.
pub(super) fn open_s3(
    location: &str,
    settings: &s3::S3Settings,
    rates: RateLimits,
) -> Result<Arc<dyn Storage>> {
    s3::open(location, settings, remote_options(rates.throttles())?)
}

/// Fails if a new repository in `storage` would not be where the user means it to be.
pub fn check_new(storage: &dyn Storage) -> Result<()> {
    match storage.directory() {
        Some(path) => check_is_folder(path),
        None => Ok(()),
    }
}
