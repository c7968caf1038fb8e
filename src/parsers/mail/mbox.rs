//! Splits a mailbox into its messages, holding only a small window of it at a time.

pub use super::recognise::is_mailbox;
use super::recognise::{SEPARATOR_LOOKAHEAD, starts_with_separator};
use crate::parsers::{Contents, Parsed};
use memchr::memmem::Finder;
use std::io::{self, BufRead, Read};

const WINDOW: usize = 64 << 10;
const BEFORE_SEPARATOR: &[u8] = b"\nFrom ";

/// Gives each message, with its separator line, as a member that is named by its number.
pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut splitter = MessageSplitter {
        input,
        finder: Finder::new(BEFORE_SEPARATOR),
        window: Vec::new(),
        position: 0,
        is_input_over: false,
        failure: None,
        may_end_here: false,
    };
    for number in 1u64.. {
        splitter.refill();
        if splitter.position == splitter.window.len() {
            break;
        }
        splitter.may_end_here = false;
        contents.member(number.to_string().as_bytes(), &mut splitter)?;
        // What was not wanted is skipped. A failure is kept in the splitter, and reported below.
        let _ = io::copy(&mut splitter, &mut io::sink());
    }
    match splitter.failure {
        Some(error) => Err(error.into()),
        None => Ok(()),
    }
}

/// Reads up to the next separator.
struct MessageSplitter<'a> {
    input: &'a mut dyn BufRead,
    finder: Finder<'static>,
    window: Vec<u8>,
    position: usize,
    is_input_over: bool,
    /// Why the input ended early. The bytes before that are given first.
    failure: Option<io::Error>,
    /// Whether a line starts at `position`, other than the first of the message.
    may_end_here: bool,
}

impl MessageSplitter<'_> {
    fn refill(&mut self) {
        if self.is_input_over || self.window.len() - self.position >= SEPARATOR_LOOKAHEAD {
            return;
        }
        self.window.drain(..self.position);
        self.position = 0;
        let outcome = self.input.take(WINDOW as u64).read_to_end(&mut self.window);
        self.is_input_over = !matches!(outcome, Ok(WINDOW));
        self.failure = outcome.err();
    }
}

impl Read for MessageSplitter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.refill();
        let ahead = &self.window[self.position..];
        if let ([], Some(error)) = (ahead, &self.failure) {
            return Err(io::Error::new(error.kind(), error.to_string()));
        }
        if buffer.is_empty() || self.may_end_here && starts_with_separator(ahead) {
            return Ok(0);
        }
        // The last bytes of the window wait, because a separator may start among them.
        let held_back = if self.is_input_over { 0 } else { BEFORE_SEPARATOR.len() };
        let mut length = buffer.len().min(ahead.len() - held_back);
        let searched = &ahead[..ahead.len().min(length + BEFORE_SEPARATOR.len())];
        if let Some(line_end) = self.finder.find(searched) {
            length = length.min(line_end + 1);
        }
        buffer[..length].copy_from_slice(&ahead[..length]);
        self.may_end_here = ahead[..length].ends_with(b"\n");
        self.position += length;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parsers::{Section, Unopened};

    /// Reads each member in steps of a few bytes.
    struct MessageList {
        messages: Vec<Vec<u8>>,
        step: u64,
    }

    impl Contents for MessageList {
        fn member(&mut self, name: &[u8], bytes: &mut dyn Read) -> Parsed {
            let mut message = Vec::new();
            while bytes.take(self.step).read_to_end(&mut message)? > 0 {}
            self.messages.push(message);
            assert_eq!(name, self.messages.len().to_string().as_bytes());
            Ok(())
        }

        fn section(&mut self, _: Section) -> Parsed {
            unreachable!()
        }

        fn text(&mut self, _: &str) -> Parsed {
            unreachable!()
        }

        fn unopened(&mut self, _: Option<&[u8]>, _: Unopened) -> Parsed {
            unreachable!()
        }
    }

    #[test]
    fn a_separator_is_found_wherever_the_window_ends() {
        let start = "From - Mon Feb 03 10:11:12 2020\r\nSubject: x\r\n\r\nFrom here on\r\nNote: prose\r\n";
        for padding in (WINDOW - 700..WINDOW).step_by(3) {
            let messages = [format!("{start}{}\n", "x".repeat(padding)), format!("{start}no newline")];
            let mut list = MessageList { messages: Vec::new(), step: 1 + padding as u64 % 5000 };
            read(&mut messages.concat().as_bytes(), &mut list).unwrap();
            assert!(list.messages == messages.map(String::into_bytes), "{padding}");
        }
    }
}
