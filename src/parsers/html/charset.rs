//! Finds the character set of HTML or XML, and turns it into UTF-8 as it is read.

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use memchr::memmem;
use std::io::{self, BufRead, Read};

/// How much is decoded at a time. A declaration counts if it is within the first block.
const BLOCK_SIZE: u64 = 32 * 1024;

/// Reads markup in any character set as valid UTF-8.
pub struct Utf8Markup<'a> {
    input: &'a mut dyn Read,
    /// `None` for UTF-8, in which we take each invalid byte as windows-1252. That reads a page in
    /// either set without a first pass to tell which it is.
    decoder: Option<Decoder>,
    undecoded: Vec<u8>,
    decoded: String,
    consumed: usize,
    is_at_end: bool,
    /// An error waits until the bytes before it have been read.
    failure: Option<io::Error>,
}

impl<'a> Utf8Markup<'a> {
    pub fn new(input: &'a mut dyn Read) -> Self {
        let mut markup = Self {
            input,
            decoder: None,
            undecoded: Vec::new(),
            decoded: String::new(),
            consumed: 0,
            is_at_end: false,
            failure: None,
        };
        markup.read_block();
        let head = &markup.undecoded;
        let (encoding, mark_size) = Encoding::for_bom(head).unwrap_or_else(|| (unmarked_encoding(head), 0));
        markup.undecoded.drain(..mark_size);
        if encoding != UTF_8 {
            markup.decoder = Some(encoding.new_decoder_without_bom_handling());
        }
        markup.decode_block();
        markup
    }

    fn read_block(&mut self) {
        match self.input.take(BLOCK_SIZE).read_to_end(&mut self.undecoded) {
            Ok(size) => self.is_at_end = (size as u64) < BLOCK_SIZE,
            Err(error) => {
                self.failure = Some(error);
                self.is_at_end = true;
            }
        }
    }

    fn decode_block(&mut self) {
        self.decoded.clear();
        self.consumed = 0;
        if let Some(decoder) = &mut self.decoder {
            self.decoded.reserve(decoder.max_utf8_buffer_length(self.undecoded.len()).unwrap_or_default());
            let (_, used, _) = decoder.decode_to_string(&self.undecoded, &mut self.decoded, self.is_at_end);
            self.undecoded.drain(..used);
            return;
        }
        let mut rest = self.undecoded.as_slice();
        while !rest.is_empty() {
            let (valid, after) = rest.split_at(Encoding::utf8_valid_up_to(rest));
            self.decoded.push_str(str::from_utf8(valid).unwrap_or_default());
            rest = after;
            let may_be_half_a_character = !self.is_at_end && rest.len() < char::MAX_LEN_UTF8;
            if rest.is_empty() || may_be_half_a_character {
                break;
            }
            self.decoded.push_str(&WINDOWS_1252.decode_without_bom_handling(&rest[..1]).0);
            rest = &rest[1..];
        }
        self.undecoded = rest.to_vec();
    }
}

impl BufRead for Utf8Markup<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.decoded.len() {
            if let Some(error) = self.failure.take() {
                return Err(error);
            }
            if self.is_at_end {
                break;
            }
            self.read_block();
            self.decode_block();
        }
        Ok(&self.decoded.as_bytes()[self.consumed..])
    }

    fn consume(&mut self, size: usize) {
        self.consumed += size;
    }
}

impl Read for Utf8Markup<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.fill_buf()?.read(buffer)?;
        self.consume(size);
        Ok(size)
    }
}

/// The character set of markup that starts with no byte order mark.
fn unmarked_encoding(head: &[u8]) -> &'static Encoding {
    match head {
        [1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
        // A declaration that is legible as ASCII cannot be right in naming UTF-16.
        _ => declared_encoding(head).map_or(UTF_8, Encoding::output_encoding),
    }
}

fn declared_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let mut rest = head;
    loop {
        rest = &rest[memchr::memchr(b'<', rest)?..];
        let ending: &[u8] = if rest.starts_with(b"<!--") { b"-->" } else { b">" };
        let (tag, after) = rest.split_at(memmem::find(rest, ending)?);
        rest = after;
        let tag = tag.to_ascii_lowercase();
        let encoding = match tag.get(..5) {
            Some(b"<?xml") => encoding_after(b"encoding", &tag),
            Some(b"<meta") => encoding_after(b"charset", &tag),
            _ => None,
        };
        if encoding.is_some() {
            return encoding;
        }
    }
}

fn encoding_after(key: &[u8], tag: &[u8]) -> Option<&'static Encoding> {
    let after_key = &tag[memmem::find(tag, key)? + key.len()..];
    let value = after_key.trim_ascii_start().strip_prefix(b"=")?;
    let mut words = value.split(|byte| b"\"';/?".contains(byte) || byte.is_ascii_whitespace());
    Encoding::for_label_no_replacement(words.find(|word| !word.is_empty())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(mut bytes: &[u8]) -> String {
        io::read_to_string(Utf8Markup::new(&mut bytes)).unwrap()
    }

    #[test]
    fn a_character_is_whole_across_blocks() {
        for padding in 0..4 {
            let text = "x".repeat(padding) + &"𝄞é".repeat(BLOCK_SIZE as usize);
            assert_eq!(decode(text.as_bytes()), text);
            let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
            assert_eq!(decode(&wide), text);
        }
    }

    #[test]
    fn a_declaration_counts_unless_it_is_in_a_comment() {
        assert!(decode(b"<META Charset = 'koi8-r'>\xc4\xc1").ends_with("да"));
        assert!(decode(b"<!-- <b> <meta charset=koi8-r> -->\xc4\xc1").ends_with("ÄÁ"));
    }
}
