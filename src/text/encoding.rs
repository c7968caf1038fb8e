//! Recognises and decodes the encodings that a file marks by itself.

use encoding_rs::Encoding;
use std::borrow::Cow;

pub const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// How much of a file [`Utf16::detect`] looks at.
pub const SAMPLE_LEN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Utf16 {
    Little,
    Big,
}

impl Utf16 {
    /// The byte order of a file that starts with a UTF-16 BOM and goes on as text. Binary data
    /// starts with the same two bytes by chance, and gives itself away by unpaired surrogates.
    pub fn detect(start: &[u8]) -> Option<Self> {
        let order = match start {
            // This is the BOM of UTF-32.
            [0xff, 0xfe, 0, 0, ..] => return None,
            [0xff, 0xfe, ..] => Self::Little,
            [0xfe, 0xff, ..] => Self::Big,
            _ => return None,
        };
        let sample = &start[..start.len().min(SAMPLE_LEN)];
        let faults = char::decode_utf16(order.units(sample)).filter(Result::is_err).count();
        (faults <= 4).then_some(order)
    }

    pub fn units(self, bytes: &[u8]) -> impl Iterator<Item = u16> {
        bytes.as_chunks().0.iter().map(move |&pair| match self {
            Self::Little => u16::from_le_bytes(pair),
            Self::Big => u16::from_be_bytes(pair),
        })
    }

    pub fn encoding(self) -> &'static Encoding {
        match self {
            Self::Little => encoding_rs::UTF_16LE,
            Self::Big => encoding_rs::UTF_16BE,
        }
    }
}

/// `text` in `encoding`, if it has all of its characters.
pub fn encode(text: &str, encoding: &'static Encoding) -> Option<Vec<u8>> {
    if encoding == encoding_rs::UTF_16LE {
        return Some(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
    }
    if encoding == encoding_rs::UTF_16BE {
        return Some(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    let (bytes, _, lossy) = encoding.encode(text);
    (!lossy).then(|| bytes.into_owned())
}

/// A saved text file as UTF-8 with no BOM, if it is marked as Unicode; otherwise as it is.
pub fn decode_saved(bytes: &[u8]) -> Cow<'_, [u8]> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => decode_utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => decode_utf32(rest, u32::from_be_bytes),
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, Utf16::Little),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, Utf16::Big),
        _ => match unmarked_utf16(bytes) {
            Some(order) => decode_utf16(bytes, order),
            None => return bytes.strip_prefix(UTF8_BOM).unwrap_or(bytes).into(),
        },
    };
    text.into_bytes().into()
}

fn decode_utf16(bytes: &[u8], order: Utf16) -> String {
    order.encoding().decode_without_bom_handling(bytes).0.into_owned()
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, _) = bytes.as_chunks();
    units.iter().map(|&four| char::from_u32(unit(four)).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

/// UTF-16 with no BOM shows as a NUL in most units, always on the same side.
fn unmarked_utf16(bytes: &[u8]) -> Option<Utf16> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mostly_nul = |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count() * 2 > pairs.len();
    if !odd.is_empty() || mostly_nul(0) == mostly_nul(1) {
        return None;
    }
    Some(if mostly_nul(1) { Utf16::Little } else { Utf16::Big })
}

/// `bytes` as text: UTF-8 if it is valid, else Windows-1252, in which every byte is.
pub fn utf8_or_legacy(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
    }
}

/// The spellings of a name or word that look alike: as given, then in UTF-8, composed and decomposed.
pub fn spellings(bytes: &[u8]) -> Vec<Vec<u8>> {
    use unicode_normalization::UnicodeNormalization;
    let mut all = vec![bytes.to_vec()];
    if !bytes.is_ascii() {
        let text = utf8_or_legacy(bytes);
        for form in [text.nfc().collect::<String>(), text.nfd().collect()] {
            if !all.iter().any(|known| known == form.as_bytes()) {
                all.push(form.into_bytes());
            }
        }
    }
    all
}
