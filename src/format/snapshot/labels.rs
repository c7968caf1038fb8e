//! Labels: the tags and the pin, which are all that can change about a snapshot.
//!
//! A snapshot's record holds the labels that it was written with. A change is a small file beside
//! it, in the same folder, so that one listing finds both.

use super::{FOLDER, Snapshot};
use crate::base::wire::Input;
use crate::base::{self, Id};
use crate::format::fields::{Field, FieldWriter, UnknownFields};
use std::ops::Range;

const TAG: u64 = 64;
const PINNED: u64 = 65;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Labels {
    pub tags: Vec<String>,
    pub is_pinned: bool,
    pub unknown_fields: UnknownFields,
}

impl Labels {
    /// The fields of a snapshot's record that are labels.
    pub(super) const FIELDS: Range<u64> = 64..128;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = FieldWriter::default();
        self.write(&mut out);
        out.finish()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut labels = Self::default();
        let mut record = Input(bytes);
        while !record.is_empty() {
            labels.read(Field::read(&mut record)?)?;
        }
        Some(labels)
    }

    /// Adds the tags and the pin of `other`, and takes nothing away.
    pub fn merge(&mut self, other: &Self) {
        self.tags.extend_from_slice(&other.tags);
        self.tags.sort_unstable();
        self.tags.dedup();
        self.is_pinned |= other.is_pinned;
    }

    pub(super) fn write(&self, out: &mut FieldWriter) {
        for tag in &self.tags {
            out.bytes(TAG, tag.as_bytes());
        }
        out.flag(PINNED, self.is_pinned);
        out.unknown(&self.unknown_fields);
    }

    pub(super) fn read(&mut self, field: Field) -> Option<()> {
        match field.number {
            TAG => self.tags.push(field.text()?),
            PINNED => self.is_pinned = field.flag()?,
            number if Self::FIELDS.contains(&number) => self.unknown_fields.keep(field),
            // A rewrite would carry it into the snapshot's record, where it could replace the tree.
            _ => return None,
        }
        Some(())
    }
}

impl Snapshot {
    pub fn labels(&self) -> Labels {
        Labels {
            tags: self.tags.clone(),
            is_pinned: self.is_pinned,
            unknown_fields: self.unknown_labels.clone(),
        }
    }

    /// Changes them in memory only.
    pub fn set_labels(&mut self, labels: Labels) {
        self.tags = labels.tags;
        self.is_pinned = labels.is_pinned;
        self.unknown_labels = labels.unknown_fields;
    }
}

/// The name of a file of labels, `snapshots/SNAPSHOT-ID`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LabelFile {
    pub snapshot: Id,
    /// It starts with the generation, so a listing shows which files count.
    pub id: Id,
}

impl LabelFile {
    pub fn new(snapshot: Id, generation: u64) -> Self {
        let random = base::random::<{ Id::LEN }>();
        Self { snapshot, id: Id::from_digest(&[&generation.to_be_bytes()[..], &random].concat()) }
    }

    /// `name` is without the folder.
    pub fn parse(name: &str) -> Option<Self> {
        let (snapshot, id) = name.split_once('-')?;
        Some(Self { snapshot: Id::parse(snapshot)?, id: Id::parse(id)? })
    }

    pub fn generation(&self) -> u64 {
        self.id.prefix()
    }

    pub fn name(&self) -> String {
        format!("{FOLDER}/{}-{}", self.snapshot, self.id)
    }
}
