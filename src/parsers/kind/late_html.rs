//! Recognises a web page that starts with something else than its markup.
//!
//! Programs and notes quote HTML too. To take one for a page loses no match, as its source is searched
//! as well, but it spoils the line numbers. So what precedes the markup must not look like code.

use super::HEAD_LEN;
use super::markup::{FRAGMENT_TAGS, skip_blank_start, strip_word};
use memchr::{memchr, memchr_iter, memmem};

/// Beside the [`FRAGMENT_TAGS`], these may be the first tag after some text.
#[rustfmt::skip]
const FURTHER_TAGS: [&str; 18] = [
    "abbr", "aside", "base", "body", "button", "code", "details", "figure", "head", "iframe", "label", "mark",
    "noscript", "small", "sub", "sup", "td", "u",
];

/// What a browser does not show, by its start and its end.
const UNSEEN: [(&str, &str); 7] = [
    ("<!--", "-->"),
    ("<script", "</script>"),
    ("<style", "</style>"),
    ("<?php", "?>"),
    ("{%", "%}"),
    ("---", "\n---"),
    ("+++", "\n+++"),
];

/// Code and Markdown have these before a long quotation, which may be a whole page.
const QUOTES: [&str; 5] = ["\"\"\"", "'''", "`", "r#\"", "<<"];
const CODE_SIGNS: [&str; 8] = ["{", " = ", ";\n", ";\r", "/*", "(\"", "('", "\n# "];
const CODE_STARTS: [&str; 4] = ["#", "//", "import ", "["];

/// Whether the first bytes make it worth asking [`is_late_html`] in every search.
pub fn starts_unseen(head: &[u8]) -> bool {
    matches!(
        skip_blank_start(head),
        [b'<', b'!', b'-', ..] | [b'<', b's' | b'S', ..] | [b'-', b'-', b'-', b'\r' | b'\n', ..]
    )
}

pub fn is_late_html(head: &[u8]) -> bool {
    if memchr(b'<', head).is_none() || head.contains(&0) || head.starts_with(b"#!") {
        return false;
    }
    let lower = skip_blank_start(head).to_ascii_lowercase();
    let mut text = &lower[..];
    while let Some((start, end)) = UNSEEN.iter().find(|(start, _)| text.starts_with(start.as_bytes())) {
        let inner = &text[start.len()..];
        let Some(offset) = memmem::find(inner, end.as_bytes()) else {
            // A long script may fill the head.
            let is_element = ["<script", "<style"].iter().any(|tag| strip_word(text, tag).is_some());
            return is_element && head.len() == HEAD_LEN;
        };
        text = inner[offset + end.len()..].trim_ascii_start();
    }
    has_page(text) || has_fragment(text)
}

fn has_any(text: &[u8], signs: &[&str]) -> bool {
    signs.iter().any(|sign| memmem::find(text, sign.as_bytes()).is_some())
}

fn is_code(lead: &[u8]) -> bool {
    has_any(lead, &QUOTES)
        || has_any(lead, &CODE_SIGNS)
        || CODE_STARTS.iter().any(|start| lead.starts_with(start.as_bytes()))
        || matches!(lead.last(), Some(b'"' | b'\''))
}

/// A whole page may follow nearly anything, such as the headers of a response or a server's warning.
fn has_page(text: &[u8]) -> bool {
    let starts_page =
        |&at: &usize| ["<!doctype html", "<html"].iter().any(|tag| strip_word(&text[at..], tag).is_some());
    let Some(offset) = memchr_iter(b'<', text).find(starts_page) else { return false };
    let (lead, page) = text.split_at(offset);
    let is_placed = if lead.ends_with(b"\n") { !has_any(lead, &QUOTES) } else { !is_code(lead) };
    is_placed && memchr(b'<', &page[1..]).is_some()
}

/// The first tag is one of HTML's, and more markup follows.
fn has_fragment(text: &[u8]) -> bool {
    let starts_tag = |&at: &usize| text.get(at + 1).is_some_and(|next| !next.is_ascii_whitespace());
    let Some(offset) = memchr_iter(b'<', text).find(starts_tag) else { return false };
    let tag = &text[offset + 1..];
    FRAGMENT_TAGS.iter().chain(&FURTHER_TAGS).any(|name| strip_word(tag, name).is_some())
        && has_any(&text[offset..], &["</", "<br", "<p>", "<li>"])
        && !is_code(&text[..offset])
}
