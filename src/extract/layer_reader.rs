//! Reads the bytes that come out of one layer: a decompressed stream, or a member of an archive.

use super::buffered::read_buffered;
use super::limits::ExpansionMeter;
use crate::base::interrupt;
use crate::parsers::kind::{DistantBytes, FileKind, HEAD_LEN};
use crate::parsers::{Stop, Unopened};
use std::io::{self, BufRead, ErrorKind, Read};

/// The buffer starts at the size that shows what a file is, since most members are small.
const FIRST_SIZE: usize = 16 << 10;
const FULL_SIZE: usize = 64 << 10;

/// Buffers the bytes, counts them against the limit, and remembers why they ended early.
pub struct LayerReader<'a> {
    inner: &'a mut dyn Read,
    meter: &'a ExpansionMeter,
    depth: usize,
    buffer: Vec<u8>,
    /// The part of `buffer` that has not been consumed.
    start: usize,
    end: usize,
    has_ended: bool,
    failure: Option<Unopened>,
    distant: Option<DistantBytes>,
}

impl<'a> LayerReader<'a> {
    pub fn new(inner: &'a mut dyn Read, meter: &'a ExpansionMeter, depth: usize) -> Self {
        let buffer = vec![0; FIRST_SIZE];
        Self { inner, meter, depth, buffer, start: 0, end: 0, has_ended: false, failure: None, distant: None }
    }

    /// The first `len` bytes, or all if there are fewer. Nothing may have been consumed.
    pub fn head(&mut self, len: usize) -> &[u8] {
        while self.end < len.min(self.buffer.len()) && !self.has_ended {
            self.read_more();
        }
        &self.buffer[..self.end.min(len)]
    }

    /// Starts to keep what [`Self::distant_kind`] needs. Nothing may have been consumed.
    pub fn watch_for_distant_signs(&mut self) {
        self.distant = DistantBytes::wanted_for(self.head(HEAD_LEN));
        if let Some(distant) = &mut self.distant {
            distant.watch(&self.buffer[..self.end]);
        }
    }

    /// What the bytes have turned out to be, once all of them have been read.
    pub fn distant_kind(&self) -> Option<FileKind> {
        self.distant.as_ref()?.kind()
    }

    /// Why the bytes ended early, if a reader got that far. What it made of that is only an echo.
    pub fn take_failure(&mut self) -> Option<Unopened> {
        self.failure.take()
    }

    fn read_more(&mut self) {
        let read = match self.inner.read(&mut self.buffer[self.end..]) {
            // The signal is looked for again at the end, and gives the real cause.
            Ok(_) if interrupt::check().is_err() => Err(Stop::broken("it was interrupted")),
            Ok(len) => self.meter.count(self.depth, len as u64).map(|()| len).map_err(Stop::Unopened),
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(error) => Err(error.into()),
        };
        match read {
            Ok(len) if len > 0 => {
                if let Some(distant) = &mut self.distant {
                    distant.watch(&self.buffer[self.end..self.end + len]);
                }
                self.end += len;
            }
            Err(Stop::Unopened(why)) => {
                self.failure = Some(why);
                self.has_ended = true;
            }
            _ => self.has_ended = true,
        }
    }
}

impl BufRead for LayerReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.start == self.end && !self.has_ended {
            if self.end == self.buffer.len() {
                self.buffer.resize(FULL_SIZE, 0);
            }
            self.start = 0;
            self.end = 0;
            self.read_more();
        }
        match &self.failure {
            Some(why) if self.start == self.end => Err(why.into()),
            _ => Ok(&self.buffer[self.start..self.end]),
        }
    }

    fn consume(&mut self, len: usize) {
        self.start += len;
    }
}

impl Read for LayerReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        read_buffered(self, out)
    }
}
