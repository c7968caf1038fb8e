//! Reports the paths that were not saved as they are, and collects them for the snapshot.

use super::Summary;
use crate::base::{Error, Event, Monitor};
use crate::format::snapshot::{MAX_PROBLEM_BYTES, MAX_PROBLEMS, Problem};
use crate::source::warnings::RepeatedWarning;
use crate::text::escape::Escaped;
use std::io;

pub(super) struct ProblemLog<'a> {
    monitor: &'a dyn Monitor,
    recorded: Vec<Problem>,
    recorded_bytes: usize,
    failed_count: u64,
    unstable_count: u64,
    without_xattrs: RepeatedWarning<'a>,
}

impl<'a> ProblemLog<'a> {
    pub fn new(monitor: &'a dyn Monitor) -> Self {
        Self {
            monitor,
            recorded: Vec::new(),
            recorded_bytes: 0,
            failed_count: 0,
            unstable_count: 0,
            without_xattrs: RepeatedWarning::new(
                monitor,
                "paths lack extended attributes that cannot be read",
            ),
        }
    }

    /// How many problems of any kind there have been.
    pub fn count(&self) -> u64 {
        self.failed_count + self.unstable_count + self.without_xattrs.count()
    }

    pub fn failed(&mut self, path: Vec<u8>, error: &Error) {
        self.monitor.event(Event::Failed { path: &path, error });
        self.failed_count += 1;
        self.record(path, error.to_string());
    }

    pub fn unreadable(&mut self, path: Vec<u8>, source: io::Error) {
        let error = Error::Io { action: "read", path: Escaped(&path).to_string(), source };
        self.failed(path, &error);
    }

    pub fn unstable(&mut self, path: Vec<u8>) {
        let message = "changed while it was read; it is saved as read, and will be read again";
        self.monitor.warn(&format!("{} {message}", Escaped(&path)));
        self.unstable_count += 1;
        self.record(path, message.into());
    }

    pub fn lacks_xattrs(&mut self, path: &[u8], source: io::Error) {
        let path = Escaped(path).to_string();
        let error = Error::Io { action: "read the extended attributes of", path, source };
        self.without_xattrs.warn(format_args!("{error}; it is saved without those that cannot be read"));
    }

    fn record(&mut self, path: Vec<u8>, message: String) {
        if self.recorded.len() < MAX_PROBLEMS && self.recorded_bytes < MAX_PROBLEM_BYTES {
            self.recorded_bytes += path.len() + message.len();
            self.recorded.push(Problem { path, message });
        }
    }

    pub fn finish(self, summary: &mut Summary) {
        summary.snapshot.problems = self.recorded;
        summary.snapshot.error_count = self.failed_count;
        summary.files_unstable = self.unstable_count;
        summary.files_without_xattrs = self.without_xattrs.finish();
    }
}
