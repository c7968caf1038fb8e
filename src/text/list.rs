//! The one reader of list files: keywords, excludes and sources, however an editor saved them.

use super::encoding::{UTF8_BOM, decode_saved};
use crate::base::{Error, IoContext, Result};
use std::{fs::File, io::Read, path::Path};

/// No list of names or keywords is this large; a disk image given by mistake is.
const MAX_SIZE: u64 = 1 << 30;

pub struct ListLine {
    /// Counted from 1, as in an editor.
    pub number: usize,
    pub text: Vec<u8>,
}

/// The lines of a file that are not blank. `-` is standard input.
pub fn read(path: &Path) -> Result<Vec<ListLine>> {
    let too_large = || Error::Usage(format!("{} is over 1 GiB, too large for a list", path.display()));
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        let file = File::open(path).during("read", path.display())?;
        if file.metadata().is_ok_and(|meta| meta.len() > MAX_SIZE) {
            return Err(too_large());
        }
        Box::new(file)
    };
    let mut bytes = Vec::new();
    source.take(MAX_SIZE + 1).read_to_end(&mut bytes).during("read", path.display())?;
    if bytes.len() as u64 > MAX_SIZE { Err(too_large()) } else { Ok(parse(&bytes)) }
}

pub fn parse(bytes: &[u8]) -> Vec<ListLine> {
    let text = decode_saved(bytes);
    // DOS programs end a file with Ctrl-Z.
    let text = text.strip_suffix(b"\x1a").unwrap_or(&text);
    let is_find_print0 = text.ends_with(b"\0");
    let separator = if is_find_print0 {
        0
    } else if text.contains(&b'\n') {
        b'\n'
    } else {
        b'\r'
    };
    let mut lines = Vec::new();
    for (index, mut line) in text.split(|&byte| byte == separator).enumerate() {
        // In a list from `find -print0`, a CR belongs to the name.
        while !is_find_print0 && let Some(rest) = line.strip_suffix(b"\r") {
            line = rest;
        }
        // Files joined with `cat` have a BOM in the middle.
        let line = line.strip_prefix(UTF8_BOM).unwrap_or(line);
        if !line.trim_ascii().is_empty() {
            lines.push(ListLine { number: index + 1, text: line.to_vec() });
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for saved in [
            "one\ncafé\n".into(),
            "\u{feff}one\r\n\r\n  \r\ncafé".into(),
            "one\rcafé\r".into(),
            "one\0café\0".into(),
            utf16("\u{feff}one\r\ncafé\r\n"),
            utf16("one\ncafé\n"),
        ] {
            let lines: Vec<_> = parse(&saved).into_iter().map(|line| line.text).collect();
            assert_eq!(lines, ["one".as_bytes(), "café".as_bytes()], "{saved:?}");
        }
    }
}
