//! Finds the files that are embedded in a PDF, and hands them on as members.

use super::notes::decode_text;
use super::stream;
use crate::parsers::{Contents, Parsed, Reason, Unopened};
use foldhash::HashSet;
use hayro_syntax::Pdf;
use hayro_syntax::object::{Array, Dict, Stream, String as PdfString};

pub fn read(pdf: &Pdf, catalog: &Dict, contents: &mut dyn Contents) -> Parsed {
    let mut files = named_files(catalog);
    files.extend(associated_files(catalog));
    for page in pdf.pages().iter() {
        files.extend(associated_files(page.raw()));
        for annotation in page.raw().get::<Array>("Annots").unwrap_or_default().filter_iter::<Dict>() {
            files.extend(annotation.get::<Dict>("FS"));
        }
    }

    let mut done = HashSet::default();
    for file in files {
        // Without this entry, the file is only referred to.
        let Some(versions) = file.get::<Dict>("EF") else { continue };
        let key = if versions.contains_key("F") { "F" } else { "UF" };
        if done.insert(versions.get_ref(key)) {
            let name = file.get::<PdfString>("UF").or_else(|| file.get("F"));
            let name = name.map_or("attachment".to_owned(), |name| decode_text(&name));
            hand_on(&name, versions.get(key), contents)?;
        }
    }
    read_xfa_form(catalog, contents)
}

fn hand_on(name: &str, stream: Option<Stream>, contents: &mut dyn Contents) -> Parsed {
    match stream.as_ref().and_then(stream::reader) {
        Some(mut bytes) => contents.member(name.as_bytes(), &mut bytes),
        None => {
            contents.unopened(Some(name.as_bytes()), Unopened::new(Reason::Broken, "a damaged attachment"))
        }
    }
}

/// The files in the document's own list, which is a tree.
fn named_files<'a>(catalog: &Dict<'a>) -> Vec<Dict<'a>> {
    let names: Dict = catalog.get("Names").unwrap_or_default();
    let mut pending = Vec::from_iter(names.get::<Dict>("EmbeddedFiles"));
    let mut visited = HashSet::default();
    let mut files = Vec::new();
    while let Some(node) = pending.pop() {
        files.extend(node.get::<Array>("Names").unwrap_or_default().filter_iter::<Dict>());
        for kid in node.get::<Array>("Kids").unwrap_or_default().filter_iter::<Dict>() {
            if visited.insert(kid.data().as_ptr()) {
                pending.push(kid);
            }
        }
    }
    files
}

fn associated_files<'a>(owner: &Dict<'a>) -> Vec<Dict<'a>> {
    owner.get::<Array>("AF").unwrap_or_default().filter_iter().collect()
}

/// A dynamic XFA form keeps its text and its values as XML. Its one page only asks for another viewer.
fn read_xfa_form(catalog: &Dict, contents: &mut dyn Contents) -> Parsed {
    let form: Dict = catalog.get("AcroForm").unwrap_or_default();
    let has_fields = form.get::<Array>("Fields").is_some_and(|fields| fields.raw_iter().next().is_some());
    if has_fields && catalog.get("NeedsRendering") != Some(true) {
        return Ok(());
    }
    if let Some(whole) = form.get::<Stream>("XFA") {
        return hand_on("xfa.xml", Some(whole), contents);
    }
    let mut parts = form.get::<Array>("XFA").unwrap_or_default().flex_iter();
    while let Some(name) = parts.next::<PdfString>() {
        let part = parts.next::<Stream>();
        if matches!(name.as_bytes(), b"template" | b"datasets") {
            hand_on(&format!("xfa/{}.xml", decode_text(&name)), part, contents)?;
        }
    }
    Ok(())
}
