//! The records that removed snapshots leave, by which one that is missing is known to be lost.

use crate::base::Id;
use crate::base::wire::{Input, Put};
use crate::format::fields::{Field, FieldWriter, UnknownFields};
use crate::fs::Time;

pub const FOLDER: &str = "removed";

const SNAPSHOT: u64 = 1;
const TIME: u64 = 2;
const PREDECESSOR: u64 = 3;
const REPLACEMENT: u64 = 4;
const LOST: u64 = 5;
const DROPPED_COUNT: u64 = 6;
const DROPPED_PREFIXES: u64 = 7;

/// What is left of the records that prune has dropped. A machine that has been away needs it to tell
/// a snapshot that was forgotten meanwhile from one that was lost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DroppedRecords {
    /// How many there have ever been.
    pub count: u64,
    /// For the most recent ones, the [prefix](Id::prefix) of the snapshot's id, oldest first.
    pub prefixes: Vec<u64>,
}

impl DroppedRecords {
    /// How many have left no trace but the count.
    pub fn unlisted_count(&self) -> u64 {
        self.count.saturating_sub(self.prefixes.len() as u64)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemovalRecord {
    pub snapshot: Id,
    /// When it was removed.
    pub time: Time,
    /// Carries on the chain of predecessors.
    pub predecessor: Option<Id>,
    /// The form that a rewrite or healing put in its place.
    pub replacement: Option<Id>,
    /// Nobody removed it: it was found missing, and that was accepted.
    pub was_lost: bool,
    /// Only in a record that stands for no snapshot, and whose id is all zeros.
    pub dropped: DroppedRecords,
    pub unknown_fields: UnknownFields,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

/// One file holds the records of all that one command removed.
pub fn encode(records: &[RemovalRecord]) -> Vec<u8> {
    let mut file = Vec::new();
    for record in records {
        file.string(&record.encode());
    }
    file
}

pub fn decode(file: &[u8]) -> Option<Vec<RemovalRecord>> {
    let mut input = Input(file);
    let mut records = Vec::new();
    while !input.is_empty() {
        records.push(RemovalRecord::decode(Input(input.string()?))?);
    }
    Some(records)
}

impl RemovalRecord {
    /// The other snapshots that it shows to have existed.
    pub fn named_snapshots(&self) -> impl Iterator<Item = Id> {
        self.predecessor.into_iter().chain(self.replacement)
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = FieldWriter::default();
        out.id(SNAPSHOT, Some(self.snapshot));
        out.time(TIME, self.time);
        out.id(PREDECESSOR, self.predecessor);
        out.id(REPLACEMENT, self.replacement);
        out.flag(LOST, self.was_lost);
        out.integer(DROPPED_COUNT, self.dropped.count);
        if !self.dropped.prefixes.is_empty() {
            let bytes: Vec<u8> = self.dropped.prefixes.iter().flat_map(|each| each.to_be_bytes()).collect();
            out.bytes(DROPPED_PREFIXES, &bytes);
        }
        out.unknown(&self.unknown_fields);
        out.finish()
    }

    fn decode(mut input: Input) -> Option<Self> {
        let mut record = Self::default();
        let mut snapshot = None;
        while !input.is_empty() {
            let field = Field::read(&mut input)?;
            match field.number {
                SNAPSHOT => snapshot = Some(field.id()?),
                TIME => record.time = field.time()?,
                PREDECESSOR => record.predecessor = Some(field.id()?),
                REPLACEMENT => record.replacement = Some(field.id()?),
                LOST => record.was_lost = field.flag()?,
                DROPPED_COUNT => record.dropped.count = field.integer()?,
                DROPPED_PREFIXES => {
                    let (prefixes, []) = field.value.as_chunks() else { return None };
                    record.dropped.prefixes = prefixes.iter().copied().map(u64::from_be_bytes).collect();
                }
                _ => record.unknown_fields.keep(field),
            }
        }
        record.snapshot = snapshot?;
        Some(record)
    }
}
