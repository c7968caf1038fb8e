//! As [`lanes`](super::lanes), on sixteen nodes at once, with AVX-512.
#![allow(unsafe_code)]

use super::lanes::{BLOCK, Digest, HashNode, IV, SCHEDULE};
use std::arch::x86_64::*;
use std::array::from_fn;

pub const LANES: usize = 16;

/// One word of each lane.
type Words = __m512i;

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx512f")
}

pub fn compress(key: &[u8; 32], nodes: &[HashNode; LANES]) -> [Digest; LANES] {
    assert!(is_available());
    // SAFETY: the processor has the instructions.
    unsafe { compress_nodes(key, nodes) }
}

#[target_feature(enable = "avx512f")]
fn compress_nodes(key: &[u8; 32], nodes: &[HashNode; LANES]) -> [Digest; LANES] {
    let each = |word: fn(&HashNode) -> u32| words(nodes.each_ref().map(word));
    let counter = [each(|node| node.counter as u32), each(|node| (node.counter >> 32) as u32)];
    let flags = each(|node| node.flags);
    let last = each(|node| node.last);
    let mut extra = each(|node| node.first);
    let mut left = each(|node| node.bytes.len() as u32);
    let blocks = nodes.each_ref().map(|node| node.bytes.as_chunks::<BLOCK>());
    let mut padded = [[0; BLOCK]; LANES];
    for (padded, (_, rest)) in padded.iter_mut().zip(blocks).filter(|(_, (_, rest))| !rest.is_empty()) {
        padded[..rest.len()].copy_from_slice(rest);
    }

    let mut chain: [Words; 8] = from_fn(|at| all(u32::from_le_bytes(key.as_chunks().0[at])));
    let whole = all(BLOCK as u32);
    // A bit for each lane whose node has not ended. The others keep their digests.
    let mut is_running = u16::MAX;
    let mut step = 0;
    while is_running != 0 {
        let mut rows = [all(0); LANES];
        for (lane, row) in rows.iter_mut().enumerate() {
            let (whole_blocks, _) = blocks[lane];
            // SAFETY: both are 64 bytes, of which every value is valid.
            *row = unsafe {
                std::mem::transmute::<[u8; BLOCK], Words>(*whole_blocks.get(step).unwrap_or(&padded[lane]))
            };
        }
        let is_last = _mm512_cmple_epi32_mask(left, whole);
        let flags = _mm512_or_si512(flags, extra);
        let flags = _mm512_mask_or_epi32(flags, is_last, flags, last);
        let tail = [counter[0], counter[1], _mm512_min_epi32(left, whole), flags];
        let next = compress_block(&chain, &transpose(rows), tail);
        for (word, next) in chain.iter_mut().zip(next) {
            *word = _mm512_mask_mov_epi32(*word, is_running, next);
        }
        extra = all(0);
        left = _mm512_sub_epi32(left, whole);
        is_running = !is_last;
        step += 1;
    }
    // SAFETY: both are 512 bytes, of which every value is valid.
    let by_word = unsafe { std::mem::transmute::<[Words; 8], [[[u8; 4]; LANES]; 8]>(chain) };
    let mut digests = [Digest::default(); LANES];
    for (lane, digest) in digests.iter_mut().enumerate() {
        for (word, lanes) in digest.as_chunks_mut().0.iter_mut().zip(&by_word) {
            *word = lanes[lane];
        }
    }
    digests
}

#[inline]
#[target_feature(enable = "avx512f")]
fn compress_block(chain: &[Words; 8], message: &[Words; 16], tail: [Words; 4]) -> [Words; 8] {
    let mut rows = [from_fn(|at| chain[at]), from_fn(|at| chain[4 + at]), from_fn(|at| all(IV[at])), tail];
    // A loop over the rounds would not be unrolled, and the state would leave the registers.
    macro_rules! rounds {
        ($($round:literal)*) => {$(
            let word = |at: usize| message[SCHEDULE[$round][at]];
            mix::<0, 16, 12>(&mut rows, [word(0), word(2), word(4), word(6)]);
            mix::<0, 8, 7>(&mut rows, [word(1), word(3), word(5), word(7)]);
            mix::<1, 16, 12>(&mut rows, [word(8), word(10), word(12), word(14)]);
            mix::<1, 8, 7>(&mut rows, [word(9), word(11), word(13), word(15)]);
        )*};
    }
    rounds!(0 1 2 3 4 5 6);
    from_fn(|at| _mm512_xor_si512(rows[at / 4][at % 4], rows[2 + at / 4][at % 4]))
}

/// Half of the function G, on the four columns or, with a `SLANT` of 1, the four diagonals.
#[inline]
#[target_feature(enable = "avx512f")]
fn mix<const SLANT: usize, const FIRST: i32, const SECOND: i32>(
    [a, b, c, d]: &mut [[Words; 4]; 4],
    message: [Words; 4],
) {
    for (i, word) in message.into_iter().enumerate() {
        let (j, k, l) = ((i + SLANT) % 4, (i + 2 * SLANT) % 4, (i + 3 * SLANT) % 4);
        a[i] = _mm512_add_epi32(_mm512_add_epi32(a[i], word), b[j]);
        d[l] = _mm512_ror_epi32::<FIRST>(_mm512_xor_si512(d[l], a[i]));
        c[k] = _mm512_add_epi32(c[k], d[l]);
        b[j] = _mm512_ror_epi32::<SECOND>(_mm512_xor_si512(b[j], c[k]));
    }
}

/// Turns sixteen words of each lane into each word of sixteen lanes. Interleaving the two halves of
/// the rows moves one bit of a word's place from its row to its column, so four times swap the two.
#[inline]
#[target_feature(enable = "avx512f")]
fn transpose(rows: [Words; 16]) -> [Words; 16] {
    let low = words(from_fn(|at| (at / 2 + 16 * (at % 2)) as u32));
    let high = words(from_fn(|at| (8 + at / 2 + 16 * (at % 2)) as u32));
    macro_rules! interleave {
        ($rows:ident) => {{
            let mut mixed = $rows;
            for at in 0..8 {
                mixed[2 * at] = _mm512_permutex2var_epi32($rows[at], low, $rows[8 + at]);
                mixed[2 * at + 1] = _mm512_permutex2var_epi32($rows[at], high, $rows[8 + at]);
            }
            mixed
        }};
    }
    let rows = interleave!(rows);
    let rows = interleave!(rows);
    let rows = interleave!(rows);
    interleave!(rows)
}

#[inline]
#[target_feature(enable = "avx512f")]
fn all(word: u32) -> Words {
    _mm512_set1_epi32(word as i32)
}

fn words(words: [u32; LANES]) -> Words {
    // SAFETY: both are 64 bytes, of which every value is valid.
    unsafe { std::mem::transmute(words) }
}
