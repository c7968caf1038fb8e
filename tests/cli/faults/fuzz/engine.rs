//! Feeds a parser seeded mutations of valid encodings, and watches for panics and large allocations.

use fastrand::Rng;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// What any parser may ask for at once: this much, and `PER_BYTE` for each byte of its input.
pub const ALLOWANCE: usize = 1 << 20;
const PER_BYTE: usize = 256;
const POOL: usize = 256;

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

/// The system's allocator, noting each thread's largest request.
struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

fn note(size: usize) {
    LARGEST.set(LARGEST.get().max(size));
}

// SAFETY: each call is passed on unchanged, and `note` neither allocates nor unwinds.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note(layout.size());
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        note(layout.size());
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note(size);
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The largest allocation that `work` makes on this thread.
pub fn largest_allocation<T>(work: impl FnOnce() -> T) -> (T, usize) {
    LARGEST.set(0);
    (work(), LARGEST.get())
}

/// A number near a power of two, in one of the encodings that stored bytes use.
fn edge_number(random: &mut Rng) -> Vec<u8> {
    let value = 1u64.unbounded_shl(random.u32(..=64)).wrapping_add_signed(random.i64(-2..=1));
    let mut bytes = Vec::new();
    match random.u8(..6) {
        0 => bytes.extend(value.to_le_bytes()),
        1 => bytes.extend((value as u32).to_le_bytes()),
        2 => bytes.extend(value.to_string().bytes()),
        // As bincode has it.
        3 => bytes.extend([253].into_iter().chain(value.to_le_bytes())),
        _ => dedup::base::wire::Put::number(&mut bytes, value),
    }
    bytes
}

fn mutate(random: &mut Rng, bytes: &mut Vec<u8>, other: &[u8]) {
    let at = random.usize(..=bytes.len());
    let (next, end) = (bytes.len().min(at + 1), bytes.len().min(at + random.usize(..10)));
    match random.u8(..10) {
        0 | 1 => bytes[at..next].iter_mut().for_each(|byte| *byte ^= 1 << random.u8(..8)),
        2 => bytes[at..next].iter_mut().for_each(|byte| *byte = byte.wrapping_add_signed(random.i8(-2..=2))),
        3 => random.fill(&mut bytes[at..end]),
        4 => bytes.truncate(at),
        5 => drop(bytes.drain(at..end)),
        6 => drop(bytes.splice(at..next, edge_number(random))),
        7 => drop(bytes.splice(at..end, edge_number(random))),
        8 => bytes[at..].iter_mut().zip(edge_number(random)).for_each(|(old, new)| *old = new),
        _ => {
            let part = other[random.usize(..=other.len())..].iter().take(random.usize(..64));
            drop(bytes.splice(at..at, part.copied()));
        }
    }
}

/// How long this thread has had a processor.
fn time_used() -> Duration {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    Duration::from_nanos(figures.split(' ').next().unwrap().parse().unwrap())
}

/// Tries `count` inputs, and goes on until it has had `DEDUP_FUZZ_SECONDS` of processor time.
/// `parse` says whether it accepts an input; those are mutated further.
pub fn fuzz(
    name: &str,
    count: u64,
    allowance: usize,
    seeds: &[Vec<u8>],
    mut parse: impl FnMut(&[u8]) -> bool,
) {
    assert!(seeds.iter().all(|seed| parse(seed)), "a seed of {name} is not valid");
    let seconds = std::env::var("DEDUP_FUZZ_SECONDS").ok().map(|seconds| seconds.parse().unwrap());
    let end = seconds.map(|seconds| time_used() + Duration::from_secs(seconds));
    let (random, mut pool) = (&mut Rng::with_seed(1), seeds.to_vec());
    let (mut tried, mut accepted) = (0, 0);
    while tried == 0 || tried % count != 0 || end.is_some_and(|end| time_used() < end) {
        let parents = if random.bool() { seeds } else { &pool };
        let mut input = parents[random.usize(..parents.len())].clone();
        for _ in 0..1 << random.u8(..3) {
            let other = &pool[random.usize(..pool.len())];
            mutate(random, &mut input, other);
        }
        let (outcome, largest) = largest_allocation(|| catch_unwind(AssertUnwindSafe(|| parse(&input))));
        let is_accepted = outcome.unwrap_or_else(|_| panic!("{name} panics on {}", hex::encode(&input)));
        let limit = allowance + PER_BYTE * input.len();
        assert!(largest <= limit, "{name} allocates {largest} bytes for {}", hex::encode(&input));
        (tried, accepted) = (tried + 1, accepted + u64::from(is_accepted));
        if is_accepted && input.len() < 1 << 14 {
            pool.push(input);
            if pool.len() > POOL {
                pool.swap_remove(random.usize(..POOL));
            }
        }
    }
    println!("{name}: {tried} inputs tried, {accepted} accepted");
    assert!(0 < accepted && accepted < tried, "the mutations do not reach both outcomes");
}
