//! Where things are: the repository, and the user's data and cache folders.

use crate::base::{Error, Result};
use crate::cli::Session;
use crate::format::config;
use crate::storage::remote::{DEFAULT_LEASE, Options, s3, sftp};
use crate::storage::{Limits, Local, Storage, Throttle};
use crate::text::escape::Escaped;
use crate::text::units;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const S3_FORM: &str = "s3://BUCKET/PREFIX";
const SFTP_FORM: &str = "sftp://USER@HOST:PORT/PATH";

/// An environment variable that is set and not empty.
pub fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// dedup's folder under an XDG base directory.
pub fn xdg(name: &str, below_home: &str) -> Option<PathBuf> {
    let base = variable(name).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(base.or_else(|| Some(std::env::home_dir()?.join(below_home)))?.join("dedup"))
}

pub fn default_repository() -> Result<PathBuf> {
    let advice = "there is no home directory for the default repository; name one with --repo";
    Ok(xdg("XDG_DATA_HOME", ".local/share").ok_or_else(|| Error::Usage(advice.into()))?.join("repo"))
}

#[derive(clap::Args)]
pub struct Network {
    /// Write at most this many bytes a second to the repository, as in 500K
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    limit_upload: Option<u64>,
    /// Read at most this many bytes a second from the repository
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    limit_download: Option<u64>,
}

fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = units::parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    (rate >= 16 << 10).then_some(rate).ok_or("the least is 16K; give a unit, as in 500K or 2M".into())
}

/// The value of a variable that tunes remote storage.
fn setting<T>(name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
    let value = variable(name).map(|text| parse(&text.to_string_lossy())).transpose();
    value.map_err(|why| Error::Usage(format!("{name} is not valid: {why}")))
}

fn seconds(least: u64) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| {
        let time = Some(units::parse_wait(text)?.as_secs()).filter(|time| (least..=86_400).contains(time));
        time.map(Duration::from_secs).ok_or(format!("it must be from {least}s to 24h"))
    }
}

fn lease_term() -> Result<Duration> {
    Ok(setting("DEDUP_LEASE", seconds(5))?.unwrap_or(DEFAULT_LEASE))
}

fn remote_options(limits: Limits) -> Result<Options> {
    let usual = Options::default();
    let count = |text: &str| text.parse().map_err(|_| "it must be a whole number".into());
    Ok(Options {
        limits,
        timeout: setting("DEDUP_TIMEOUT", seconds(1))?.unwrap_or(usual.timeout),
        retries: setting("DEDUP_RETRIES", count)?.unwrap_or(usual.retries),
        lease: lease_term()?,
    })
}

/// The `AWS_*` variables that have `prefix` in front, or if there are none, the plain ones.
fn s3_settings(prefix: &str) -> Result<s3::Settings> {
    let with = |prefix: &str| -> BTreeMap<String, String> {
        let pair = |(name, value): (OsString, OsString)| {
            let name = name.to_str()?.strip_prefix(prefix).filter(|name| name.starts_with("AWS_"))?;
            Some((name.into(), value.to_string_lossy().trim().into())).filter(|_| !value.is_empty())
        };
        std::env::vars_os().filter_map(pair).collect()
    };
    let switch = |text: &str| match text {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err("it must be 1 or 0".into()),
    };
    Ok(s3::Settings {
        variables: Some(with(prefix)).filter(|found| !found.is_empty()).unwrap_or_else(|| with("")),
        instance_credentials: setting("DEDUP_S3_INSTANCE_CREDENTIALS", switch)?.unwrap_or(false),
    })
}

/// It is split into words as a shell would, but no shell runs it.
fn ssh_command() -> Result<Vec<String>> {
    let split = |text: &str| {
        shlex::split(text)
            .filter(|words| !words.is_empty())
            .ok_or("it is blank, or has an unclosed quote".into())
    };
    Ok(setting("DEDUP_SSH_COMMAND", split)?.unwrap_or_else(|| vec!["ssh".into()]))
}

