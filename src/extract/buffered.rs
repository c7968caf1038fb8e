//! What the readers that have a buffer of their own share.

use std::io::{self, BufRead, Read};

/// Does the work of [`Read::read`] for a reader that implements [`BufRead`] itself.
pub fn read_buffered(input: &mut impl BufRead, out: &mut [u8]) -> io::Result<usize> {
    let len = input.fill_buf()?.read(out)?;
    input.consume(len);
    Ok(len)
}
