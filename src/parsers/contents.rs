//! What a reader of a format finds in a file, and the ways in which reading can end early.

use serde::{Deserialize, Serialize};
use std::fmt::Display;
use std::io::{self, Read, Seek};

/// The bytes of a file whose format cannot be read from start to end.
pub trait Seekable: Read + Seek {}

impl<T: Read + Seek> Seekable for T {}

/// Receives what a file holds, in reading order. An error from any method is to be passed on at once.
pub trait Contents {
    /// Starts a page, a slide or a sheet. Text before the first belongs to none.
    fn section(&mut self, section: Section) -> Parsed;

    /// Takes the next part of the text. Each paragraph or table row is a line that ends with `\n`.
    fn text(&mut self, text: &str) -> Parsed;

    /// Takes a file inside the file, and reads as much of it as it wants. If `bytes` fails, that is
    /// reported for this member alone, and the call succeeds.
    fn member(&mut self, name: &[u8], bytes: &mut dyn Read) -> Parsed;

    /// Tells that a member stays closed, or with `None` some part of the file itself, while reading goes on.
    fn unopened(&mut self, member: Option<&[u8]>, unopened: Unopened) -> Parsed;

    /// Whether members are wanted byte for byte. Otherwise one may be converted to UTF-8.
    fn wants_exact_members(&self) -> bool {
        false
    }
}

/// A part of a document that its readers know by a number or a name. Numbers count from 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Section {
    Page(u32),
    Slide(u32),
    Sheet(String),
}

/// Why some or all of the text of a file was not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reason {
    Encrypted,
    /// It is damaged or cut short, or its parser crashed on it.
    Broken,
    /// It shows pictures of text, as a scan does, or glyphs that stand for no known characters.
    NoText,
    /// It is packed in a way that we cannot read.
    Unsupported,
    OverLimit,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unopened {
    pub reason: Reason,
    /// A few words for the user, in lower case, such as "a rar archive".
    pub detail: String,
}

impl Unopened {
    pub fn new(reason: Reason, detail: impl Display) -> Self {
        Self { reason, detail: detail.to_string() }
    }
}

/// Why a reader ended before the end of its file. What it has given so far stands.
#[derive(Debug)]
pub enum Stop {
    Unopened(Unopened),
    /// The [`Contents`] want no more.
    Cancelled,
}

pub type Parsed<T = ()> = Result<T, Stop>;

impl Stop {
    pub fn because(reason: Reason, detail: impl Display) -> Self {
        Self::Unopened(Unopened::new(reason, detail))
    }

    pub fn broken(detail: impl Display) -> Self {
        Self::because(Reason::Broken, detail)
    }
}

/// A decoder that is read through [`Read`] gives its reason as the kind of its error.
impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::OutOfMemory => Self::because(Reason::OverLimit, error),
            io::ErrorKind::Unsupported => Self::because(Reason::Unsupported, error),
            io::ErrorKind::UnexpectedEof => Self::broken("it is cut short"),
            _ => Self::broken(error),
        }
    }
}

/// The reverse, for a reason that has to pass through a [`Read`].
impl From<&Unopened> for io::Error {
    fn from(why: &Unopened) -> Self {
        let kind = match why.reason {
            Reason::OverLimit => io::ErrorKind::OutOfMemory,
            Reason::Unsupported => io::ErrorKind::Unsupported,
            _ => io::ErrorKind::InvalidData,
        };
        Self::new(kind, why.detail.clone())
    }
}
