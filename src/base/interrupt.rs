//! The request to stop, which a signal raises and long loops poll.

use super::{Error, Result};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

static RAISED: AtomicBool = AtomicBool::new(false);
static EXIT_DELAYS: AtomicUsize = AtomicUsize::new(0);

pub fn raise() {
    RAISED.store(true, Ordering::Relaxed);
}

pub fn check() -> Result<()> {
    if RAISED.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
}

/// While one exists, a signal does not end the process, which still has to clean up.
pub struct ExitDelay(());

impl ExitDelay {
    pub fn begin() -> Self {
        EXIT_DELAYS.fetch_add(1, Ordering::SeqCst);
        Self(())
    }

    pub fn is_any() -> bool {
        EXIT_DELAYS.load(Ordering::SeqCst) > 0
    }
}

impl Drop for ExitDelay {
    fn drop(&mut self) {
        EXIT_DELAYS.fetch_sub(1, Ordering::SeqCst);
    }
}
