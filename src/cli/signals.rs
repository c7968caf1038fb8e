//! Turns a signal into a request to stop. Stopping at any point is safe for the repository.

use super::output::exit::INTERRUPTED;
use crate::base::interrupt;
use signal_hook::iterator::Signals;
use std::ffi::c_int;
use std::time::Duration;

/// How long the work has to notice the request, and to release its lock.
const GRACE: Duration = Duration::from_secs(2);

/// On one of the `signals`, asks the work to stop, and ends the process if it is stuck in a read.
pub fn watch(signals: &[c_int]) {
    let Ok(mut signals) = Signals::new(signals) else { return };
    let _ = std::thread::Builder::new().spawn(move || {
        if signals.forever().next().is_some() {
            interrupt::raise();
            std::thread::sleep(GRACE);
            while interrupt::ExitDelay::is_any() {
                std::thread::sleep(GRACE);
            }
            std::process::exit(INTERRUPTED.into());
        }
    });
}

/// Whether this process was started with the signal ignored, as by `nohup`. In doubt, it was.
pub fn is_ignored(signal: c_int) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let Some(mask) = status.lines().find_map(|line| line.strip_prefix("SigIgn:")) else { return true };
    u64::from_str_radix(mask.trim(), 16).unwrap_or(u64::MAX) >> (signal - 1) & 1 == 1
}
