//! Gathers the fragments that html5gum reports into the tags and text of a page.
//!
//! The crate's own emitters hold each script and comment in memory, and drop CDATA sections.

use super::layout::TextLayout;
use super::page::{HtmlTag, WebPage};
use crate::parsers::{Parsed, Stop};
use html5gum::{Emitter, Error, IoReader, State, Tokenizer};
use std::io::Read;

/// How much text may wait for the next tag.
const MOST_WAITING_TEXT: usize = 16 * 1024;

/// `input` must be UTF-8.
pub fn read(input: &mut dyn Read, layout: &mut TextLayout) -> Parsed {
    let mut text = Vec::new();
    let mut page = WebPage::new(layout);
    let emitter = TagEmitter {
        page: &mut page,
        text: &mut text,
        tag: HtmlTag::default(),
        last_start_tag: Vec::new(),
        attribute_name: Vec::new(),
        attribute_value: Vec::new(),
        stop: None,
    };
    // The only token that our emitter yields is a reason to stop.
    let outcome = match Tokenizer::new_with_emitter(IoReader::new(input), emitter).next() {
        Some(Ok(stop)) => return Err(stop),
        Some(Err(error)) => Err(error.into()),
        None => Ok(()),
    };
    page.text(&String::from_utf8_lossy(&text))?;
    outcome
}

struct TagEmitter<'a, 'layout, 'contents> {
    page: &'a mut WebPage<'layout, 'contents>,
    text: &'a mut Vec<u8>,
    tag: HtmlTag,
    last_start_tag: Vec<u8>,
    attribute_name: Vec<u8>,
    attribute_value: Vec<u8>,
    stop: Option<Stop>,
}

impl TagEmitter<'_, '_, '_> {
    /// Passes on the waiting text, except for a last character whose bytes have not all come.
    fn send_text(&mut self) {
        let Some(chunk) = self.text.utf8_chunks().next() else { return };
        if self.stop.is_none() {
            self.stop = self.page.text(chunk.valid()).err();
        }
        let is_last_chunk = chunk.valid().len() + chunk.invalid().len() == self.text.len();
        let skipped = if is_last_chunk { 0 } else { chunk.invalid().len() };
        self.text.drain(..chunk.valid().len() + skipped);
    }

    fn end_attribute(&mut self) {
        self.tag.add_attribute(&self.attribute_name, &self.attribute_value);
        self.attribute_name.clear();
        self.attribute_value.clear();
    }

    fn start_tag(&mut self, is_end: bool) {
        self.attribute_name.clear();
        self.attribute_value.clear();
        self.tag = HtmlTag { is_end, ..HtmlTag::default() };
    }
}

impl Emitter for TagEmitter<'_, '_, '_> {
    type Token = Stop;

    fn pop_token(&mut self) -> Option<Stop> {
        self.stop.take()
    }

    fn emit_string(&mut self, text: &[u8]) {
        self.text.extend_from_slice(text);
        if self.text.len() >= MOST_WAITING_TEXT {
            self.send_text();
        }
    }

    fn init_start_tag(&mut self) {
        self.start_tag(false);
    }

    fn init_end_tag(&mut self) {
        self.start_tag(true);
    }

    fn push_tag_name(&mut self, name: &[u8]) {
        self.tag.name.extend_from_slice(name);
    }

    fn set_self_closing(&mut self) {
        self.tag.is_self_closing = true;
    }

    fn init_attribute(&mut self) {
        self.end_attribute();
    }

    fn push_attribute_name(&mut self, name: &[u8]) {
        self.attribute_name.extend_from_slice(name);
    }

    fn push_attribute_value(&mut self, value: &[u8]) {
        self.attribute_value.extend_from_slice(value);
    }

    fn emit_current_tag(&mut self) -> Option<State> {
        self.send_text();
        self.end_attribute();
        if self.stop.is_none() {
            self.stop = self.page.tag(&self.tag).err();
        }
        if !self.tag.opens_element() {
            return None;
        }
        self.last_start_tag.clone_from(&self.tag.name);
        match self.tag.name.as_slice() {
            b"script" => Some(State::ScriptData),
            b"style" | b"xmp" => Some(State::RawText),
            b"title" | b"textarea" => Some(State::RcData),
            b"plaintext" => Some(State::PlainText),
            _ => None,
        }
    }

    fn current_is_appropriate_end_tag_token(&mut self) -> bool {
        self.tag.is_end && self.tag.name == self.last_start_tag
    }

    /// Makes a CDATA section text, as it is in XHTML, and not a comment.
    fn adjusted_current_node_present_but_not_in_html_namespace(&mut self) -> bool {
        true
    }

    fn should_emit_errors(&mut self) -> bool {
        false
    }

    // Nothing below is shown to a reader.
    fn set_last_start_tag(&mut self, _: Option<&[u8]>) {}
    fn emit_eof(&mut self) {}
    fn emit_error(&mut self, _: Error) {}
    fn init_comment(&mut self) {}
    fn push_comment(&mut self, _: &[u8]) {}
    fn emit_current_comment(&mut self) {}
    fn init_doctype(&mut self) {}
    fn push_doctype_name(&mut self, _: &[u8]) {}
    fn set_force_quirks(&mut self) {}
    fn set_doctype_public_identifier(&mut self, _: &[u8]) {}
    fn set_doctype_system_identifier(&mut self, _: &[u8]) {}
    fn push_doctype_public_identifier(&mut self, _: &[u8]) {}
    fn push_doctype_system_identifier(&mut self, _: &[u8]) {}
    fn emit_current_doctype(&mut self) {}
    fn init_processing_instruction(&mut self) {}
    fn push_processing_instruction_target(&mut self, _: &[u8]) {}
    fn push_processing_instruction_data(&mut self, _: &[u8]) {}
    fn emit_current_processing_instruction(&mut self) {}
}
