//! Cuts RTF into braces, control words and bytes of text.

use std::io::{self, BufRead};

/// The specification allows 32 letters. The rest of a longer word is dropped.
const LONGEST_WORD: usize = 32;

pub enum RtfToken {
    Open,
    Close,
    /// A control word, or a control symbol such as `\~`. Its name is in [`RtfTokens::word`].
    Control(Option<i32>),
    /// A byte of text in the current code page, whether it was escaped or not.
    Byte(u8),
}

pub struct RtfTokens<'a> {
    pub input: &'a mut dyn BufRead,
    pub word: String,
}

impl RtfTokens<'_> {
    pub fn next_token(&mut self) -> io::Result<Option<RtfToken>> {
        loop {
            return match self.take_if(|_| true)? {
                None => Ok(None),
                Some(b'{') => Ok(Some(RtfToken::Open)),
                Some(b'}') => Ok(Some(RtfToken::Close)),
                Some(b'\\') => self.after_backslash().map(Some),
                Some(b'\r' | b'\n' | 0) => continue,
                Some(byte) => Ok(Some(RtfToken::Byte(byte))),
            };
        }
    }

    /// Skips to the next brace or backslash. Pictures are most of many files, and hold neither.
    pub fn skip_plain_bytes(&mut self) -> io::Result<()> {
        let buffer = self.input.fill_buf()?;
        let length = memchr::memchr3(b'{', b'}', b'\\', buffer).unwrap_or(buffer.len());
        self.input.consume(length);
        Ok(())
    }

    fn after_backslash(&mut self) -> io::Result<RtfToken> {
        self.word.clear();
        match self.take_if(|_| true)?.ok_or(io::ErrorKind::UnexpectedEof)? {
            byte @ (b'{' | b'}' | b'\\') => return Ok(RtfToken::Byte(byte)),
            b'\'' => return self.hexadecimal_byte().map(RtfToken::Byte),
            b'\r' | b'\n' => self.word.push_str("par"),
            letter if letter.is_ascii_alphabetic() => return self.control_word(letter),
            symbol => self.word.push(char::from(symbol)),
        }
        Ok(RtfToken::Control(None))
    }

    fn hexadecimal_byte(&mut self) -> io::Result<u8> {
        let mut value = 0;
        for _ in 0..2 {
            if let Some(digit) = self.take_if(u8::is_ascii_hexdigit)? {
                value = value * 16 + char::from(digit).to_digit(16).unwrap_or(0) as u8;
            }
        }
        Ok(value)
    }

    fn control_word(&mut self, first_letter: u8) -> io::Result<RtfToken> {
        self.word.push(char::from(first_letter));
        while let Some(letter) = self.take_if(u8::is_ascii_alphabetic)? {
            if self.word.len() < LONGEST_WORD {
                self.word.push(char::from(letter));
            }
        }
        let sign = if self.take_if(|&byte| byte == b'-')?.is_some() { -1 } else { 1 };
        let mut number: Option<i32> = None;
        while let Some(digit) = self.take_if(u8::is_ascii_digit)? {
            let digit = i32::from(digit - b'0');
            number = Some(number.unwrap_or(0).saturating_mul(10).saturating_add(sign * digit));
        }
        self.take_if(|&byte| byte == b' ')?;
        Ok(RtfToken::Control(number))
    }

    fn take_if(&mut self, is_wanted: impl Fn(&u8) -> bool) -> io::Result<Option<u8>> {
        let byte = self.input.fill_buf()?.first().copied().filter(is_wanted);
        if byte.is_some() {
            self.input.consume(1);
        }
        Ok(byte)
    }
}
