//! The worker's side: parses documents, under limits that the kernel enforces.

use super::clean::TextCleaner;
use super::message::{MAX_PAYLOAD, Message, Parser};
use super::process::{self, set_limit};
use crate::base::seek_position;
use crate::extract::buffered::read_buffered;
use crate::parsers::{self, Contents, Parsed, Section, Stop, Unopened};
use rustix::process::Resource;
use rustix::time::{ClockId, clock_gettime};
use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

const MEMORY_LIMIT: u64 = 1 << 30;
/// The seconds of processor time that any document may take.
const FREE_SECONDS: u64 = 10;
/// It gets one more for each so many bytes of its size, and for each so many that it yields.
const INPUT_PER_SECOND: u64 = 1 << 20;
const OUTPUT_PER_SECOND: u64 = 4 << 20;

/// Messages are sent when this many bytes have gathered, and at the start of each page.
const BATCH: usize = 64 << 10;
/// Names of members and sheets are cut to this length.
const MAX_NAME: usize = 64 << 10;

/// The body of a worker process. It ends when its parent closes the socket.
pub fn serve() -> ExitCode {
    let Ok(socket) = process::enter(MEMORY_LIMIT) else { return ExitCode::FAILURE };
    if let Ok(socket) = socket.try_clone() {
        std::panic::set_hook(Box::new(move |_| {
            let mut bytes = Vec::new();
            Message::Panicked.encode(&[], &mut bytes);
            let _ = (&socket).write_all(&bytes);
            std::process::exit(1);
        }));
    }
    let parent =
        ParentSocket { socket, outgoing: RefCell::default(), sent: Cell::new(0), deadline: Cell::new(0) };
    let mut head = Vec::new();
    while let Ok(Message::Parse { parser, size }) = Message::read(&mut &parent.socket, &mut head) {
        parent.parse(parser, size, std::mem::take(&mut head));
    }
    ExitCode::SUCCESS
}

struct ParentSocket {
    socket: UnixStream,
    outgoing: RefCell<Vec<u8>>,
    /// The bytes sent for this document.
    sent: Cell<u64>,
    /// The processor time of the process at which the document is given up, if it yields nothing.
    deadline: Cell<u64>,
}

impl ParentSocket {
    fn parse(&self, parser: Parser, size: u64, head: Vec<u8>) {
        let used = clock_gettime(ClockId::ProcessCPUTime).tv_sec as u64 + 1;
        self.deadline.set(used + FREE_SECONDS + size / INPUT_PER_SECOND);
        self.sent.set(0);
        set_limit(Resource::Cpu, self.deadline.get());

        let input = &mut RequestedBytes { parent: self, size, position: 0, block: head, block_offset: 0 };
        let output =
            &mut SentContents { parent: self, parser, cleaner: TextCleaner::default(), text: String::new() };
        let parsed = match parser {
            Parser::Pdf => parsers::pdf::read(input, output),
            Parser::Office => parsers::office::read(input, output),
            Parser::Compound => parsers::compound::read(input, output),
            Parser::Rtf => parsers::rtf::read(input, output),
            Parser::Html => parsers::html::read(input, output),
            Parser::Mail | Parser::ExactMail => parsers::mail::read(input, output),
            Parser::SevenZip => parsers::archive::seven_zip::read(input, output),
        };
        output.send(&Message::Done(reason(parsed)), &[]);
        self.flush();
    }

    fn send(&self, message: &Message, payload: &[u8]) {
        message.encode(payload, &mut self.outgoing.borrow_mut());
        if self.outgoing.borrow().len() >= BATCH {
            self.flush();
        }
    }

    fn flush(&self) {
        let mut outgoing = self.outgoing.borrow_mut();
        if (&self.socket).write_all(&outgoing).is_err() {
            // The parent wants no more.
            std::process::exit(0);
        }
        let earned = self.sent.get() / OUTPUT_PER_SECOND;
        self.sent.set(self.sent.get() + outgoing.len() as u64);
        outgoing.clear();
        if self.sent.get() / OUTPUT_PER_SECOND > earned {
            set_limit(Resource::Cpu, self.deadline.get() + earned + 1);
        }
    }
}

