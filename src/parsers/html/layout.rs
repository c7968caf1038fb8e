//! Arranges the pieces of a document's text in lines: one for each paragraph or table row.
//!
//! Text that would interrupt a sentence, such as a footnote, a text box or the target of a link, is an
//! *aside*. It gets lines of its own after the line in which it occurs.

use crate::parsers::{Contents, Parsed, Section, Stop, Unopened};
use std::io::Read;
use std::mem;

/// How much text is gathered before it is passed on.
const BATCH_SIZE: usize = 32 * 1024;

/// A row this long is a page laid out as a table, so its paragraphs get their own lines again.
const LONGEST_ROW: usize = 2000;

/// What goes between the text so far and the next, if any follows on the same line.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum WordGap {
    #[default]
    None,
    Space,
    Tab,
}

/// The main text, or one aside.
#[derive(Default)]
struct TextFlow {
    text: String,
    line_size: usize,
    ends_in_space: bool,
    gap: WordGap,
    is_in_row: bool,
    /// Whole lines that wait for the end of the current one.
    asides: String,
}

impl TextFlow {
    fn push(&mut self, text: &str) {
        if self.line_size > 0 {
            match self.gap {
                WordGap::Tab => self.text.push('\t'),
                WordGap::Space if !self.ends_in_space && !text.starts_with(' ') => self.text.push(' '),
                _ => {}
            }
        }
        self.gap = WordGap::None;
        self.text.push_str(text);
        self.line_size += text.len();
        self.ends_in_space = text.ends_with([' ', '\t']);
    }

    fn end_line(&mut self) {
        if mem::take(&mut self.line_size) > 0 {
            self.text.push('\n');
        }
        self.text.push_str(&self.asides);
        self.asides.clear();
    }
}

pub struct TextLayout<'a> {
    contents: &'a mut dyn Contents,
    main: TextFlow,
    open_asides: Vec<TextFlow>,
    written: u64,
    /// Whether `contents` has returned an error, which must not be taken for damage to one part.
    is_refused: bool,
}

impl<'a> TextLayout<'a> {
    /// Passes on all that `write` lays out, even if it then fails.
    pub fn write_to(contents: &'a mut dyn Contents, write: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        let main = TextFlow::default();
        let mut layout = Self { contents, main, open_asides: Vec::new(), written: 0, is_refused: false };
        let outcome = write(&mut layout);
        if !layout.is_refused {
            layout.flush()?;
        }
        outcome
    }

    /// How many bytes of text there have been so far.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Adds text with its spaces and tabs as they are. A line break in it becomes a space.
    pub fn text(&mut self, text: &str) -> Parsed {
        self.words(text.split(['\n', '\r']))
    }

    /// Adds text in which each run of white space stands for one space.
    pub fn collapsed_text(&mut self, text: &str) -> Parsed {
        self.words(text.split(|character: char| character.is_ascii_whitespace()))
    }

    fn words<'t>(&mut self, words: impl Iterator<Item = &'t str>) -> Parsed {
        for (index, word) in words.enumerate() {
            if index > 0 {
                self.space();
            }
            if !word.is_empty() {
                self.written += word.len() as u64;
                self.flow().push(word);
            }
        }
        if self.main.text.len() >= BATCH_SIZE {
            self.send_text()?;
        }
        Ok(())
    }

    /// Keeps the next word apart from the last.
    pub fn space(&mut self) {
        let flow = self.flow();
        flow.gap = flow.gap.max(WordGap::Space);
    }

    pub fn end_paragraph(&mut self) {
        let flow = self.flow();
        if flow.is_in_row && flow.line_size < LONGEST_ROW {
            self.space();
        } else {
            flow.end_line();
        }
    }

    /// Empty cells leave no trace, however many there are.
    pub fn start_cell(&mut self) {
        let flow = self.flow();
        flow.is_in_row = true;
        flow.gap = WordGap::Tab;
    }

    /// Ends the line, be it a table row or not.
    pub fn end_line(&mut self) {
        let flow = self.flow();
        flow.is_in_row = false;
        flow.end_line();
    }

    pub fn start_aside(&mut self) {
        self.open_asides.push(TextFlow::default());
    }

    pub fn end_aside(&mut self) {
        if let Some(mut aside) = self.open_asides.pop() {
            aside.end_line();
            // Handing it to the enclosing aside would copy it once for each level of nesting.
            self.main.asides.push_str(&aside.text);
        }
    }

    /// Adds an aside of one line.
    pub fn aside(&mut self, text: &str) -> Parsed {
        self.start_aside();
        self.collapsed_text(text)?;
        self.end_aside();
        Ok(())
    }

    /// Starts a page, a slide or a sheet. The name of a sheet is also its first line.
    pub fn section(&mut self, section: Section) -> Parsed {
        self.flush()?;
        self.send(|contents| contents.section(section.clone()))?;
        if let Section::Sheet(name) = section {
            self.text(&name)?;
            self.end_line();
        }
        Ok(())
    }

    pub fn member(&mut self, name: &str, bytes: &mut dyn Read) -> Parsed {
        self.flush()?;
        self.send(|contents| contents.member(name.as_bytes(), bytes))
    }

    /// Ends one part of a document. If `outcome` is a failure to read it, that is reported, and the
    /// caller can go on to the next part.
    pub fn end_part(&mut self, name: &str, outcome: Parsed) -> Parsed {
        match outcome {
            Ok(()) => {
                self.end_all_lines();
                Ok(())
            }
            Err(Stop::Unopened(unopened)) if !self.is_refused => {
                self.flush()?;
                let unopened = Unopened::new(unopened.reason, format!("{name}: {}", unopened.detail));
                self.send(|contents| contents.unopened(None, unopened))
            }
            Err(stop) => Err(stop),
        }
    }

    fn flow(&mut self) -> &mut TextFlow {
        self.open_asides.last_mut().unwrap_or(&mut self.main)
    }

    fn end_all_lines(&mut self) {
        while !self.open_asides.is_empty() {
            self.end_aside();
        }
        self.end_line();
    }

    fn flush(&mut self) -> Parsed {
        self.end_all_lines();
        self.send_text()
    }

    fn send_text(&mut self) -> Parsed {
        let text = mem::take(&mut self.main.text);
        if text.is_empty() {
            return Ok(());
        }
        self.send(|contents| contents.text(&text))
    }

    fn send(&mut self, call: impl FnOnce(&mut dyn Contents) -> Parsed) -> Parsed {
        let outcome = call(self.contents);
        self.is_refused |= outcome.is_err();
        outcome
    }
}
