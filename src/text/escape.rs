//! Makes any bytes safe to put on a terminal.

use std::fmt::{self, Write};

/// Shows bytes with control characters and invalid UTF-8 as escapes.
pub struct Escaped<'a>(pub &'a [u8]);

/// Characters that move the cursor, start an escape sequence, or reorder the text around them.
fn is_unsafe(c: char) -> bool {
    (c.is_control() && c != '\t') || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for part in self.0.utf8_chunks() {
            for c in part.valid().chars() {
                match c {
                    '\n' => f.write_str("\\n")?,
                    '\r' => f.write_str("\\r")?,
                    c if !is_unsafe(c) => f.write_char(c)?,
                    c if c.is_ascii() => write!(f, "\\x{:02x}", c as u8)?,
                    c => write!(f, "{}", c.escape_unicode())?,
                }
            }
            for byte in part.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_drives_a_terminal_gets_through() {
        let shown = Escaped(b"a\x1b[2J\xff\n\xc2\x9b caf\xc3\xa9\t\xe2\x80\xae").to_string();
        assert_eq!(shown, "a\\x1b[2J\\xff\\n\\u{9b} café\t\\u{202e}");
    }
}
