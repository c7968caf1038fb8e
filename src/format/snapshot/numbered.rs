//! The snapshot record of format 2.

use super::labels::Labels;
use super::{ExclusionRules, Problem, Provenance, Snapshot};
use crate::base::wire::{Input, Put};
use crate::format::Link;
use crate::format::codec::{self, Codec};
use crate::format::fields::{Field, FieldWriter};
use std::collections::BTreeMap;

// The first byte. No record of format 1 starts with either, as no 64-bit integer of bincode does.
const PLAIN: u8 = 0xff;
const COMPRESSED: u8 = 0xfe;

/// A shorter record is mostly ids. A longer one lists paths, rules or problems, which compress well.
const WORTH_COMPRESSING: usize = 512;
/// This bounds what a stored length can make a reader allocate.
const MAX_EXPANSION: usize = 64;

const TIME: u64 = 1;
const STARTED: u64 = 2;
const HOST: u64 = 3;
const PATH: u64 = 4;
const TREE: u64 = 5;
const ATTRS: u64 = 6;
const FILES: u64 = 7;
const BYTES: u64 = 8;
const ADDED_BYTES: u64 = 9;
const ERROR_COUNT: u64 = 10;
const PROBLEM: u64 = 11;
const ORIGINAL: u64 = 12;
const PREDECESSOR: u64 = 13;
const INCOMPLETE: u64 = 14;
const IN_PLACE: u64 = 15;
const RENAMED_FROM: u64 = 16;
const STREAM: u64 = 17;
const HAS_EXCLUSIONS: u64 = 18;
const EXCLUDE: u64 = 19;
const EXCLUDE_CACHES: u64 = 20;
const ONE_FILE_SYSTEM: u64 = 21;
const REWRITTEN: u64 = 22;
const USER: u64 = 23;
const GROUP: u64 = 24;
const MARKER: u64 = 25;
const MAX_SIZE: u64 = 26;
const LEFT_OUT: u64 = 27;
const MORE_LEFT_OUT: u64 = 28;

pub(super) fn is_numbered(record: &[u8]) -> bool {
    matches!(record.first(), Some(&(PLAIN | COMPRESSED)))
}

pub(super) fn encode(snapshot: &Snapshot, codec: Codec) -> Vec<u8> {
    let fields = encode_fields(snapshot);
    if fields.len() >= WORTH_COMPRESSING {
        let packed = codec.compress(&fields);
        if packed.len() < fields.len() && fields.len() <= packed.len() * MAX_EXPANSION {
            let mut record = vec![COMPRESSED];
            record.number(fields.len() as u64);
            record.extend(packed);
            return record;
        }
    }
    [&[PLAIN], &fields[..]].concat()
}

pub(super) fn decode(record: &[u8]) -> Option<Snapshot> {
    let mut input = Input(record);
    if input.byte()? == PLAIN {
        return decode_fields(input);
    }
    let len = usize::try_from(input.number()?).ok()?;
    let packed = input.rest();
    if len > packed.len().saturating_mul(MAX_EXPANSION) {
        return None;
    }
    let mut fields = Vec::new();
    codec::decompress(packed, len, &mut fields)?;
    decode_fields(Input(&fields))
}

fn encode_fields(snapshot: &Snapshot) -> Vec<u8> {
    let mut out = FieldWriter::default();
    out.time(TIME, snapshot.time);
    if snapshot.started != snapshot.time {
        out.time(STARTED, snapshot.started);
    }
    out.bytes(HOST, snapshot.host.as_bytes());
    for path in &snapshot.paths {
        out.bytes(PATH, path);
    }
    write_link(&mut out, TREE, &snapshot.tree);
    write_link(&mut out, ATTRS, &snapshot.attrs);
    out.integer(FILES, snapshot.files);
    out.integer(BYTES, snapshot.bytes);
    out.integer(ADDED_BYTES, snapshot.added_bytes);
    out.integer(ERROR_COUNT, snapshot.error_count);
    for problem in &snapshot.problems {
        let mut value = Vec::new();
        value.string(&problem.path);
        value.string(problem.message.as_bytes());
        out.bytes(PROBLEM, &value);
    }
    out.id(ORIGINAL, snapshot.original);
    out.id(PREDECESSOR, snapshot.predecessor);
    out.flag(INCOMPLETE, snapshot.is_incomplete || snapshot.error_count > 0);
    match &snapshot.provenance {
        Provenance::Unrecorded => {}
        Provenance::InPlace => out.flag(IN_PLACE, true),
        Provenance::Renamed(path) => out.bytes(RENAMED_FROM, path),
        Provenance::Stream => out.flag(STREAM, true),
    }
    if let Some(rules) = &snapshot.exclusions {
        out.flag(HAS_EXCLUSIONS, true);
        for pattern in &rules.patterns {
            out.bytes(EXCLUDE, pattern.as_bytes());
        }
        out.flag(EXCLUDE_CACHES, rules.exclude_caches);
        out.flag(ONE_FILE_SYSTEM, rules.one_file_system);
        out.flag(REWRITTEN, rules.is_rewritten);
        for marker in &rules.markers {
            out.bytes(MARKER, marker.as_bytes());
        }
        if let Some(size) = rules.max_size {
            // A limit of 0 is a limit too, which `integer` would not write.
            let mut value = Vec::new();
            value.number(size);
            out.bytes(MAX_SIZE, &value);
        }
        for path in &rules.left_out {
            out.bytes(LEFT_OUT, path);
        }
        out.flag(MORE_LEFT_OUT, rules.has_more_left_out);
    }
    write_names(&mut out, USER, &snapshot.owners.users);
    write_names(&mut out, GROUP, &snapshot.owners.groups);
    out.unknown(&snapshot.unknown_fields);
    snapshot.labels().write(&mut out);
    out.finish()
}

