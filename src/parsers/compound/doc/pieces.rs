//! Finds the pieces of a Word document's text, from the header at the start of its main stream.

use super::properties::DocProperties;
use crate::parsers::code_page::{CodePage, decode_wide};
use crate::parsers::compound::bytes::{rest_at, slice_at, u8_at, u16_at, usize_at};
use crate::parsers::compound::streams::OleStreams;
use crate::parsers::{Parsed, Reason, Stop};

// These are offsets in the header. A table is named by its offset, followed by its length.
const VERSION_AT: usize = 0x02;
const LANGUAGE_AT: usize = 0x06;
const FLAGS_AT: usize = 0x0a;
const CHARACTER_SET_AT: usize = 0x14;
const TEXT_START_AT: usize = 0x18;
const TEXT_END_AT: usize = 0x1c;
const WORD_6_FONTS_AT: usize = 0xd0;
const CHARACTER_PAGES_AT: usize = 0xfa;
const PARAGRAPH_PAGES_AT: usize = 0x102;
const WORD_6_PIECES_AT: usize = 0x160;
const PIECES_AT: usize = 0x1a2;

const IS_FAST_SAVED: u16 = 0x0004;
const IS_ENCRYPTED: u16 = 0x0100;
const USES_SECOND_TABLE: u16 = 0x0200;
const HAS_EXTENDED_CHARACTERS: u16 = 0x1000;

const WORD_6: u16 = 101;
const WORD_95: u16 = 105;

/// A run of text in the main stream. Its offset and length count bytes.
pub struct TextPiece {
    pub offset: usize,
    pub length: usize,
    /// A piece without one is in UTF-16.
    code_page: Option<CodePage>,
}

impl TextPiece {
    pub fn character_width(&self) -> usize {
        if self.code_page.is_some() { 1 } else { 2 }
    }

    pub fn decode(&self, bytes: &[u8]) -> String {
        match self.code_page {
            Some(code_page) => code_page.decode(bytes),
            None => decode_wide(bytes),
        }
    }
}

pub struct DocLayout {
    pub pieces: Vec<TextPiece>,
    pub properties: Option<DocProperties>,
}

impl DocLayout {
    pub fn read(document: &[u8], streams: &mut OleStreams) -> Parsed<Self> {
        let flags = u16_at(document, FLAGS_AT)?;
        if flags & IS_ENCRYPTED != 0 {
            return Err(Stop::because(Reason::Encrypted, "a Word document with a password"));
        }
        if (WORD_6..=WORD_95).contains(&u16_at(document, VERSION_AT)?) {
            return Ok(Self { pieces: word_6_pieces(document, flags)?, properties: None });
        }
        let tables = streams.read(if flags & USES_SECOND_TABLE != 0 { "1Table" } else { "0Table" })?;
        let table = |at| slice_at(&tables, usize_at(document, at)?, usize_at(document, at + 4)?);
        // Properties only shape the lines, so all the text can be read without them.
        let properties = match (table(CHARACTER_PAGES_AT), table(PARAGRAPH_PAGES_AT)) {
            (Ok(characters), Ok(paragraphs)) => DocProperties::read(document, characters, paragraphs).ok(),
            _ => None,
        };
        Ok(Self { pieces: listed_pieces(table(PIECES_AT)?, None)?, properties })
    }
}

fn word_6_pieces(document: &[u8], flags: u16) -> Parsed<Vec<TextPiece>> {
    const MACINTOSH: u16 = 256;
    if flags & HAS_EXTENDED_CHARACTERS != 0 {
        return Err(Stop::because(Reason::Unsupported, "a document of an East Asian Word 95"));
    }
    let code_page = match u16_at(document, CHARACTER_SET_AT)? {
        MACINTOSH => CodePage::MAC_ROMAN,
        _ => match CodePage::of_language(u16_at(document, LANGUAGE_AT)?) {
            CodePage::WESTERN => code_page_of_fonts(document)?,
            other => other,
        },
    };
    if flags & IS_FAST_SAVED != 0 {
        return listed_pieces(rest_at(document, usize_at(document, WORD_6_PIECES_AT)?)?, Some(code_page));
    }
    let offset = usize_at(document, TEXT_START_AT)?;
    let length = usize_at(document, TEXT_END_AT)?.saturating_sub(offset);
    Ok(vec![TextPiece { offset, length, code_page: Some(code_page) }])
}

/// An English Word 6 writes other scripts by means of fonts. We take one code page for the whole text.
fn code_page_of_fonts(document: &[u8]) -> Parsed<CodePage> {
    const CHARACTER_SET_IN_FONT: usize = 4;
    let start = usize_at(document, TEXT_START_AT)?;
    let text = document.get(start..usize_at(document, TEXT_END_AT)?).unwrap_or_default();
    // A font may be listed and not used. In western text, letters beyond ASCII seldom follow each other.
    let is_other_script = text.windows(4).any(|letters| letters.iter().all(|&letter| letter >= 0xc0));
    let table =
        slice_at(document, usize_at(document, WORD_6_FONTS_AT)?, usize_at(document, WORD_6_FONTS_AT + 4)?);
    let mut fonts = table.unwrap_or_default().get(2..).unwrap_or_default();
    while let Some(&character_set) = fonts.get(CHARACTER_SET_IN_FONT) {
        if let Some(code_page) = CodePage::of_font(i32::from(character_set)) {
            let is_latin = matches!(code_page.number, 1250 | 1254 | 1257 | 1258);
            let is_western = matches!(code_page.number, 850 | 1252 | 10000);
            if !is_western && is_latin != is_other_script {
                return Ok(code_page);
            }
        }
        fonts = fonts.get(1 + usize::from(fonts[0])..).unwrap_or_default();
    }
    Ok(CodePage::WESTERN)
}

/// The table has the position in the text at which each piece starts, and then where each is stored.
fn listed_pieces(mut table: &[u8], word_6_code_page: Option<CodePage>) -> Parsed<Vec<TextPiece>> {
    const FORMATTING_BLOCK: u8 = 1;
    const IS_NARROW: usize = 1 << 30;
    const POSITION_SIZE: usize = 4;
    const DESCRIPTOR_SIZE: usize = 8;
    while u8_at(table, 0)? == FORMATTING_BLOCK {
        table = rest_at(table, 3 + usize::from(u16_at(table, 1)?))?;
    }
    let table = slice_at(table, 5, usize_at(table, 1)?)?;
    let count = table.len().saturating_sub(POSITION_SIZE) / (POSITION_SIZE + DESCRIPTOR_SIZE);
    if count == 0 {
        return Err(Stop::broken("its table of text is empty"));
    }
    let descriptors = rest_at(table, (count + 1) * POSITION_SIZE)?;
    let mut pieces = Vec::new();
    for index in 0..count {
        let start = usize_at(table, index * POSITION_SIZE)?;
        let length = usize_at(table, (index + 1) * POSITION_SIZE)?.saturating_sub(start);
        let offset = usize_at(descriptors, index * DESCRIPTOR_SIZE + 2)?;
        pieces.push(if word_6_code_page.is_some() {
            TextPiece { offset, length, code_page: word_6_code_page }
        } else if offset & IS_NARROW != 0 {
            TextPiece { offset: (offset - IS_NARROW) / 2, length, code_page: Some(CodePage::WESTERN) }
        } else {
            TextPiece { offset, length: length.saturating_mul(2), code_page: None }
        });
    }
    Ok(pieces)
}
