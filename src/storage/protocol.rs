//! The messages between `dedup serve` and its client. `docs/protocol.md` describes them.
//!
//! Files and listings travel in parts, so no message is large, and neither side takes a length on trust.

use super::{Access, Listed};
use crate::base::wire::{Input, Put};

/// Each side starts with this, then its version in decimal, then a newline.
pub const GREETING: &str = "dedup protocol ";
pub const VERSION: u32 = 1;
/// Nobody reads further than this for the end of the greeting.
pub const MAX_GREETING: u64 = 200;

/// The longest message from a client. The bytes of a file follow their request, and are no part of it.
pub const MAX_REQUEST: usize = 8 << 10;
/// The most bytes in one part of an answer.
pub const MAX_PART: usize = 128 << 10;
/// The longest message from a server.
pub const MAX_REPLY: usize = MAX_PART + 16;
/// The largest file that is written, and the largest answer that a client takes.
pub const MAX_FILE: u64 = 1 << 30;

pub fn greeting() -> String {
    format!("{GREETING}{VERSION}\n")
}

/// The version in the other side's first line, if that is a greeting.
pub fn version_in(line: &[u8]) -> Option<u32> {
    str::from_utf8(line).ok()?.strip_prefix(GREETING)?.strip_suffix('\n')?.parse().ok()
}

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    /// Chooses the repository. It comes first, and only once.
    Open {
        path: String,
    },
    List {
        folder: String,
    },
    ListFolders {
        folder: String,
    },
    Read {
        name: String,
    },
    ReadAt {
        name: String,
        offset: u64,
        len: u64,
    },
    /// `size` bytes follow the request.
    Write {
        name: String,
        size: u64,
    },
    Remove {
        name: String,
    },
    Settle,
    RemoveUnfinished,
    FreeSpace,
    /// The lock is known by the id of this request.
    Lock {
        access: Access,
    },
    Confirm {
        lock: u64,
    },
    Unlock {
        lock: u64,
    },
    Now,
    /// Says that the client is still there. It has no answer.
    KeepAlive,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// The client chooses it, and each reply repeats it.
    pub id: u64,
    pub call: Call,
}

/// Puts its length in front of a message.
fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_le_bytes(), message].concat()
}

fn text(input: &mut Input) -> Option<String> {
    Some(str::from_utf8(input.string()?).ok()?.into())
}

impl Request {
    /// With its length in front.
    pub fn encode(&self) -> Vec<u8> {
        let (code, text, numbers): (u8, Option<&String>, &[u64]) = match &self.call {
            Call::Open { path } => (0, Some(path), &[]),
            Call::List { folder } => (1, Some(folder), &[]),
            Call::ListFolders { folder } => (2, Some(folder), &[]),
            Call::Read { name } => (3, Some(name), &[]),
            Call::ReadAt { name, offset, len } => (4, Some(name), &[*offset, *len]),
            Call::Write { name, size } => (5, Some(name), &[*size]),
            Call::Remove { name } => (6, Some(name), &[]),
            Call::Settle => (7, None, &[]),
            Call::RemoveUnfinished => (8, None, &[]),
            Call::FreeSpace => (9, None, &[]),
            Call::Lock { access: Access::Shared } => (10, None, &[]),
            Call::Lock { access: Access::Exclusive } => (11, None, &[]),
            Call::Confirm { lock } => (12, None, &[*lock]),
            Call::Unlock { lock } => (13, None, &[*lock]),
            Call::Now => (14, None, &[]),
            Call::KeepAlive => (15, None, &[]),
        };
        let mut message = vec![code];
        message.number(self.id);
        if let Some(text) = text {
            message.string(text.as_bytes());
        }
        for &number in numbers {
            message.number(number);
        }
        frame(&message)
    }