pub fn open(location: &OsStr, session: &Session) -> Result<Arc<dyn Storage>> {
    open_with_prefix(location, "", session)
}

/// As [`open`], for a second repository, whose own variables start with `prefix`.
pub fn open_with_prefix(location: &OsStr, prefix: &str, session: &Session) -> Result<Arc<dyn Storage>> {
    let text = location.to_string_lossy();
    if text.is_empty() {
        return Err(Error::Usage("the repository's location is empty".into()));
    }
    let Network { limit_upload, limit_download } = session.network;
    let limits = Limits { upload: Throttle::new(limit_upload), download: Throttle::new(limit_download) };
    match text.split_once("://").map(|(scheme, _)| scheme).filter(|scheme| !scheme.contains('/')) {
        None => {
            if text.starts_with("s3:") || text.starts_with("sftp:") {
                check_is_folder(Path::new(location))?;
            }
            Ok(Arc::new(Local::limited(location, limits, lease_term()?)))
        }
        Some(_) if location.to_str().is_none() => Err(Error::Usage("a remote location must be UTF-8".into())),
        Some("s3") => s3::open(&text, &s3_settings(prefix)?, remote_options(limits)?),
        Some("sftp") => sftp::open(&text, ssh_command()?, remote_options(limits)?),
        Some(scheme) => Err(Error::Usage(format!(
            "'{}://' is not a kind of storage that dedup knows; use a directory, {S3_FORM} or {SFTP_FORM}",
            Escaped(scheme.as_bytes())
        ))),
    }
}

/// Fails if a new repository in `storage` would not be where the user means it to be.
pub fn check_new(storage: &dyn Storage) -> Result<()> {
    match storage.directory() {
        Some(path) => check_is_folder(path),
        None => Ok(()),
    }
}

/// Fails for `WORD:REST`, which is how other tools name a remote place. As a folder, it would put the
/// backup on the very disk that it is meant to outlive.
fn check_is_folder(path: &Path) -> Result<()> {
    let text = path.to_string_lossy();
    let Some((word, rest)) = text.split_once(':') else { return Ok(()) };
    if word.contains('/') || config::NAMES.iter().any(|name| path.join(name).exists()) {
        return Ok(());
    }
    Err(Error::Usage(format!(
        "a location that starts with '{}:' is not a kind of storage that dedup knows; {}; \
         for a folder of that name, put ./ in front",
        Escaped(word.as_bytes()),
        Escaped(spelling(word, rest).as_bytes())
    )))
}

/// How to say to dedup what `WORD:REST` says to restic, borg, rclone or scp.
fn spelling(word: &str, rest: &str) -> String {
    let bucket = rest.replacen(":/", "/", 1).replacen(':', "/", 1);
    let through_s3 = |service| format!("use s3://{bucket}, with {service}'s S3 address in AWS_ENDPOINT_URL");
    match (word, rest.split_once(':')) {
        ("sftp", Some((host, path))) if !path.contains('@') => sftp_spelling(host, path),
        ("s3", _) => format!("use {S3_FORM}, with any server's address in AWS_ENDPOINT_URL"),
        // What stands before an @ may be a password, and is not repeated.
        _ if rest.contains('@') => format!("use {S3_FORM} or {SFTP_FORM}"),
        ("b2", _) => through_s3("Backblaze"),
        ("gs", _) => through_s3("Google"),
        ("local", _) => format!("use {rest} alone"),
        ("" | "azure" | "rclone" | "rest" | "sftp" | "swift", _) => format!("use {S3_FORM} or {SFTP_FORM}"),
        (host, _) => sftp_spelling(host, rest),
    }
}

fn sftp_spelling(host: &str, path: &str) -> String {
    let home = if path.starts_with('/') { "" } else { "/~/" };
    format!("for SFTP, use sftp://{host}{home}{}", path.trim_start_matches("~/"))
}
