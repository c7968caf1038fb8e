//! Repeats a failed attempt a bounded number of times, and turns the last fault into an error.

use super::{Attempt, Fault, Options};
use crate::base::{Error, Result, interrupt};
use crate::text::escape::Escaped;
use parking_lot::Mutex;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// A server that has never answered is more likely mistyped than busy, so it gets no more than this.
const FIRST_RETRIES: u32 = 5;

/// Once a call has used up its retries, others fail at once for this long. Otherwise each queued
/// task would wait out the same outage.
const OUTAGE: Duration = Duration::from_secs(10);

/// An error that was the server's or the network's.
struct Trouble {
    message: String,
    /// Until then it stands for all calls.
    until: Instant,
}

pub(super) struct Link<B> {
    pub backend: B,
    pub location: String,
    pub options: Options,
    pub runtime: &'static Runtime,
    last_trouble: Mutex<Option<Trouble>>,
    has_answered: AtomicBool,
}

impl<B> Link<B> {
    pub fn new(backend: B, location: &str, options: Options, runtime: &'static Runtime) -> Self {
        let location = location.trim_end_matches('/').into();
        Self {
            backend,
            location,
            options,
            runtime,
            last_trouble: Mutex::default(),
            has_answered: AtomicBool::new(false),
        }
    }

    fn retries(&self) -> u32 {
        self.options.retries.min(if self.has_answered.load(Relaxed) { u32::MAX } else { FIRST_RETRIES })
    }

    pub async fn retry<T, F: Future<Output = Attempt<T>>>(&self, attempt: impl Fn() -> F) -> Attempt<T> {
        let mut pause = FIRST_PAUSE;
        for _ in 0..self.retries() {
            match attempt().await {
                Err(Fault::Passing(_)) if interrupt::check().is_ok() && self.outage().is_none() => {}
                outcome => return outcome,
            }
            // The random part keeps many clients from coming back at the same moment.
            let spread = f64::from(crate::base::random::<1>()[0]) / 512.0;
            tokio::time::sleep(pause.mul_f64(0.75 + spread)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        attempt().await
    }

    /// Blocks until `attempt` succeeds or fails for good.
    pub fn run<T, F>(&self, action: &'static str, name: &str, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Attempt<T>>,
    {
        if let Some(outage) = self.outage() {
            return Err(outage);
        }
        let outcome = self.runtime.block_on(self.retry(attempt));
        self.has_answered.fetch_or(!matches!(outcome, Err(Fault::Passing(_))), Relaxed);
        outcome.map_err(|fault| self.explain(action, name, fault))
    }

    fn outage(&self) -> Option<Error> {
        match &*self.last_trouble.lock() {
            Some(trouble) if Instant::now() < trouble.until => Some(Error::unavailable(&trouble.message)),
            _ => None,
        }
    }

    /// Fails if any call has. A caller may have taken that for damage, and planned accordingly.
    pub fn check_unbroken(&self) -> Result<()> {
        match &*self.last_trouble.lock() {
            Some(trouble) => Err(Error::unavailable(&trouble.message)),
            None => Ok(()),
        }
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.location)
    }

    /// Trouble with the server must not look like damage to one file, which commands work around.
    pub fn explain(&self, action: &'static str, name: &str, fault: Fault) -> Error {
        let path = self.path(name);
        let (why, lasts) = match fault {
            Fault::Missing => {
                let source = io::Error::new(ErrorKind::NotFound, "there is no such file");
                return Error::Io { action, path, source };
            }
            Fault::Short => return Error::damaged(name, "it is cut short"),
            Fault::Passing(_) if interrupt::check().is_err() => return Error::Interrupted,
            Fault::Passing(why) => match self.outage() {
                Some(first) => return first,
                None => (format!("{why}; gave up after {} retries", self.retries()), OUTAGE),
            },
            Fault::Refused(why) => (why, Duration::ZERO),
        };
        let message = format!("cannot {action} {path}: {}", Escaped(why.as_bytes()));
        if action != "write" || !lasts.is_zero() {
            *self.last_trouble.lock() =
                Some(Trouble { message: message.clone(), until: Instant::now() + lasts });
        }
        Error::unavailable(message)
    }
}
