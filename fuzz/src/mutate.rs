//! Changes an input so that it gets past the checksums and the tables of its container.
//!
//! A random change to a zip or a compound file seldom reaches the parser of its parts. So one part is
//! changed, and the file is packed again. Every input thus stays a file that dedup itself can be given.

use crate::tar_oracle::renew_checksums;
use cfb::{CompoundFile, Version};
use dedup::parsers::archive::zip_file::ZipFile;
use dedup::parsers::kind::{self, FileKind, HEAD_LEN};
use libfuzzer_sys::fuzzer_mutate;
use std::io::{Cursor, Read, Write};

const MAX_PART: u64 = 256 << 10;
/// How much one change may add to a part.
const GROWTH: usize = 512;

struct Part {
    name: String,
    bytes: Vec<u8>,
}

/// The input is the first `len` bytes of `buffer`. Returns its new length.
pub fn mutate(buffer: &mut [u8], len: usize, max_len: usize, seed: u32) -> usize {
    let mut random = fastrand::Rng::with_seed(seed.into());
    // The other changes damage the container.
    let keeps_container = random.u8(..20) > 0;
    if keeps_container
        && let Some(packed) = with_changed_part(&buffer[..len], &mut random)
        && packed.len() <= max_len
    {
        buffer[..packed.len()].copy_from_slice(&packed);
        return packed.len();
    }
    let len = fuzzer_mutate(buffer, len, max_len.min(len + GROWTH));
    if keeps_container {
        renew_checksums(&mut buffer[..len]);
    }
    len
}

fn with_changed_part(file: &[u8], random: &mut fastrand::Rng) -> Option<Vec<u8>> {
    let (target, _) = *crate::CHOSEN;
    match (target, kind::recognise(&file[..file.len().min(HEAD_LEN)])?) {
        ("office", FileKind::Zip) => pack_zip(&change_one(unpack_zip(file)?, random)?),
        ("compound", FileKind::Compound) => pack_compound(&change_one(unpack_compound(file)?, random)?),
        _ => None,
    }
}

fn change_one(mut parts: Vec<Part>, random: &mut fastrand::Rng) -> Option<Vec<Part>> {
    let index = random.choice(0..parts.len())?;
    let other = random.usize(..parts.len());
    // The text is mostly in the larger parts.
    let index = if parts[other].bytes.len() > parts[index].bytes.len() { other } else { index };
    let bytes = &mut parts[index].bytes;
    let len = bytes.len();
    bytes.resize(len + GROWTH, 0);
    let len = fuzzer_mutate(bytes, len, len + GROWTH);
    bytes.truncate(len);
    Some(parts)
}

fn unpack_zip(file: &[u8]) -> Option<Vec<Part>> {
    let mut input = Cursor::new(file);
    let zip = ZipFile::open(&mut input).ok()?;
    let mut parts = Vec::new();
    let unpacked = zip.for_each_entry(|entry| {
        if !entry.is_folder {
            let mut bytes = Vec::new();
            zip.reader(entry)?.take(MAX_PART).read_to_end(&mut bytes)?;
            parts.push(Part { name: String::from_utf8_lossy(&entry.name).into(), bytes });
        }
        Ok(())
    });
    unpacked.is_ok().then_some(parts)
}

fn pack_zip(parts: &[Part]) -> Option<Vec<u8>> {
    let mut file = Vec::new();
    let mut zip = rawzip::ZipArchiveWriter::new(&mut file);
    for part in parts {
        let (mut entry, config) = zip.new_file(part.name.as_str()).start().ok()?;
        let mut writer = config.wrap(&mut entry);
        writer.write_all(&part.bytes).ok()?;
        let (_, descriptor) = writer.finish().ok()?;
        entry.finish(descriptor).ok()?;
    }
    zip.finish().ok()?;
    Some(file)
}

fn unpack_compound(file: &[u8]) -> Option<Vec<Part>> {
    let mut compound = CompoundFile::open(Cursor::new(file)).ok()?;
    let streams: Vec<_> = compound.walk().filter(|entry| entry.is_stream()).collect();
    let mut parts = Vec::new();
    for stream in streams {
        let mut bytes = Vec::new();
        compound.open_stream(stream.path()).ok()?.take(MAX_PART).read_to_end(&mut bytes).ok()?;
        parts.push(Part { name: stream.path().to_string_lossy().into(), bytes });
    }
    Some(parts)
}

fn pack_compound(parts: &[Part]) -> Option<Vec<u8>> {
    let mut compound = CompoundFile::create_with_version(Version::V3, Cursor::new(Vec::new())).ok()?;
    for part in parts {
        let (storage, _) = part.name.rsplit_once('/')?;
        compound.create_storage_all(storage).ok()?;
        let mut stream = compound.create_stream(&part.name).ok()?;
        stream.write_all(&part.bytes).ok()?;
        stream.flush().ok()?;
    }
    compound.flush().ok()?;
    Some(compound.into_inner().into_inner())
}
