//! Turns the messages of a worker back into calls of [`Contents`].

use super::message::Message;
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened};
use std::io::{self, Read};

pub trait MessageSource {
    /// The next message about the document's contents. Any failure comes as [`Message::Done`].
    fn next(&mut self, payload: &mut Vec<u8>) -> Message;
}

/// The messages that a worker once sent.
pub struct CachedMessages<R>(pub R);

impl<R: Read> MessageSource for CachedMessages<R> {
    fn next(&mut self, payload: &mut Vec<u8>) -> Message {
        Message::read(&mut self.0, payload).unwrap_or_else(|error| {
            let detail = format!("its text cannot be read from the cache: {error}");
            Message::Done(Some(Unopened::new(Reason::Broken, detail)))
        })
    }
}

pub fn replay(source: &mut dyn MessageSource, contents: &mut dyn Contents) -> Parsed {
    let mut payload = Vec::new();
    let mut message = source.next(&mut payload);
    loop {
        match message {
            Message::Section(section) => contents.section(section)?,
            Message::Text => contents.text(&String::from_utf8_lossy(&payload))?,
            Message::Unopened { member, why } => contents.unopened(member.as_deref(), why)?,
            Message::BeginMember => {
                let mut member = MemberBytes { source, bytes: Vec::new(), start: 0, ending: None };
                contents.member(&payload, &mut member)?;
                if let Some(done @ Message::Done(_)) = member.ending {
                    message = done;
                    continue;
                }
            }
            Message::Done(Some(why)) => return Err(Stop::Unopened(why)),
            Message::Done(None) => return Ok(()),
            // This is the rest of a member that was not wanted.
            _ => {}
        }
        message = source.next(&mut payload);
    }
}

struct MemberBytes<'a> {
    source: &'a mut dyn MessageSource,
    /// The last payload, and how much of it has been read.
    bytes: Vec<u8>,
    start: usize,
    /// The message that came after the last bytes.
    ending: Option<Message>,
}

impl Read for MemberBytes<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.start == self.bytes.len() && self.ending.is_none() {
            self.start = 0;
            let message = self.source.next(&mut self.bytes);
            if !matches!(message, Message::MemberBytes) {
                self.bytes.clear();
                self.ending = Some(message);
            }
        }
        if let Some(Message::EndMember(Some(why)) | Message::Done(Some(why))) = &self.ending {
            return Err(why.into());
        }
        let len = (&self.bytes[self.start..]).read(out)?;
        self.start += len;
        Ok(len)
    }
}
