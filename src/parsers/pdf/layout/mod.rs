//! Makes text of the glyphs of a page: [`lines`] groups them, [`words`] spells each line out, [`paragraphs`] finds
//! the lines that belong together, and [`hyphens`] joins those. Distances are in ems of the text concerned.

mod hyphens;
mod lines;
mod paragraphs;
mod scripts;
mod words;

pub use hyphens::Vocabulary;

use super::glyph::{PlacedGlyph, UNKNOWN};
use words::SpelledLine;

pub struct PageText {
    pub text: String,
    /// Glyphs of unknown characters hide a word or part of one. A lone one is taken for a bullet or a symbol.
    pub has_unknown_words: bool,
}

pub fn lay_out(glyphs: Vec<PlacedGlyph>, vocabulary: &mut Vocabulary) -> PageText {
    let mut has_unknown_words =
        !glyphs.is_empty() && glyphs.iter().all(|glyph| glyph.text.ends_with(UNKNOWN));
    let mut lines: Vec<SpelledLine> = lines::group(glyphs).into_iter().map(words::spell).collect();
    for line in &mut lines {
        if line.text.contains(UNKNOWN) {
            has_unknown_words |= hides_word(&line.text);
            line.text = line.text.replace(UNKNOWN, "").trim().to_owned();
        }
    }
    lines.retain(|line| !line.text.is_empty());
    vocabulary.learn(lines.iter().map(|line| line.text.as_str()));

    let mut text = String::new();
    // Other spellings wait for the end of a table's row, so as not to split it.
    let mut other_spellings = String::new();
    let mut previous: Option<&SpelledLine> = None;
    for paragraph in paragraphs::find(&lines) {
        if previous.is_some_and(|cell| paragraph[0].is_beside(cell)) {
            text.push('\t');
        } else if previous.is_some() {
            text.push('\n');
            text.extend(other_spellings.drain(..));
        }
        let parts: Vec<&str> = paragraph.iter().map(|line| line.text.as_str()).collect();
        hyphens::join(&parts, vocabulary, &mut text, &mut other_spellings);
        previous = Some(paragraph[0]);
    }
    if previous.is_some() {
        text.push('\n');
        text.push_str(&other_spellings);
    }
    PageText { text, has_unknown_words }
}

fn hides_word(line: &str) -> bool {
    let characters: Vec<char> = line.chars().collect();
    characters.windows(3).any(|three| match *three {
        [UNKNOWN, UNKNOWN, UNKNOWN] => true,
        [UNKNOWN, first, second] | [first, second, UNKNOWN] => first.is_lowercase() && second.is_lowercase(),
        [before, UNKNOWN, after] => before.is_alphabetic() && after.is_alphabetic(),
        _ => false,
    })
}
