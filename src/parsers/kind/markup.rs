//! Recognises HTML, PDF and RTF, whose signs are text that source code and notes may also contain.

use crate::text::encoding::UTF8_BOM;
use memchr::memmem;
use std::sync::LazyLock;

/// Readers of PDF look this far for its header.
const MAX_PDF_OFFSET: usize = 1024;
const PDF_SIGN: &[u8] = b"%PDF-";

/// The tags with which a piece of a page may start. Components of web frameworks start with `template`,
/// and are source code.
pub const FRAGMENT_TAGS: &[&str] = &[
    "a",
    "article",
    "b",
    "blockquote",
    "br",
    "center",
    "div",
    "dl",
    "em",
    "font",
    "footer",
    "form",
    "h1",
    "h2",
    "h3",
    "h4",
    "h5",
    "h6",
    "header",
    "hr",
    "i",
    "img",
    "li",
    "link",
    "main",
    "meta",
    "nav",
    "ol",
    "p",
    "pre",
    "section",
    "span",
    "strong",
    "table",
    "title",
    "tr",
    "ul",
];

pub fn skip_blank_start(head: &[u8]) -> &[u8] {
    head.strip_prefix(UTF8_BOM).unwrap_or(head).trim_ascii_start()
}

pub fn is_rtf(head: &[u8]) -> bool {
    matches!(skip_blank_start(head), [b'{', b'\\', b'r', b't', b'f', b'0'..=b'9' | b'\\', ..])
}

pub fn is_pdf(head: &[u8]) -> bool {
    static FINDER: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new(PDF_SIGN));
    let Some(offset) = FINDER.find(&head[..head.len().min(MAX_PDF_OFFSET + PDF_SIGN.len())]) else {
        return false;
    };
    let (junk, header) = head.split_at(offset);
    let [b'0'..=b'9', b'.', b'0'..=b'9', rest @ ..] = &header[PDF_SIGN.len()..] else { return false };
    let has_object = memmem::find(rest, b" obj").is_some();
    let ends_line = matches!(rest.iter().find(|&&byte| byte != b' '), Some(b'\r' | b'\n'));
    if skip_blank_start(junk).is_empty() {
        return ends_line || has_object;
    }
    // A script that writes a PDF has the same lines, but quoted, or without the binary data.
    ends_line && has_object && !rest.is_ascii() && !matches!(junk.last(), Some(b'"' | b'\'' | b'`'))
}

pub fn is_html(head: &[u8]) -> bool {
    match head {
        [0xff, 0xfe, rest @ ..] => starts_as_html(&narrow(rest, u16::from_le_bytes)),
        [0xfe, 0xff, rest @ ..] => starts_as_html(&narrow(rest, u16::from_be_bytes)),
        _ => starts_as_html(skip_blank_start(head)),
    }
}

/// Keeps the ASCII characters of UTF-16 text, and puts one other byte for each of the rest.
fn narrow(bytes: &[u8], decode: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (units, _) = bytes.as_chunks();
    let characters = units.iter().map(|&unit| decode(unit).min(0x80) as u8);
    let mut characters = characters.skip_while(u8::is_ascii_whitespace).peekable();
    if characters.peek() == Some(&b'<') { characters.collect() } else { Vec::new() }
}

fn starts_as_html(mut text: &[u8]) -> bool {
    let mut is_xml = false;
    while let Some(tag) = text.strip_prefix(b"<") {
        let end: &[u8] = if tag.starts_with(b"!--") {
            b"-->"
        } else if tag.starts_with(b"?xml") {
            is_xml = true;
            b"?>"
        } else {
            return is_html_tag(tag, is_xml);
        };
        // A long licence may fill the head. Taking such a file for a page loses nothing, as its source is searched too.
        let Some(offset) = memmem::find(tag, end) else { return !is_xml && tag.len() > super::HEAD_LEN / 2 };
        text = tag[offset + end.len()..].trim_ascii_start();
    }
    false
}

/// `tag` is all that follows the first `<`. Other kinds of XML use many of HTML's names.
fn is_html_tag(tag: &[u8], is_xml: bool) -> bool {
    if let Some(rest) = strip_word(tag, "!doctype") {
        return strip_word(rest.trim_ascii_start(), "html").is_some();
    }
    if strip_word(tag, "html").is_some() {
        return true;
    }
    if is_xml {
        return false;
    }
    if strip_word(tag, "head").is_some() || strip_word(tag, "body").is_some() {
        return true;
    }
    FRAGMENT_TAGS.iter().any(|name| strip_word(tag, name).is_some()) && has_more_markup(tag)
}

/// One tag alone may be a nickname in the log of a chat, or a placeholder in a note.
fn has_more_markup(text: &[u8]) -> bool {
    let signs: [&[u8]; 7] = [b"</", b"=\"", b"<br", b"<BR", b"<p>", b"<P>", b"<li>"];
    signs.iter().any(|sign| memmem::find(text, sign).is_some())
}

/// What follows `word`, if the text starts with it in any case and the name of a tag could end there.
pub fn strip_word<'a>(text: &'a [u8], word: &str) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(word.len())?;
    let is_whole = matches!(rest.first()?, b'>' | b'/' | b' ' | b'\t' | b'\r' | b'\n');
    (is_whole && start.eq_ignore_ascii_case(word.as_bytes())).then_some(rest)
}
