//! Finds the parts of a zipped document by name.
//!
//! Names are compared without regard to case, with or without percent signs for odd characters, and
//! with either kind of slash, since real writers differ in all three.

use super::xml::{self, XmlElement, XmlHandler};
use crate::parsers::archive::zip_file::{ZipEntry, ZipFile};
use crate::parsers::document_labels::{LABELS, MEDIA_TYPE};
use crate::parsers::html::layout::TextLayout;
use crate::parsers::{Parsed, Stop};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, Read};

pub use crate::parsers::document_labels::{CONTENT_TYPES, EPUB_CONTAINER, ODF_MANIFEST};

/// How much of a label is read to tell the kind.
const LABEL_LIMIT: u64 = 256 * 1024;

const LONGEST_MEDIA_TYPE: u64 = 200;

struct PackagePart {
    entry: ZipEntry,
    is_claimed: Cell<bool>,
    is_opened: Cell<bool>,
}

pub struct DocumentPackage<'a, 'input> {
    zip: &'a ZipFile<'input>,
    parts: BTreeMap<String, PackagePart>,
    /// How much of any part is read.
    limit: u64,
}

impl<'a, 'input> DocumentPackage<'a, 'input> {
    pub fn whole(zip: &'a ZipFile<'input>) -> Parsed<Self> {
        Self::index(zip, u64::MAX, |_| true)
    }

    /// Holds the labels alone, so that its memory is small whatever the zip holds.
    pub fn labels_of(zip: &'a ZipFile<'input>) -> Parsed<Self> {
        Self::index(zip, LABEL_LIMIT, |key| LABELS.iter().any(|label| label.eq_ignore_ascii_case(key)))
    }

    fn index(zip: &'a ZipFile<'input>, limit: u64, is_wanted: fn(&str) -> bool) -> Parsed<Self> {
        let mut parts = BTreeMap::new();
        zip.for_each_entry(|entry| {
            let key = key(&entry.name);
            if !entry.is_folder && is_wanted(&key) {
                parts.insert(
                    key,
                    PackagePart {
                        entry: entry.clone(),
                        is_claimed: Cell::new(false),
                        is_opened: Cell::new(false),
                    },
                );
            }
            Ok(())
        })?;
        Ok(Self { zip, parts, limit })
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.parts.values().map(|part| String::from_utf8_lossy(&part.entry.name).into_owned())
    }

    /// The parts that have been neither claimed nor opened, apart from the labels.
    pub fn unread_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for (key, part) in &self.parts {
            let is_label = LABELS.iter().any(|label| label.eq_ignore_ascii_case(key));
            if !is_label && !part.is_claimed.get() && !part.is_opened.get() {
                names.push(String::from_utf8_lossy(&part.entry.name).into_owned());
            }
        }
        names
    }

    pub fn has(&self, name: &str) -> bool {
        self.part(name).is_some()
    }

    /// True the first time that it is asked about a part that exists. Reading only what has been
    /// claimed reads each part once, however the parts refer to each other.
    pub fn claim(&self, name: &str) -> bool {
        self.part(name).is_some_and(|part| !part.is_claimed.replace(true))
    }

    /// Like `claim`, but also true for a missing part, so that the attempt to read it is reported.
    pub fn claim_required(&self, name: &str) -> bool {
        self.claim(name) || !self.has(name)
    }

    pub fn open(&self, name: &str) -> Parsed<impl Read + use<'a, 'input>> {
        let part = self.part(name).ok_or_else(|| Stop::broken("it is missing"))?;
        part.is_opened.set(true);
        Ok(self.zip.reader(&part.entry)?.take(self.limit))
    }

    pub fn parse(&self, name: &str, handler: &mut dyn XmlHandler) -> Parsed {
        xml::parse(&mut self.open(name)?, handler)
    }

    pub fn for_each_element(&self, name: &str, mut visit: impl FnMut(&XmlElement)) -> Parsed {
        xml::for_each_element(&mut self.open(name)?, &mut visit)
    }

    /// What the `mimetype` part of an OpenDocument or EPUB file says.
    pub fn media_type(&self) -> Option<String> {
        let text = io::read_to_string(self.open(MEDIA_TYPE).ok()?.take(LONGEST_MEDIA_TYPE)).ok()?;
        Some(text.trim().to_owned())
    }

    /// Passes on parts that are files in their own right.
    pub fn send_members(&self, names: &[String], layout: &mut TextLayout) -> Parsed {
        for name in names {
            let outcome = self.open(name).and_then(|mut bytes| layout.member(name, &mut bytes));
            layout.end_part(name, outcome)?;
        }
        Ok(())
    }

    fn part(&self, name: &str) -> Option<&PackagePart> {
        self.parts.get(&key(name.as_bytes()))
    }
}

/// The name of the part that a link in the part `source` leads to.
pub fn resolve(source: &str, link: &str) -> String {
    let mut steps = Vec::new();
    if !link.starts_with(['/', '\\']) {
        steps.extend(source.split('/'));
        steps.pop();
    }
    let path = link.split('#').next().unwrap_or_default();
    for step in path.split(['/', '\\']) {
        match step {
            "" | "." => {}
            ".." => _ = steps.pop(),
            _ => steps.push(step),
        }
    }
    steps.join("/")
}

/// The form in which names are compared.
pub fn key(name: &[u8]) -> String {
    let mut key = Vec::with_capacity(name.len());
    let mut rest = name;
    while let [first, after @ ..] = rest {
        rest = after;
        let mut byte = [*first];
        if *first == b'%' && after.len() >= 2 {
            match hex::decode_to_slice(&after[..2], &mut byte) {
                Ok(()) => rest = &after[2..],
                Err(_) => byte = [b'%'],
            }
        }
        key.push(if byte == [b'\\'] { b'/' } else { byte[0].to_ascii_lowercase() });
    }
    String::from_utf8_lossy(&key).trim_start_matches('/').to_owned()
}
