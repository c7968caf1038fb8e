//! The keywords of a search, or the terms of a query.

use crate::base::{Error, Result};
use crate::text::list;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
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

/// A notice for the first of `words` that looks as if it were meant as the place to search, as the
/// `/etc` of `search WORD /etc` is. `has_others` says that flags give keywords as well.
pub fn path_notice(words: &[OsString], has_others: bool) -> Option<String> {
    for (index, word) in words.iter().enumerate() {
        // The first is what is sought, and often names something in the current folder by chance.
        let is_likely_path = index > 0 || has_others || word.as_bytes().contains(&b'/');
        if is_likely_path && let Ok(path) = std::fs::canonicalize(word) {
            let path = path.to_string_lossy();
            return Some(format!(
                "'{}' is sought as text; to search only in that path, use -g {}",
                word.display(),
                shlex::try_quote(&globset::escape(&path)).ok()?
            ));
        }
    }
    None
}
