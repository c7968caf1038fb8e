//! Reads the map in which a font tells the characters of its codes.
//!
//! Many programs write these maps badly. `hayro_cmap` rejects a whole map for one wrong entry, and misses entries
//! that overlap, so this reader takes each entry on its own.

use foldhash::HashMap;
use memchr::memmem;

/// The codes from `first` to `last` stand for `text` with its last unit counted up.
struct CodeRange {
    first: u32,
    last: u32,
    text: Vec<u16>,
}

enum MapToken {
    Bytes(Vec<u8>),
    ListStart,
    ListEnd,
}

#[derive(Default)]
pub struct ToUnicode {
    singles: HashMap<u32, Vec<u16>>,
    ranges: Vec<CodeRange>,
}

impl ToUnicode {
    pub fn parse(source: &[u8]) -> Self {
        let mut map = Self::default();
        let mut rest = source;
        while let Some(start) = memmem::find(rest, b"beginbf") {
            rest = &rest[start + b"beginbf".len()..];
            let (section, after) = rest.split_at(memmem::find(rest, b"endbf").unwrap_or(rest.len()));
            if section.starts_with(b"char") {
                map.add_singles(&tokens(section));
            } else {
                map.add_ranges(&tokens(section));
            }
            rest = after;
        }
        map.ranges.sort_by_key(|range| range.first);
        map
    }

    pub fn text(&self, code: u32) -> Option<String> {
        if let Some(units) = self.singles.get(&code) {
            return String::from_utf16(units).ok().filter(|text| !text.is_empty());
        }
        let after = self.ranges.partition_point(|range| range.first <= code);
        let range = self.ranges[..after].iter().rfind(|range| code <= range.last)?;
        let mut units = range.text.clone();
        let last = units.last_mut()?;
        *last = last.wrapping_add((code - range.first) as u16);
        String::from_utf16(&units).ok()
    }

    fn add_singles(&mut self, tokens: &[MapToken]) {
        for entry in tokens.chunks(2) {
            if let [MapToken::Bytes(code), MapToken::Bytes(text)] = entry {
                self.singles.insert(number_of(code), utf16_units(text));
            }
        }
    }

    fn add_ranges(&mut self, mut tokens: &[MapToken]) {
        while let [MapToken::Bytes(first), MapToken::Bytes(last), target, rest @ ..] = tokens {
            let (first, last) = (number_of(first), number_of(last));
            tokens = rest;
            if let MapToken::Bytes(text) = target {
                self.ranges.push(CodeRange { first, last, text: utf16_units(text) });
                continue;
            }
            let mut codes = first..=last;
            while let Some(MapToken::Bytes(text)) = tokens.split_off_first() {
                if let Some(code) = codes.next() {
                    self.singles.insert(code, utf16_units(text));
                }
            }
        }
    }
}

pub fn number_of(code: &[u8]) -> u32 {
    code.iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
}

pub fn utf16_units(bytes: &[u8]) -> Vec<u16> {
    bytes.chunks(2).map(|unit| number_of(unit) as u16).collect()
}

fn tokens(section: &[u8]) -> Vec<MapToken> {
    let mut tokens = Vec::new();
    let mut bytes = section.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'[' => tokens.push(MapToken::ListStart),
            b']' => tokens.push(MapToken::ListEnd),
            b'<' => {
                let inside = bytes.by_ref().take_while(|byte| *byte != b'>');
                let digits: Vec<u32> = inside.filter_map(|byte| char::from(byte).to_digit(16)).collect();
                let pairs = digits.rchunks(2).rev();
                let values = pairs.map(|pair| pair.iter().fold(0, |value, digit| value << 4 | *digit as u8));
                tokens.push(MapToken::Bytes(values.collect()));
            }
            b'(' => tokens.push(MapToken::Bytes(bytes.by_ref().take_while(|byte| *byte != b')').collect())),
            // The name of a glyph keeps its place in the entry, but gives no text.
            b'/' => tokens.push(MapToken::Bytes(Vec::new())),
            b'%' => while bytes.next().is_some_and(|byte| byte != b'\n' && byte != b'\r') {},
            _ => {}
        }
    }
    tokens
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: &[u8] =
        b"3 beginbfrange <0000> <FFFF> <0000> <01> <03> [<0061> <00660069>] <10><12><0041> \
        endbfrange 2 beginbfchar <04> /space % <06> <0079>\n <05> <D83D DE00> endbfchar";

    #[test]
    fn a_wrong_or_overlapping_entry_spoils_no_other() {
        let map = ToUnicode::parse(SOURCE);
        let texts = [0x01, 0x02, 0x04, 0x05, 0x11, 0x7A].map(|code| map.text(code).unwrap_or_default());
        assert_eq!(texts, ["a", "fi", "", "😀", "B", "z"]);
    }

    #[test]
    fn a_map_that_is_cut_short_keeps_its_first_entries() {
        for length in 36..SOURCE.len() {
            assert_eq!(ToUnicode::parse(&SOURCE[..length]).text(0x7A).as_deref(), Some("z"));
        }
    }
}
