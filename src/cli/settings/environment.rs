//! Environment variables, and the user's folders that they name.

use crate::base::{Error, Result};
use std::ffi::OsString;
use std::path::PathBuf;

/// An environment variable that is set and not empty.
pub fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// What `parse` makes of a variable, if that is set.
pub fn parsed_variable<T>(name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
    let Some(text) = variable(name) else { return Ok(None) };
    match parse(&text.to_string_lossy()) {
        Ok(value) => Ok(Some(value)),
        Err(why) => Err(Error::Usage(format!("{name} is not valid: {why}"))),
    }
}

/// dedup's folder under an XDG base directory. `None` for a user who has no home.
pub fn xdg_folder(name: &str, below_home: &str) -> Option<PathBuf> {
    let base = match variable(name).map(PathBuf::from) {
        // The XDG specification counts a relative path as unset.
        Some(path) if path.is_absolute() => path,
        _ => std::env::home_dir()?.join(below_home),
    };
    Some(base.join("dedup"))
}
