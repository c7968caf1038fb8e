//! Names the texts of a file, and says how places in them are counted.

use crate::parsers::{Section, Unopened};
use serde::{Deserialize, Serialize};

/// Which text of a file something was found in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextName {
    pub form: TextForm,
    /// The names of the members that lead to it, joined by `//`.
    pub member: Option<Vec<u8>>,
    pub section: Option<Section>,
    /// It is the bytes from which other texts of the file were made.
    pub is_source: bool,
    /// Counts up within a file, since two members may have one name.
    pub number: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TextForm {
    /// The bytes as they are stored, in whatever encoding they have.
    #[default]
    Stored,
    /// The whole file, decoded from UTF-16. Its offsets still count stored bytes.
    Utf16,
    /// Bytes from inside the file, in whatever encoding they have.
    Unpacked,
    /// UTF-8 from inside the file: the text of a document, or a member decoded from UTF-16.
    Decoded,
}

/// A place in a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TextPosition {
    pub offset: u64,
    /// Counted from 1.
    pub line: u64,
}

impl TextPosition {
    pub const START: Self = Self { offset: 0, line: 1 };
}

/// A file, or a member of it, whose text was not read in full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnopenedPart {
    pub member: Option<Vec<u8>>,
    pub why: Unopened,
}

impl UnopenedPart {
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + self.member.as_ref().map_or(0, Vec::len) + self.why.detail.len()
    }
}

impl TextForm {
    /// Whether the text is costly to make again.
    pub fn is_extracted(self) -> bool {
        self != Self::Stored
    }

    /// Whether the text is known to be UTF-8.
    pub fn is_decoded(self) -> bool {
        matches!(self, Self::Utf16 | Self::Decoded)
    }

    pub fn is_inside(self) -> bool {
        matches!(self, Self::Unpacked | Self::Decoded)
    }

    /// How far `bytes` of the text move the reported offset.
    #[inline]
    pub fn offset_len(self, bytes: &[u8]) -> u64 {
        if self != Self::Utf16 {
            return bytes.len() as u64;
        }
        let mut units = 0;
        for &byte in bytes {
            // Each character was one unit of two bytes, or two units if it has four bytes now.
            units += u64::from(byte & 0xc0 != 0x80) + u64::from(byte >= 0xf0);
        }
        2 * units
    }
}
