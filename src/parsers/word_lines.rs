//! Builds lines from the text of Word's older formats, doc and RTF.
//!
//! Both put footnotes, links and deleted words in the middle of a sentence. Such an aside is held back
//! until its paragraph ends, so that the sentence stays whole.

use crate::parsers::{Contents, Parsed};
use std::mem;

#[derive(Default)]
pub struct WordLines {
    paragraph: String,
    /// The asides that have begun and not ended, with the innermost last.
    open_asides: Vec<String>,
    /// Whole lines that follow the paragraph.
    held_back: String,
    /// The latest run of words that a tracked change has deleted.
    deleted: String,
    /// The first half of a character that takes two units of UTF-16.
    high_surrogate: Option<u16>,
}

impl WordLines {
    pub fn push(&mut self, text: &str, is_deleted: bool) {
        if is_deleted {
            self.deleted.push_str(text);
            return;
        }
        self.hold_back_deleted();
        self.open_asides.last_mut().unwrap_or(&mut self.paragraph).push_str(text);
    }

    pub fn push_utf16(&mut self, unit: u16, is_deleted: bool) {
        if (0xd800..0xdc00).contains(&unit) {
            self.high_surrogate = Some(unit);
            return;
        }
        for character in char::decode_utf16(self.high_surrogate.take().into_iter().chain([unit])).flatten() {
            self.push(character.encode_utf8(&mut [0; 4]), is_deleted);
        }
    }

    /// Ends a paragraph or a table row.
    pub fn end_line(&mut self, contents: &mut dyn Contents) -> Parsed {
        self.hold_back_deleted();
        if let Some(aside) = self.open_asides.last_mut() {
            aside.truncate(aside.trim_end_matches('\t').len());
            aside.push('\n');
            return Ok(());
        }
        let mut lines = String::new();
        append_line(&mut lines, &mem::take(&mut self.paragraph));
        lines.push_str(&mem::take(&mut self.held_back));
        if lines.is_empty() { Ok(()) } else { contents.text(&lines) }
    }

    pub fn begin_aside(&mut self) {
        self.open_asides.push(String::new());
    }

    pub fn end_aside(&mut self) {
        let aside = self.open_asides.pop().unwrap_or_default();
        append_line(&mut self.held_back, aside.trim_start());
    }

    /// Ends an aside that holds the instruction of a field. Most are only code, such as `PAGE`, but some
    /// hold the target of a link or words that are shown.
    pub fn end_instruction(&mut self) {
        const WITH_TEXT: [&str; 6] = ["HYPERLINK", "MACROBUTTON", "GOTOBUTTON", "EQ", "XE", "TC"];
        let instruction = self.open_asides.pop().unwrap_or_default();
        if let Some((name, arguments)) = instruction.trim_start().split_once(' ')
            && WITH_TEXT.iter().any(|known| name.eq_ignore_ascii_case(known))
        {
            let arguments = arguments.trim();
            // This switch starts a link to a bookmark in the same document.
            if !arguments.starts_with("\\l") {
                append_line(&mut self.held_back, &arguments.replace('"', "").replace("\\\\", "\\"));
            }
        }
    }

    /// Gives all that is left, also of asides that never ended.
    pub fn finish(&mut self, contents: &mut dyn Contents) -> Parsed {
        for aside in mem::take(&mut self.open_asides) {
            append_line(&mut self.held_back, &aside);
        }
        self.end_line(contents)
    }

    fn hold_back_deleted(&mut self) {
        if !self.deleted.is_empty() {
            append_line(&mut self.held_back, &mem::take(&mut self.deleted));
        }
    }
}

fn append_line(lines: &mut String, line: &str) {
    let line = line.trim_end();
    if !line.is_empty() {
        lines.push_str(line);
        lines.push('\n');
    }
}
