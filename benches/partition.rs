//! The time and the cost of the partitioners: on made-up match lists, and on those of two files.
//! For files it also measures E, the compressed bytes of recipe for each part.
//!
//!     cargo bench --bench partition [-- OLD NEW]

use dedup::base::Id;
use dedup::chunker::{Algorithm, Chunker};
use dedup::format::patch::Patch;
use dedup::format::{Link, Piece};
use dedup::similarity::base::Base;
use dedup::similarity::compare::Comparer;
use dedup::similarity::part::PlannedPart;
use dedup::similarity::partition::{ComparedStretch, PART_COST, cost, reference};
use dedup::similarity::plan;
use dedup::similarity::{LARGE_CHUNK, Partitioner};
use std::error::Error;
use std::time::Instant;

type Method = fn(&[ComparedStretch]) -> Vec<bool>;

const METHODS: [(&str, Method); 4] = [
    ("none", |list| Partitioner::None.choose(list, PART_COST)),
    ("greedy", |list| Partitioner::Greedy.choose(list, PART_COST)),
    ("optimal", |list| Partitioner::Optimal.choose(list, PART_COST)),
    ("cubic", |list| reference::choose(list, PART_COST)),
];

fn report(title: &str, lists: &[Vec<ComparedStretch>]) {
    let count: usize = lists.iter().map(Vec::len).sum();
    println!("{title}: {count} stretches");
    let mut baseline = None;
    for (name, method) in METHODS {
        let time = |_| {
            let start = Instant::now();
            let choices: Vec<_> = lists.iter().map(|list| method(list)).collect();
            (start.elapsed(), choices)
        };
        let (elapsed, choices) = (0..3).map(time).min().expect("there are three runs");
        let total: u64 = lists.iter().zip(&choices).map(|(list, choice)| cost(list, choice, PART_COST)).sum();
        let share = 100.0 * total as f64 / *baseline.get_or_insert(total) as f64;
        let each = elapsed.as_nanos() as f64 / count as f64;
        println!("  {name:8} cost {total:10} {share:6.2}% {each:10.1} ns a stretch");
    }
}

/// Runs of `run` short matches between new bytes.
fn synthetic(run: usize) -> Vec<ComparedStretch> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..20_000)
        .map(|at| ComparedStretch { len: rng.u64(1..3 * PART_COST), is_match: at % (run + 1) > 0 })
        .collect()
}

/// One patch of `parts`, against the chunks of `base`, with the new bytes in one shared chunk.
fn recipe(parts: &[PlannedPart], base: &Base) -> Vec<u8> {
    let listed: Vec<_> = base.pieces().map(|piece| Link::chunk(piece.chunk, piece.len as usize)).collect();
    let mut end = 0;
    let piece = |part: &PlannedPart| match *part {
        PlannedPart::Pointer(piece) => piece,
        new => {
            let len = new.len(&[]) as u32;
            end += len;
            Piece { chunk: Id([255; 20]), start: end - len, len }
        }
    };
    let pieces = parts.iter().map(piece).collect();
    Patch { pieces, hash: Id::default(), dictionary: Some(Id::default()) }.encode(&listed)
}

/// Compares each large chunk of `new` with the same place in `old`, and some way to either side.
fn real(old: &[u8], new: &[u8]) -> Result<(), Box<dyn Error>> {
    let chunker = Chunker::new(Algorithm::Gear, 8 << 10, &[1; 32]);
    let (mut lists, mut recipes) = (Vec::new(), Vec::new());
    for (start, data) in (0usize..).step_by(LARGE_CHUNK).zip(new.chunks(LARGE_CHUNK)) {
        let from = start.saturating_sub(LARGE_CHUNK / 8).min(old.len());
        let base = Base::unstored(old[from..old.len().min(from + LARGE_CHUNK / 4 * 5)].to_vec(), &chunker);
        let parts = plan::matches(data, &base, &mut Comparer::new(&base.bytes), &mut (start - from));
        recipes.extend(recipe(&parts, &base));
        lists.push(plan::stretches(&parts));
    }
    report("files", &lists);
    let count: usize = lists.iter().map(Vec::len).sum();
    println!("  E = {:.2} bytes a part", zstd::bulk::compress(&recipes, 3)?.len() as f64 / count as f64);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<_> = std::env::args_os().skip(1).filter(|argument| argument != "--bench").collect();
    let read =
        |path: &std::ffi::OsString| std::fs::read(path).map_err(|e| format!("{}: {e}", path.display()));
    match &paths[..] {
        [] => [1, 10, 100].into_iter().for_each(|run| report(&format!("runs of {run}"), &[synthetic(run)])),
        [old, new] => real(&read(old)?, &read(new)?)?,
        _ => return Err("give two files, or none".into()),
    }
    Ok(())
}
