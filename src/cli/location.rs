//! Where things are: the repository, and the user's data and cache folders.

use crate::base::{Error, Result};
use crate::storage::{Local, Storage};
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

/// An environment variable that is set and not empty.
pub fn variable(name: &str) -> Option<std::ffi::OsString> {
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
pub struct Network {}

pub fn open(location: &OsStr, _: &super::Session) -> Result<Arc<dyn Storage>> {
    let text = location.to_string_lossy();
    if text.is_empty() {
        return Err(Error::Usage("the repository's location is empty".into()));
    }
    if let Some((scheme, _)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
        return Err(Error::Usage(format!("'{scheme}://' is not a kind of storage that dedup knows")));
    }
    Ok(Arc::new(Local::new(location)))
}
