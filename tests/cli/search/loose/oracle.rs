//! What a loose search must find in the generated texts. A text is spelled out in a small alphabet, and a
//! phrase becomes a regex over that, which is tried at every character.

use grep_matcher::Matcher;
use std::ops::Range;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// What some characters are spelled as. `~` is a soft hyphen, `%` another character that is not seen, `=` a
/// dash other than the hyphen and `/` a newline. Cutting the generated texts in mid-character gives many of them.
const SPELLED_OUT: [(&str, &str); 9] = [
    ("ß", "ss"),
    ("æ", "ae"),
    ("œ", "oe"),
    ("ł", "l"),
    ("‘’‚“”„‟«»‹›´′\"", "'"),
    ("\n", "/"),
    ("–—⁻", "="),
    ("\u{ad}", "~"),
    ("\u{feff}\u{2060}\u{202c}\u{202d}", "%"),
];

/// Besides the above, `^` is an accent and `J` a Japanese character.
fn spell(c: char) -> String {
    let lower = c.to_lowercase().next().unwrap();
    let parts: String = c.nfkd().filter(|&part| !is_combining_mark(part)).collect();
    match SPELLED_OUT.iter().find(|(all, _)| all.contains(lower)) {
        Some((_, spelled)) => spelled.to_string(),
        None if c.is_whitespace() => " ".into(),
        None if c == '日' => "J".into(),
        // The marks of these scripts are no accents.
        None if ('\u{800}'..'\u{1000}').contains(&c) => c.into(),
        None if parts.is_empty() => "^".into(),
        None if parts.contains(' ') => c.into(),
        None => parts.to_lowercase().replace('′', "'").replace('=', "#"),
    }
}

struct Character {
    bytes: Range<usize>,
    c: char,
    /// Where it starts in the text that is spelled out.
    at: usize,
}

fn spell_out(text: &[u8], is_legacy: bool) -> (String, Vec<Character>) {
    let (mut spelled, mut characters, mut start) = (String::new(), Vec::new(), 0);
    while start < text.len() {
        let valid = text[start..text.len().min(start + 4)].utf8_chunks().next().unwrap().valid();
        let legacy = encoding_rs::WINDOWS_1252.decode_without_bom_handling(&text[start..=start]).0;
        let (c, len) = match valid.chars().next() {
            Some(c) if text[start] != 0xdf && !is_legacy => (c, c.len_utf8()),
            _ => (legacy.chars().next().unwrap(), 1),
        };
        characters.push(Character { bytes: start..start + len, c, at: spelled.len() });
        spelled += &spell(c);
        start += len;
    }
    (spelled, characters)
}

fn regex_of(phrase: &[u8]) -> String {
    let spelled = spell_out(phrase, false).0.replace(['^', '~', '%'], "").replace('/', " ").replace('=', "-");
    let spelled = spelled.trim();
    let (mut regex, mut previous, mut gap) = (String::from(r"\A"), None::<char>, String::new());
    for (at, c) in spelled.char_indices() {
        let is_edge =
            [&spelled[..at], &spelled[at..]].iter().any(|side| side.trim_matches([' ', '-']).is_empty());
        if c == ' ' || (c == '-' && !is_edge) {
            gap.push(c);
            continue;
        }
        regex += match previous {
            None => "",
            _ if gap.contains('-') => "[ /~%^]*[-=][-= /~%^]*",
            Some(previous) if previous == 'J' || c == 'J' => "[ /~%^]*",
            _ if !gap.is_empty() => "[~%^]*[ /][ /~%^]*",
            Some(previous) if previous.is_alphabetic() && c.is_alphabetic() => {
                "[%^]*(?:~[ /~%^]*|-[ ~%^]*/[ /~%^]*)?"
            }
            _ => "[~%^]*",
        };
        regex += &if c == '-' { "[-=]".into() } else { regex_syntax::escape(&c.to_string()) };
        previous = Some(c);
        gap.clear();
    }
    regex + r"\^*"
}

/// Whether a match in the text read as Windows-1252 counts. `characters` are those of the usual reading.
fn counts_as_legacy(text: &[u8], characters: &[Character], found: Range<usize>) -> bool {
    let is_near = |each: &&Character| each.bytes.end >= found.start && each.bytes.start <= found.end;
    let near: Vec<_> = characters.iter().filter(is_near).filter(|each| !each.c.is_ascii()).collect();
    let ends_word = |each: &&Character| {
        let rest = &text[each.bytes.start + 1..each.bytes.end];
        let rest = encoding_rs::WINDOWS_1252.decode_without_bom_handling(rest).0;
        each.c >= 'ƀ'
            && !spell(each.c).is_ascii()
            && rest.chars().all(|c| "…‘’“”–—™«®»\u{a0}\u{ad}".contains(c))
    };
    near.iter().any(|each| each.bytes.len() == 1)
        || (near.iter().all(ends_word) && text[found.clone()].iter().any(u8::is_ascii_alphabetic))
}

pub struct LooseOracle(Vec<grep_regex::RegexMatcher>);

impl LooseOracle {
    pub fn new(phrases: &[Vec<u8>]) -> Self {
        Self(phrases.iter().map(|phrase| grep_regex::RegexMatcher::new(&regex_of(phrase)).unwrap()).collect())
    }

    /// The offset, the phrase and the length of each match, in order.
    pub fn matches(&self, text: &[u8], whole_words: bool) -> Vec<(usize, usize, usize)> {
        let (_, characters) = spell_out(text, false);
        let mut matches = self.matches_as(text, whole_words, true);
        matches.retain(|&(start, _, len)| counts_as_legacy(text, &characters, start..start + len));
        matches.extend(self.matches_as(text, whole_words, false));
        matches.sort_unstable();
        matches.dedup_by_key(|&mut (start, phrase, _)| (start, phrase));
        matches
    }

    fn matches_as(&self, text: &[u8], whole_words: bool, is_legacy: bool) -> Vec<(usize, usize, usize)> {
        let (spelled, characters) = spell_out(text, is_legacy);
        let is_word = |index: usize| {
            characters
                .get(index)
                .is_some_and(|next| regex_syntax::is_word_character(next.c) || next.c == '\u{ad}')
        };
        let mut matches = Vec::new();
        for (first, start) in characters.iter().enumerate() {
            for (phrase, regex) in self.0.iter().enumerate() {
                let Some(found) = regex.find(&spelled.as_bytes()[start.at..]).unwrap() else { continue };
                let end = start.at + found.end();
                let after = characters.partition_point(|character| character.at < end);
                let ends_in_ligature = characters.get(after).map_or(spelled.len(), |next| next.at) != end;
                let is_touched = is_word(first.wrapping_sub(1)) || is_word(after);
                if !(ends_in_ligature || whole_words && is_touched) {
                    matches.push((
                        start.bytes.start,
                        phrase,
                        characters[after - 1].bytes.end - start.bytes.start,
                    ));
                }
            }
        }
        matches
    }
}
