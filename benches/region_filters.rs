//! What a filter for each region would cost, and how many regions it would let a search skip.
//!
//!     cargo bench --bench region_filters -- FILE KEYWORD...
//!
//! The filter is a Bloom filter of the region's runs of a few bytes. A match may cross a seam, so a search
//! can skip a region only if it holds neither half of the keyword. The product has no such filters.

use dedup::format::codec::{Codec, DEFAULT_LEVEL};
use memchr::memmem;
use std::time::{Duration, Instant};

const REGION: usize = 512 << 10;
/// With one hash for each run, this gives a wrong "maybe" for two runs in five.
const BITS_PER_RUN: usize = 2;
/// Distinct runs are counted in a table of so many bits.
const SCRATCH_BITS: usize = 1 << 22;

struct Filter {
    run_len: usize,
    bits: Vec<u64>,
}

impl Filter {
    fn with_bits(region: &[u8], run_len: usize, bits: usize) -> Self {
        let mut filter = Self { run_len, bits: vec![0; bits.div_ceil(64).max(1)] };
        let mut run = 0;
        for &byte in region {
            run = run << 8 | u64::from(byte);
            let place = filter.place(run);
            filter.bits[place / 64] |= 1 << (place % 64);
        }
        filter
    }

    /// `run` ends in its lowest byte.
    fn place(&self, run: u64) -> usize {
        let run = run & (u64::MAX >> (64 - 8 * self.run_len));
        let hash = run.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        ((hash * self.bits.len() as u64 * 64) >> 32) as usize
    }

    fn may_hold(&self, text: &[u8]) -> bool {
        text.windows(self.run_len).all(|bytes| {
            let place = self.place(bytes.iter().fold(0, |run, &byte| run << 8 | u64::from(byte)));
            self.bits[place / 64] >> (place % 64) & 1 == 1
        })
    }

    fn may_hold_half(&self, keyword: &[u8]) -> bool {
        let half = keyword.len().div_ceil(2);
        self.may_hold(&keyword[..half]) || self.may_hold(&keyword[keyword.len() - half..])
    }
}

fn main() -> std::io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let Some((file, keywords)) = arguments.split_first() else {
        eprintln!("usage: region_filters FILE KEYWORD...");
        return Ok(());
    };
    let data = std::fs::read(file)?;
    let regions: Vec<&[u8]> = data.chunks(REGION).collect();
    let percent = |count: usize| 100.0 * count as f64 / regions.len() as f64;

    let began = Instant::now();
    let stored: usize = regions.iter().map(|region| Codec::Zstd(DEFAULT_LEVEL).compress(region).len()).sum();
    let compressing = began.elapsed();
    for keyword in keywords {
        let count =
            regions.iter().filter(|region| memmem::find(region, keyword.as_bytes()).is_none()).count();
        println!("{keyword}: {:.0}% of the regions do not hold it", percent(count));
    }
    for run_len in [3, 4, 5] {
        let mut building = Duration::ZERO;
        let mut filters = Vec::new();
        for region in &regions {
            let scratch = Filter::with_bits(region, run_len, SCRATCH_BITS);
            let runs: u32 = scratch.bits.iter().map(|word| word.count_ones()).sum();
            let began = Instant::now();
            filters.push(Filter::with_bits(region, run_len, runs as usize * BITS_PER_RUN));
            building += began.elapsed();
        }
        let size: usize = filters.iter().map(|filter| size_of_val(&*filter.bits)).sum();
        println!(
            "runs of {run_len}: {:.1}% more bytes, and {:.0}% of the time of compressing",
            100.0 * size as f64 / stored as f64,
            100.0 * building.as_secs_f64() / compressing.as_secs_f64()
        );
        for keyword in keywords {
            let skipped = filters.iter().filter(|filter| !filter.may_hold_half(keyword.as_bytes())).count();
            println!("  {keyword}: {:.0}% skipped", percent(skipped));
        }
    }
    Ok(())
}
