//! Shows how a text file changed, as the hunks of a unified diff.

use super::diff::Sides;
use super::side::Side;
use crate::base::Result;
use crate::store::Reader;
use crate::text::encoding::{Utf16, decode_saved};
use similar::{Algorithm, DiffOp, DiffTag, udiff::UnifiedHunkHeader};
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
    if [sides.old, sides.new].into_iter().flatten().any(|side| side.entry.item.size() > MAX_SIZE) {
        return Ok(Difference::Withheld("over 16 MiB"));
    }
    let mut read = |side: Option<&Side>| -> Result<Vec<u8>> {
        let bytes = side.map(|side| side.read(reader)).transpose()?.unwrap_or_default();
        Ok(if Utf16::detect(&bytes).is_some() { decode_saved(&bytes).into_owned() } else { bytes })
    };
    let (old, new) = (read(sides.old)?, read(sides.new)?);
    Ok(match old.contains(&0) || new.contains(&0) {
        true => Difference::Withheld("binary"),
        false => Difference::Hunks(hunks(&old, &new)),
    })
}

fn hunks(old: &[u8], new: &[u8]) -> Vec<u8> {
    let [old, new] = [old, new].map(|text| text.split_inclusive(|&byte| byte == b'\n').collect::<Vec<_>>());
    let edits =
        similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, Some(Instant::now() + PATIENCE));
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