    /// Decodes what follows the length.
    pub fn decode(message: &[u8]) -> Option<Self> {
        let input = &mut Input(message);
        let code = input.byte()?;
        let id = input.number()?;
        let call = match code {
            0 => Call::Open { path: text(input)? },
            1 => Call::List { folder: text(input)? },
            2 => Call::ListFolders { folder: text(input)? },
            3 => Call::Read { name: text(input)? },
            4 => Call::ReadAt { name: text(input)?, offset: input.number()?, len: input.number()? },
            5 => Call::Write { name: text(input)?, size: input.number().filter(|&size| size <= MAX_FILE)? },
            6 => Call::Remove { name: text(input)? },
            7 => Call::Settle,
            8 => Call::RemoveUnfinished,
            9 => Call::FreeSpace,
            10 => Call::Lock { access: Access::Shared },
            11 => Call::Lock { access: Access::Exclusive },
            12 => Call::Confirm { lock: input.number()? },
            13 => Call::Unlock { lock: input.number()? },
            14 => Call::Now,
            15 => Call::KeepAlive,
            _ => return None,
        };
        input.is_empty().then_some(Self { id, call })
    }
}

/// Why a call failed. Only the first three are evidence of damage, and only a read gives them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Missing = 0,
    CutShort = 1,
    BadSector = 2,
    DiskFull = 3,
    OverQuota = 4,
    /// One of the server's guards stopped it.
    Refused = 5,
    LockLost = 6,
    Unavailable = 7,
}

impl Failure {
    fn decode(code: u8) -> Self {
        use Failure::*;
        let known = [Missing, CutShort, BadSector, DiskFull, OverQuota, Refused, LockLost];
        known.into_iter().find(|&failure| failure as u8 == code).unwrap_or(Unavailable)
    }
}

/// An answer is any number of parts, and then its end or a failure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    Part {
        id: u64,
        bytes: &'a [u8],
    },
    /// With the last of the answer's bytes.
    End {
        id: u64,
        bytes: &'a [u8],
    },
    Failed {
        id: u64,
        failure: Failure,
        message: &'a [u8],
    },
    /// Says that the server is at work on some request.
    Working,
}

impl<'a> Reply<'a> {
    /// With its length in front.
    pub fn encode(&self) -> Vec<u8> {
        let (code, id, bytes) = match *self {
            Self::Part { id, bytes } => (0, id, bytes),
            Self::End { id, bytes } => (1, id, bytes),
            Self::Failed { id, message, .. } => (2, id, message),
            Self::Working => (3, 0, &[][..]),
        };
        let mut message = vec![code];
        message.number(id);
        if let Self::Failed { failure, .. } = *self {
            message.push(failure as u8);
        }
        message.extend_from_slice(bytes);
        frame(&message)
    }

    /// Decodes what follows the length.
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        let mut input = Input(message);
        let code = input.byte()?;
        let id = input.number()?;
        match code {
            0 => Some(Self::Part { id, bytes: input.rest() }),
            1 => Some(Self::End { id, bytes: input.rest() }),
            2 => Some(Self::Failed { id, failure: Failure::decode(input.byte()?), message: input.rest() }),
            3 => Some(Self::Working),
            _ => None,
        }
    }
}

/// The answer to [`Call::Open`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ServerTerms {
    pub is_append_only: bool,
    /// The server leaves after so many seconds of silence.
    pub timeout_seconds: u32,
}

impl ServerTerms {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![u8::from(self.is_append_only)];
        bytes.number(self.timeout_seconds.into());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        Some(Self { is_append_only: input.byte()? != 0, timeout_seconds: input.u32()?.max(1) })
    }
}

/// The answer to either kind of listing. A folder has the size 0.
pub fn encode_listing(entries: &[Listed]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for Listed { name, size } in entries {
        bytes.string(name.as_bytes());
        bytes.number(*size);
    }
    bytes
}

pub fn decode_listing(bytes: &[u8]) -> Option<Vec<Listed>> {
    let mut input = Input(bytes);
    let mut entries = Vec::new();
    while !input.is_empty() {
        let name = text(&mut input).filter(|name| !name.is_empty() && !name.contains('/'))?;
        entries.push(Listed { name, size: input.number()? });
    }
    Some(entries)
}
