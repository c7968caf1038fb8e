//! Where things are: the repository, and the user's data and cache folders.

use super::Session;
use crate::base::{Error, Result};
use crate::storage::remote::{Options, s3, sftp};
use crate::storage::{Limits, Local, Storage, Throttle};
use crate::text::units;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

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

fn remote_options(limits: Limits) -> Result<Options> {
    let usual = Options::default();
    let count = |text: &str| text.parse().map_err(|_| "it must be a whole number".into());
    Ok(Options {
        limits,
        timeout: setting("DEDUP_TIMEOUT", seconds(1))?.unwrap_or(usual.timeout),
        retries: setting("DEDUP_RETRIES", count)?.unwrap_or(usual.retries),
        lease: setting("DEDUP_LEASE", seconds(5))?.unwrap_or(usual.lease),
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
    let is_near_miss = |scheme: &str| matches!(scheme.split(':').next(), Some("s3" | "sftp"));
    match text.split_once("://").map(|(scheme, _)| scheme).filter(|scheme| !scheme.contains('/')) {
        None if !(text.contains(':') && is_near_miss(&text)) => {
            Ok(Arc::new(Local::limited(location, limits)))
        }
        Some(_) if location.to_str().is_none() => Err(Error::Usage("a remote location must be UTF-8".into())),
        Some("s3") => s3::open(&text, &s3_settings(prefix)?, remote_options(limits)?),
        Some("sftp") => sftp::open(&text, ssh_command()?, remote_options(limits)?),
        other => {
            let kind = other.map_or("that".into(), |scheme| format!("'{scheme}://'"));
            let known = "use a directory, s3://BUCKET/PREFIX or sftp://USER@HOST:PORT/PATH";
            Err(Error::Usage(format!("{kind} is not a kind of storage that dedup knows; {known}")))
        }
    }
}
