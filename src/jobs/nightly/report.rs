//! How a run went, for its caller, its hooks and its metrics.

use crate::base::Error;
use crate::format::Snapshot;
use crate::fs::Time;
use crate::text::calendar::show_rfc3339;
use serde_json::{Value, json};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq)]
pub enum RunStatus {
    Success,
    /// No step failed, but the snapshot is incomplete, emptied or scrambled. Monitors hear of a failure.
    Partial,
    Failure,
    Interrupted,
}

impl RunStatus {
    fn name(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Partial => "partial",
            Self::Failure => "failure",
            Self::Interrupted => "interrupted",
        }
    }
}

pub struct StepFailure {
    pub step: &'static str,
    pub error: Error,
}

pub struct RunReport {
    pub profile: String,
    pub host: String,
    pub started: Time,
    pub elapsed: Duration,
    pub snapshot: Option<Snapshot>,
    /// Whether the backup was complete and not scrambled.
    pub is_complete: bool,
    pub is_prune_put_off: bool,
    /// In the order in which they happened.
    pub failures: Vec<StepFailure>,
}

impl RunReport {
    pub(super) fn new(profile: &str, host: String) -> Self {
        Self {
            profile: profile.into(),
            host,
            started: Time::now(),
            elapsed: Duration::ZERO,
            snapshot: None,
            is_complete: false,
            is_prune_put_off: false,
            failures: Vec::new(),
        }
    }

    pub fn status(&self) -> RunStatus {
        if self.failures.iter().any(|failure| matches!(failure.error, Error::Interrupted)) {
            RunStatus::Interrupted
        } else if !self.failures.is_empty() {
            RunStatus::Failure
        } else if self.is_complete {
            RunStatus::Success
        } else {
            RunStatus::Partial
        }
    }

    /// The fields of the JSON object `run`, in order. Hooks also get each as a variable.
    pub fn fields(&self) -> Vec<(&'static str, Value)> {
        let snapshot = self.snapshot.as_ref();
        let failure = self.failures.first();
        vec![
            ("profile", json!(self.profile)),
            ("host", json!(self.host)),
            ("status", json!(self.status().name())),
            ("time", json!(show_rfc3339(self.started.timestamp()))),
            ("seconds", json!(self.elapsed.as_secs_f64())),
            ("snapshot", json!(snapshot.map(|snapshot| snapshot.id.to_string()))),
            ("files", json!(snapshot.map(|snapshot| snapshot.files))),
            ("bytes", json!(snapshot.map(|snapshot| snapshot.bytes))),
            ("added_bytes", json!(snapshot.map(|snapshot| snapshot.added_bytes))),
            ("errors", json!(snapshot.map(|snapshot| snapshot.error_count))),
            ("prune_put_off", json!(self.is_prune_put_off)),
            ("failed_step", json!(failure.map(|failure| failure.step))),
            ("message", json!(failure.map(|failure| failure.error.to_string()))),
        ]
    }
}
