//! The server's replies, which many threads send, and the time at which anything last moved.

use crate::base::{Error, Result};
use crate::storage::protocol::{Failure, MAX_PART, Reply};
use parking_lot::Mutex;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(super) struct Output {
    writer: Mutex<Box<dyn Write + Send>>,
    is_broken: AtomicBool,
    /// How many requests have no answer yet.
    pending: AtomicUsize,
    last_progress: Mutex<Instant>,
}

impl Output {
    pub fn new(writer: Box<dyn Write + Send>) -> Self {
        Self {
            writer: Mutex::new(writer),
            is_broken: false.into(),
            pending: 0.into(),
            last_progress: Mutex::new(Instant::now()),
        }
    }

    /// A client that has gone is no error here, because its input ends too.
    pub fn send(&self, bytes: &[u8]) {
        let mut writer = self.writer.lock();
        if self.is_broken.load(Relaxed) || writer.write_all(bytes).and_then(|()| writer.flush()).is_err() {
            self.is_broken.store(true, Relaxed);
        }
    }

    pub fn begin(&self, id: u64) -> PendingAnswer<'_> {
        self.note_progress();
        self.pending.fetch_add(1, Relaxed);
        PendingAnswer { id, output: self }
    }

    /// Keeps a client from giving up while the disk is slow, or its upload is still on the way.
    pub fn show_work(&self) {
        if self.pending.load(Relaxed) > 0 {
            self.send(&Reply::Working.encode());
        }
    }

    pub fn note_progress(&self) {
        *self.last_progress.lock() = Instant::now();
    }

    /// It counts only while nothing is pending. Otherwise a disk that hangs would keep both sides for ever.
    pub fn note_idle_client(&self) {
        if self.pending.load(Relaxed) == 0 {
            self.note_progress();
        }
    }

    /// How long nothing has moved.
    pub fn stillness(&self) -> Duration {
        self.last_progress.lock().elapsed()
    }
}

pub(super) struct PendingAnswer<'a> {
    pub id: u64,
    output: &'a Output,
}

impl PendingAnswer<'_> {
    fn reply(&self, reply: Reply) {
        self.output.send(&reply.encode());
        self.output.note_progress();
    }

    pub fn send_part(&self, bytes: &[u8]) -> Result<()> {
        self.reply(Reply::Part { id: self.id, bytes });
        if self.output.is_broken.load(Relaxed) {
            Err(Error::unavailable("the client has gone"))
        } else {
            Ok(())
        }
    }

    pub fn finish(self, outcome: Result<Vec<u8>>) {
        let id = self.id;
        match outcome {
            Ok(bytes) => {
                let mut parts = bytes.chunks(MAX_PART);
                let last = parts.next_back().unwrap_or_default();
                for bytes in parts {
                    self.reply(Reply::Part { id, bytes });
                }
                self.reply(Reply::End { id, bytes: last });
            }
            Err(error) => {
                let message = error.to_string();
                self.reply(Reply::Failed { id, failure: failure_of(&error), message: message.as_bytes() });
            }
        }
        self.output.pending.fetch_sub(1, Relaxed);
    }
}

/// Local storage gives `Io` for a read only where that is evidence about the bytes.
fn failure_of(error: &Error) -> Failure {
    let cause = match error {
        Error::Io { action: "read", .. } if error.is_missing_file() => return Failure::Missing,
        Error::Io { action: "read", .. } => return Failure::BadSector,
        Error::Damaged { .. } => return Failure::CutShort,
        Error::Refused(_) => return Failure::Refused,
        Error::Locked(_) => return Failure::LockLost,
        Error::Io { source, .. } => source.kind(),
        Error::Unavailable { cause, .. } => *cause,
        _ => ErrorKind::Other,
    };
    match cause {
        ErrorKind::StorageFull => Failure::DiskFull,
        ErrorKind::QuotaExceeded => Failure::OverQuota,
        _ => Failure::Unavailable,
    }
}
