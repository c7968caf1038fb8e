//! Follows the groups of an RTF document, and passes on the text of those that a reader sees.

use super::destination::{RtfDestination, character_of};
use super::object::RtfObjects;
use super::tokens::{RtfToken, RtfTokens};
use crate::parsers::code_page::CodePage;
use crate::parsers::word_lines::WordLines;
use crate::parsers::{Contents, Parsed, Reason, Stop};
use std::collections::HashMap;
use std::io::{self, BufRead, Read};
use std::mem;

const DEEPEST_GROUP: usize = 100_000;

pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut reader =
        RtfReader { group: RtfGroup { fallback_length: 1, ..Default::default() }, ..Default::default() };
    let outcome = reader.read_tokens(&mut RtfTokens { input, word: String::new() }, contents);
    if !matches!(outcome, Err(Stop::Cancelled)) {
        reader.decode_bytes();
        reader.lines.finish(contents)?;
    }
    outcome
}

/// The settings that last until a group's closing brace.
#[derive(Clone, Copy, Default)]
struct RtfGroup {
    destination: RtfDestination,
    /// Whether the destination began in this group, and so ends with it.
    began_destination: bool,
    font: Option<i32>,
    /// How many characters follow each `\u`, for programs that do not know Unicode.
    fallback_length: u32,
    is_in_table: bool,
    is_deleted: bool,
}

#[derive(Default)]
struct RtfReader {
    group: RtfGroup,
    outer_groups: Vec<RtfGroup>,
    font_code_pages: HashMap<i32, CodePage>,
    default_font: i32,
    code_page: Option<CodePage>,
    /// Text that is not decoded yet, because a character may take several bytes.
    bytes: Vec<u8>,
    fallback_left: u32,
    /// Whether the last token was `\*`, which says to skip the group if its next word is unknown.
    is_optional: bool,
    lines: WordLines,
    objects: RtfObjects,
}

impl RtfReader {
    fn read_tokens(&mut self, tokens: &mut RtfTokens, contents: &mut dyn Contents) -> Parsed {
        let mut ends_with_brace = false;
        while let Some(token) = tokens.next_token()? {
            if !matches!(token, RtfToken::Byte(b' ')) {
                ends_with_brace = matches!(token, RtfToken::Close);
            }
            match token {
                RtfToken::Byte(_) if self.group.destination == RtfDestination::Skipped => {
                    tokens.skip_plain_bytes()?
                }
                RtfToken::Byte(byte) => self.take_byte(byte),
                RtfToken::Open => self.open_group()?,
                RtfToken::Close => self.close_group(contents)?,
                RtfToken::Control(length) if tokens.word == "bin" => {
                    let mut binary = tokens.input.take(length.unwrap_or(0).max(0) as u64);
                    if self.group.destination == RtfDestination::ObjectData {
                        binary.read_to_end(&mut self.objects.bytes)?;
                    }
                    io::copy(&mut binary, &mut io::sink())?;
                }
                RtfToken::Control(number) => self.take_control(&tokens.word, number, contents)?,
            }
        }
        // Some programs write too few closing braces, and nothing is missing from such a file.
        if self.outer_groups.is_empty() || ends_with_brace {
            Ok(())
        } else {
            Err(Stop::broken("it is cut short"))
        }
    }

    fn take_byte(&mut self, byte: u8) {
        if self.fallback_left > 0 {
            self.fallback_left -= 1;
        } else if self.group.destination.has_text() {
            self.bytes.push(byte);
        } else if self.group.destination == RtfDestination::ObjectData {
            self.objects.push_digit(byte);
        }
    }

    fn decode_bytes(&mut self) {
        if self.bytes.is_empty() {
            return;
        }
        let of_font = self.font_code_pages.get(&self.group.font.unwrap_or(self.default_font)).copied();
        let code_page = match self.code_page {
            Some(CodePage::UTF8) => CodePage::UTF8,
            of_document => of_font.or(of_document).unwrap_or(CodePage::WESTERN),
        };
        self.lines.push(&code_page.decode(&self.bytes), self.group.is_deleted);
        self.bytes.clear();
    }

    fn open_group(&mut self) -> Parsed {
        self.decode_bytes();
        self.fallback_left = 0;
        if self.outer_groups.len() == DEEPEST_GROUP {
            return Err(Stop::because(Reason::OverLimit, "its groups nest too deeply"));
        }
        self.outer_groups.push(self.group);
        self.group.began_destination = false;
        Ok(())
    }

