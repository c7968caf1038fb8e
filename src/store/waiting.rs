//! Waits for a repository's lock.

use crate::base::{self, Error, Monitor, Result, interrupt};
use crate::storage::{Access, Lock, Storage};
use std::time::{Duration, Instant};

pub(super) struct AcquiredLock {
    pub lock: Box<dyn Lock>,
    pub has_waited: bool,
}

pub(super) fn acquire(
    storage: &dyn Storage,
    access: Access,
    wait: Duration,
    monitor: &dyn Monitor,
) -> Result<AcquiredLock> {
    let holder = match access {
        Access::Shared => "a prune or repair",
        Access::Exclusive => "another dedup process",
    };
    let start = Instant::now();
    // Each try at remote storage writes a lease, which a bucket with versions keeps for good.
    let mut pause = Duration::from_millis(if storage.is_remote() { 250 } else { 20 });
    let longest_pause = Duration::from_millis(if storage.is_remote() { 30_000 } else { 500 });
    let mut has_waited = false;
    loop {
        if let Some(lock) = storage.try_lock(access)? {
            return Ok(AcquiredLock { lock, has_waited });
        }
        if start.elapsed() >= wait {
            let place = storage.location();
            let advice = "try again later, or wait longer with --lock-wait";
            return Err(Error::Locked(format!("{place} is in use by {holder}; {advice}")));
        }
        if !has_waited {
            has_waited = true;
            monitor.note(&format!("waiting for {holder} to finish"));
        }
        // The random part keeps two waiters from meeting again and again.
        let spread = f64::from(base::random::<1>()[0]) / 512.0;
        sleep(pause.mul_f64(0.75 + spread).min(wait.saturating_sub(start.elapsed())))?;
        pause = longest_pause.min(pause * 2);
    }
}

/// Sleeps in short steps, so that a signal is heeded.
fn sleep(time: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = time.checked_sub(start.elapsed()) {
        interrupt::check()?;
        std::thread::sleep(left.min(Duration::from_millis(100)));
    }
    Ok(())
}