fn reason(parsed: Parsed) -> Option<Unopened> {
    match parsed {
        Err(Stop::Unopened(why)) => Some(why),
        _ => None,
    }
}

/// The document, of which one block at a time is fetched from the parent.
struct RequestedBytes<'a> {
    parent: &'a ParentSocket,
    size: u64,
    position: u64,
    block: Vec<u8>,
    block_offset: u64,
}

impl BufRead for RequestedBytes<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position >= self.size {
            return Ok(&[]);
        }
        let block_end = self.block_offset + self.block.len() as u64;
        if !(self.block_offset..block_end).contains(&self.position) {
            // Blocks grow while the reading is in order. After a jump they are small again.
            let len = if self.position == block_end { 2 * self.block.len() } else { 0 };
            let len = len.clamp(16 << 10, MAX_PAYLOAD) as u32;
            self.parent.send(&Message::Read { offset: self.position, len }, &[]);
            self.parent.flush();
            Message::read(&mut &self.parent.socket, &mut self.block)?;
            self.block_offset = self.position;
            if self.block.is_empty() {
                return Err(io::Error::other("its bytes cannot be read"));
            }
        }
        Ok(&self.block[(self.position - self.block_offset) as usize..])
    }

    fn consume(&mut self, len: usize) {
        self.position += len as u64;
    }
}

impl Read for RequestedBytes<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        read_buffered(self, out)
    }
}

impl Seek for RequestedBytes<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_position(to, self.position, self.size)?;
        Ok(self.position)
    }
}

/// Sends what a parser finds to the parent.
struct SentContents<'a> {
    parent: &'a ParentSocket,
    parser: Parser,
    cleaner: TextCleaner,
    /// What has not been sent yet.
    text: String,
}

impl SentContents<'_> {
    fn send_text(&mut self) {
        let mut rest = self.text.as_str();
        while !rest.is_empty() {
            let part;
            (part, rest) = rest.split_at(rest.floor_char_boundary(MAX_PAYLOAD));
            self.parent.send(&Message::Text, part.as_bytes());
        }
        self.text.clear();
    }

    fn send(&mut self, message: &Message, payload: &[u8]) {
        self.send_text();
        self.parent.send(message, payload);
    }
}

fn shortened(name: &[u8]) -> &[u8] {
    &name[..name.len().min(MAX_NAME)]
}

impl Contents for SentContents<'_> {
    fn wants_exact_members(&self) -> bool {
        self.parser == Parser::ExactMail
    }

    fn section(&mut self, mut section: Section) -> Parsed {
        if let Section::Sheet(name) = &mut section {
            name.truncate(name.floor_char_boundary(MAX_NAME));
        }
        self.send(&Message::Section(section), &[]);
        // If the parser dies on this page, the earlier ones have been searched.
        self.parent.flush();
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.cleaner.clean(text, &mut self.text);
        if self.text.len() >= BATCH {
            self.send_text();
        }
        Ok(())
    }

    fn member(&mut self, name: &[u8], bytes: &mut dyn Read) -> Parsed {
        self.send(&Message::BeginMember, shortened(name));
        let mut buffer = vec![0; BATCH];
        let ending = loop {
            match bytes.read(&mut buffer) {
                Ok(0) => break None,
                Ok(len) => self.parent.send(&Message::MemberBytes, &buffer[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => break reason(Err(error.into())),
            }
        };
        self.parent.send(&Message::EndMember(ending), &[]);
        Ok(())
    }

    fn unopened(&mut self, member: Option<&[u8]>, why: Unopened) -> Parsed {
        self.send(&Message::Unopened { member: member.map(|name| shortened(name).to_vec()), why }, &[]);
        Ok(())
    }
}
