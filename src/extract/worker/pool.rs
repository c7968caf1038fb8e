//! The parent's side: starts workers, serves them the bytes of a document, and learns how one died.

use super::message::{ARGUMENT, MAX_PAYLOAD, Message, Parser};
use super::process;
use super::replay::MessageSource;
use crate::base::{Error, Result, interrupt};
use crate::extract::cache_entry::EntryWriter;
use crate::parsers::{Reason, Seekable, Unopened};
use parking_lot::Mutex;
use signal_hook::consts::{SIGABRT, SIGSEGV, SIGXCPU};
use std::io::{self, BufReader, ErrorKind, Read, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

/// How often a wait for a worker looks for an interrupt.
const POLL: Duration = Duration::from_millis(100);
/// A worker that is busy dies of its own limit on processor time. This ends one that is asleep.
const MAX_SILENCE: Duration = Duration::from_secs(15 * 60);
/// When no more of a document is wanted, this much is still taken, to keep its worker and cache its text.
const MAX_UNWANTED: usize = 8 << 20;

pub struct WorkerPool {
    /// `None` for the binary of this process.
    program: Option<PathBuf>,
    idle: Mutex<Vec<Worker>>,
}

struct Worker {
    process: Child,
    socket: BufReader<PatientSocket>,
}

/// Reads from a worker for as long as that may take, unless the user interrupts.
struct PatientSocket(UnixStream);

impl Read for PatientSocket {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut silence = Duration::ZERO;
        while silence < MAX_SILENCE && interrupt::check().is_ok() {
            match self.0.read(out) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                read => return read,
            }
            silence += POLL;
        }
        Err(ErrorKind::TimedOut.into())
    }
}

impl Worker {
    fn start(program: Option<PathBuf>) -> io::Result<Self> {
        let program = program.map_or_else(process::own_program, Ok)?;
        let (process, socket) = process::start(&program, ARGUMENT)?;
        socket.set_read_timeout(Some(POLL))?;
        Ok(Self { process, socket: BufReader::with_capacity(64 << 10, PatientSocket(socket)) })
    }

    fn send(&self, message: &Message, payload: &[u8]) -> io::Result<()> {
        let mut bytes = Vec::new();
        message.encode(payload, &mut bytes);
        let PatientSocket(socket) = self.socket.get_ref();
        (&*socket).write_all(&bytes)
    }

    /// Ends the process, and gives the signal of which it died.
    fn stop(&mut self) -> Option<i32> {
        let _ = self.process.kill();
        self.process.wait().ok()?.signal()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

impl WorkerPool {
    pub fn new(program: Option<PathBuf>) -> Self {
        Self { program, idle: Mutex::default() }
    }

    /// Hands a document to a worker. With `cached`, all that it sends is kept there too.
    pub fn parse<'a>(
        &'a self,
        parser: Parser,
        input: &'a mut dyn Seekable,
        cached: Option<EntryWriter<'a>>,
    ) -> Result<Parsing<'a>> {
        let size = input.seek(SeekFrom::End(0)).unwrap_or(0);
        let mut parsing = Parsing { pool: self, worker: None, input, cached };
        let head = parsing.read_input(0, MAX_PAYLOAD as u32);
        let request = Message::Parse { parser, size };
        let idle = self.idle.lock().pop();
        // An idle worker may have been killed, which is no fault of this document.
        if let Some(worker) = idle
            && worker.send(&request, &head).is_ok()
        {
            parsing.worker = Some(worker);
            return Ok(parsing);
        }
        let worker = Worker::start(self.program.clone()).map_err(|error| {
            Error::unavailable(format_args!("cannot start a process to read documents: {error}"))
        })?;
        // If this fails, reading the answer fails too, and tells why.
        let _ = worker.send(&request, &head);
        parsing.worker = Some(worker);
        Ok(parsing)
    }
}

/// One document in one worker.
pub struct Parsing<'a> {
    pool: &'a WorkerPool,
    /// `None` once the document has ended.
    worker: Option<Worker>,
    input: &'a mut dyn Seekable,
    /// Dropped as soon as the outcome might differ another time.
    cached: Option<EntryWriter<'a>>,
}

impl Parsing<'_> {
    /// Takes a little more than was wanted. A worker that has still more to say is killed.
    pub fn finish(mut self) {
        let mut payload = Vec::new();
        let mut unwanted = 0;
        while self.worker.is_some() && unwanted < MAX_UNWANTED {
            self.next(&mut payload);
            unwanted += payload.len() + 1024;
        }
    }

    fn read_input(&mut self, offset: u64, len: u32) -> Vec<u8> {
        let mut bytes = Vec::new();
        let len = u64::from(len).min(MAX_PAYLOAD as u64);
        if self.input.seek(SeekFrom::Start(offset)).is_err()
            || self.input.take(len).read_to_end(&mut bytes).is_err()
        {
            self.cached = None;
        }
        bytes
    }

    /// Answers the worker's requests until it has something to tell.
    fn receive(&mut self, worker: &mut Worker, payload: &mut Vec<u8>) -> io::Result<Message> {
        loop {
            match Message::read(&mut worker.socket, payload)? {
                Message::Read { offset, len } => {
                    worker.send(&Message::Bytes, &self.read_input(offset, len))?
                }
                message => return Ok(message),
            }
        }
    }

    fn cause_of_death(&mut self, mut worker: Worker) -> Unopened {
        match worker.stop() {
            Some(SIGXCPU) => Unopened::new(Reason::OverLimit, "its parser took too long"),
            // Rust aborts when it runs out of heap or of stack.
            Some(SIGABRT | SIGSEGV) => Unopened::new(Reason::OverLimit, "its parser needed too much memory"),
            _ => {
                self.cached = None;
                Unopened::new(Reason::Broken, "its parser was stopped")
            }
        }
    }

    fn record(&mut self, message: &Message, payload: &[u8]) {
        let Some(mut cached) = self.cached.take() else { return };
        let mut bytes = Vec::new();
        message.encode(payload, &mut bytes);
        if cached.append(&bytes).is_err() {
            return;
        }
        if matches!(message, Message::Done(_)) {
            let _ = cached.finish();
        } else {
            self.cached = Some(cached);
        }
    }
}

impl MessageSource for Parsing<'_> {
    fn next(&mut self, payload: &mut Vec<u8>) -> Message {
        let Some(mut worker) = self.worker.take() else { return Message::Done(None) };
        let message = match self.receive(&mut worker, payload) {
            Ok(Message::Panicked) => Message::Done(Some(Unopened::new(Reason::Broken, "its parser crashed"))),
            Ok(done @ Message::Done(_)) => {
                self.pool.idle.lock().push(worker);
                done
            }
            Ok(message) => {
                self.worker = Some(worker);
                message
            }
            Err(_) => {
                payload.clear();
                Message::Done(Some(self.cause_of_death(worker)))
            }
        };
        self.record(&message, payload);
        message
    }
}
