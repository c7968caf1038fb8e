//! The metrics file of `run`, for the textfile collector of Prometheus's node exporter.
//!
//! The file is its own memory. The time of the last success, and the lines of other profiles that share
//! the file, are carried over from the version that is replaced.

use super::report::{RunReport, RunStatus};
use crate::base::{IoContext, Result};
use crate::fs::Time;
use crate::text::prometheus::{Gauge, labels};
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

const LAST_SUCCESS: &str = "dedup_run_last_success_timestamp_seconds";

pub(super) fn update(path: &Path, report: &RunReport) -> Result<()> {
    replace(path, report).during("write", path.display())
}

fn replace(path: &Path, report: &RunReport) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let _lock = lock(folder);
    let (old, permissions) = match fs::metadata(path) {
        Ok(status) if status.is_file() => (fs::read(path)?, status.permissions()),
        Ok(_) => return Err(io::Error::other("it is not a regular file")),
        // The collector usually runs as another user.
        Err(e) if e.kind() == ErrorKind::NotFound => (Vec::new(), Permissions::from_mode(0o644)),
        Err(e) => return Err(e),
    };
    // The collector reads only names that end in `.prom`.
    let mut draft = tempfile::Builder::new().prefix(".dedup-").suffix(".tmp").tempfile_in(folder)?;
    draft.write_all(render(&String::from_utf8_lossy(&old), report).as_bytes())?;
    draft.as_file().set_permissions(permissions)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(())
}

/// Keeps two profiles from dropping each other's lines. Any user can lock a folder, so the wait is short.
fn lock(folder: &Path) -> Option<File> {
    let handle = File::open(folder).ok()?;
    for _ in 0..100 {
        match handle.try_lock() {
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            _ => break,
        }
    }
    Some(handle)
}

/// One line of an earlier file.
struct OldSample<'a> {
    name: &'a str,
    labels: &'a str,
    value: f64,
}

impl<'a> OldSample<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (series, value) = line.rsplit_once(' ')?;
        let (name, labels) = series.split_at(series.find('{')?);
        Some(Self { name, labels, value: value.parse().ok()? })
    }
}

fn render(old: &str, report: &RunReport) -> String {
    let own = labels(&[("profile", &report.profile)]);
    let old: Vec<_> = old.lines().filter_map(OldSample::parse).collect();
    let now = Time::now().seconds as f64;
    let is_success = report.status() == RunStatus::Success;
    let earlier_success = old.iter().find(|sample| sample.name == LAST_SUCCESS && sample.labels == own);
    // With 0, an alert on the age also fires for a profile that has never worked.
    let last_success = if is_success { now } else { earlier_success.map_or(0.0, |sample| sample.value) };
    let snapshot = report.snapshot.as_ref();

    let mut text = String::new();
    let mut add = |name, help, value: Option<f64>| {
        let mut gauge = Gauge::new(name, help);
        for other in old.iter().filter(|sample| sample.name == name && sample.labels != own) {
            gauge.add(other.labels, other.value);
        }
        if let Some(value) = value {
            gauge.add(&own, value);
        }
        text += &gauge.finish();
    };
    add("dedup_run_success", "Whether the last run succeeded.", Some(is_success.into()));
    add("dedup_run_last_timestamp_seconds", "When the last run ended.", Some(now));
    add(LAST_SUCCESS, "When the last successful run ended, or 0.", Some(last_success));
    add("dedup_run_duration_seconds", "How long the last run took.", Some(report.elapsed.as_secs_f64()));
    add(
        "dedup_run_prune_put_off",
        "Whether a lock kept it from pruning.",
        Some(report.is_prune_put_off.into()),
    );
    add("dedup_run_files", "The files in its snapshot.", snapshot.map(|saved| saved.files as f64));
    add("dedup_run_size_bytes", "The size of those files.", snapshot.map(|saved| saved.bytes as f64));
    add(
        "dedup_run_added_bytes",
        "What it added to the repository.",
        snapshot.map(|saved| saved.added_bytes as f64),
    );
    add(
        "dedup_run_errors",
        "The paths that it could not read.",
        snapshot.map(|saved| saved.error_count as f64),
    );
    text
}
