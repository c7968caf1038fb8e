//! The speed of the three chunkers on one core, without hints or fingerprints.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use dedup::chunker::{Algorithm, Chunker};
use std::hint::black_box;

const SIZE: usize = 16 << 20;

fn count_cuts(chunker: &Chunker, mut data: &[u8]) -> usize {
    std::iter::from_fn(|| chunker.cut(data).map(|len| data = &data[len..])).count()
}

fn chunkers(criterion: &mut Criterion) {
    let mut rng = fastrand::Rng::with_seed(1);
    let letters = b"abcdefghijklmnopqrstuvwxyz     \n";
    let binary: Vec<u8> = (0..SIZE).map(|_| rng.u8(..)).collect();
    let text = binary.iter().map(|&byte| letters[usize::from(byte) % letters.len()]).collect();
    for (input, data) in [("binary", binary), ("text", text)] {
        let mut group = criterion.benchmark_group(input);
        group.throughput(Throughput::BytesDecimal(SIZE as u64)).sample_size(20);
        for algorithm in [Algorithm::Gear, Algorithm::Rabin, Algorithm::Fixed] {
            let chunker = Chunker::new(algorithm, 8 << 10, &[1; 32]);
            group.bench_function(format!("{algorithm:?}").to_lowercase(), |bencher| {
                bencher.iter(|| count_cuts(&chunker, black_box(&data)));
            });
        }
        group.finish();
    }
}

criterion_group!(benches, chunkers);
criterion_main!(benches);
