//! Type 0 fonts, whose codes may be several bytes long. A CMap turns each code into a CID, which numbers a glyph
//! in a public collection of characters or in the embedded font.

use super::program::FontProgram;
use super::to_unicode::{number_of, utf16_units};
use foldhash::HashMap;
use hayro_cmap::{BfString, CMap, CMapName, CidFamily, WritingMode, load_embedded};
use hayro_syntax::object::{Array, Dict, Name, Object, Stream, String as PdfString};
use std::cell::OnceCell;

struct WidthRange {
    first: u32,
    last: u32,
    width: f32,
}

pub struct CompositeFont<'a> {
    pub is_vertical: bool,
    descendant: Dict<'a>,
    encoding: CMap,
    /// The codes are UTF-16, by the name of the encoding or of the ToUnicode map.
    is_unicode: bool,
    widths: Vec<WidthRange>,
    // These two are slow to load, and needed only where there is no ToUnicode map.
    collection: OnceCell<Option<CMap>>,
    embedded: OnceCell<HashMap<u32, String>>,
}

impl<'a> CompositeFont<'a> {
    pub fn new(dict: &Dict<'a>) -> Self {
        let descendants: Array = dict.get("DescendantFonts").unwrap_or_default();
        let descendant: Dict =
            descendants.iter().next().or_else(|| dict.get("DescendantFonts")).unwrap_or_default();
        let encoding = read_cmap(dict.get("Encoding")).unwrap_or_else(CMap::identity_h);
        let name_at = |key| dict.get::<Name>(key).map(|name| name.as_str().to_owned()).unwrap_or_default();
        let name = name_at("Encoding");
        Self {
            is_vertical: name.ends_with("-V")
                || encoding.metadata().writing_mode == Some(WritingMode::Vertical),
            is_unicode: name.contains("UCS2")
                || name.contains("UTF16")
                || name_at("ToUnicode").starts_with("Identity"),
            widths: read_widths(&descendant),
            descendant,
            encoding,
            collection: OnceCell::new(),
            embedded: OnceCell::new(),
        }
    }

    pub fn code_length(&self, codes: &[u8]) -> usize {
        let mut next = Some(&self.encoding);
        while let Some(map) = next {
            for range in map.codespace_ranges() {
                if let Some(code) = codes.get(..range.byte_len().into())
                    && (range.low()..=range.high()).contains(&number_of(code))
                {
                    return code.len();
                }
            }
            next = map.base();
        }
        codes.len().min(2)
    }

    pub fn width(&self, code: &[u8]) -> f32 {
        if self.is_vertical {
            return 1.0;
        }
        let cid = self.cid(code);
        let after = self.widths.partition_point(|range| range.first <= cid);
        match self.widths[..after].last() {
            Some(range) if cid <= range.last => range.width / 1000.0,
            _ => self.descendant.get("DW").unwrap_or(1000.0) / 1000.0,
        }
    }

    pub fn text(&self, code: &[u8]) -> Option<String> {
        if self.is_unicode {
            return String::from_utf16(&utf16_units(code)).ok();
        }
        let cid = self.cid(code);
        if let Some(collection) = self.collection.get_or_init(|| self.load_collection()) {
            return text_in(collection, cid);
        }
        self.embedded.get_or_init(|| self.load_embedded()).get(&cid).cloned()
    }

    fn cid(&self, code: &[u8]) -> u32 {
        self.encoding.lookup_cid_code(number_of(code), code.len() as u8).unwrap_or(0)
    }

    fn load_collection(&self) -> Option<CMap> {
        let system: Dict = self.descendant.get("CIDSystemInfo").unwrap_or_default();
        let ordering = system.get::<PdfString>("Ordering").map(|name| name.to_vec()).unwrap_or_default();
        let of_font = CidFamily::from_registry_ordering(b"Adobe", &ordering).ucs2_cmap();
        let name =
            of_font.or_else(|| self.encoding.metadata().character_collection.as_ref()?.family.ucs2_cmap())?;
        CMap::parse(load_embedded(name)?, load_embedded)
    }

    fn load_embedded(&self) -> HashMap<u32, String> {
        let descriptor: Dict = self.descendant.get("FontDescriptor").unwrap_or_default();
        let by_glyph = FontProgram::of(&descriptor).texts_by_glyph();
        let Some(map) = self.descendant.get::<Stream>("CIDToGIDMap") else { return by_glyph };
        let mut by_cid = HashMap::default();
        for (cid, glyph) in (0..=u32::from(u16::MAX)).zip(map.decoded_data().unwrap_or_default().chunks(2)) {
            if let Some(text) = by_glyph.get(&number_of(glyph)) {
                by_cid.insert(cid, text.clone());
            }
        }
        by_cid
    }
}

/// Reads a CMap that is embedded, or is one of Adobe's and given by its name.
fn read_cmap(source: Option<Object>) -> Option<CMap> {
    match source? {
        Object::Name(name) if name.starts_with(b"Identity") => Some(CMap::identity_h()),
        Object::Name(name) => CMap::parse(load_embedded(CMapName::from_bytes(&name))?, load_embedded),
        Object::Stream(stream) => CMap::parse(&stream.decoded_data().ok()?, load_embedded),
        _ => None,
    }
}

fn text_in(map: &CMap, code: u32) -> Option<String> {
    match map.lookup_bf_string(code)? {
        BfString::Char(character) => Some(character.into()),
        BfString::String(text) => Some(text),
    }
}

/// The list has entries of two shapes: `first [width width …]` and `first last width`.
fn read_widths(descendant: &Dict) -> Vec<WidthRange> {
    let mut ranges = Vec::new();
    let mut entries = descendant.get::<Array>("W").unwrap_or_default().flex_iter();
    while let Some(first) = entries.next::<u32>() {
        match entries.next::<Object>() {
            Some(Object::Array(widths)) => {
                for (cid, width) in (first..u32::MAX).zip(widths.iter()) {
                    ranges.push(WidthRange { first: cid, last: cid, width });
                }
            }
            Some(Object::Number(last)) => {
                let width = entries.next().unwrap_or(0.0);
                ranges.push(WidthRange { first, last: last.as_i64() as u32, width });
            }
            _ => break,
        }
    }
    ranges.sort_by_key(|range| range.first);
    ranges
}
