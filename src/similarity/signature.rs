//! ProtecTIER's similarity signatures of a large chunk.
//!
//! The 512-byte windows with the largest rolling hashes choose the places. Large hashes crowd
//! together, so the signatures are hashes of the windows 8 bytes further on, which do not.
//!
//! The rolling hash is Gear over 8-byte words, not Karp-Rabin: shifting by one bit per word
//! forgets a word after 512 bytes, and the eight alignments roll independently of each other.

use super::roll::WordRoller;
use crate::base::wire::word;
use crate::chunker::Chunker;
use crate::chunker::bundle::random_share;
use crate::crypto::MasterKey;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const WINDOW: usize = 512;
const SHIFT: usize = 8;
/// A window that recurs within this distance is filler. One further away is a copy, and counts once.
const NEAR: usize = 16 << 10;

/// How many signatures are stored for a large chunk.
pub const STORED: usize = 4;
/// How many are looked up. As the paper notes, more make up for maxima that new data displaced.
pub const SOUGHT: usize = 8;

/// How many stretches of a small file are sampled for its sketch, and the size of their windows.
const SKETCHED: usize = 6;
const SKETCH_WINDOW: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature {
    pub value: u64,
    /// Where its window starts.
    pub offset: u64,
}

/// A window whose rolling hash is among the largest so far.
#[derive(Clone, Copy, Default)]
struct Peak {
    hash: u64,
    end: usize,
    is_repeated: bool,
}

/// It is keyed, so that signatures tell nothing of the content.
pub struct Signer {
    multiplier: u64,
    seed: u64,
}

impl Signer {
    pub fn new(master: &MasterKey) -> Self {
        let key = master.derive("signatures", b"");
        Self { multiplier: word(&key[..]) | 1, seed: word(&key[8..]) }
    }

    /// Signs a large chunk in the way that suits it. `lengths` are those of its chunks.
    pub fn sign_block(
        &self,
        chunker: &Chunker,
        data: &[u8],
        lengths: impl Iterator<Item = usize>,
        offset: u64,
    ) -> Vec<Signature> {
        if chunker.makes_bundles() && random_share(data) > 0.9 {
            self.sign_at_cuts(data, lengths, offset)
        } else {
            self.sign(data, offset)
        }
    }

    /// As [`Self::sign`], for incompressible data, at next to no cost. The cuts between its chunks
    /// stand in for the rolling hash, and short windows are as good as long ones there.
    fn sign_at_cuts(&self, data: &[u8], lengths: impl Iterator<Item = usize>, offset: u64) -> Vec<Signature> {
        let mut signatures = Vec::new();
        let mut cut = 0;
        for len in lengths {
            cut += len;
            if let Some(window) = data[cut..].first_chunk::<32>() {
                signatures.push(Signature {
                    value: xxh3_64_with_seed(window, self.seed),
                    offset: offset + cut as u64,
                });
            }
        }
        // The high bits choose, and leave enough bits to tell the chosen ones apart.
        signatures.sort_unstable_by_key(|signature| signature.value);
        signatures.dedup_by_key(|signature| signature.value);
        signatures.truncate(SOUGHT);
        signatures
    }

    /// Up to [`SOUGHT`] signatures of `data`, which starts at `offset`, those of the largest hashes
    /// first. A window that soon recurs, as in a run of one byte, marks no place and is left out.
    pub fn sign(&self, data: &[u8], offset: u64) -> Vec<Signature> {
        // Largest first, with room to spare for repeats.
        let mut peaks = [Peak::default(); 2 * SOUGHT];
        let mut roller = WordRoller { hashes: [0; 8], multiplier: self.multiplier };
        let mut floor = 1;
        let mut start = 0;
        let usable = &data[..data.len().saturating_sub(SHIFT)];
        while let Some(moved) = roller.until_high(&usable[start..], floor) {
            start += moved;
            floor = offer(&mut peaks, roller.hashes, start);
        }
        let mut signatures = Vec::new();
        for peak in peaks {
            if peak.hash > 0 && !peak.is_repeated && signatures.len() < SOUGHT {
                let start = peak.end + SHIFT - WINDOW;
                let value = xxh3_64_with_seed(&data[start..][..WINDOW], self.seed);
                signatures.push(Signature { value, offset: offset + start as u64 });
            }
        }
        signatures
    }

    /// Cheaper signatures for a small file, which are never stored. They come from a few stretches,
    /// evenly spread, that together are about a twentieth of it. In each, the word with the largest
    /// hash chooses a window, so a near copy gives the same one if its bytes have moved but little.
    pub fn sketch(&self, data: &[u8]) -> Vec<Signature> {
        let len = (data.len() / 128).clamp(192, 8 << 10);
        let Some(last_start) = data.len().checked_sub(len + SKETCH_WINDOW) else { return Vec::new() };
        let mut signatures: Vec<Signature> = Vec::with_capacity(SKETCHED);
        for number in 0..SKETCHED {
            let start = last_start * number / (SKETCHED - 1);
            let mut peak = start;
            let mut peak_hash = 0;
            for (offset, bytes) in (start..).zip(data[start..start + len].windows(8)) {
                let hash = word(bytes).wrapping_mul(self.multiplier);
                if hash > peak_hash {
                    peak = offset;
                    peak_hash = hash;
                }
            }
            let value = xxh3_64_with_seed(&data[peak..][..SKETCH_WINDOW], self.seed);
            // A stretch of zeros says nothing, and a window that recurs counts once.
            if peak_hash > 0 && signatures.iter().all(|known| known.value != value) {
                signatures.push(Signature { value, offset: peak as u64 });
            }
        }
        signatures
    }
}

/// Ranks the eight windows that end from `end` on. Returns the least hash still worth offering.
#[cold]
fn offer(peaks: &mut [Peak], hashes: [u64; 8], end: usize) -> u64 {
    for (end, hash) in (end..).zip(hashes) {
        let rank = peaks.partition_point(|peak| peak.hash > hash);
        match peaks.get_mut(rank) {
            Some(peak) if peak.hash == hash => peak.is_repeated |= end - peak.end < NEAR,
            Some(_) if end >= WINDOW => {
                peaks[rank..].rotate_right(1);
                peaks[rank] = Peak { hash, end, is_repeated: false };
            }
            _ => {}
        }
    }
    peaks[peaks.len() - 1].hash.max(1)
}
