//! The errors that the decoders share.

use std::io::{self, ErrorKind};

pub fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the compressed data is damaged")
}

pub fn other_bytes_follow() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "other bytes follow the compressed data")
}

pub fn needs_memory() -> io::Error {
    io::Error::new(ErrorKind::OutOfMemory, "decompressing it needs more memory than is allowed")
}

pub fn needs_dictionary() -> io::Error {
    io::Error::new(ErrorKind::Unsupported, "it was compressed with a separate dictionary")
}

/// Holds an error back until the bytes before it have been read.
#[derive(Default)]
pub struct DeferredError {
    error: Option<io::Error>,
}

impl DeferredError {
    pub fn set(&mut self, error: io::Error) {
        self.error = Some(error);
    }

    /// Gives the error itself the first time, as the input may have put more than words in it.
    pub fn check(&mut self) -> io::Result<()> {
        let Some(error) = self.error.take() else { return Ok(()) };
        self.error = Some(io::Error::new(error.kind(), error.to_string()));
        Err(error)
    }
}
