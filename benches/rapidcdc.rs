//! The synthetic experiment of the RapidCDC paper (section 4.2), on one core and in memory.
//!
//! `cargo bench --bench rapidcdc -- [--megabytes 500] [--edits 1000,20000]`
//!
//! The paper's chunking time leaves out fingerprints and lookups. Reading a clock around those
//! would cost as much as a hinted cut, so each version is cut twice: once for real, which gives the
//! time with fingerprints, and once against a replay of the index's answers.

#[path = "../datasets/edits.rs"]
mod edits;

use clap::{Parser, ValueEnum};
use dedup::base::{Id, IdMap};
use dedup::chunker::{
    Algorithm, Chunk, ChunkIndex, Chunker, Cutter, Hint, HintRule, HintStats, Hints, KnownChunk,
};
use std::hint::black_box;
use std::time::{Duration, Instant};

const VERSIONS: usize = 10;
const PAPER_MEGABYTES: u16 = 500;

#[derive(Parser)]
struct Options {
    /// The size of the first version
    #[arg(long, default_value_t = PAPER_MEGABYTES, value_parser = clap::value_parser!(u16).range(1..))]
    megabytes: u16,
    /// Edits per version of 500 MB; scaled with the size
    #[arg(long, value_delimiter = ',', default_value = "1000,2000,5000,10000,20000")]
    edits: Vec<usize>,
    /// Passed by `cargo bench`. Without it, as under `cargo test --benches`, 1 MB is used
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Default)]
struct Index {
    known: IdMap<KnownChunk>,
    answers: Vec<Option<KnownChunk>>,
    /// Answers every lookup with two wrong hints.
    misleads: bool,
}

impl ChunkIndex for Index {
    fn fingerprint(&self, chunk: &[u8]) -> Id {
        Id::from_digest(blake3::hash(chunk).as_bytes())
    }

    fn look_up(&mut self, id: &Id) -> Option<KnownChunk> {
        let mut known = self.known.get(id).copied();
        if let Some(known) = known.as_mut().filter(|_| self.misleads) {
            let wrong = |by| known.hints[0].map(|hint| Hint { size: hint.size - by, marker: !hint.marker });
            known.hints = [wrong(1000), wrong(2000)];
        }
        self.answers.push(known);
        known
    }

    fn set_hints(&mut self, id: &Id, hints: Hints) {
        self.known.entry(*id).and_modify(|known| known.hints = hints);
    }
}

struct Replay<'a>(std::vec::Drain<'a, Option<KnownChunk>>);

impl ChunkIndex for Replay<'_> {
    fn fingerprint(&self, _: &[u8]) -> Id {
        Id::default()
    }

    fn look_up(&mut self, _: &Id) -> Option<KnownChunk> {
        self.0.next().expect("the replay asks what the real pass asked")
    }

    fn set_hints(&mut self, _: &Id, hints: Hints) {
        black_box(hints);
    }
}

/// One rule's totals over all versions.
#[derive(Default)]
struct Trial {
    rule: HintRule,
    index: Index,
    stats: HintStats,
    chunking: Duration,
    with_fingerprints: Duration,
    bytes: usize,
    stored: usize,
}

impl Trial {
    fn add_version(&mut self, chunker: &Chunker, data: &[u8]) {
        let (mut cutter, mut rest, began) = (Cutter::new(chunker, self.rule), data, Instant::now());
        let mut before: Option<Chunk> = None;
        while let Some(chunk) = cutter.next(rest, true, &mut self.index) {
            if !chunk.is_stored {
                self.stored += chunk.len;
                self.index.known.insert(chunk.id, KnownChunk { is_cut: chunk.is_cut, hints: [None; 2] });
            }
            // As in a container, a new chunk's first hint is the chunk after it.
            if let Some(new) = before.replace(chunk).filter(|new| !new.is_stored && chunk.len < rest.len()) {
                let hint = Hint { size: chunk.len as u32, marker: rest[chunk.len - 1] };
                self.index.set_hints(&new.id, [Some(hint), None]);
            }
            rest = &rest[chunk.len..];
        }
        self.with_fingerprints += began.elapsed();
        self.stats += cutter.stats;
        self.bytes += data.len();

        let mut replay = Replay(self.index.answers.drain(..));
        let (mut cutter, mut rest, began) = (Cutter::new(chunker, self.rule), data, Instant::now());
        while let Some(chunk) = cutter.next(rest, true, &mut replay) {
            rest = &rest[chunk.len..];
        }
        self.chunking += began.elapsed();
        assert_eq!(replay.0.len(), 0, "the replay took another path");
    }
}

/// Prints a row for each rule. The first rule is the baseline.
fn compare(algorithm: Algorithm, size: usize, edits: usize, rules: &[HintRule], misleads: bool) {
    let chunker = Chunker::new(algorithm, 8 << 10, &[1; 32]);
    let trial = |&rule| Trial { rule, index: Index { misleads, ..Index::default() }, ..Trial::default() };
    let mut trials: Vec<_> = rules.iter().map(trial).collect();
    let mut versions = edits::Versions::new(1, size);
    for _ in 0..VERSIONS {
        trials.iter_mut().for_each(|trial| trial.add_version(&chunker, versions.current()));
        versions.advance(edits);
    }
    for trial in &trials {
        println!(
            "| {algorithm:?} | {edits} | {} | {:.0} | {:.2} | {:.2} | {:.3} | {:.1}% |",
            trial.rule.to_possible_value().expect("every rule has a name").get_name(),
            trial.bytes as f64 / 1e6 / trial.chunking.as_secs_f64(),
            trials[0].chunking.div_duration_f64(trial.chunking),
            trials[0].with_fingerprints.div_duration_f64(trial.with_fingerprints),
            trial.bytes as f64 / trial.stored as f64,
            100.0 * trial.stats.hits as f64 / trial.stats.tried.max(1) as f64,
        );
    }
}

fn heading(title: &str) {
    println!("\n{title}\n");
    println!("| Hash | Edits | Rule | Chunking MB/s | Speed-up | With fingerprints | Dedup ratio | Hits |");
    println!("|---|--:|---|--:|--:|--:|--:|--:|");
}

fn main() {
    let options = Options::parse();
    let megabytes = if options.bench { usize::from(options.megabytes) } else { 1 };
    let (size, algorithms) = (megabytes * 1_000_000, [Algorithm::Rabin, Algorithm::Gear]);
    heading(&format!("{VERSIONS} versions of {megabytes} MB, the first included"));
    for algorithm in algorithms {
        for edits in &options.edits {
            let edits = (edits * megabytes).div_ceil(PAPER_MEGABYTES.into());
            compare(algorithm, size, edits, HintRule::value_variants(), false);
        }
    }
    // FF has no test that a hint could fail.
    let testing = [HintRule::Off, HintRule::FfRwt, HintRule::FfMt, HintRule::FfRwtFpt];
    heading("Equal versions, with two wrong hints for every chunk; a speed-up below 1 is a slowdown");
    for algorithm in algorithms {
        compare(algorithm, size, 0, &testing, true);
    }
}
