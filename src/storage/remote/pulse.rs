//! A timeout on silence rather than on duration, so that a slow transfer of any size can finish.

use crate::storage::Throttle;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The time of the last sign of life.
#[derive(Clone)]
pub(super) struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub fn beat(&self) {
        self.extend(Instant::now());
    }

    fn extend(&self, at: Instant) {
        let mut last = self.0.lock();
        *last = at.max(*last);
    }

    /// Notes progress, and waits as long as `throttle` asks, which does not count as silence.
    pub async fn pass(&self, throttle: &Throttle, bytes: usize) {
        let wait = throttle.book(bytes);
        self.extend(Instant::now() + wait);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
    }

    /// Runs `work` until it ends, or there has been no progress for `timeout`.
    pub async fn watch<T>(&self, timeout: Duration, work: impl Future<Output = T>) -> Result<T, String> {
        let (mut work, mut deadline) = (std::pin::pin!(work), Instant::now() + timeout);
        loop {
            if let Ok(outcome) = tokio::time::timeout_at(deadline.into(), &mut work).await {
                return Ok(outcome);
            }
            deadline = *self.0.lock() + timeout;
            if deadline <= Instant::now() {
                return Err(format!("timed out, with no answer for {timeout:?}"));
            }
        }
    }
}
