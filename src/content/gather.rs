//! Fetches the bytes of pieces and extents, reading each region once for all that lie in it.

use crate::base::{Error, Result};
use crate::format::{Kind, Piece};
use crate::store::{Extent, Reader, RegionId};
use std::collections::BTreeMap;

/// An extent that cannot be read, or whose bytes are wrong.
pub struct LostExtent {
    /// Its place among the extents that were asked for.
    pub index: usize,
    pub error: Error,
}

/// The way of one piece from its region to the output.
struct PieceCopy<'p> {
    piece: &'p Piece,
    /// Its place among the pieces that were asked for.
    index: usize,
    /// `None` if the copy that was found is too short, and so may be false.
    region: Option<RegionId>,
    start_in_region: u32,
    start_in_output: usize,
}

/// Replaces the content of `out` with the bytes of `pieces`, one after another. Calls `failed` with
/// the index of each piece that cannot be read. Where a chunk has several copies, it takes a true one.
pub fn gather<'p>(
    reader: &mut Reader,
    pieces: impl Iterator<Item = &'p Piece>,
    out: &mut Vec<u8>,
    failed: impl FnMut(usize, Error),
) {
    gather_checking(reader, pieces, out, RegionCheck::Vetted, failed);
}

#[derive(Clone, Copy)]
enum RegionCheck {
    Vetted,
    /// The caller checks the bytes.
    SealOnly,
}

fn gather_checking<'p>(
    reader: &mut Reader,
    pieces: impl Iterator<Item = &'p Piece>,
    out: &mut Vec<u8>,
    check: RegionCheck,
    mut failed: impl FnMut(usize, Error),
) {
    let mut copies = Vec::new();
    let mut size = 0;
    for (index, piece) in pieces.enumerate() {
        match reader.finder.require(&piece.chunk) {
            Ok(location) => copies.push(PieceCopy {
                piece,
                index,
                region: (piece.end() <= location.row.len).then(|| location.region()),
                start_in_region: location.row.start.saturating_add(piece.start),
                start_in_output: size,
            }),
            Err(e) => failed(index, e),
        }
        size += piece.len as usize;
    }
    // Into the order of the containers. One number is quicker to compare than two.
    copies.sort_unstable_by_key(|copy| {
        copy.region.map_or(u64::MAX, |region| u64::from(region.slot) << 16 | u64::from(region.number))
    });
    out.resize(size, 0);
    for neighbours in copies.chunk_by(|a, b| a.region == b.region) {
        let region = neighbours[0].region.and_then(|region| match check {
            RegionCheck::Vetted => reader.region(region).ok(),
            RegionCheck::SealOnly => reader.unvetted_region(region).ok(),
        });
        for copy in neighbours {
            let place = &mut out[copy.start_in_output..][..copy.piece.len as usize];
            if let Some(region) = &region {
                place.copy_from_slice(&region.raw[copy.start_in_region as usize..][..place.len()]);
                continue;
            }
            // The chunk may be stored a second time, in a region that can be read.
            match reader.piece(copy.piece) {
                Ok(bytes) => place.copy_from_slice(&bytes),
                Err(e) => failed(copy.index, e),
            }
        }
    }
}

/// Replaces the content of `out` with the bytes of `extents`, leaving out holes, and checks them
/// against the hashes taken from the source.
///
/// Returns the extents that are lost, in order. Each still takes up its room in `out`, with bytes
/// that mean nothing. Storage that is unavailable has lost nothing, and is an error.
pub fn read_extents(reader: &mut Reader, extents: &[Extent], out: &mut Vec<u8>) -> Result<Vec<LostExtent>> {
    let lost = read_checking(reader, extents, out, RegionCheck::SealOnly)?;
    if lost.is_empty() {
        return Ok(lost);
    }
    // A false copy of a chunk may be to blame, and the hash of a patch does not say of which.
    read_checking(reader, extents, out, RegionCheck::Vetted)
}

fn read_checking(
    reader: &mut Reader,
    extents: &[Extent],
    out: &mut Vec<u8>,
    check: RegionCheck,
) -> Result<Vec<LostExtent>> {
    let mut lost_pieces = BTreeMap::new();
    gather_checking(reader, extents.iter().flat_map(Extent::pieces), out, check, |index, error| {
        lost_pieces.insert(index, error);
    });
    let hashes = reader.store.repo.fingerprinter(Kind::Content).of_each(&split(out, extents));

    let mut lost = Vec::new();
    let mut pieces_so_far = 0;
    let stored = extents.iter().enumerate().filter(|(_, extent)| !extent.is_hole());
    for ((index, extent), hash) in stored.zip(hashes) {
        pieces_so_far += extent.pieces().len();
        let mut first_error = None;
        while let Some(piece) = lost_pieces.first_entry()
            && *piece.key() < pieces_so_far
        {
            let error = piece.remove();
            if !error.affects_one_item() {
                return Err(error);
            }
            first_error.get_or_insert(error);
        }
        if let Some(error) = first_error {
            lost.push(LostExtent { index, error });
        } else if extent.hash() != Some(&hash) {
            let error = Error::damaged("the content", "it differs from what was backed up");
            lost.push(LostExtent { index, error });
        }
    }
    Ok(lost)
}

/// As [`read_extents`], but fails at any loss.
pub fn read_intact(reader: &mut Reader, extents: &[Extent], out: &mut Vec<u8>) -> Result<()> {
    match read_extents(reader, extents, out)?.into_iter().next() {
        Some(lost) => Err(lost.error),
        None => Ok(()),
    }
}

/// The part of `bytes` that belongs to each extent that is no hole.
pub fn split<'b>(mut bytes: &'b [u8], extents: &[Extent]) -> Vec<&'b [u8]> {
    let mut parts = Vec::with_capacity(extents.len());
    for extent in extents {
        if !extent.is_hole() {
            let (part, rest) = bytes.split_at(extent.size() as usize);
            parts.push(part);
            bytes = rest;
        }
    }
    parts
}
