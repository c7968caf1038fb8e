//! The text that a PDF keeps beside its pages: title, bookmarks, comments and the values of form fields.

use encoding_rs::{Encoding, UTF_8};
use foldhash::HashSet;
use hayro_syntax::Pdf;
use hayro_syntax::object::{Array, Dict, Name, Object, ObjectIdentifier, Stream, String as PdfString};

/// The characters of PDFDocEncoding from 0x80 on, until it agrees with Latin-1 again.
const DOC_ENCODING: &str = "•†‡…—–ƒ⁄‹›−‰„“”‘’‚™ﬁﬂŁŒŠŸŽıłœšž\u{fffd}€";
const MAX_FIELD_DEPTH: usize = 64;

/// Remembers which objects it has read, since a damaged file may link them in a circle.
#[derive(Default)]
pub struct Notes {
    visited: HashSet<ObjectIdentifier>,
    fields_on_pages: HashSet<ObjectIdentifier>,
}

impl Notes {
    /// The title and the bookmarks.
    pub fn of_document(&mut self, pdf: &Pdf, catalog: &Dict) -> String {
        let mut text = String::new();
        if let Some(title) = &pdf.metadata().title {
            push_line(&decode_text(title), &mut text);
        }
        let mut pending = Vec::from_iter(catalog.get::<Dict>("Outlines"));
        while let Some(bookmark) = pending.pop() {
            push_value(bookmark.get("Title"), &mut text);
            for link in ["Next", "First"] {
                if bookmark.get_ref(link).is_some_and(|target| self.visited.insert(target.into())) {
                    pending.extend(bookmark.get::<Dict>(link));
                }
            }
        }
        text
    }

    /// Adds what an annotation says to `text`. Returns the form that shows it, if that may say more.
    pub fn of_annotation<'a>(&mut self, annotation: &Dict<'a>, text: &mut String) -> Option<Stream<'a>> {
        let length_before = text.len();
        match annotation.get::<Name>("Subtype").as_deref() {
            Some(b"Link" | b"Popup") => return None,
            Some(b"Widget") => {
                let field = field_with_value(annotation).unwrap_or_default();
                self.fields_on_pages.extend(field.obj_id());
                push_value(field.get("V"), text);
                // A list shows labels in place of its values.
                if text.len() > length_before && !field.contains_key("Opt") {
                    return None;
                }
            }
            subtype => {
                push_value(annotation.get("Contents"), text);
                if text.len() == length_before {
                    let mut markup = String::new();
                    push_value(annotation.get("RC"), &mut markup);
                    push_line(&without_tags(&markup), text);
                }
                if subtype == Some(b"FreeText") && text.len() > length_before {
                    return None;
                }
            }
        }
        annotation.get::<Dict>("AP")?.get("N")
    }

    /// The values of the form fields that no page shows.
    pub fn of_remaining_fields(&mut self, catalog: &Dict) -> String {
        let mut text = String::new();
        let form: Dict = catalog.get("AcroForm").unwrap_or_default();
        let mut pending = Vec::from_iter(form.get::<Array>("Fields"));
        while let Some(fields) = pending.pop() {
            for field in fields.filter_iter::<Dict>() {
                let Some(id) = field.obj_id() else { continue };
                if !self.visited.insert(id) {
                    continue;
                }
                if !self.fields_on_pages.contains(&id) {
                    push_value(field.get("V"), &mut text);
                }
                pending.extend(field.get::<Array>("Kids"));
            }
        }
        text
    }
}

/// Decodes a string that is not shown with a font.
pub fn decode_text(bytes: &[u8]) -> String {
    if Encoding::for_bom(bytes).is_some() {
        let (text, _, _) = UTF_8.decode(bytes);
        return text.into_owned();
    }
    // The standard asks for a mark before UTF-8, but other text is hardly ever valid UTF-8 by chance.
    if let Ok(text) = str::from_utf8(bytes) {
        return text.to_owned();
    }
    let mut text = String::new();
    for &byte in bytes {
        let special = byte.checked_sub(0x80).and_then(|index| DOC_ENCODING.chars().nth(index.into()));
        text.push(special.unwrap_or(byte.into()));
    }
    text
}

fn field_with_value<'a>(widget: &Dict<'a>) -> Option<Dict<'a>> {
    let mut field = widget.clone();
    for _ in 0..MAX_FIELD_DEPTH {
        if field.contains_key("V") {
            return Some(field);
        }
        field = field.get("Parent")?;
    }
    None
}

fn push_value(value: Option<Object>, text: &mut String) {
    match value {
        Some(Object::String(string)) => push_line(&decode_text(&string), text),
        Some(Object::Stream(stream)) => {
            push_line(&decode_text(&stream.decoded_data().unwrap_or_default()), text)
        }
        Some(Object::Array(choices)) => {
            for choice in choices.filter_iter::<PdfString>() {
                push_line(&decode_text(&choice), text);
            }
        }
        _ => {}
    }
}

fn push_line(line: &str, text: &mut String) {
    let line = line.replace('\0', "");
    if !line.trim().is_empty() {
        text.push_str(line.trim());
        text.push('\n');
    }
}

/// The text of a comment that is given only as XHTML.
fn without_tags(markup: &str) -> String {
    let mut text = String::new();
    for piece in markup.split('<') {
        let (tag, rest) = piece.split_once('>').unwrap_or(("", piece));
        if tag == "/p" || tag.starts_with("br") {
            text.push('\n');
        }
        text.push_str(rest);
    }
    let entities =
        [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&#13;", "\n"), ("&amp;", "&")];
    for (entity, character) in entities {
        text = text.replace(entity, character);
    }
    text
}
