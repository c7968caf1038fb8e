//! The documents of the index: one for each unique chunk, file content and tree.
//!
//! A chunk's terms make IDEA's term-to-chunk map. A file's links to chunks, inverted, make the
//! chunk-to-file map; and a tree's links to files and trees lead from a file to its paths.

use super::terms::Terms;
use crate::base::Id;
use crate::base::wire::{Input, Put};
use crate::format::Link;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use tantivy::schema::{Field, IndexRecordOption, STORED, Schema, TextFieldIndexing, TextOptions};

/// The terms of a chunk, or those that a file has beyond its chunks' terms.
pub const TERMS: Field = Field::from_field_id(0);
/// Terms of a file's chunks that the file does not have.
pub const MINUS: Field = Field::from_field_id(1);
/// The keys of a file's chunks, or of what a tree holds.
pub const LINKS: Field = Field::from_field_id(2);
/// A key and its facts, as one term, so that a lookup needs only the dictionary.
pub const KEYS: Field = Field::from_field_id(3);
/// The only field that is stored: a [`DocumentRecord`].
pub const RECORD: Field = Field::from_field_id(4);
pub const INDEXED: [Field; 4] = [TERMS, MINUS, LINKS, KEYS];

/// What an opaque file or tree links to, so that each query comes upon it.
pub const OPAQUE: &str = "?";

/// What a file links to if some or all of it could not be opened.
pub const UNOPENED: &str = "!";

/// A schema has to name one, though terms reach tantivy ready-made.
pub const TOKENIZER: &str = "spaces";

pub fn schema() -> Schema {
    let text = |record| {
        let indexing = TextFieldIndexing::default().set_tokenizer(TOKENIZER).set_fieldnorms(false);
        TextOptions::default().set_indexing_options(indexing.set_index_option(record))
    };
    let mut schema = Schema::builder();
    for name in ["terms", "minus", "links"] {
        schema.add_text_field(name, text(IndexRecordOption::WithFreqs));
    }
    // This is the stored name of `KEYS`.
    schema.add_text_field("catalogue", text(IndexRecordOption::Basic));
    schema.add_bytes_field("record", STORED);
    schema.build()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    Chunk,
    File,
    Tree,
}

/// Names a document: by 96 bits of a keyed fingerprint, which a trillion do not make collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DocumentKey {
    pub role: Role,
    pub prefix: [u8; 12],
}

/// A key as a term of the index. Terms sort in another order than keys.
pub type KeyTerm = [u8; DocumentKey::TEXT_LEN];

/// In the order of their stored numbers.
const ROLES: [Role; 3] = [Role::Chunk, Role::File, Role::Tree];

impl Role {
    /// The first character of a key's term.
    fn letter(self) -> u8 {
        match self {
            Self::Chunk => b'c',
            Self::File => b'f',
            Self::Tree => b't',
        }
    }
}

impl DocumentKey {
    const TEXT_LEN: usize = 17;

    pub fn new(role: Role, id: &Id) -> Self {
        Self { role, prefix: *id.0.first_chunk().expect("an id is longer") }
    }

    /// `None` for an empty file or tree, or a file that is all a hole.
    pub fn of(role: Role, link: &Link) -> Option<Self> {
        Some(Self::new(role, link.id()?))
    }

    pub fn text(&self) -> String {
        let mut text = String::with_capacity(Self::TEXT_LEN + 8);
        text.push(self.role.letter().into());
        BASE64.encode_string(self.prefix, &mut text);
        text
    }

    pub fn term(&self) -> KeyTerm {
        let mut term = [self.role.letter(); Self::TEXT_LEN];
        BASE64.encode_slice(self.prefix, &mut term[1..]).expect("twelve bytes make sixteen digits");
        term
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let role = ROLES.into_iter().find(|role| text.first() == Some(&role.letter()))?;
        let mut prefix = [0; 12];
        BASE64.decode_slice(text.get(1..Self::TEXT_LEN)?, &mut prefix).ok()?;
        Some(Self { role, prefix })
    }
}

/// What the index knows of a key, besides its terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub words: u64,
    /// For a chunk: a file that starts with it may have to be decoded or unpacked. For a file or tree:
    /// it is *opaque*, which means that it could not be indexed, and each query has to read it.
    pub is_flagged: bool,
}

impl Facts {
    pub(super) fn pack(self) -> u64 {
        self.words << 1 | u64::from(self.is_flagged)
    }

    pub(super) fn unpack(packed: u64) -> Self {
        Self { words: packed >> 1, is_flagged: packed & 1 == 1 }
    }

    /// Reads a term of [`KEYS`].
    pub fn parse(term: &[u8]) -> Option<Self> {
        Some(Self::unpack(
            u64::from_str_radix(str::from_utf8(term.get(DocumentKey::TEXT_LEN..)?).ok()?, 16).ok()?,
        ))
    }
}

/// What is stored of a document. A huge file has several, and only the last has the facts.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct DocumentRecord {
    pub key: DocumentKey,
    pub facts: Option<Facts>,
}

impl DocumentRecord {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        let key = DocumentKey {
            role: *ROLES.get(usize::from(input.byte()?))?,
            prefix: input.take(12)?.try_into().ok()?,
        };
        Some(Self { key, facts: input.number().map(Facts::unpack) })
    }

    /// The document that stores this record, with what is indexed for it.
    pub fn document(
        &self,
        terms: Terms,
        minus: Terms,
        links: impl IntoIterator<Item = DocumentKey>,
    ) -> Document {
        let mut linked = Terms::default();
        let mut keys = Terms::default();
        for key in links {
            linked.push(&key.text());
        }
        let mut record = [&[self.key.role as u8], &self.key.prefix[..]].concat();
        if let Some(facts) = self.facts {
            keys.push(&format!("{}{:x}", self.key.text(), facts.pack()));
            if self.key.role != Role::Chunk {
                record.number(facts.pack());
                if facts.is_flagged {
                    linked.push(OPAQUE);
                }
            }
        }
        Document { indexed: [terms, minus, linked, keys], record }
    }
}

pub struct Document {
    /// In the order of [`INDEXED`].
    pub indexed: [Terms; 4],
    pub record: Vec<u8>,
}

impl Document {
    pub fn mark_unopened(&mut self) {
        let [_, _, links, _] = &mut self.indexed;
        links.push(UNOPENED);
    }
}
