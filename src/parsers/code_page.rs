//! Decodes the text of Windows programs, which name a character set by a number.

use encoding_rs::{Encoding, UTF_16LE, WINDOWS_1252};
use mail_parser::decoders::charsets::map::charset_decoder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodePage {
    pub number: u16,
}

impl CodePage {
    pub const WESTERN: Self = Self { number: 1252 };
    pub const MAC_ROMAN: Self = Self { number: 10000 };
    pub const UTF8: Self = Self { number: 65001 };

    /// The code page that Windows uses for the language with this identifier.
    pub fn of_language(language: u16) -> Self {
        const PRIMARY_LANGUAGE: u16 = 0x3ff;
        let number = match (language, language & PRIMARY_LANGUAGE) {
            (0x0804 | 0x1004, _) => 936,
            (_, 0x04) => 950,
            (_, 0x11) => 932,
            (_, 0x12) => 949,
            (_, 0x1e) => 874,
            (0x0c1a | 0x1c1a, _) | (_, 0x02 | 0x19 | 0x22 | 0x23 | 0x2f | 0x3f) => 1251,
            (_, 0x05 | 0x0e | 0x15 | 0x18 | 0x1a | 0x1b | 0x1c | 0x24) => 1250,
            (_, 0x08) => 1253,
            (_, 0x1f) => 1254,
            (_, 0x0d) => 1255,
            (_, 0x01 | 0x20 | 0x29) => 1256,
            (_, 0x25..=0x27) => 1257,
            (_, 0x2a) => 1258,
            _ => 1252,
        };
        Self { number }
    }

    /// The code page of a font's character set, unless it follows the document's.
    pub fn of_font(character_set: i32) -> Option<Self> {
        let number = match character_set {
            0 => 1252,
            77 => 10000,
            78 | 128 => 932,
            79 | 129 => 949,
            80 | 134 => 936,
            81 | 136 => 950,
            89 => 10007,
            161 => 1253,
            162 => 1254,
            163 => 1258,
            177 => 1255,
            178 => 1256,
            186 => 1257,
            204 => 1251,
            222 => 874,
            238 => 1250,
            254 | 255 => 850,
            _ => return None,
        };
        Some(Self { number })
    }

    pub fn decode(self, bytes: &[u8]) -> String {
        // The two western sets of DOS differ in hardly any letter.
        if matches!(self.number, 437 | 850)
            && let Some(decode) = charset_decoder(b"ibm850")
        {
            return decode(bytes);
        }
        let (text, _) = self.encoding().decode_without_bom_handling(bytes);
        text.into_owned()
    }

    fn encoding(self) -> &'static Encoding {
        let label = match self.number {
            1252 => return WINDOWS_1252,
            866 => "ibm866",
            932 | 10001 => "shift_jis",
            936 | 10008 | 54936 => "gb18030",
            949 | 10003 | 51949 => "euc-kr",
            950 | 10002 => "big5",
            10000 | 32768 => "macintosh",
            10007 => "x-mac-cyrillic",
            20866 => "koi8-r",
            21866 => "koi8-u",
            20932 | 51932 => "euc-jp",
            50220..=50222 => "iso-2022-jp",
            65001 => "utf-8",
            28591..=28606 => &format!("iso-8859-{}", self.number - 28590),
            _ => &format!("windows-{}", self.number),
        };
        Encoding::for_label(label.as_bytes()).unwrap_or(WINDOWS_1252)
    }
}

/// Decodes UTF-16 in the byte order of Windows.
pub fn decode_wide(bytes: &[u8]) -> String {
    let (text, _) = UTF_16LE.decode_without_bom_handling(bytes);
    text.into_owned()
}
