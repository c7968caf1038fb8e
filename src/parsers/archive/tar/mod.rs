//! Tar archives. A [`TarReader`] gives every member, and [`read`] the contents of the regular files.

mod attributes;
mod extensions;
mod header;
mod reader;
mod sparse;

pub use reader::{MemberHeader, MemberType, TarPart, TarReader};
pub use sparse::SparseMap;

use super::span::MemberSpan;
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened};
use header::TarHeader;
use sparse::FilledHoles;
use std::io::BufRead;

/// The zeros that the holes of one archive may yield. A hole of a terabyte takes only a few bytes to state.
const MAX_HOLES_LEN: u64 = 256 << 20;
/// Enough to keep the text on the two sides of a hole apart.
const SHORTENED_HOLE_LEN: u64 = 512;

pub fn starts_with_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().and_then(TarHeader::parse).is_some()
}

pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut files = TarFiles { contents, holes_left: MAX_HOLES_LEN };
    let mut reader = TarReader::new(input);
    let mut is_damaged = false;
    loop {
        match reader.next_part()? {
            TarPart::Member(member) => files.read_member(*member, reader.content())?,
            TarPart::DamagedHeader { .. } => is_damaged = true,
            TarPart::DamagedRecords => {
                let unopened =
                    Unopened::new(Reason::Broken, "a pax header in the tar is damaged or too long");
                files.contents.unopened(None, unopened)?;
            }
            TarPart::BlankHeader => {}
            TarPart::End { .. } => break,
        }
    }
    if is_damaged { Err(Stop::broken("a header in the tar is damaged or cut short")) } else { Ok(()) }
}

struct TarFiles<'a> {
    contents: &'a mut dyn Contents,
    holes_left: u64,
}

impl TarFiles<'_> {
    fn read_member(&mut self, member: MemberHeader, bytes: &mut MemberSpan) -> Parsed {
        if !matches!(member.kind, MemberType::File | MemberType::Continuation) {
            return Ok(());
        }
        let name = member.name;
        let Some(map) = member.sparse_map else { return self.contents.member(&name, bytes) };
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
