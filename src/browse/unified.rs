//! Shows how a text file changed, as the hunks of a unified diff.

use crate::base::{IoContext, Result};
use crate::content::FileReader;
use crate::format::Item;
use crate::store::Reader;
use crate::text::encoding::{Utf16, decode_saved};
use crate::walk::pair::{Side, Sides};
use similar::{Algorithm, DiffOp, DiffTag, udiff::UnifiedHunkHeader};
use std::io::Read;
use std::time::{Duration, Instant};

/// Both versions are held in memory, with a table of their lines.
const MAX_SIZE: u64 = 16 << 20;
const CONTEXT_LINES: usize = 3;
/// After this long the search for a short diff gives way to a longer one, which is still right.
const PATIENCE: Duration = Duration::from_secs(5);

pub enum Difference {
    /// Empty if the lines are the same.
    Hunks(Vec<u8>),
    /// Why there are none.
    Withheld(&'static str),
}

/// A side that is missing, or is no regular file, counts as empty.
pub fn compare(reader: &mut Reader, sides: Sides) -> Result<Difference> {
    if sides.oldest().entry.item.size() > MAX_SIZE || sides.newest().entry.item.size() > MAX_SIZE {
        return Ok(Difference::Withheld("over 16 MiB"));
    }
    let old = text_of(reader, sides.old)?;
    let new = text_of(reader, sides.new)?;
    if old.contains(&0) || new.contains(&0) {
        return Ok(Difference::Withheld("binary"));
    }
    Ok(Difference::Hunks(hunks(&lines(&old), &lines(&new))))
}

/// All of a file, decoded if it is UTF-16.
fn text_of(reader: &mut Reader, side: Option<&Side>) -> Result<Vec<u8>> {
    let Some(side) = side else { return Ok(Vec::new()) };
    let Item::File(content) = side.entry.item else { return Ok(Vec::new()) };
    let mut bytes = Vec::new();
    if let Some(live) = side.live {
        let file = live.parent.open_file(&side.entry.name).during("read", &side.path)?;
        // It may have grown past the limit since its size was taken.
        file.take(content.size()).read_to_end(&mut bytes).during("read", &side.path)?;
    } else {
        bytes = FileReader::new(reader, content.recipe).read_whole()?;
    }
    Ok(if Utf16::detect(&bytes).is_some() { decode_saved(&bytes).into_owned() } else { bytes })
}

fn lines(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

fn hunks(old: &[&[u8]], new: &[&[u8]]) -> Vec<u8> {
    let edits =
        similar::capture_diff_slices_deadline(Algorithm::Myers, old, new, Some(Instant::now() + PATIENCE));
    let mut out = Vec::new();
    for hunk in similar::group_diff_ops(edits, CONTEXT_LINES) {
        out.extend(format!("{}\n", UnifiedHunkHeader::new(&hunk)).bytes());
        for (tag, was, is) in hunk.iter().map(DiffOp::as_tag_tuple) {
            if tag == DiffTag::Equal {
                mark(&mut out, b' ', &old[was]);
            } else {
                mark(&mut out, b'-', &old[was]);
                mark(&mut out, b'+', &new[is]);
            }
        }
    }
    out
}

fn mark(out: &mut Vec<u8>, sign: u8, lines: &[&[u8]]) {
    for line in lines {
        out.push(sign);
        out.extend_from_slice(line);
        if !line.ends_with(b"\n") {
            out.extend_from_slice(b"\n\\ No newline at end of file\n");
        }
    }
}