    fn close_group(&mut self, contents: &mut dyn Contents) -> Parsed {
        self.decode_bytes();
        self.fallback_left = 0;
        self.is_optional = false;
        self.end_destination(contents)?;
        if let Some(outer) = self.outer_groups.pop() {
            self.group = outer;
        }
        Ok(())
    }

    fn begin_destination(&mut self, destination: RtfDestination, contents: &mut dyn Contents) -> Parsed {
        if destination == RtfDestination::Text && self.group.destination.has_text() {
            return Ok(());
        }
        self.end_destination(contents)?;
        self.group.destination = destination;
        self.group.began_destination = true;
        if matches!(destination, RtfDestination::Aside | RtfDestination::FieldInstruction) {
            self.group.is_in_table = false;
            self.lines.begin_aside();
        }
        Ok(())
    }

    fn end_destination(&mut self, contents: &mut dyn Contents) -> Parsed {
        if mem::take(&mut self.group.began_destination) {
            match self.group.destination {
                RtfDestination::Aside => self.lines.end_aside(),
                RtfDestination::FieldInstruction => self.lines.end_instruction(),
                RtfDestination::ObjectData => self.objects.end_object(contents)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn take_control(&mut self, word: &str, number: Option<i32>, contents: &mut dyn Contents) -> Parsed {
        self.decode_bytes();
        let is_optional = mem::replace(&mut self.is_optional, word == "*");
        // Some programs leave out the fallback, so only a word for a character is taken as one.
        if self.fallback_left > 0 && character_of(word).is_some() {
            self.fallback_left -= 1;
            return Ok(());
        }
        self.fallback_left = 0;
        if self.group.destination == RtfDestination::Skipped {
            return Ok(());
        }
        if let Some(destination) = RtfDestination::of_word(word) {
            return self.begin_destination(destination, contents);
        }
        // Word marks the style of a run as optional too, in the group that holds the run's text.
        if is_optional && word != "cs" {
            return self.begin_destination(RtfDestination::Skipped, contents);
        }
        self.apply_setting(word, number);
        if self.group.destination.has_text() { self.write_control(word, number, contents) } else { Ok(()) }
    }

    fn apply_setting(&mut self, word: &str, number: Option<i32>) {
        // A switch without a number is turned on.
        let number = number.unwrap_or(1);
        let font = self.group.font.unwrap_or(self.default_font);
        match word {
            "mac" => self.code_page = Some(CodePage::MAC_ROMAN),
            "pc" | "pca" => self.code_page = Some(CodePage { number: 850 }),
            "ansicpg" => self.code_page = Some(CodePage { number: number as u16 }),
            "deff" => self.default_font = number,
            "f" => self.group.font = Some(number),
            "fcharset" => self.font_code_pages.extend(CodePage::of_font(number).map(|page| (font, page))),
            "cpg" => _ = self.font_code_pages.insert(font, CodePage { number: number as u16 }),
            "uc" => self.group.fallback_length = number.max(0) as u32,
            "plain" => {
                self.group.font = None;
                self.group.is_deleted = false;
            }
            "deleted" => self.group.is_deleted = number != 0,
            "pard" => self.group.is_in_table = false,
            "intbl" | "itap" => self.group.is_in_table = number != 0,
            _ => {}
        }
    }

    fn write_control(&mut self, word: &str, number: Option<i32>, contents: &mut dyn Contents) -> Parsed {
        let is_deleted = self.group.is_deleted;
        match (word, number) {
            ("u", Some(number)) => {
                // The number is a signed unit of UTF-16, but some programs write a whole code point.
                match char::from_u32(number as u32) {
                    Some(character) => self.lines.push(character.encode_utf8(&mut [0; 4]), is_deleted),
                    None => self.lines.push_utf16(number as u16, is_deleted),
                }
                self.fallback_left = self.group.fallback_length;
            }
            ("par", _) if self.group.is_in_table => self.lines.push(" ", false),
            ("par" | "row" | "sect" | "page" | "column", _) => self.lines.end_line(contents)?,
            ("cell" | "nestcell", _) => self.lines.push("\t", false),
            _ => {
                if let Some(character) = character_of(word) {
                    self.lines.push(character, is_deleted);
                }
            }
        }
        Ok(())
    }
}