fn decode_fields(mut record: Input) -> Option<Snapshot> {
    let mut snapshot = Snapshot::default();
    let mut labels = Labels::default();
    let mut rules = ExclusionRules::default();
    let mut has_rules = false;
    let mut time = None;
    let mut started = None;
    let mut tree = None;
    let mut attrs = None;
    while !record.is_empty() {
        let field = Field::read(&mut record)?;
        match field.number {
            TIME => time = Some(field.time()?),
            STARTED => started = Some(field.time()?),
            HOST => snapshot.host = field.text()?,
            PATH => snapshot.paths.push(field.value.to_vec()),
            TREE => tree = Some(field.decode(Link::decode)?),
            ATTRS => attrs = Some(field.decode(Link::decode)?),
            FILES => snapshot.files = field.integer()?,
            BYTES => snapshot.bytes = field.integer()?,
            ADDED_BYTES => snapshot.added_bytes = field.integer()?,
            ERROR_COUNT => snapshot.error_count = field.integer()?,
            PROBLEM => snapshot.problems.push(field.decode(read_problem)?),
            ORIGINAL => snapshot.original = Some(field.id()?),
            PREDECESSOR => snapshot.predecessor = Some(field.id()?),
            INCOMPLETE => snapshot.is_incomplete = field.flag()?,
            IN_PLACE => snapshot.provenance = field.flag().and(Some(Provenance::InPlace))?,
            RENAMED_FROM => snapshot.provenance = Provenance::Renamed(field.value.to_vec()),
            STREAM => snapshot.provenance = field.flag().and(Some(Provenance::Stream))?,
            HAS_EXCLUSIONS => has_rules = field.flag()?,
            EXCLUDE => rules.patterns.push(field.text()?),
            EXCLUDE_CACHES => rules.exclude_caches = field.flag()?,
            ONE_FILE_SYSTEM => rules.one_file_system = field.flag()?,
            REWRITTEN => rules.is_rewritten = field.flag()?,
            MARKER => rules.markers.push(field.text()?),
            MAX_SIZE => rules.max_size = Some(field.integer()?),
            LEFT_OUT => rules.left_out.push(field.value.to_vec()),
            MORE_LEFT_OUT => rules.has_more_left_out = field.flag()?,
            USER => read_name(field, &mut snapshot.owners.users)?,
            GROUP => read_name(field, &mut snapshot.owners.groups)?,
            number if Labels::FIELDS.contains(&number) => labels.read(field)?,
            _ => snapshot.unknown_fields.keep(field),
        }
    }
    // Without these it would pass for an empty snapshot, and prune would delete what it needs.
    snapshot.tree = tree?;
    snapshot.attrs = attrs?;
    snapshot.time = time?;
    snapshot.started = started.unwrap_or(snapshot.time);
    snapshot.exclusions = has_rules.then_some(rules);
    snapshot.set_labels(labels);
    Some(snapshot)
}

fn write_link(out: &mut FieldWriter, number: u64, link: &Link) {
    let mut value = Vec::new();
    link.encode(&mut value);
    out.bytes(number, &value);
}

fn read_problem(input: &mut Input) -> Option<Problem> {
    let path = input.string()?.to_vec();
    let message = str::from_utf8(input.string()?).ok()?.into();
    Some(Problem { path, message })
}

fn write_names(out: &mut FieldWriter, number: u64, names: &BTreeMap<u32, String>) {
    for (&id, name) in names {
        let mut value = Vec::new();
        value.number(id.into());
        value.extend_from_slice(name.as_bytes());
        out.bytes(number, &value);
    }
}

fn read_name(field: Field, names: &mut BTreeMap<u32, String>) -> Option<()> {
    let mut input = Input(field.value);
    let id = input.u32()?;
    names.insert(id, str::from_utf8(input.rest()).ok()?.into());
    Some(())
}
