//! The files in a 7z archive. Files share compressed blocks, and each block is decoded once.

use crate::parsers::{Contents, Parsed, Reason, Seekable, Stop};
use sevenz_rust2::{Archive, BlockDecoder, Error, Password};
use std::io::SeekFrom;

/// Leaves room for the rest of the process that reads documents.
const MEMORY_LIMIT_KIB: usize = 768 << 10;
const THREADS: u32 = 1;

/// The first header has this length, and tells at this offset how far after it the directory lies.
const START_HEADER_LEN: u64 = 32;
const DIRECTORY_PLACE_OFFSET: u64 = 12;

pub fn read(mut input: &mut dyn Seekable, contents: &mut dyn Contents) -> Parsed {
    check_length(input)?;
    input.rewind()?;
    let password = Password::empty();
    let archive =
        Archive::read_with_memory_limit(&mut input, &password, MEMORY_LIMIT_KIB).map_err(stop_for)?;
    for file in &archive.files {
        if !file.has_stream && !file.is_directory && !file.is_anti_item {
            contents.member(file.name.as_bytes(), &mut std::io::empty())?;
        }
    }
    for index in 0..archive.blocks.len() {
        let block = BlockDecoder::new_with_memory_limit(
            THREADS,
            MEMORY_LIMIT_KIB,
            index,
            &archive,
            &password,
            &mut input,
        );
        let mut given = Ok(());
        let decoded = block.for_each_entries(&mut |file, bytes| {
            if file.has_stream {
                given = contents.member(file.name.as_bytes(), bytes);
            }
            Ok(given.is_ok())
        });
        given?;
        // The other blocks may be intact, or packed in another way.
        if let Err(error) = decoded {
            match stop_for(error) {
                Stop::Unopened(unopened) => contents.unopened(None, unopened)?,
                Stop::Cancelled => return Err(Stop::Cancelled),
            }
        }
    }
    Ok(())
}

/// The parts of a split archive are plain slices of it, so nothing marks the first as one. People
/// split at round sizes, which is the only hint.
fn check_length(input: &mut dyn Seekable) -> Parsed {
    let len = input.seek(SeekFrom::End(0))?;
    input.seek(SeekFrom::Start(DIRECTORY_PLACE_OFFSET))?;
    let mut offset = [0; 8];
    let mut size = [0; 8];
    input.read_exact(&mut offset)?;
    input.read_exact(&mut size)?;
    let end = u64::from_le_bytes(offset).saturating_add(u64::from_le_bytes(size));
    if end.saturating_add(START_HEADER_LEN) <= len {
        return Ok(());
    }
    let is_round = len.is_multiple_of(1024) || len.is_multiple_of(1000);
    let reason = if is_round { Reason::Unsupported } else { Reason::Broken };
    Err(Stop::because(reason, "the first part of a 7z archive that is split or cut short"))
}

fn stop_for(error: Error) -> Stop {
    let encrypted = Stop::because(Reason::Encrypted, "an encrypted 7z archive");
    match error {
        Error::PasswordRequired | Error::MaybeBadPassword(_) => encrypted,
        // The library is built without its cipher, and so takes it for an unknown method.
        Error::UnsupportedCompressionMethod(method) if method.starts_with("AES") => encrypted,
        Error::UnsupportedCompressionMethod(method) => {
            Stop::because(Reason::Unsupported, format!("the 7z method {}", method.to_lowercase()))
        }
        Error::UnsupportedVersion { .. } | Error::ExternalUnsupported | Error::Unsupported(_) => {
            Stop::because(Reason::Unsupported, "an unknown variant of 7z")
        }
        Error::MaxMemLimited { .. } => {
            Stop::because(Reason::OverLimit, "decompressing it needs more memory than is allowed")
        }
        Error::Io(error, _) if error.kind() != std::io::ErrorKind::Other => error.into(),
        _ => Stop::broken("the 7z archive is damaged"),
    }
}
