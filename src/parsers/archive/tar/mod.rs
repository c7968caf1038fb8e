//! The regular files in a tar.
//!
//! Reading goes on past the blocks of zeros that end an archive, as another may follow, and past a
//! damaged header, to the next block that is one.

mod extensions;
mod header;
mod sparse;

use super::span::{MemberSpan, until_zero};
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened};
use extensions::{MAX_NAME_LEN, TarExtensions};
use header::{BLOCK_LEN, TarHeader};
use sparse::{FilledHoles, SparseMap};
use std::io::{BufRead, Read};

const HARD_LINK: u8 = b'1';
const FOLDER: u8 = b'5';
const GNU_LONG_NAME: u8 = b'L';
const GNU_SPARSE: u8 = b'S';
/// POSIX's, and that of Solaris.
const PAX_TYPES: &[u8] = b"xX";
/// These say nothing that we need, and may stand between a member and its long name.
const IGNORED_EXTENSION_TYPES: &[u8] = b"gK";
/// Links, devices, folders, pipes and labels. POSIX has every unknown type read as a regular file.
const TYPES_WITHOUT_CONTENT: &[u8] = b"123456DV";

const MAX_PAX_LEN: u64 = 16 << 20;
/// The zeros that the holes of one archive may yield. A hole of a terabyte takes only a few bytes to state.
const MAX_HOLES_LEN: u64 = 256 << 20;
/// Enough to keep the text on the two sides of a hole apart.
const SHORTENED_HOLE_LEN: u64 = 512;

pub fn starts_with_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().and_then(TarHeader::parse).is_some()
}

pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut members =
        TarMembers { contents, extensions: TarExtensions::default(), holes_left: MAX_HOLES_LEN };
    let mut is_damaged = false;
    let mut block = Vec::with_capacity(BLOCK_LEN);
    loop {
        block.clear();
        if input.take(BLOCK_LEN as u64).read_to_end(&mut block)? == 0 {
            break;
        }
        if let Some(header) = block.first_chunk().and_then(TarHeader::parse) {
            members.read_entry(&header, input)?;
        } else if block.iter().any(|&byte| byte != 0) {
            is_damaged = true;
            members.extensions = TarExtensions::default();
        }
    }
    if is_damaged { Err(Stop::broken("a header in the tar is damaged or cut short")) } else { Ok(()) }
}

struct TarMembers<'a> {
    contents: &'a mut dyn Contents,
    extensions: TarExtensions,
    holes_left: u64,
}

impl TarMembers<'_> {
    /// Reads all that belongs to a header, up to the next.
    fn read_entry(&mut self, header: &TarHeader, input: &mut dyn BufRead) -> Parsed {
        let type_flag = header.type_flag;
        if type_flag == GNU_SPARSE {
            self.extensions.sparse_map = Some(SparseMap::read_gnu(header.block, input)?);
        }
        let is_extension = type_flag == GNU_LONG_NAME
            || PAX_TYPES.contains(&type_flag)
            || IGNORED_EXTENSION_TYPES.contains(&type_flag);
        let size = match type_flag {
            _ if is_extension => header.size,
            // Some programs give these a size, though nothing follows them.
            HARD_LINK | FOLDER => 0,
            _ => self.extensions.size.unwrap_or(header.size),
        };
        let mut bytes = MemberSpan::new(input, size);
        if is_extension {
            self.read_extension(type_flag, &mut bytes)?;
        } else {
            self.read_member(header, &mut bytes)?;
        }
        bytes.skip_rest()?;
        let padding = size.wrapping_neg() % BLOCK_LEN as u64;
        Ok(MemberSpan::new(input, padding).skip_rest()?)
    }

    fn read_extension(&mut self, type_flag: u8, bytes: &mut MemberSpan) -> Parsed {
        if type_flag == GNU_LONG_NAME {
            self.extensions.name = Some(until_zero(&bytes.read_up_to(MAX_NAME_LEN as u64)?).to_vec());
        } else if PAX_TYPES.contains(&type_flag)
            && self.extensions.add_pax_records(&bytes.read_up_to(MAX_PAX_LEN)?).is_none()
        {
            let unopened = Unopened::new(Reason::Broken, "a pax header in the tar is damaged or too long");
            self.contents.unopened(None, unopened)?;
        }
        Ok(())
    }

    fn read_member(&mut self, header: &TarHeader, bytes: &mut MemberSpan) -> Parsed {
        let extensions = std::mem::take(&mut self.extensions);
        let name = extensions.sparse_name.or(extensions.name).unwrap_or_else(|| header.name());
        let is_old_folder = name.ends_with(b"/") && bytes.remaining() == 0;
        if is_old_folder || TYPES_WITHOUT_CONTENT.contains(&header.type_flag) {
            return Ok(());
        }
        let Some(mut map) = extensions.sparse_map else { return self.contents.member(&name, bytes) };
        if extensions.map_precedes_data {
            map.read_lines(bytes)?;
        }
        let Some(holes_len) = map.holes_len(bytes.remaining()) else {
            let unopened = Unopened::new(Reason::Broken, "the map of its holes is damaged or too long");
            self.contents.unopened(Some(&name), unopened)?;
            return self.contents.member(&name, bytes);
        };
        let mut max_hole_len = u64::MAX;
        if holes_len <= self.holes_left {
            self.holes_left -= holes_len;
        } else {
            max_hole_len = SHORTENED_HOLE_LEN;
            let unopened = Unopened::new(Reason::OverLimit, "a sparse file whose holes were shortened");
            self.contents.unopened(Some(&name), unopened)?;
        }
        self.contents.member(&name, &mut FilledHoles::new(bytes, &map, max_hole_len))
    }
}
