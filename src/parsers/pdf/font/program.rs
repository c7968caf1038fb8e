//! Asks an embedded font file what its glyphs are, for a PDF that does not say so itself.

use super::characters;
use foldhash::HashMap;
use hayro_syntax::object::{Dict, Stream};
use read_fonts::ps::cff::CffFontRef;
use read_fonts::ps::type1::Type1Font;
use read_fonts::tables::cmap::{CmapIterLimits, PlatformId};
use read_fonts::types::{GlyphId, GlyphId16};
use read_fonts::{FontRef, TableProvider};

/// A TrueType font of symbols keeps its codes in this private block.
const SYMBOL_BLOCK: u32 = 0xF000;

/// A Type 1, CFF or TrueType font. It is empty if the PDF embeds none.
pub struct FontProgram {
    bytes: Vec<u8>,
}

impl FontProgram {
    pub fn of(descriptor: &Dict) -> Self {
        let file =
            ["FontFile", "FontFile2", "FontFile3"].iter().find_map(|key| descriptor.get::<Stream>(key));
        Self { bytes: file.and_then(|file| file.decoded_data().ok()).unwrap_or_default().into_owned() }
    }

    /// The font's own encoding, as names of glyphs.
    pub fn names_by_code(&self) -> HashMap<u8, String> {
        let mut names = HashMap::default();
        if let Ok(font) = FontRef::new(&self.bytes) {
            let texts = self.texts_by_glyph();
            for code in 0..=u8::MAX {
                let text = true_type_glyph(&font, code).and_then(|glyph| texts.get(&glyph.to_u32()));
                if let Some(character) = text.and_then(|text| text.chars().next()) {
                    names.insert(code, format!("u{:04X}", u32::from(character)));
                }
            }
        } else if let Ok(font) = Type1Font::new(&self.bytes) {
            for code in 0..=u8::MAX {
                if let Some(name) = font.encoding().and_then(|encoding| encoding.glyph_name(code)) {
                    names.insert(code, name.to_owned());
                }
            }
        } else if let Ok(font) = CffFontRef::new_cff(&self.bytes, 0, None)
            && let Some(encoding) = font.encoding()
        {
            for code in 0..=u8::MAX {
                let id = encoding.map(code).and_then(|glyph| encoding.charset().string_id(glyph));
                if let Some(name) = id.and_then(|id| font.string(id)) {
                    names.insert(code, String::from_utf8_lossy(name).into_owned());
                }
            }
        }
        names.retain(|_, name| name != ".notdef");
        names
    }

    /// The characters of a TrueType font's glyphs, by its map from Unicode or else by their names.
    pub fn texts_by_glyph(&self) -> HashMap<u32, String> {
        let mut texts = HashMap::default();
        let Ok(font) = FontRef::new(&self.bytes) else { return texts };
        if let Some((_, record, map)) = font.cmap().ok().and_then(|cmap| cmap.best_subtable())
            && !record.is_symbol()
            && !record.is_mac_roman()
        {
            for (code, glyph) in map.iter_with_limits(CmapIterLimits::default_for_font(&font)) {
                if let Some(character) = char::from_u32(code).filter(|character| !character.is_control()) {
                    texts.entry(glyph.to_u32()).or_insert_with(|| character.to_string());
                }
            }
        }
        if let Ok(post) = font.post() {
            for glyph in 0..post.num_names() as u16 {
                if let Some(text) = post.glyph_name(GlyphId16::new(glyph)).and_then(characters::of_glyph_name)
                {
                    texts.entry(glyph.into()).or_insert(text);
                }
            }
        }
        // The first glyph stands for every missing character.
        texts.remove(&0);
        texts
    }
}

fn true_type_glyph(font: &FontRef, code: u8) -> Option<GlyphId> {
    let cmap = font.cmap().ok()?;
    for (index, record) in (0..=u16::MAX).zip(cmap.encoding_records()) {
        if record.is_symbol() || record.platform_id() == PlatformId::Macintosh {
            let map = cmap.subtable(index).ok()?;
            return map.map_codepoint(SYMBOL_BLOCK + u32::from(code)).or_else(|| map.map_codepoint(code));
        }
    }
    None
}
