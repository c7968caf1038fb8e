//! The one error type. The command line turns each variant into an exit code, and adds advice.
//!
//! Code that has to tell errors apart looks at the variant, and never at the message.

use std::{fmt::Display, io};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path}: {}", describe(source))]
    Io { action: &'static str, path: String, source: io::Error },
    /// The storage cannot serve now, which says nothing about the bytes that it holds. This ends
    /// the command, and is never recorded as a loss.
    #[error("{message}")]
    Unavailable { message: String, cause: io::ErrorKind },
    /// Stored bytes are missing, or failed verification.
    #[error("{what} is damaged: {why}")]
    Damaged { what: String, why: String },
    /// A blob that a snapshot needs has no readable copy.
    #[error("blob {} is lost ({why})", id.short())]
    Lost { id: super::Id, why: String },
    /// Damage, in a message that says what it has cost. Unlike the damage itself, no caller works around this.
    #[error("{0}")]
    Unreadable(String),
    /// What the request names does not exist, or the name fits more than one thing.
    #[error("{message}")]
    NotFound { missing: Missing, message: String },
    /// The request is wrong as typed.
    #[error("{0}")]
    Usage(String),
    /// The request is sound, but a guard stopped it before it could do harm.
    #[error("{0}")]
    Refused(String),
    /// The work was tried and did not succeed, for a reason that no other variant covers.
    #[error("{0}")]
    Failed(String),
    #[error("no repository at {0}")]
    NoRepository(String),
    /// There is no repository, because a profile's name was given for its location.
    #[error("{0}")]
    ProfileAsLocation(String),
    /// Another process holds the repository's lock, or this one has lost it.
    #[error("{0}")]
    Locked(String),
    /// The secret is wrong or missing, or the repository lacks the encryption that it should have.
    #[error("{0}")]
    Secret(String),
    #[error("interrupted")]
    Interrupted,
    /// Results could not be delivered, as when the reader of a pipe has gone.
    #[error("cannot write the output: {}", describe(.0))]
    Output(io::Error),
}

/// What was not found. The command line knows for each kind how the user can look for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Missing {
    /// The repository has no snapshot at all.
    AnySnapshot,
    Snapshot,
    Index,
    Key,
    /// A path that no snapshot holds.
    StoredPath,
    /// A path of this machine.
    LivePath,
    /// The message says all that is known.
    Other,
}

impl Error {
    pub fn not_found(missing: Missing, message: impl Display) -> Self {
        Self::NotFound { missing, message: message.to_string() }
    }

    pub fn damaged(what: impl Display, why: impl Display) -> Self {
        Self::Damaged { what: what.to_string(), why: why.to_string() }
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::Unavailable { message: message.to_string(), cause: io::ErrorKind::Other }
    }

    /// The same error of the system, as one that implies no damage.
    pub fn into_unavailable(self) -> Self {
        match &self {
            Self::Io { source, .. } => Self::Unavailable { message: self.to_string(), cause: source.kind() },
            _ => self,
        }
    }

    /// Whether the system or the server says that a file does not exist.
    pub fn is_missing_file(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }

    /// Whether the error concerns one file or blob, so that work on others can go on. From the
    /// repository such an error means damage: a missing file, a bad sector, or wrong bytes.
    pub fn affects_one_item(&self) -> bool {
        matches!(self, Self::Io { .. } | Self::Damaged { .. } | Self::Lost { .. })
    }
}

/// For a read that the caller can do without: `None` if the bytes are damaged or lost. Any other
/// error, such as storage that is out of reach, says nothing about the bytes, and is passed on.
pub fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(e) if e.affects_one_item() => Ok(None),
        Err(e) => Err(e),
    }
}

/// The system's message without its "(os error N)" ending.
fn describe(error: &io::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find(" (os error").unwrap_or(text.len()));
    text
}

/// Adds to a system error what was being done, and to which path.
pub trait IoContext<T> {
    fn during(self, action: &'static str, path: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn during(self, action: &'static str, path: impl Display) -> Result<T> {
        self.map_err(|e| Error::Io { action, path: path.to_string(), source: e.into() })
    }
}
