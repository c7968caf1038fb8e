//! The text of a web page as a browser shows it, without its scripts and styles.
//!
//! `charset` turns the bytes into UTF-8, `tokens` gathers them into tags and text, `page` knows what
//! each tag means, and `layout` makes lines. Office documents share the first and the last.

pub mod charset;
pub mod layout;
mod page;
mod tokens;

use crate::parsers::{Contents, Parsed};
use charset::Utf8Markup;
use layout::TextLayout;
use std::io::{BufRead, Read};

/// Reads a page in the character set that it declares.
pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    TextLayout::write_to(contents, |layout| lay_out(input, layout))
}

/// Reads a page that is decoded already, as the body of a mail is, whatever character set it declares.
pub fn write_text(html: &str, contents: &mut dyn Contents) -> Parsed {
    TextLayout::write_to(contents, |layout| tokens::read(&mut html.as_bytes(), layout))
}

/// Adds a page to a longer text, such as a book.
pub fn lay_out(input: &mut dyn Read, layout: &mut TextLayout) -> Parsed {
    tokens::read(&mut Utf8Markup::new(input), layout)
}
