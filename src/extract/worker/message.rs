//! What a worker and its parent say to each other. Both are one binary, so there are no versions.

use crate::format::record;
use crate::parsers::{Section, Unopened};
use serde::{Deserialize, Serialize};
use std::io::{self, ErrorKind, Read};

/// The only argument of a worker.
pub const ARGUMENT: &str = "--internal-parser";

/// The most bytes that go with one message.
pub const MAX_PAYLOAD: usize = 256 << 10;

/// The formats that are read in a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Parser {
    Pdf,
    Office,
    Compound,
    Rtf,
    Html,
    Mail,
    /// The same, with each attachment in the character set in which it was sent.
    ExactMail,
    SevenZip,
}

/// Some of these go with a payload of bytes.
#[derive(Serialize, Deserialize)]
pub enum Message {
    // From the parent.
    /// Starts a document. The payload is its first bytes.
    Parse {
        parser: Parser,
        size: u64,
    },
    /// Answers [`Self::Read`]. Its payload is empty if the bytes cannot be had.
    Bytes,

    // From the worker.
    Read {
        offset: u64,
        len: u32,
    },
    Section(Section),
    /// The payload is UTF-8.
    Text,
    /// The payload is the member's name.
    BeginMember,
    MemberBytes,
    EndMember(Option<Unopened>),
    Unopened {
        member: Option<Vec<u8>>,
        why: Unopened,
    },
    /// Ends a document, with the reason if it ends early. It may come inside a member.
    Done(Option<Unopened>),
    /// As [`Self::Done`], from a worker that is about to die.
    Panicked,
}

impl Message {
    /// Appends the two lengths, the message and the payload.
    pub fn encode(&self, payload: &[u8], out: &mut Vec<u8>) {
        let message = record::encode(self);
        out.extend_from_slice(&(message.len() as u32).to_le_bytes());
        out.extend_from_slice(&(payload.len() as u32).to_le_bytes());
        out.extend_from_slice(&message);
        out.extend_from_slice(payload);
    }

    /// Reads the next message, and sets `payload`.
    pub fn read(input: &mut impl Read, payload: &mut Vec<u8>) -> io::Result<Self> {
        let message_len = read_len(input)?;
        let payload_len = read_len(input)?;
        let mut message = vec![0; message_len];
        input.read_exact(&mut message)?;
        payload.resize(payload_len, 0);
        input.read_exact(payload)?;
        record::decode("a message", &message).map_err(io::Error::other)
    }
}

fn read_len(input: &mut impl Read) -> io::Result<usize> {
    let mut len = [0; 4];
    input.read_exact(&mut len)?;
    match u32::from_le_bytes(len) as usize {
        len if len <= MAX_PAYLOAD => Ok(len),
        _ => Err(ErrorKind::InvalidData.into()),
    }
}
