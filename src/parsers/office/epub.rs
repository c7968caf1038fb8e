//! An EPUB book as one text: its chapters in reading order, its other pages, and then its metadata.

use super::package::{self, DocumentPackage, EPUB_CONTAINER};
use super::properties;
use crate::parsers::html::{self, layout::TextLayout};
use crate::parsers::{Parsed, Reason, Stop};
use std::collections::{HashMap, HashSet};

const ENCRYPTION: &str = "META-INF/encryption.xml";

/// The algorithms that only keep a font from being copied out of the book.
const FONT_OBFUSCATIONS: [&str; 2] = ["http://www.idpf.org/2008/embedding", "http://ns.adobe.com/pdf/enc#RC"];

const PAGE_TYPES: [&str; 6] = [
    "application/xhtml+xml",
    "text/html",
    "image/svg+xml",
    "application/x-dtbncx+xml",
    "application/x-dtbook+xml",
    "text/x-oeb1-document",
];

const PAGE_ENDINGS: [&str; 3] = [".xhtml", ".html", ".htm"];

pub fn is_book(package: &DocumentPackage) -> bool {
    let mut root_files = Vec::new();
    // Those found before any damage are proof enough.
    let _ = list_root_files(package, &mut root_files);
    !root_files.is_empty() || package.media_type().is_some_and(|found| found == "application/epub+zip")
}

pub fn read(package: &DocumentPackage, layout: &mut TextLayout) -> Parsed {
    let mut root_files = Vec::new();
    layout.end_part(EPUB_CONTAINER, list_root_files(package, &mut root_files))?;
    let mut encrypted = HashSet::new();
    if package.has(ENCRYPTION) {
        layout.end_part(ENCRYPTION, list_encrypted(package, &mut encrypted))?;
    }

    let mut pages = Vec::new();
    for root_file in &root_files {
        layout.end_part(root_file, list_pages(package, root_file, &mut pages))?;
    }
    // This finds the text even if the lists of it are damaged.
    for name in package.names() {
        if PAGE_ENDINGS.iter().any(|ending| name.to_ascii_lowercase().ends_with(ending)) {
            pages.push(name);
        }
    }

    let mut has_encrypted_page = false;
    for page in &pages {
        if encrypted.contains(&package::key(page.as_bytes())) {
            has_encrypted_page = true;
        } else if package.claim_required(page) {
            let outcome = package.open(page).and_then(|mut bytes| html::lay_out(&mut bytes, layout));
            layout.end_part(page, outcome)?;
        }
    }
    for root_file in &root_files {
        properties::read(package, root_file, layout)?;
    }
    if has_encrypted_page {
        return Err(Stop::because(Reason::Encrypted, "a book under digital rights management"));
    }
    Ok(())
}

/// A root file lists the parts of one rendition of the book. Most books have one.
fn list_root_files(package: &DocumentPackage, root_files: &mut Vec<String>) -> Parsed {
    let outcome = package.for_each_element(EPUB_CONTAINER, |element| {
        if element.name() == b"rootfile"
            && element.has("media-type", "application/oebps-package+xml")
            && let Some(path) = element.attribute("full-path")
        {
            root_files.push(package::resolve("", &path));
        }
    });
    root_files.sort();
    root_files.dedup();
    outcome
}

fn list_encrypted(package: &DocumentPackage, keys: &mut HashSet<String>) -> Parsed {
    let mut is_obfuscation = false;
    package.for_each_element(ENCRYPTION, |element| match element.name() {
        b"EncryptedData" => is_obfuscation = false,
        b"EncryptionMethod" => {
            is_obfuscation |= FONT_OBFUSCATIONS.iter().any(|algorithm| element.has("Algorithm", algorithm));
        }
        b"CipherReference" if !is_obfuscation => {
            let name = package::resolve("", &element.attribute("URI").unwrap_or_default());
            keys.insert(package::key(name.as_bytes()));
        }
        _ => {}
    })
}

/// Adds the pages of the spine, which is the reading order, and then all pages of the manifest.
fn list_pages(package: &DocumentPackage, root_file: &str, pages: &mut Vec<String>) -> Parsed {
    let mut pages_by_id = HashMap::new();
    let mut manifest = Vec::new();
    let mut spine = Vec::new();
    let outcome = package.for_each_element(root_file, |element| match element.name() {
        b"item" if PAGE_TYPES.iter().any(|page_type| element.has("media-type", page_type)) => {
            let page = package::resolve(root_file, &element.attribute("href").unwrap_or_default());
            pages_by_id.insert(element.attribute("id").unwrap_or_default().into_owned(), page.clone());
            if package.has(&page) {
                manifest.push(page);
            }
        }
        b"itemref" => spine.push(element.attribute("idref").unwrap_or_default().into_owned()),
        _ => {}
    });
    for id in spine {
        pages.extend(pages_by_id.remove(&id));
    }
    pages.extend(manifest);
    outcome
}
