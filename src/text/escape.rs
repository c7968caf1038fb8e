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

/// Escapes a stream of text but for its line ends, wherever its parts were cut.
#[derive(Default)]
pub struct EscapedLines {
    /// What may be the start of a character, or of a CRLF.
    held: Vec<u8>,
}

impl EscapedLines {
    pub fn push(&mut self, part: &[u8]) -> String {
        let mut bytes = [&self.held, part].concat();
        let unfinished = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        self.held = bytes.split_off(bytes.len() - unfinished.max(bytes.ends_with(b"\r").into()));
        let mut shown = String::new();
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            match line.strip_suffix(b"\n") {
                Some(text) => shown += &format!("{}\n", Escaped(text.strip_suffix(b"\r").unwrap_or(text))),
                None => shown += &Escaped(line).to_string(),
            }
        }
        shown
    }

    pub fn finish(self) -> String {
        Escaped(&self.held).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_shown_alike_wherever_it_is_cut() {
        let bytes = b"a\xe2\x82\xac\r\n\xc2\x9b\rb\n\xe2\x82";
        for size in 1..=bytes.len() {
            let mut lines = EscapedLines::default();
            let shown: String = bytes.chunks(size).map(|part| lines.push(part)).collect();
            assert_eq!(shown + &lines.finish(), "a€\n\\u{9b}\\rb\n\\xe2\\x82", "{size}");
        }
    }

    #[test]
    fn nothing_that_drives_a_terminal_gets_through() {
        let shown = Escaped(b"a\x1b[2J\xff\n\xc2\x9b caf\xc3\xa9\t\xe2\x80\xae").to_string();
        assert_eq!(shown, "a\\x1b[2J\\xff\\n\\u{9b} café\t\\u{202e}");
    }
}
