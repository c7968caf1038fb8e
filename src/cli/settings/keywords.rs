//! The keywords of a search, or the terms of a query.

use crate::base::{Error, Result};
use crate::text::list;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// The keywords given as arguments, then those in `files`.
pub fn collect_keywords(words: Vec<OsString>, files: &[PathBuf]) -> Result<Vec<Vec<u8>>> {
    let mut keywords: Vec<_> = words.into_iter().map(OsString::into_vec).collect();
    for file in files {
        for line in list::read(file)? {
            keywords.push(line.text);
        }
    }
    if keywords.is_empty()
        && let Some(file) = files.first()
    {
        return Err(Error::Usage(format!("{} holds no keywords", file.display())));
    }
    Ok(keywords)
}
