//! IDEA's whitespace alignment, which keeps words and lines inside one chunk.
//!
//! The paper falls back to the original cut when it finds no whitespace. Going forward we end at
//! the limit instead, so that a cut depends only on the chunk's own bytes, as hints require.

pub const REACH: usize = 512;

/// C's `isspace`, as in the paper.
fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// How many bytes of `rest` still belong to a chunk whose hash has fired: up to a newline in the
/// first half of `reach`, else any whitespace in the second. `None` if `rest` ends too soon to tell.
pub fn forward(rest: &[u8], reach: usize) -> Option<usize> {
    let rest = &rest[..rest.len().min(reach)];
    let (near, far) = rest.split_at(rest.len().min(reach / 2));
    if let Some(newline) = memchr::memchr(b'\n', near) {
        return Some(newline + 1);
    }
    if let Some(space) = far.iter().position(is_space) {
        return Some(near.len() + space + 1);
    }
    (rest.len() == reach).then_some(reach)
}

/// The length of a fixed-size `block` once it is cut back to a newline, or else to whitespace.
pub fn backward(block: &[u8], reach: usize) -> usize {
    let floor = block.len() - reach;
    let tail = &block[floor..];
    match memchr::memrchr(b'\n', tail).or_else(|| tail.iter().rposition(is_space)) {
        Some(last) => floor + last + 1,
        None => block.len(),
    }
}
