//! Names the texts of a file, and relates places in them to the stored bytes.

use serde::{Deserialize, Serialize};

/// Which text of a file something was found in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TextName {
    /// The bytes as they are stored, in whatever encoding they have.
    #[default]
    Stored,
    /// The whole file, decoded from UTF-16. Its offsets still count stored bytes.
    Utf16,
}

impl TextName {
    /// Whether an extractor made the text. It is then known to be UTF-8, and costly to make again.
    pub fn is_extracted(self) -> bool {
        self != Self::Stored
    }

    /// The offset that is reported for the first byte of the text.
    pub fn first_offset(self) -> u64 {
        match self {
            Self::Stored => 0,
            // The BOM is no part of the text.
            Self::Utf16 => 2,
        }
    }

    /// How far `bytes` of the text move the reported offset.
    #[inline]
    pub fn offset_len(self, bytes: &[u8]) -> u64 {
        match self {
            Self::Stored => bytes.len() as u64,
            Self::Utf16 => {
                let mut units = 0;
                for &byte in bytes {
                    // Each character was one unit of two bytes, or two units if it has four bytes now.
                    units += u64::from(byte & 0xc0 != 0x80) + u64::from(byte >= 0xf0);
                }
                2 * units
            }
        }
    }
}
