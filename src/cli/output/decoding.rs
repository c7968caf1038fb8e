//! Makes a line readable that is stored in one of the encodings which `--encoding` names.
//!
//! Nothing marks such a file, so each line is judged by itself.

use crate::search::{Occurrence, ResultLine};
use crate::text::encoding::spellings;
use crate::text::fold::fold_str;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

pub struct DecodedLine {
    pub encoding: &'static Encoding,
    text: String,
    /// With their spans in that text.
    matches: Vec<Occurrence>,
}

fn is_utf16(encoding: &'static Encoding) -> bool {
    [UTF_16LE, UTF_16BE].contains(&encoding)
}

/// Whether the line's first match spells its keyword in this encoding.
fn fits(line: &ResultLine, encoding: &'static Encoding, keywords: &[String]) -> bool {
    // Any bytes pass for UTF-16, but a real line has half of a newline at one of its ends.
    let Some(found) = line.matches.first() else { return !is_utf16(encoding) || line.text.contains(&0) };
    let bytes = &line.text[found.span.start.min(line.text.len())..found.span.end.min(line.text.len())];
    let text = fold_str(&encoding.decode_without_bom_handling(bytes).0);
    // The rest of a keyword may be on the next line.
    let starts_with_text =
        |spelling: &Vec<u8>| fold_str(&String::from_utf8_lossy(spelling)).starts_with(&text);
    spellings(keywords[found.keyword].as_bytes()).iter().any(starts_with_text)
}

impl DecodedLine {
    /// `None` if the line is readable as it is, or is in none of `encodings`.
    pub fn of(line: &ResultLine, encodings: &[&'static Encoding], keywords: &[String]) -> Option<Self> {
        if encodings.is_empty() || line.text_name.form.is_decoded() {
            return None;
        }
        let is_plain = |text: &str| !text.contains(|c: char| c.is_control() && c != '\t');
        let is_readable = str::from_utf8(line.text).is_ok_and(is_plain);
        for &encoding in encodings {
            // A line of UTF-16 may look like ASCII by chance.
            if (!is_readable || is_utf16(encoding))
                && fits(line, encoding, keywords)
                && let Some(decoded) = Self::decode(line, encoding)
            {
                return Some(decoded);
            }
        }
        None
    }

    /// `None` if the bytes are malformed.
    fn decode(line: &ResultLine, encoding: &'static Encoding) -> Option<Self> {
        let mut start = 0;
        let mut end = line.text.len();
        if is_utf16(encoding) {
            // The other byte of a newline is left at the start or at the end of a line.
            start = line
                .matches
                .first()
                .map_or((line.offset % 2) as usize, |found| found.span.start % 2)
                .min(end);
            end -= (end - start) % 2;
        }
        let mut stops = vec![end];
        for found in line.matches {
            stops.extend([found.span.start, found.span.end].map(|at| at.clamp(start, end)));
        }
        stops.sort_unstable();
        stops.dedup();

        let mut decoder = encoding.new_decoder_without_bom_handling();
        let mut text = String::with_capacity(decoder.max_utf8_buffer_length(end - start)?);
        let mut decoded_stops = Vec::with_capacity(stops.len());
        let mut at = start;
        for &stop in &stops {
            let (_, _, is_malformed) = decoder.decode_to_string(&line.text[at..stop], &mut text, false);
            // A segment of a long line may start inside a character.
            if is_malformed && !line.is_partial {
                return None;
            }
            decoded_stops.push(text.len());
            at = stop;
        }
        text.truncate(text.strip_suffix('\r').unwrap_or(&text).len());

        let moved = |at: usize| decoded_stops[stops.partition_point(|&stop| stop < at.min(end))];
        let mut matches = line.matches.to_vec();
        for found in &mut matches {
            found.span = moved(found.span.start)..moved(found.span.end);
        }
        Some(Self { encoding, text, matches })
    }

    pub fn in_place_of<'a>(&'a self, line: &ResultLine<'a>) -> ResultLine<'a> {
        ResultLine { text: self.text.as_bytes(), matches: &self.matches, ..*line }
    }
}
