//! The files and the comments in a zip.

pub use super::zip_salvage::salvage;

use super::zip_file::ZipFile;
use crate::parsers::compressed::skip_zeros;
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened};
use std::io::{BufReader, Read};

/// The format allows no longer comment.
const MAX_TEXT_LEN: u64 = 64 << 10;

pub fn read(zip: &ZipFile, contents: &mut dyn Contents) -> Parsed {
    write_text(zip.preamble(), contents)?;
    read_entries(zip, contents)?;
    if skip_zeros(&mut BufReader::new(zip.trailer()))? {
        return Err(Stop::broken("other bytes follow the zip"));
    }
    Ok(())
}

/// Leaves out whatever precedes or follows the zip.
pub fn read_entries(zip: &ZipFile, contents: &mut dyn Contents) -> Parsed {
    write_text(zip.comment(), contents)?;
    zip.for_each_entry(|entry| {
        write_text(entry.comment.as_slice(), contents)?;
        if entry.is_folder {
            return Ok(());
        }
        match zip.reader(entry) {
            Ok(mut bytes) => contents.member(&entry.name, &mut bytes),
            Err(Stop::Unopened(unopened)) => contents.unopened(Some(&entry.name), unopened),
            Err(Stop::Cancelled) => Err(Stop::Cancelled),
        }
    })
}

fn write_text(input: impl Read, contents: &mut dyn Contents) -> Parsed {
    let mut bytes = Vec::new();
    if input.take(MAX_TEXT_LEN).read_to_end(&mut bytes)? as u64 == MAX_TEXT_LEN {
        contents.unopened(None, Unopened::new(Reason::Unsupported, "other data precedes the zip"))?;
    }
    if bytes.is_empty() {
        return Ok(());
    }
    if !bytes.ends_with(b"\n") {
        bytes.push(b'\n');
    }
    contents.text(&String::from_utf8_lossy(&bytes))
}
