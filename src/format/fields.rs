//! Records with numbered fields, to which a later release can add one.
//!
//! A record is a run of fields, each a number and a string. A field that holds a list is repeated.
//! Whoever writes a record again passes on the fields that it does not know.

use crate::base::Id;
use crate::base::wire::{Input, Put};
use crate::fs::Time;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// One field of a stored record. Each method decodes the whole value, or gives `None`.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub number: u64,
    pub value: &'a [u8],
}

impl<'a> Field<'a> {
    /// Takes the next field from `record`.
    pub fn read(record: &mut Input<'a>) -> Option<Self> {
        Some(Self { number: record.number()?, value: record.string()? })
    }

    /// Decodes the value with `read`, which has to use all of it.
    pub fn decode<T>(self, read: impl FnOnce(&mut Input<'a>) -> Option<T>) -> Option<T> {
        let mut input = Input(self.value);
        let value = read(&mut input)?;
        input.is_empty().then_some(value)
    }

    pub fn integer(self) -> Option<u64> {
        self.decode(Input::number)
    }

    pub fn id(self) -> Option<Id> {
        self.decode(Input::id)
    }

    pub fn text(self) -> Option<String> {
        Some(str::from_utf8(self.value).ok()?.into())
    }

    pub fn time(self) -> Option<Time> {
        self.decode(read_time)
    }

    /// A flag is set by being there.
    pub fn flag(self) -> Option<bool> {
        self.value.is_empty().then_some(true)
    }
}

fn read_time(input: &mut Input) -> Option<Time> {
    let time = Time { seconds: input.signed()?, nanos: input.u32()? };
    (time.nanos < NANOS_PER_SECOND).then_some(time)
}

/// The fields of a record that a later release defined, still encoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UnknownFields {
    encoded: Vec<u8>,
}

impl UnknownFields {
    pub fn keep(&mut self, field: Field) {
        self.encoded.number(field.number);
        self.encoded.string(field.value);
    }
}

/// Encodes a record. A value that is zero, false or absent takes no room.
#[derive(Default)]
pub struct FieldWriter {
    encoded: Vec<u8>,
}

impl FieldWriter {
    pub fn bytes(&mut self, number: u64, value: &[u8]) {
        self.encoded.number(number);
        self.encoded.string(value);
    }

    pub fn integer(&mut self, number: u64, integer: u64) {
        if integer != 0 {
            let mut value = Vec::new();
            value.number(integer);
            self.bytes(number, &value);
        }
    }

    pub fn id(&mut self, number: u64, id: Option<Id>) {
        if let Some(Id(bytes)) = id {
            self.bytes(number, &bytes);
        }
    }

    pub fn time(&mut self, number: u64, time: Time) {
        let mut value = Vec::new();
        value.signed(time.seconds);
        value.number(time.nanos.into());
        self.bytes(number, &value);
    }

    pub fn flag(&mut self, number: u64, is_set: bool) {
        if is_set {
            self.bytes(number, &[]);
        }
    }

    pub fn unknown(&mut self, fields: &UnknownFields) {
        self.encoded.extend_from_slice(&fields.encoded);
    }

    pub fn finish(self) -> Vec<u8> {
        self.encoded
    }
}
