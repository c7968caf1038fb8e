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
