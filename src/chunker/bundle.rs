//! Joins the chunks of incompressible data, such as photos and video, into *bundles*.
//!
//! Small chunks gain nothing there, and each costs a row in a table, a link in a recipe and an entry
//! in the cache. A bundle is stored as one chunk. Its ends are cuts that the fingerprints choose, so
//! the same data gives the same bundles wherever it appears, as in a tar file.

use super::{Chunk, Chunker};
use std::ops::RangeInclusive;

/// A group of chunks ends at one whose fingerprint says so, on average `SPACING` bytes after the
/// least size. So a bundle has some 160 KiB.
const MIN_SIZE: usize = 48 << 10;
const SPACING: usize = 128 << 10;
const MAX_SIZE: usize = 384 << 10;
/// The last group of a file may be smaller. Below this it is left as it is.
const MIN_BUNDLE: usize = 16 << 10;

/// Whoever chose chunks beyond these limits wants them as they are.
const USUAL_LONGEST_CHUNK: RangeInclusive<usize> = 16 << 10..=130 << 10;

/// Data is judged by a sample from each slice of this size.
const SLICE: usize = 8 << 10;
const SAMPLE: usize = 192;
/// A random sample has 135 different bytes, give or take 5. Text and programs have under 100.
const MIN_VARIETY: usize = 114;
/// How much of a group is tried for repeats, which the variety of bytes does not show.
const TRIED_FOR_REPEATS: usize = 8 << 10;

impl Chunker {
    pub fn makes_bundles(&self) -> bool {
        self.may_bundle && self.is_content_defined() && USUAL_LONGEST_CHUNK.contains(&self.longest())
    }

    /// No group that is still open is longer, with the chunk that is still uncut after it.
    pub fn longest_open_group(&self) -> usize {
        self.longest() + if self.makes_bundles() { MAX_SIZE } else { 0 }
    }

    /// How many of the last `chunks` of `data` should wait for the data that follows, because they
    /// may become a bundle with it.
    pub fn open_group(&self, data: &[u8], mut chunks: &[Chunk]) -> usize {
        if !self.makes_bundles() {
            return 0;
        }
        while let Some(len) = first_group(chunks) {
            chunks = &chunks[len..];
        }
        let tail = &data[data.len() - size_of_all(chunks)..];
        if random_share(tail) >= 0.5 { chunks.len() } else { 0 }
    }

    /// The chunks to store for `data`, which consists of `chunks`. `name` gives the bundle for some
    /// bytes, or `None` to keep their chunks.
    pub fn bundle(
        &self,
        mut data: &[u8],
        mut chunks: &[Chunk],
        mut name: impl FnMut(&[u8]) -> Option<Chunk>,
    ) -> Vec<Chunk> {
        let mut bundled = Vec::new();
        while self.makes_bundles() && !chunks.is_empty() {
            let group;
            (group, chunks) = chunks.split_at(first_group(chunks).unwrap_or(chunks.len()));
            let bytes;
            (bytes, data) = data.split_at(size_of_all(group));
            match is_worth_joining(bytes, group).then(|| name(bytes)).flatten() {
                Some(bundle) => bundled.push(bundle),
                None => bundled.extend_from_slice(group),
            }
        }
        bundled.extend_from_slice(chunks);
        bundled
    }
}

pub fn size_of_all(chunks: &[Chunk]) -> usize {
    chunks.iter().map(|chunk| chunk.len).sum()
}

/// The number of chunks in the first group. `None` if it has not ended.
fn first_group(chunks: &[Chunk]) -> Option<usize> {
    let mut size = 0;
    for (index, chunk) in chunks.iter().enumerate() {
        size += chunk.len;
        // A longer chunk has better odds, so the size of a group does not depend on that of chunks.
        let is_chosen = (chunk.id.middle() as usize) % SPACING < chunk.len;
        if size >= MAX_SIZE || (size >= MIN_SIZE && is_chosen) {
            return Some(index + 1);
        }
    }
    None
}

fn is_worth_joining(bytes: &[u8], group: &[Chunk]) -> bool {
    // A chunk that is stored, as by a release that made no bundles, must not be stored again.
    if bytes.len() < MIN_BUNDLE || group.len() < 2 || group.iter().any(|chunk| chunk.is_stored) {
        return false;
    }
    // The tags at the start of a photo do not spoil its first bundle.
    if random_share(bytes) < 0.75 {
        return false;
    }
    let has_twins = (1..group.len()).any(|at| group[..at].iter().any(|earlier| earlier.id == group[at].id));
    let tried = &bytes[bytes.len() - TRIED_FOR_REPEATS..];
    !has_twins && lz4_flex::block::compress(tried).len() > tried.len() * 7 / 8
}

/// The share of the slices of `bytes` that look random, from 0 to 1. It reads a fortieth of them.
pub fn random_share(bytes: &[u8]) -> f32 {
    let mut slices = 0u32;
    let mut random = 0u32;
    for slice in bytes.chunks(SLICE) {
        let Some(sample) = slice.last_chunk::<SAMPLE>() else { continue };
        let mut is_seen = [0u8; 256];
        for &byte in sample {
            is_seen[usize::from(byte)] = 1;
        }
        // The sample is shorter than 256 bytes, so the sum fits.
        let variety: u8 = is_seen.iter().sum();
        slices += 1;
        random += u32::from(usize::from(variety) >= MIN_VARIETY);
    }
    random as f32 / slices.max(1) as f32
}
