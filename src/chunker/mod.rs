//! Cuts content into chunks.
//!
//! [`Chunker`] finds one cut with a rolling hash ([`gear`], [`rabin`]) and moves it to whitespace
//! ([`align`]). [`Cutter`] runs it along a file, skipping the hash where a hint names the cut.
//! The chunks of incompressible data are then joined into [`bundle`]s.

mod align;
pub mod bundle;
mod gear;
mod hints;
mod rabin;
#[cfg(test)]
mod tests;

pub use hints::{Chunk, ChunkIndex, Cutter, Hint, HintRule, HintStats, Hints, KnownChunk};

use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// The average chunk sizes that a repository may have.
pub const AVERAGE_SIZES: RangeInclusive<usize> = 64..=1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    Gear,
    Rabin,
    Fixed,
}

enum RollingHash {
    Gear(Box<gear::Gear>),
    Rabin(Box<rabin::Rabin>),
}

pub struct Chunker {
    /// `None` cuts at a fixed size.
    rolling: Option<RollingHash>,
    /// The least and greatest length at which the hash may fire; at `max` it counts as fired.
    min: usize,
    max: usize,
    /// How far alignment may move a cut.
    reach: usize,
    /// Set for a repository that takes [`bundle`]s.
    pub may_bundle: bool,
}

impl Chunker {
    /// `seed` chooses the Gear table or the Rabin polynomial.
    pub fn new(algorithm: Algorithm, average: usize, seed: &[u8; 32]) -> Self {
        let mut random = blake3::Hasher::new_keyed(seed).finalize_xof();
        let mut word = || {
            let mut bytes = [0; 8];
            random.fill(&mut bytes);
            u64::from_le_bytes(bytes)
        };
        // The hash may fire only after half the average, and takes the other half to do so.
        let odds = (average - average / 2) as u64;
        let rolling = match algorithm {
            Algorithm::Gear => Some(RollingHash::Gear(gear::Gear::new(odds, &mut word).into())),
            Algorithm::Rabin => Some(RollingHash::Rabin(rabin::Rabin::new(odds, &mut word).into())),
            Algorithm::Fixed => None,
        };
        let (min, max) = if rolling.is_some() { (average / 2, average * 4) } else { (average, average) };
        Self { rolling, min, max, reach: align::REACH.min(average / 4), may_bundle: false }
    }

    /// No chunk is longer, so this many bytes always hold a cut.
    pub fn longest(&self) -> usize {
        self.max + self.reach
    }

    pub fn is_content_defined(&self) -> bool {
        self.rolling.is_some()
    }

    /// The length of the chunk that starts `data`, or `None` if it runs on beyond `data`.
    pub fn cut(&self, data: &[u8]) -> Option<usize> {
        match &self.rolling {
            Some(rolling) => self.cut_from(rolling, data, self.min),
            None => Some(align::backward(data.get(..self.max)?, self.reach)),
        }
    }

    /// RapidCDC's rolling window test: could a chunk end exactly where `chunk` does?
    ///
    /// The hash fired somewhere in the aligned tail, which holds no earlier newline.
    fn passes_window_test(&self, chunk: &[u8]) -> bool {
        let Some(rolling) = &self.rolling else { return false };
        let Some(last) = chunk.len().checked_sub(1) else { return false };
        let floor = chunk.len().saturating_sub(self.reach).max(self.min);
        let Some(tail) = chunk.get(floor..last) else { return false };
        let from = match memchr::memrchr(b'\n', tail) {
            Some(newline) => floor + newline + 1,
            None => floor,
        };
        self.cut_from(rolling, chunk, from) == Some(chunk.len())
    }

    /// As [`Self::cut`], where the hash may fire at a length of `from` or more.
    fn cut_from(&self, rolling: &RollingHash, data: &[u8], from: usize) -> Option<usize> {
        let searched = &data[..data.len().min(self.max)];
        if from > searched.len() {
            return None;
        }
        let fired = match rolling {
            RollingHash::Gear(gear) => gear.first_fire(searched, from),
            RollingHash::Rabin(rabin) => rabin.first_fire(searched, from),
        };
        let fired = match fired {
            Some(len) => len,
            None if searched.len() == self.max => self.max,
            None => return None,
        };
        Some(fired + align::forward(&data[fired..], self.reach)?)
    }
}
