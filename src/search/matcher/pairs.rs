//! A vector filter for up to a few hundred strings, on processors with AVX-512 VBMI.
//!
//! The strings are dealt into eight buckets. A start is proposed if, for some bucket, each of the
//! first eight pairs of bytes hashes as that pair of one of its strings does. One instruction looks
//! up 64 pairs in a table of 128 bytes.

const OFFSETS: usize = 8;
const LANES: usize = 64;
/// The bytes that the starts of one block depend on.
#[cfg(any(target_arch = "x86_64", test))]
const BLOCK: usize = LANES + OFFSETS;
/// A filter that is expected to pass more starts than this is not worth having.
const MAX_PASS_RATE: f64 = 0.002;

pub(super) struct Pairs {
    /// For each offset and hash, a bit for each bucket that allows it.
    tables: Box<[[u8; 128]; OFFSETS]>,
}

fn hash(first: u8, second: u8) -> usize {
    usize::from(first.wrapping_mul(5).wrapping_add(second) % 128)
}

impl Pairs {
    /// `None` if this processor lacks the instructions, or the strings are too many or too short.
    pub fn new(strings: &[&[u8]]) -> Option<Self> {
        Some(Self::of(strings)).filter(|pairs| vector::is_available() && pairs.pass_rate() <= MAX_PASS_RATE)
    }

    fn of(strings: &[&[u8]]) -> Self {
        // A short string allows anything beyond its end, so the short ones share buckets.
        let mut strings = strings.to_vec();
        strings.sort_unstable_by_key(|string| (string.len().min(OFFSETS + 1), *string));
        let mut tables = Box::new([[0; 128]; OFFSETS]);
        for (bucket, strings) in strings.chunks(strings.len().div_ceil(8).max(1)).enumerate() {
            for (offset, table) in tables.iter_mut().enumerate() {
                for string in strings {
                    match string.get(offset..offset + 2) {
                        Some(pair) => table[hash(pair[0], pair[1])] |= 1 << bucket,
                        None => {
                            for buckets in table.iter_mut() {
                                *buckets |= 1 << bucket;
                            }
                        }
                    }
                }
            }
        }
        Self { tables }
    }

    /// Text is like the strings sought in it, so a pair is taken to hit twice as often as by chance.
    fn pass_rate(&self) -> f64 {
        let rate = |bucket: u8, table: &[u8; 128]| {
            (table.iter().filter(|&&buckets| buckets >> bucket & 1 == 1).count() as f64 / 64.0).min(1.0)
        };
        (0..8).map(|bucket| self.tables.iter().map(|table| rate(bucket, table)).product::<f64>()).sum()
    }

    /// Proposes, in order, every position at which a string might start.
    pub fn starts(&self, text: &[u8], mut propose: impl FnMut(usize) -> bool) -> bool {
        let mut at = 0;
        while at < text.len() {
            let (skipped, mut open) = vector::next_open(&self.tables, &text[at..]);
            at += skipped;
            while open != 0 {
                let start = at + open.trailing_zeros() as usize;
                open &= open - 1;
                if start < text.len() && !propose(start) {
                    return false;
                }
            }
            at += LANES;
        }
        true
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod vector {
    use super::{BLOCK, LANES, OFFSETS};
    use std::arch::x86_64::*;

    pub fn is_available() -> bool {
        is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi")
    }

    /// The offset of the first block with an open start, or else of the last, and a bit for each such start.
    pub fn next_open(tables: &[[u8; 128]; OFFSETS], text: &[u8]) -> (usize, u64) {
        assert!(is_available());
        // SAFETY: the processor has the features that `scan` is compiled for.
        unsafe { scan(tables, text) }
    }

    #[target_feature(enable = "avx512bw,avx512vbmi")]
    fn scan(tables: &[[u8; 128]; OFFSETS], text: &[u8]) -> (usize, u64) {
        // SAFETY: the slice has the 64 bytes that are read, and they need no alignment.
        let load = |bytes: &[u8]| unsafe { _mm512_loadu_si512(bytes[..LANES].as_ptr().cast()) };
        let open = |block: &[u8; BLOCK]| {
            let mut buckets = _mm512_set1_epi8(-1);
            for (offset, table) in tables.iter().enumerate() {
                let (first, second) = (load(&block[offset..]), load(&block[offset + 1..]));
                let twice = _mm512_add_epi8(first, first);
                let hash = _mm512_add_epi8(_mm512_add_epi8(twice, twice), _mm512_add_epi8(first, second));
                let allowed = _mm512_permutex2var_epi8(load(table), hash, load(&table[LANES..]));
                buckets = _mm512_and_si512(buckets, allowed);
            }
            _mm512_test_epi8_mask(buckets, buckets)
        };
        let mut at = 0;
        while let Some(block) = text[at..].first_chunk() {
            match open(block) {
                0 => at += LANES,
                starts => return (at, starts),
            }
        }
        let mut last = [0; BLOCK];
        last[..text.len() - at].copy_from_slice(&text[at..]);
        (at, open(&last))
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod vector {
    pub fn is_available() -> bool {
        false
    }

    /// With no vector code, every start is open.
    pub fn next_open(_: &[[u8; 128]; super::OFFSETS], _: &[u8]) -> (usize, u64) {
        (0, u64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_allow_every_start_and_the_vector_code_proposes_just_what_they_allow() {
        let (mut random, mut proposed) = (fastrand::Rng::with_seed(1), 0);
        for len in 12..400 {
            let text: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            let starts: Vec<_> = (0..random.usize(1..300)).map(|_| random.usize(..len - 2)).collect();
            let strings: Vec<_> =
                starts.iter().map(|&at| &text[at..len.min(at + random.usize(2..12))]).collect();
            let (pairs, padded) = (Pairs::of(&strings), [&text[..], &[0; BLOCK]].concat());
            let is_open = |&at: &usize| {
                let allowed = pairs.tables.iter().zip(padded[at..].windows(2));
                allowed.fold(0xff, |buckets, (table, pair)| buckets & table[hash(pair[0], pair[1])]) != 0
            };
            let open: Vec<_> = (0..len).filter(is_open).collect();
            assert!(starts.iter().all(|start| open.contains(start)));
            proposed += open.len();
            if vector::is_available() {
                let mut found = Vec::new();
                pairs.starts(&text, |start| {
                    found.push(start);
                    true
                });
                assert_eq!(found, open);
            }
        }
        assert!(proposed < (12..400).sum::<usize>() * 3 / 4, "nearly every start is open");
    }
}
