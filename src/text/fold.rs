//! Unicode simple case folding and word characters, as ripgrep has them.

/// The one character that stands for all the cases of `c`.
pub fn fold_char(c: char) -> char {
    fn single(mut chars: impl ExactSizeIterator<Item = char>) -> Option<char> {
        chars.next().filter(|_| chars.len() == 0)
    }
    match c {
        _ if c.is_ascii() => c.to_ascii_lowercase(),
        // The dotless i has a capital I, but only in Turkish do they make a pair.
        '\u{131}' => c,
        // Pairs that have no capital letter to meet in.
        '\u{1fd3}' => '\u{390}',
        '\u{1fe3}' => '\u{3b0}',
        '\u{fb05}' => '\u{fb06}',
        _ => single(single(c.to_uppercase()).unwrap_or(c).to_lowercase()).unwrap_or(c),
    }
}

pub fn fold_str(text: &str) -> String {
    text.chars().map(fold_char).collect()
}

/// Letters, digits, combining marks and connectors such as the underscore.
pub fn is_word(c: char) -> bool {
    if c.is_ascii() { c.is_ascii_alphanumeric() || c == '_' } else { regex_syntax::is_word_character(c) }
}

/// Whether `c` is of a script in which spaces do not set the words apart: Chinese, Japanese, Thai, Lao,
/// Khmer or Myanmar. Korean counts too, since it joins particles to its nouns.
///
/// The index's terms depend on this, so a change needs a new version of the index.
pub fn is_unspaced(c: char) -> bool {
    c >= '\u{e00}'
        && (is_southeast_asian(c)
            || matches!(c,
                '\u{1100}'..='\u{11ff}'
                | '\u{3005}'..='\u{3007}'
                | '\u{3021}'..='\u{31ff}'
                | '\u{3400}'..='\u{9fff}'
                | '\u{a960}'..='\u{a97f}'
                | '\u{ac00}'..='\u{d7ff}'
                | '\u{f900}'..='\u{faff}'
                | '\u{ff66}'..='\u{ffdc}'
                | '\u{1aff0}'..='\u{1b16f}'
                | '\u{20000}'..='\u{3ffff}'))
}

/// Whether a character on either side of `at` is of a script without spaces.
pub fn touches_unspaced(text: &[u8], at: usize) -> bool {
    last_char(&text[..at]).is_some_and(is_unspaced) || first_char(&text[at..]).is_some_and(is_unspaced)
}

/// Whether `c` is Thai, Lao, Khmer or Myanmar.
pub fn is_southeast_asian(c: char) -> bool {
    matches!(c,
        '\u{e00}'..='\u{eff}'
        | '\u{1000}'..='\u{109f}'
        | '\u{1780}'..='\u{17ff}'
        | '\u{a9e0}'..='\u{a9ff}'
        | '\u{aa60}'..='\u{aa7f}')
}

/// The UTF-8 character that starts `bytes`, if one does.
pub fn first_char(bytes: &[u8]) -> Option<char> {
    match *bytes.first()? {
        ascii @ ..0x80 => Some(ascii.into()),
        lead => str::from_utf8(bytes.get(..lead.leading_ones() as usize)?).ok()?.chars().next(),
    }
}

/// The UTF-8 character that ends `bytes`, if one does.
pub fn last_char(bytes: &[u8]) -> Option<char> {
    let len = 1 + bytes.iter().rev().take(4).position(|byte| byte & 0xc0 != 0x80)?;
    first_char(&bytes[bytes.len() - len..]).filter(|c| c.len_utf8() == len)
}

/// Text with its case folded, and the way back to offsets in the original.
#[derive(Default)]
pub struct Folded {
    pub bytes: Vec<u8>,
    shifts: Vec<OffsetShift>,
}

/// The end of a character whose length changed, in the folded text and in the original.
struct OffsetShift {
    folded: usize,
    original: usize,
}

impl Folded {
    /// Folds byte by byte, which moves no offset.
    pub fn set_mapped(&mut self, text: &[u8], map: impl Fn(u8) -> u8) {
        self.shifts.clear();
        self.bytes.clear();
        self.bytes.extend(text.iter().map(|&byte| map(byte)));
    }

    /// Folds UTF-8, and leaves other bytes as they are.
    pub fn set(&mut self, text: &[u8]) {
        self.shifts.clear();
        self.bytes.clear();
        let mut at = 0;
        while at < text.len() {
            let run = text[at..].iter().position(|&byte| byte >= 0xc2).unwrap_or(text.len() - at);
            self.bytes.extend(text[at..at + run].iter().map(u8::to_ascii_lowercase));
            at += run;
            let Some(c) = first_char(&text[at..]) else {
                self.bytes.extend(text.get(at));
                at += 1;
                continue;
            };
            let folded = fold_char(c);
            self.bytes.extend_from_slice(folded.encode_utf8(&mut [0; 4]).as_bytes());
            at += c.len_utf8();
            if folded.len_utf8() != c.len_utf8() {
                self.shifts.push(OffsetShift { folded: self.bytes.len(), original: at });
            }
        }
    }

    /// Where the character at `offset` was in the original.
    pub fn original(&self, offset: usize) -> usize {
        let passed = &self.shifts[..self.shifts.partition_point(|shift| shift.folded <= offset)];
        passed.last().map_or(offset, |shift| shift.original + (offset - shift.folded))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

    #[test]
    fn folding_agrees_with_the_regex_engine() {
        for c in '\0'..'\u{1f000}' {
            let mut class = ClassUnicode::new([ClassUnicodeRange::new(c, c)]);
            class.case_fold_simple();
            let cases: Vec<char> = class.iter().flat_map(|range| range.start()..=range.end()).collect();
            assert!(cases.iter().all(|&other| fold_char(other) == fold_char(c)), "{c:?}");
            // The standard library may know case pairs that are newer than the engine's tables.
            assert!(cases.contains(&fold_char(c)) || (cases.len() == 1 && c > '\u{a000}'), "{c:?}");
        }
    }
}
