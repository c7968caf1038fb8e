//! Estimates how much of some new data a stored file holds, far more cheaply than comparing them.

use crate::base::{IdSet, Result, unless_damaged};
use crate::chunker::Chunk;
use crate::content::gather;
use crate::format::{Link, Piece};
use crate::store::{Extents, Reader};
use std::ops::Range;

/// How many short samples of the new data are sought. A score counts those that are found.
const SAMPLES: usize = 16;
const SAMPLE_LEN: usize = 24;
/// The samples come from a stretch of this size, and are sought up to as far from their own place.
const STRETCH: usize = 32 << 10;

/// Below this score, a file is not worth a comparison.
pub(super) const WEAK: usize = SAMPLES / 4;
pub(super) const FAIR: usize = SAMPLES / 2;
/// With this score, no better file is sought.
pub(super) const STRONG: usize = SAMPLES * 3 / 4;

/// The score of `recipe` for `data`, which is expected at `offset` in it. A damaged file scores 0.
pub(super) fn score(reader: &mut Reader, recipe: Link, data: &[u8], offset: u64) -> Result<usize> {
    let at_start = score_stretch(reader, recipe, data, offset)?;
    if at_start >= FAIR || data.len() < 2 * STRETCH {
        return Ok(at_start);
    }
    // The start may be a header or a table that changes altogether.
    let middle = data.len() / 2;
    Ok(at_start.max(score_stretch(reader, recipe, &data[middle..], offset + middle as u64)?))
}

/// Whether `recipe` holds so nearly all of `data` that a patch would be far smaller than `data`
/// compressed. The better that compresses, the fewer edits it takes to outweigh it.
pub(super) fn is_near_copy(reader: &mut Reader, recipe: Link, data: &[u8], offset: u64) -> Result<bool> {
    let stretches = (data.len() / STRETCH).clamp(1, 3);
    let mut misses_left = ((stretches * (SAMPLES - STRONG)) as f32 * compressed_share(data)) as usize;
    for number in 0..stretches {
        let start = data.len() / stretches * number;
        let misses = SAMPLES - score_stretch(reader, recipe, &data[start..], offset + start as u64)?;
        if misses > misses_left {
            return Ok(false);
        }
        misses_left -= misses;
    }
    Ok(true)
}

/// Roughly how much of `data` is left after compression, from 0 to 1.
pub(super) fn compressed_share(data: &[u8]) -> f32 {
    let len = data.len().min(STRETCH / 2);
    let middle = &data[(data.len() - len) / 2..][..len];
    (lz4_flex::block::compress(middle).len() as f32 / len.max(1) as f32).min(1.0)
}

/// Whether the start of `recipe` uses any of `chunks`. This reads no content.
pub(super) fn shares_a_chunk(reader: &mut Reader, recipe: Link, chunks: &[Chunk]) -> Result<bool> {
    let stored: IdSet = chunks.iter().filter(|chunk| chunk.is_stored).map(|chunk| chunk.id).collect();
    if stored.is_empty() {
        return Ok(false);
    }
    let len: u64 = chunks.iter().map(|chunk| chunk.len as u64).sum();
    let pieces = unless_damaged(pieces_in(reader, recipe, 0..len))?.unwrap_or_default();
    Ok(pieces.iter().any(|piece| stored.contains(&piece.chunk)))
}

fn score_stretch(reader: &mut Reader, recipe: Link, data: &[u8], offset: u64) -> Result<usize> {
    let stretch = &data[..data.len().min(STRETCH)];
    let range = offset.saturating_sub(STRETCH as u64)..offset + (stretch.len() + STRETCH) as u64;
    let Some(stored) = unless_damaged(read(reader, recipe, range))? else { return Ok(0) };
    let mut sought = 0;
    let mut found = 0;
    // Samples mostly come in their old order, so each search starts where the last one succeeded.
    let mut last = 0;
    for part in stretch.chunks(stretch.len().div_ceil(SAMPLES).max(SAMPLE_LEN)) {
        let Some(sample) = part.chunks_exact(SAMPLE_LEN).find(|sample| !is_padding(sample)) else { continue };
        sought += 1;
        let finder = memchr::memmem::Finder::new(sample);
        if let Some(ahead) = finder.find(&stored[last..]) {
            last += ahead;
            found += 1;
        } else if finder.find(&stored[..stored.len().min(last + SAMPLE_LEN)]).is_some() {
            found += 1;
        }
    }
    Ok(found * SAMPLES / usize::max(sought, 1))
}

/// A sample that is mostly runs of one byte would be found in files that are nothing alike.
fn is_padding(sample: &[u8]) -> bool {
    sample.windows(2).filter(|pair| pair[0] == pair[1]).count() > SAMPLE_LEN * 2 / 3
}

/// The bytes of the pieces that overlap `range`.
fn read(reader: &mut Reader, recipe: Link, range: Range<u64>) -> Result<Vec<u8>> {
    let pieces = pieces_in(reader, recipe, range)?;
    let mut bytes = Vec::new();
    let mut errors = Vec::new();
    gather(reader, pieces.iter(), &mut bytes, |_, error| errors.push(error));
    // Damage only costs the score, so it must not take the place of a graver error.
    match errors.into_iter().min_by_key(|error| error.affects_one_item()) {
        Some(error) => Err(error),
        None => Ok(bytes),
    }
}

fn pieces_in(reader: &mut Reader, recipe: Link, range: Range<u64>) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut extents = Extents::from(recipe, range.start);
    while let Some((mut offset, extent)) = extents.next(reader)?
        && offset < range.end
    {
        for &piece in extent.pieces() {
            let end = offset + u64::from(piece.len);
            if offset < range.end && end > range.start {
                pieces.push(piece);
            }
            offset = end;
        }
    }
    Ok(pieces)
}
