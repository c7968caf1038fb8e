//! Ends a run, and finds hangs, by processor time. libFuzzer goes by the clock, which misleads on a busy machine.

use rustix::process::{Signal, getpid, kill_process};
use rustix::time::{ClockId, clock_gettime};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// What a worker allows any document.
const LONGEST_INPUT: Duration = Duration::from_secs(10);

static INPUT_COUNT: AtomicU64 = AtomicU64::new(0);

pub fn note_new_input() {
    INPUT_COUNT.fetch_add(1, Ordering::Relaxed);
}

/// The run ends after `DEDUP_FUZZ_SECONDS`, if that is set.
pub fn start() {
    let seconds = std::env::var("DEDUP_FUZZ_SECONDS").map(|text| text.parse().expect("a number of seconds"));
    let longest_run = seconds.map_or(Duration::MAX, Duration::from_secs);
    std::thread::spawn(move || watch(longest_run));
}

fn watch(longest_run: Duration) {
    let mut last_count = 0;
    let mut input_started = Duration::ZERO;
    loop {
        std::thread::sleep(Duration::from_millis(250));
        let used = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
        let count = INPUT_COUNT.load(Ordering::Relaxed);
        if count != last_count {
            last_count = count;
            input_started = used;
        }
        assert!(used - input_started < LONGEST_INPUT, "one input has taken {LONGEST_INPUT:?}");
        if used >= longest_run {
            // libFuzzer then finishes its input, prints its figures and exits.
            kill_process(getpid(), Signal::USR1).unwrap();
        }
    }
}
