//! A timeout on silence rather than on duration, so that a slow transfer of any size can finish.

use crate::storage::Throttle;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Its clones share one time.
#[derive(Clone)]
pub(super) struct IdleTimer {
    last_sign_of_life: Arc<Mutex<Instant>>,
}

impl IdleTimer {
    pub fn new() -> Self {
        Self { last_sign_of_life: Arc::new(Mutex::new(Instant::now())) }
    }

    /// Notes a sign of life.
    pub fn reset(&self) {
        self.extend(Instant::now());
    }

    fn extend(&self, at: Instant) {
        let mut last = self.last_sign_of_life.lock();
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
        let mut work = std::pin::pin!(work);
        let mut deadline = Instant::now() + timeout;
        loop {
            if let Ok(outcome) = tokio::time::timeout_at(deadline.into(), &mut work).await {
                return Ok(outcome);
            }
            deadline = *self.last_sign_of_life.lock() + timeout;
            if deadline <= Instant::now() {
                return Err(format!("timed out, with no answer for {timeout:?}"));
            }
        }
    }
}
