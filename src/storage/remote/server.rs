//! Repeats a failed attempt a bounded number of times, and turns the last failure into an error.

use super::rival_watch::RivalWatch;
use super::{Attempt, AttemptError, Options};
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

/// What is asked of the server.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ServerCall {
    Open,
    List,
    Read,
    Write,
    Delete,
}

impl ServerCall {
    fn verb(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::List => "list",
            Self::Read => "read",
            Self::Write => "write",
            Self::Delete => "delete",
        }
    }
}

/// An error that was the server's or the network's.
struct ServerError {
    message: String,
    /// Until then it stands for all calls.
    until: Instant,
}

/// A backend, with what is known of how its server has been answering.
pub(super) struct Server<B> {
    pub backend: B,
    pub location: String,
    pub options: Options,
    pub runtime: &'static Runtime,
    pub rivals: RivalWatch,
    last_error: Mutex<Option<ServerError>>,
    has_answered: AtomicBool,
}

impl<B> Server<B> {
    pub fn new(backend: B, location: &str, options: Options, runtime: &'static Runtime) -> Self {
        let location = location.trim_end_matches('/').into();
        Self {
            backend,
            location,
            options,
            runtime,
            rivals: RivalWatch::default(),
            last_error: Mutex::default(),
            has_answered: AtomicBool::new(false),
        }
    }

    fn retries(&self) -> u32 {
        if self.has_answered.load(Relaxed) {
            self.options.retries
        } else {
            self.options.retries.min(FIRST_RETRIES)
        }
    }

    pub async fn retry<T, F: Future<Output = Attempt<T>>>(&self, attempt: impl Fn() -> F) -> Attempt<T> {
        let mut pause = FIRST_PAUSE;
        for _ in 0..self.retries() {
            match attempt().await {
                Err(AttemptError::Passing(_)) if interrupt::check().is_ok() && self.outage().is_none() => {}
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
    pub fn run<T, F>(&self, action: ServerCall, name: &str, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Attempt<T>>,
    {
        if let Some(outage) = self.outage() {
            return Err(outage);
        }
        let outcome = self.runtime.block_on(self.retry(attempt));
        self.has_answered.fetch_or(!matches!(outcome, Err(AttemptError::Passing(_))), Relaxed);
        outcome.map_err(|error| self.explain(action, name, error))
    }

    /// The error that stands for all calls just now, if there is one.
    fn outage(&self) -> Option<Error> {
        match &*self.last_error.lock() {
            Some(last) if Instant::now() < last.until => Some(Error::unavailable(&last.message)),
            _ => None,
        }
    }

    /// Fails if any call has. A caller may have taken that for damage, and planned accordingly.
    pub fn check_unbroken(&self) -> Result<()> {
        match &*self.last_error.lock() {
            Some(last) => Err(Error::unavailable(&last.message)),
            None => Ok(()),
        }
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.location.trim_end_matches('/'))
    }

    /// Trouble with the server must not look like damage to one file, which commands work around.
    pub fn explain(&self, action: ServerCall, name: &str, error: AttemptError) -> Error {
        let path = self.path(name);
        let is_denied = matches!(error, AttemptError::Denied(_));
        let cause = if is_denied { ErrorKind::PermissionDenied } else { ErrorKind::Other };
        let (why, lasts) = match error {
            AttemptError::Missing => {
                let source = io::Error::new(ErrorKind::NotFound, "there is no such file");
                return Error::Io { action: action.verb(), path, source };
            }
            AttemptError::Short => return Error::damaged(name, "it is cut short"),
            AttemptError::Passing(_) if interrupt::check().is_err() => return Error::Interrupted,
            AttemptError::Passing(why) => match self.outage() {
                Some(first) => return first,
                None => (format!("{why}; gave up after {} retries", self.retries()), OUTAGE),
            },
            AttemptError::Refused(why) | AttemptError::Denied(why) => (why, Duration::ZERO),
        };
        let message = format!("cannot {} {path}: {}", action.verb(), Escaped(why.as_bytes()));
        // Nobody takes a refused write for damage, and a full disk must not keep a prune from deleting.
        if action != ServerCall::Write || !lasts.is_zero() {
            *self.last_error.lock() =
                Some(ServerError { message: message.clone(), until: Instant::now() + lasts });
        }
        Error::Unavailable { message, cause }
    }
}
