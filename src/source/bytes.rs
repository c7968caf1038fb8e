//! The bytes and holes of one file, in order.

use super::{OpenFile, ReadError};
use crate::fs::Status;
use std::io::Read;

/// What came next in a [`ByteStream`]. A length is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextBytes {
    /// So many bytes were put at the start of the buffer.
    Data(usize),
    Hole(u64),
    End,
}

impl NextBytes {
    /// For the result of a call like `read`, where 0 means the end.
    pub fn from_read(len: usize) -> Self {
        if len == 0 { Self::End } else { Self::Data(len) }
    }
}

pub trait ByteStream {
    /// `buffer` is never empty. After an error of the kind `Interrupted` the call is repeated.
    fn read(&mut self, buffer: &mut [u8]) -> Result<NextBytes, ReadError>;

    /// The size, if it is known and there are no holes. A small file is then saved with less work.
    fn dense_size(&self) -> Option<u64> {
        None
    }
}

/// The bytes of a reader, which has no holes.
pub struct PlainBytes<R> {
    pub reader: R,
    pub size: Option<u64>,
}

impl<R: Read> ByteStream for PlainBytes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<NextBytes, ReadError> {
        Ok(NextBytes::from_read(self.reader.read(buffer)?))
    }

    fn dense_size(&self) -> Option<u64> {
        self.size
    }
}

/// The bytes of an open file, whose holes are not read.
pub struct FileBytes<'a> {
    file: &'a mut dyn OpenFile,
    offset: u64,
    /// Where the stretch of data that is being read ends.
    data_end: u64,
    size: u64,
}

impl<'a> FileBytes<'a> {
    /// Reads as far as the file reached at `status`, so that one that keeps growing has an end.
    pub fn new(file: &'a mut dyn OpenFile, status: &Status) -> Self {
        // Files that the kernel makes up have content, and a size of 0.
        let size = if status.size == 0 { u64::MAX } else { status.size };
        let data_end = if file.has_holes(status) { 0 } else { size };
        Self { file, offset: 0, data_end, size }
    }
}

impl ByteStream for FileBytes<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<NextBytes, ReadError> {
        if self.offset == self.data_end && self.offset < self.size {
            let data = self.file.next_data(self.offset, self.size);
            let hole = data.start - self.offset;
            self.offset = data.start;
            self.data_end = data.end;
            if hole > 0 {
                return Ok(NextBytes::Hole(hole));
            }
        }
        let wanted = (self.data_end - self.offset).min(buffer.len() as u64) as usize;
        let len = self.file.read_at(&mut buffer[..wanted], self.offset)?;
        self.offset += len as u64;
        Ok(NextBytes::from_read(len))
    }
}
