//! Brings every run to a proper end: `after` runs, and the watchers hear how it went.
//!
//! That holds after a signal too. The work may then be stuck in a read and never return, so a second
//! thread stands by to end the run in its place.

use super::hooks::{HookInput, Hooks};
use super::metrics;
use super::ping::{PingSignal, PingUrl};
use super::report::{RunReport, RunStatus, StepFailure};
use crate::base::{Error, Monitor, Result, interrupt};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;
use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// How long the work has to notice a signal, before the run is ended without it.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(100);

/// Who is told how a run went. Trouble with either is only a warning.
#[derive(Clone, Default)]
pub struct Watchers {
    pub ping: Option<PingUrl>,
    pub metrics_file: Option<PathBuf>,
}

pub(super) struct WatchedRun<'a> {
    hooks: &'a Hooks,
    watchers: &'a Watchers,
    monitor: &'a dyn Monitor,
    began: Instant,
    /// It is held while hooks run, so that the two threads never run any side by side.
    state: Mutex<RunState>,
}

struct RunState {
    report: RunReport,
    current_step: &'static str,
    is_after_due: bool,
    has_ended: bool,
    start_ping: Option<JoinHandle<Result<(), String>>>,
}

impl RunState {
    fn fail(&mut self, step: &'static str, error: Error) {
        self.report.failures.push(StepFailure { step, error });
    }
}

pub(super) fn run(
    hooks: &Hooks,
    watchers: &Watchers,
    report: RunReport,
    monitor: &dyn Monitor,
    work: impl FnOnce(&WatchedRun),
) -> RunReport {
    // The backup does not wait for the monitor's answer.
    let start_ping = watchers
        .ping
        .clone()
        .and_then(|url| std::thread::Builder::new().spawn(move || url.send(PingSignal::Start)).ok());
    let state =
        RunState { report, current_step: "before", is_after_due: false, has_ended: false, start_ping };
    let run = WatchedRun { hooks, watchers, monitor, began: Instant::now(), state: Mutex::new(state) };
    let delay = interrupt::ExitDelay::begin();
    std::thread::scope(|scope| {
        let (working, done) = crossbeam_channel::bounded::<()>(0);
        let run = &run;
        let stand_by = move || {
            if is_stuck(&done) {
                run.end(true);
            }
            drop(delay);
        };
        if let Err(e) = std::thread::Builder::new().spawn_scoped(scope, stand_by) {
            monitor.warn(&format!("cannot start a thread, so a signal may cut the hooks short: {e}"));
        }
        work(run);
        run.end(false);
        drop(working);
    });
    run.state.into_inner().report
}

/// Waits until the work is `done`, or has let a signal go unanswered.
fn is_stuck(done: &Receiver<()>) -> bool {
    while interrupt::check().is_ok() {
        if done.recv_timeout(POLL) != Err(RecvTimeoutError::Timeout) {
            return false;
        }
    }
    done.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout)
}

impl WatchedRun<'_> {
    /// Runs the hooks before the backup, and says whether all of them succeeded.
    pub fn before(&self) -> bool {
        let mut state = self.state.lock();
        let outcome = interrupt::check().and_then(|()| {
            state.is_after_due = true;
            self.hooks.run_before(&HookInput::of_profile(&state.report.profile))
        });
        outcome.map_err(|error| state.fail("before", error)).is_ok()
    }

    /// Runs the hooks after the backup, unless that was done.
    pub fn after(&self) {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.is_after_due) {
            let input = HookInput::of_profile(&state.report.profile);
            for error in self.hooks.run_all("after", &self.hooks.after, &input) {
                state.fail("after", error);
            }
        }
    }

    /// Does one step, and records its failure. After a signal, no step starts.
    pub fn step<T>(&self, name: &'static str, work: impl FnOnce() -> Result<T>) -> Option<T> {
        self.state.lock().current_step = name;
        match interrupt::check().and_then(|()| work()) {
            Ok(value) => Some(value),
            Err(error) => {
                // An interrupt also hits child processes, whose failure is only its echo.
                self.state.lock().fail(name, interrupt::check().err().unwrap_or(error));
                None
            }
        }
    }

    pub fn update(&self, change: impl FnOnce(&mut RunReport)) {
        change(&mut self.state.lock().report);
    }

    /// Only the first call does anything, and a second waits for it.
    fn end(&self, is_stuck: bool) {
        self.after();
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.has_ended, true) {
            return;
        }
        if is_stuck || (interrupt::check().is_err() && state.report.status() != RunStatus::Interrupted) {
            let step = state.current_step;
            state.fail(step, Error::Interrupted);
        }
        state.report.elapsed = self.began.elapsed();
        let is_success = state.report.status() == RunStatus::Success;

        if let Some(path) = &self.watchers.metrics_file
            && let Err(e) = metrics::update(path, &state.report)
        {
            self.monitor.warn(&format!("the metrics file is out of date: {e}"));
        }
        // A start that arrived after the end would look like a run that never finished.
        if let Some(Ok(Err(why))) = state.start_ping.take().map(JoinHandle::join) {
            self.monitor.warn(&format!("the ping at the start failed: {why}"));
        }
        if let Some(url) = &self.watchers.ping
            && let Err(why) = url.send(if is_success { PingSignal::Success } else { PingSignal::Failure })
        {
            self.monitor.warn(&format!("the ping at the end failed: {why}"));
        }
        let (key, commands) = if is_success {
            ("on-success", &self.hooks.on_success)
        } else {
            ("on-failure", &self.hooks.on_failure)
        };
        for error in self.hooks.run_all(key, commands, &HookInput::of_report(&state.report)) {
            self.monitor.warn(&error.to_string());
        }
    }
}
