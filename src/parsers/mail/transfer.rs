//! Undoes the encodings that carry any bytes through mail.
//!
//! A strict decoder gives nothing for a part that is cut short or has a stray character. These give all they can.

use mail_parser::decoders::quoted_printable::quoted_printable_decode_char;

pub fn decode_base64(encoded: &[u8]) -> Vec<u8> {
    let mut decoded = SixBitDecoder::default();
    for &byte in encoded {
        match byte {
            b'A'..=b'Z' => decoded.push(byte - b'A'),
            b'a'..=b'z' => decoded.push(byte - b'a' + 26),
            b'0'..=b'9' => decoded.push(byte - b'0' + 52),
            b'+' => decoded.push(62),
            b'/' => decoded.push(63),
            // Some programs pad each line.
            b'=' => decoded.bit_count = 0,
            _ => {}
        }
    }
    decoded.bytes
}

pub fn decode_quoted_printable(encoded: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(encoded.len());
    for line in encoded.split_inclusive(|&byte| byte == b'\n') {
        let mut rest = line.trim_ascii_end().strip_suffix(b"=").unwrap_or(line);
        while let [byte, after @ ..] = rest {
            if let [b'=', high, low, after @ ..] = rest
                && let Some(escaped) = quoted_printable_decode_char(*high, *low)
            {
                decoded.push(escaped);
                rest = after;
            } else {
                decoded.push(*byte);
                rest = after;
            }
        }
    }
    decoded
}

/// A file as `uuencode` writes it, which is how attachments were sent before MIME.
pub struct UuencodedFile<'a> {
    pub name: &'a [u8],
    pub bytes: Vec<u8>,
}

pub fn uuencoded_files(body: &[u8]) -> Vec<UuencodedFile<'_>> {
    let mut files = Vec::new();
    let mut lines = body.split(|&byte| byte == b'\n');
    while let Some(line) = lines.next() {
        let Some(rest) = line.strip_prefix(b"begin ") else { continue };
        let mode_length = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (3 | 4, [b' ', name @ ..]) = (mode_length, &rest[mode_length..]) else { continue };
        let mut bytes = Vec::new();
        for line in lines.by_ref() {
            let [length @ b'!'..=b'M', characters @ ..] = line.trim_ascii_end() else { break };
            let mut decoded = SixBitDecoder::default();
            for character in characters {
                decoded.push(character.wrapping_sub(b' ') & 63);
            }
            // Spaces stand for zeros, and may have been trimmed off the line.
            decoded.push(0);
            decoded.bytes.resize(usize::from(length - b' '), 0);
            bytes.append(&mut decoded.bytes);
        }
        files.push(UuencodedFile { name: name.trim_ascii(), bytes });
    }
    files
}

#[derive(Default)]
struct SixBitDecoder {
    bytes: Vec<u8>,
    bits: u32,
    bit_count: u32,
}

impl SixBitDecoder {
    fn push(&mut self, six_bits: u8) {
        self.bits = self.bits << 6 | u32::from(six_bits);
        self.bit_count += 6;
        if self.bit_count >= 8 {
            self.bit_count -= 8;
            self.bytes.push((self.bits >> self.bit_count) as u8);
        }
    }
}
