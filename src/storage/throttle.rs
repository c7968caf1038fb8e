//! Limits on the rate of transfer, shared by all requests in one direction.

use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How much idle time may be made up for later.
const CREDIT: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub struct Limits {
    pub upload: Throttle,
    pub download: Throttle,
}

/// Bytes per second, and the time up to which they have been handed out. The default has no limit.
#[derive(Clone, Default)]
pub struct Throttle(Option<(u64, Arc<Mutex<Instant>>)>);

impl Throttle {
    pub fn new(rate: Option<u64>) -> Self {
        Self(rate.map(|rate| (rate.max(1), Arc::new(Mutex::new(Instant::now())))))
    }

    /// Books `bytes`, and says how long to wait before they may pass.
    pub(super) fn book(&self, bytes: usize) -> Duration {
        let Some((rate, booked)) = &self.0 else { return Duration::ZERO };
        let (now, mut booked) = (Instant::now(), booked.lock());
        let start = now.checked_sub(CREDIT).unwrap_or(now).max(*booked);
        *booked = start + Duration::from_secs_f64(bytes as f64 / *rate as f64);
        booked.saturating_duration_since(now)
    }

    pub(super) fn pass(&self, bytes: usize) {
        if self.0.is_some() {
            std::thread::sleep(self.book(bytes));
        }
    }
}
