//! What each HTML tag does to the text: which end a line, which hide it, and which carry their own.
//!
//! No tree is built, so tags that are left open or closed out of order cost nothing.

use super::layout::TextLayout;
use crate::parsers::Parsed;

#[derive(Default)]
pub struct HtmlTag {
    /// In lower case.
    pub name: Vec<u8>,
    pub is_end: bool,
    pub is_self_closing: bool,
    /// The values of the attributes that a reader gets to see.
    pub shown_values: Vec<String>,
    pub is_hidden_input: bool,
}

impl HtmlTag {
    /// A browser ignores the slash of `<script/>` in HTML, but in XHTML the text goes on after it.
    pub fn opens_element(&self) -> bool {
        !self.is_end && !self.is_self_closing
    }

    pub fn add_attribute(&mut self, name: &[u8], value: &[u8]) {
        let is_shown = match name {
            b"alt" | b"title" | b"placeholder" | b"label" => true,
            b"value" => self.name == b"input",
            b"href" => matches!(self.name.as_slice(), b"a" | b"area") && is_outside_address(value),
            _ => false,
        };
        if is_shown {
            self.shown_values.push(String::from_utf8_lossy(value).into_owned());
        }
        if self.name == b"input" && name == b"type" {
            self.is_hidden_input = value.eq_ignore_ascii_case(b"hidden");
        }
    }
}

/// Whether a link leads out of the site or the book.
fn is_outside_address(address: &[u8]) -> bool {
    let Some(colon) = memchr::memchr(b':', address) else { return false };
    let scheme = address[..colon].trim_ascii().to_ascii_lowercase();
    scheme.iter().all(u8::is_ascii_alphanumeric) && scheme != b"javascript" && scheme != b"data"
}

pub struct WebPage<'layout, 'contents> {
    layout: &'layout mut TextLayout<'contents>,
    is_hidden: bool,
    preformatted_depth: usize,
    /// Ruby text spells out the sound of a word, and stands in the middle of it.
    is_in_ruby_text: bool,
}

impl<'layout, 'contents> WebPage<'layout, 'contents> {
    pub fn new(layout: &'layout mut TextLayout<'contents>) -> Self {
        Self { layout, is_hidden: false, preformatted_depth: 0, is_in_ruby_text: false }
    }

    pub fn text(&mut self, text: &str) -> Parsed {
        if self.is_hidden {
            return Ok(());
        }
        if self.preformatted_depth == 0 {
            return self.layout.collapsed_text(text);
        }
        for (index, line) in text.split('\n').enumerate() {
            if index > 0 {
                self.layout.end_paragraph();
            }
            self.layout.text(line)?;
        }
        Ok(())
    }

    pub fn tag(&mut self, tag: &HtmlTag) -> Parsed {
        let name = tag.name.as_slice();
        self.is_hidden = tag.opens_element() && matches!(name, b"script" | b"style" | b"rp");
        // The end tag of ruby text is optional.
        if self.is_in_ruby_text && (matches!(name, b"rt" | b"rb" | b"rp" | b"ruby") || is_block(name)) {
            self.is_in_ruby_text = false;
            self.layout.end_aside();
        }
        match name {
            b"rt" if tag.opens_element() => {
                self.is_in_ruby_text = true;
                self.layout.start_aside();
            }
            b"table" | b"tr" => self.layout.end_line(),
            b"td" | b"th" if !tag.is_end => self.layout.start_cell(),
            b"pre" | b"textarea" | b"listing" | b"xmp" | b"plaintext" => {
                self.layout.end_paragraph();
                if tag.opens_element() {
                    self.preformatted_depth += 1;
                } else if tag.is_end {
                    self.preformatted_depth = self.preformatted_depth.saturating_sub(1);
                }
            }
            b"img" | b"input" | b"button" | b"label" | b"iframe" | b"mtd" => self.layout.space(),
            _ if is_block(name) => self.layout.end_paragraph(),
            _ => {}
        }
        if !tag.is_hidden_input {
            for value in &tag.shown_values {
                self.layout.aside(value)?;
            }
        }
        Ok(())
    }
}

#[rustfmt::skip]
fn is_block(name: &[u8]) -> bool {
    matches!(
        name,
        b"address" | b"article" | b"aside" | b"blockquote" | b"body" | b"br" | b"caption" | b"center"
            | b"dd" | b"details" | b"dialog" | b"dir" | b"div" | b"dl" | b"dt" | b"fieldset"
            | b"figcaption" | b"figure" | b"footer" | b"form" | b"h1" | b"h2" | b"h3" | b"h4" | b"h5"
            | b"h6" | b"head" | b"header" | b"hgroup" | b"hr" | b"html" | b"legend" | b"li" | b"main"
            | b"menu" | b"nav" | b"noframes" | b"noscript" | b"ol" | b"optgroup" | b"option" | b"p"
            | b"search" | b"section" | b"select" | b"summary" | b"table" | b"td" | b"template" | b"th"
            | b"title" | b"tr" | b"ul"
            // These come from SVG and MathML, and `text` also from a book's table of contents.
            | b"text" | b"desc" | b"annotation" | b"annotation-xml"
    )
}
