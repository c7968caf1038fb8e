//! The one place where outcomes and errors become exit codes.

use crate::base::{Error, Missing};
use std::io::ErrorKind;

const EXIT_CODES: &str = "\
Exit codes:
  0 success, 1 failure, 2 usage, 3 finished but for some files,
  10 no repository, 11 locked, 12 wrong or missing secret, 130 interrupted";

const SEARCH_EXIT_CODES: &str = "\
Exit codes:
  0 a match, 1 no match, 2 an error, such as data that could not be read,
  10 no repository, 11 locked, 12 wrong or missing secret, 130 interrupted";

pub const USAGE: u8 = 2;

/// What a shell gives for a program that Ctrl-C has ended.
pub const INTERRUPTED: u8 = 130;

/// How a command ended, short of an error.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Success = 0,
    /// A search found nothing, or a check found damage.
    Negative = 1,
    /// A search could not read everything.
    Unsure = 2,
    /// Some files could not be read or restored.
    Partial = 3,
}

impl Exit {
    pub fn of_search(has_match: bool, has_failure: bool) -> Self {
        if has_failure {
            Self::Unsure
        } else if has_match {
            Self::Success
        } else {
            Self::Negative
        }
    }

    pub fn partial_if(is_partial: bool) -> Self {
        if is_partial { Self::Partial } else { Self::Success }
    }
}

/// Whether a command follows grep, where 1 means that nothing matched.
pub fn is_search(name: &str) -> bool {
    matches!(name, "search" | "find" | "query")
}

/// The exit codes of the command with this name, for its help.
pub fn help(name: &str) -> &'static str {
    if is_search(name) { SEARCH_EXIT_CODES } else { EXIT_CODES }
}

pub fn code(error: &Error, is_search: bool) -> u8 {
    match error {
        Error::Usage(_) => USAGE,
        Error::NoRepository(_) | Error::ProfileAsLocation(_) => 10,
        Error::Locked(_) => 11,
        Error::Secret(_) => 12,
        Error::Interrupted => INTERRUPTED,
        _ if is_search => 2,
        _ => 1,
    }
}

/// What to do about an error that names only its cause. The text follows the message directly.
pub fn advice(error: &Error) -> &'static str {
    match error {
        Error::Io { source, .. } | Error::Output(source) => system_advice(source.kind()),
        Error::Unavailable { cause, .. } => system_advice(*cause),
        Error::NotFound { missing, .. } => search_advice(*missing),
        Error::NoRepository(_) => "; check the location, or create one with `dedup init`",
        _ => "",
    }
}

fn search_advice(missing: Missing) -> &'static str {
    match missing {
        Missing::AnySnapshot => "; make one with `dedup backup`",
        Missing::Snapshot => "; see `dedup snapshots`",
        Missing::Index => "; run `dedup index build`, or use `dedup search`, which needs none",
        Missing::Key => "; see `dedup key list`",
        Missing::StoredPath => "; `dedup find NAME` looks for a name in any directory",
        Missing::LivePath => "; check the path",
        Missing::Other => "",
    }
}

fn system_advice(cause: ErrorKind) -> &'static str {
    match cause {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => "; check the path",
        ErrorKind::PermissionDenied => "; check its owner and mode, or run as a user who has access",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "; free some space there, and try again",
        ErrorKind::ReadOnlyFilesystem => "; mount it for writing, or choose another place",
        _ => "",
    }
}
