//! Joins the lines of a paragraph, and decides what becomes of a hyphen at the end of one.
//!
//! Nothing on the page tells "exam-ple" from "well-known". If the document spells the word out elsewhere, that
//! decides. If not, the paragraph gets the likelier spelling, and a line after it gets the other with the words
//! around it, so that a search finds both.

use super::scripts;
use foldhash::HashSet;
use std::hash::{BuildHasher, Hasher};

/// The other spelling comes with this many words on each side.
const CONTEXT_WORDS: usize = 3;
const MAX_VOCABULARY: usize = 1 << 20;
/// English words that begin a compound more often than a longer word.
const COMPOUND_STARTS: [&str; 12] =
    ["well", "self", "non", "half", "long", "short", "high", "low", "full", "cross", "two", "three"];

/// Hashes of the words on the pages so far, and of the pairs of words that a hyphen joins.
#[derive(Default)]
pub struct Vocabulary {
    hashes: HashSet<u64>,
}

impl Vocabulary {
    pub fn learn<'t>(&mut self, lines: impl Iterator<Item = &'t str>) {
        if self.hashes.len() > MAX_VOCABULARY {
            self.hashes.clear();
        }
        let mut follows_hyphen = false;
        for line in lines {
            // The halves of a broken word are no words.
            let mut whole = if follows_hyphen { line.trim_start_matches(char::is_alphabetic) } else { line };
            follows_hyphen = line.ends_with('-');
            if let Some(broken) = whole.strip_suffix('-') {
                whole = broken.trim_end_matches(char::is_alphabetic);
            }
            for compound in whole.split(|character: char| !character.is_alphabetic() && character != '-') {
                let mut previous = None;
                for word in compound.split('-') {
                    self.hashes.insert(self.hash(&[word]));
                    if let Some(previous) = previous.replace(word) {
                        self.hashes.insert(self.hash(&[previous, "-", word]));
                    }
                }
            }
        }
    }

    fn has(&self, parts: &[&str]) -> bool {
        self.hashes.contains(&self.hash(parts))
    }

    fn hash(&self, parts: &[&str]) -> u64 {
        let mut hasher = self.hashes.hasher().build_hasher();
        for byte in parts.iter().flat_map(|part| part.bytes()) {
            hasher.write_u8(byte.to_ascii_lowercase());
        }
        hasher.finish()
    }
}

pub fn join(lines: &[&str], vocabulary: &Vocabulary, text: &mut String, other_spellings: &mut String) {
    for pair in lines.windows(2) {
        let (line, next) = (pair[0], pair[1]);
        let Some(stem) = line.strip_suffix('-').filter(|stem| !stem.is_empty() && !stem.ends_with(' '))
        else {
            text.push_str(line);
            if needs_space(line, next) {
                text.push(' ');
            }
            continue;
        };
        let head = &stem[stem.trim_end_matches(char::is_alphabetic).len()..];
        let tail = &next[..next.len() - next.trim_start_matches(char::is_alphabetic).len()];
        let choice = choose(head, tail, vocabulary);
        text.push_str(stem);
        text.push_str(choice.joint);
        if let Some(other) = choice.other {
            let start = stem.rmatch_indices(' ').nth(CONTEXT_WORDS).map_or(0, |(space, _)| space + 1);
            let end = next.match_indices(' ').nth(CONTEXT_WORDS).map_or(next.len(), |(space, _)| space);
            other_spellings.extend([&stem[start..], other, &next[..end], "\n"]);
        }
    }
    text.extend(lines.last().copied());
}

fn needs_space(line: &str, next: &str) -> bool {
    let is_unspaced = line.ends_with(scripts::is_unspaced) || next.starts_with(scripts::is_unspaced);
    // A dash or a slash that touches the word before it touches the next one too.
    let is_tied = line.strip_suffix(['—', '–', '/', '\u{ad}']).is_some_and(|rest| !rest.ends_with(' '));
    !is_unspaced && !is_tied
}

/// What stands between the two halves.
struct JointChoice {
    joint: &'static str,
    other: Option<&'static str>,
}

fn choose(head: &str, tail: &str, vocabulary: &Vocabulary) -> JointChoice {
    if head.is_empty() || tail.is_empty() {
        return JointChoice { joint: "-", other: None };
    }
    let is_seen_whole = vocabulary.has(&[head, tail]);
    let is_seen_hyphenated = vocabulary.has(&[head, "-", tail]);
    if is_seen_whole != is_seen_hyphenated {
        return JointChoice { joint: if is_seen_whole { "" } else { "-" }, other: None };
    }
    // This is a hyphen that waits for its word, as in "pre- and post-war".
    if ["and", "or", "und", "oder"].contains(&tail) {
        return JointChoice { joint: "- ", other: Some("") };
    }
    let is_word = |half: &str| half.len() > 3 && vocabulary.has(&[half]);
    let is_compound = COMPOUND_STARTS.iter().any(|start| start.eq_ignore_ascii_case(head))
        || head.ends_with(char::is_lowercase) != tail.starts_with(char::is_lowercase)
        || is_word(head) && is_word(tail);
    if is_compound {
        JointChoice { joint: "-", other: Some("") }
    } else {
        JointChoice { joint: "", other: Some("-") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(lines: &[&str]) -> String {
        let mut vocabulary = Vocabulary::default();
        vocabulary.learn(lines.iter().copied());
        let mut text = String::new();
        let mut others = String::new();
        join(lines, &vocabulary, &mut text, &mut others);
        format!("{text}\n{others}")
    }

    #[test]
    fn a_spelling_elsewhere_decides() {
        assert_eq!(joined(&["Example: an exam-", "ple"]), "Example: an example\n");
        assert_eq!(joined(&["ice-cold and ice-", "cold"]), "ice-cold and ice-cold\n");
    }

    #[test]
    fn both_spellings_are_given_in_doubt() {
        assert_eq!(joined(&["a well-", "known fact"]), "a well-known fact\na wellknown fact\n");
        assert_eq!(
            joined(&["a b c d exam-", "ple e f g h"]),
            "a b c d example e f g h\nb c d exam-ple e f g\n"
        );
    }
}
