//! Tells packed data from text that happens to start with the same letters.

/// Whether the start of a file has control characters, or is not UTF-8.
pub fn is_binary(head: &[u8]) -> bool {
    let is_invalid = str::from_utf8(head).is_err_and(|error| error.error_len().is_some());
    is_invalid || head.iter().any(|&byte| byte < b' ' && !byte.is_ascii_whitespace())
}
