//! What the archives that are read from start to end share: the bytes of a member, and fields of text.

use std::io::{self, BufRead, ErrorKind, Read};

/// The next so many bytes of the input. It is an error if there are fewer.
pub struct MemberSpan<'a> {
    input: &'a mut dyn BufRead,
    remaining: u64,
}

impl<'a> MemberSpan<'a> {
    pub fn new(input: &'a mut dyn BufRead, len: u64) -> Self {
        Self { input, remaining: len }
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Goes on to the `len` bytes that come next in the input.
    pub fn restart(&mut self, len: u64) {
        self.remaining = len;
    }

    /// The input itself, for what lies between members.
    pub fn input(&mut self) -> &mut dyn BufRead {
        self.input
    }

    /// Reads up to `limit` bytes into memory.
    pub fn read_up_to(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn skip_rest(&mut self) -> io::Result<()> {
        while self.remaining > 0 {
            let len = self.fill_buf()?.len();
            self.consume(len);
        }
        Ok(())
    }
}

impl BufRead for MemberSpan<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.remaining == 0 {
            return Ok(&[]);
        }
        let bytes = self.input.fill_buf()?;
        if bytes.is_empty() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(&bytes[..self.remaining.min(bytes.len() as u64) as usize])
    }

    fn consume(&mut self, len: usize) {
        self.input.consume(len);
        self.remaining -= len as u64;
    }
}

impl Read for MemberSpan<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

/// A number that is written in digits, perhaps with spaces around them.
pub fn parse_number(digits: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits.trim_ascii()).ok()?, radix).ok()
}

/// The bytes before the first zero.
pub fn until_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}
