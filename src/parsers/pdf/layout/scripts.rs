//! What the layout needs to know of writing systems.

use unicode_normalization::char::is_combining_mark;

/// Chinese, Japanese, Thai and their like put no spaces between words.
pub fn is_unspaced(character: char) -> bool {
    matches!(character,
        '\u{0E00}'..='\u{0EFF}' | '\u{1780}'..='\u{17FF}' | '\u{2E80}'..='\u{312F}' | '\u{3190}'..='\u{9FFF}'
        | '\u{F900}'..='\u{FAFF}' | '\u{FF00}'..='\u{FF9F}' | '\u{20000}'..='\u{3FFFF}')
}

pub fn is_right_to_left(character: char) -> bool {
    matches!(character, '\u{0590}'..='\u{08FF}') && !character.is_numeric()
}

pub fn is_mark(character: char) -> bool {
    !character.is_ascii() && is_combining_mark(character)
}

/// The combining form of an accent that is drawn over or under a letter as a glyph of its own.
pub fn accent(character: char) -> Option<char> {
    match character {
        '`' => Some('\u{300}'),
        '´' => Some('\u{301}'),
        'ˆ' | '^' => Some('\u{302}'),
        '˜' | '~' => Some('\u{303}'),
        '¯' | 'ˉ' => Some('\u{304}'),
        '˘' => Some('\u{306}'),
        '˙' => Some('\u{307}'),
        '¨' => Some('\u{308}'),
        '˚' => Some('\u{30A}'),
        '˝' => Some('\u{30B}'),
        'ˇ' => Some('\u{30C}'),
        '¸' => Some('\u{327}'),
        '˛' => Some('\u{328}'),
        '\u{300}'..='\u{36F}' => Some(character),
        _ => None,
    }
}

/// Takes the glyphs and spaces of a line from left to right, and puts them in the order in which they are read.
pub fn to_reading_order(pieces: &mut [&str]) {
    let is_leftward = |piece: &&str| piece.starts_with(is_right_to_left);
    let is_rightward = |piece: &&str| !is_leftward(piece) && piece.starts_with(char::is_alphabetic);
    let leftward = pieces.iter().copied().filter(is_leftward).count();
    if leftward == 0 {
        return;
    }
    let rightward = pieces.iter().copied().filter(is_rightward).count();
    let has_leftward_ends = pieces.first().is_some_and(is_leftward) && pieces.last().is_some_and(is_leftward);
    if leftward >= rightward || has_leftward_ends {
        reverse_leftward(pieces);
        return;
    }
    for stretch in pieces.split_mut(is_rightward) {
        if let Some(first) = stretch.iter().position(is_leftward)
            && let Some(last) = stretch.iter().rposition(is_leftward)
        {
            reverse_leftward(&mut stretch[first..=last]);
        }
    }
}

/// Reverses text that runs to the left, but for the numbers and the Latin words in it.
fn reverse_leftward(pieces: &mut [&str]) {
    let is_letter = |piece: &&str| piece.starts_with(char::is_alphabetic);
    let is_in_word = |piece: &&str| piece.starts_with(char::is_alphanumeric);
    for stretch in pieces.split_mut(|piece| piece.starts_with(is_right_to_left)) {
        // Spaces join Latin words into one phrase, but they part numbers.
        let has_letters = stretch.iter().any(is_letter);
        for phrase in stretch.split_mut(|piece| !has_letters && *piece == " ") {
            if let Some(first) = phrase.iter().position(is_in_word)
                && let Some(last) = phrase.iter().rposition(is_in_word)
            {
                phrase[first..=last].reverse();
            }
        }
    }
    pieces.reverse();

    // Some programs give a bracket as it looks, and others as it is meant.
    let is_bracket = |piece: &&&str| matches!(**piece, "(" | ")");
    if pieces.iter().find(is_bracket) == Some(&")") && pieces.iter().rfind(is_bracket) == Some(&"(") {
        for piece in pieces {
            *piece = match *piece {
                "(" => ")",
                ")" => "(",
                other => other,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(shown: &str) -> String {
        let mut pieces: Vec<&str> = shown.split_inclusive(|_| true).collect();
        to_reading_order(&mut pieces);
        pieces.concat()
    }

    #[test]
    fn numbers_and_latin_words_keep_their_order_in_hebrew() {
        assert_eq!(read("והד 3.14 גבא"), "אבג 3.14 דהו");
        assert_eq!(read("והד to be גבא"), "אבג to be דהו");
    }

    #[test]
    fn hebrew_words_in_english_are_turned_in_place() {
        assert_eq!(read("they said והד גבא, and left"), "they said אבג דהו, and left");
    }
}
