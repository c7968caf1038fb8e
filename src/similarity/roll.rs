//! The hot loop of [signatures](super::signature): eight rolling hashes, one for each alignment of a word.
#![allow(unsafe_code)]

use crate::base::wire::word;

/// A step looks at this many bytes, and moves on by eight.
const STEP_BYTES: usize = 15;

pub(super) struct WordRoller {
    pub hashes: [u64; 8],
    pub multiplier: u64,
}

impl WordRoller {
    /// Rolls over `data` until one of the hashes reaches `floor`. Gives how far it has moved, or `None`
    /// if the data ended first.
    pub fn until_high(&mut self, data: &[u8], floor: u64) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512dq") && is_x86_feature_detected!("avx512bw") {
            // SAFETY: the processor has the instructions.
            return unsafe { self.with_vectors(data, floor) };
        }
        self.plainly(data, floor)
    }

    fn plainly(&mut self, data: &[u8], floor: u64) -> Option<usize> {
        let mut hashes = self.hashes;
        let mut start = 0;
        let mut is_high = false;
        while !is_high && let Some(words) = data[start..].first_chunk::<STEP_BYTES>() {
            for (lane, hash) in hashes.iter_mut().enumerate() {
                *hash = (*hash << 1).wrapping_add(word(&words[lane..]).wrapping_mul(self.multiplier));
                is_high |= *hash >= floor;
            }
            start += 8;
        }
        self.hashes = hashes;
        is_high.then_some(start)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f,avx512dq,avx512bw")]
    fn with_vectors(&mut self, data: &[u8], floor: u64) -> Option<usize> {
        use std::arch::x86_64::*;
        use std::mem::transmute;
        // Lane `n` takes the eight bytes from the `n`th on.
        let places: [u64; 8] =
            std::array::from_fn(|lane| 0x0706_0504_0302_0100 + 0x0101_0101_0101_0101 * lane as u64);
        // SAFETY: here and below, both types have one size, and every value of them is valid.
        let (places, mut hashes) =
            unsafe { (transmute::<[u64; 8], __m512i>(places), transmute::<[u64; 8], __m512i>(self.hashes)) };
        let multipliers = _mm512_set1_epi64(self.multiplier as i64);
        let floors = _mm512_set1_epi64(floor as i64);
        let mut start = 0;
        let mut is_high = false;
        while !is_high && let Some(&bytes) = data[start..].first_chunk::<16>() {
            let bytes = _mm512_broadcast_i32x4(unsafe { transmute::<[u8; 16], __m128i>(bytes) });
            let products = _mm512_mullo_epi64(_mm512_shuffle_epi8(bytes, places), multipliers);
            hashes = _mm512_add_epi64(_mm512_add_epi64(hashes, hashes), products);
            is_high = _mm512_cmpge_epu64_mask(hashes, floors) != 0;
            start += 8;
        }
        self.hashes = unsafe { transmute::<__m512i, [u64; 8]>(hashes) };
        // The vector reads one byte more than a step needs, so a last step may be left.
        if is_high { Some(start) } else { Some(start + self.plainly(&data[start..], floor)?) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fastest_loop_stops_where_the_plain_one_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..600 {
            let data: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(len).collect();
            let mut fast = WordRoller {
                hashes: std::array::from_fn(|_| random.u64(..)),
                multiplier: random.u64(..) | 1,
            };
            let mut plain = WordRoller { ..fast };
            let floor = u64::MAX - u64::MAX / 300;
            assert_eq!(fast.until_high(&data, floor), plain.plainly(&data, floor));
            assert_eq!(fast.hashes, plain.hashes);
        }
    }
}
