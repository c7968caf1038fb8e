//! `dedup status`

use crate::base::{Error, Result};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::snapshot::show_path_list;
use crate::cli::session::Session;
use crate::jobs::status::{self, Freshness, SourceStatus, StatusOutcome};
use crate::storage::Access;
use crate::store::SnapshotFilter;
use crate::text::calendar::{show_rfc3339, show_time};
use crate::text::escape::Escaped;
use crate::text::prometheus::{Gauge, labels};
use crate::text::units::{self, show_count, show_size};
use std::time::Duration;

/// Show the last complete backup of each host and source
#[derive(clap::Args)]
#[command(after_help = "\
Exit code 1 means that a source's last complete backup is too old, or that there is none.

Examples:
  dedup status
  dedup status --max-age 8d --tag weekly
  dedup -q status --host web --host db    For cron: only what is overdue
  dedup status --prometheus")]
pub struct Args {
    /// How old a backup may be, as in 90m, 26h or 8d
    #[arg(long, value_name = "TIME", default_value = "26h", value_parser = units::parse_wait)]
    max_age: Duration,
    /// Print metrics in Prometheus's text format
    #[arg(long)]
    prometheus: bool,
    /// Only this host, which must have a backup
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// Only snapshots with this tag; a,b asks for both
    #[arg(long)]
    tag: Vec<String>,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        if self.prometheus && console.is_json {
            return Err(Error::Usage("give either --prometheus or --json".into()));
        }
        let repo = session.open(Access::Shared)?;
        let filter = SnapshotFilter { hosts: self.host, tags: self.tag, ..SnapshotFilter::default() };
        let outcome = status::run(&repo, &filter, self.max_age, console)?;
        let overdue = outcome.sources.iter().filter(|source| source.freshness != Freshness::Fresh).count();
        if self.prometheus {
            print_line(console, metrics(&outcome).trim_end())?;
        } else if console.is_json {
            for source in &outcome.sources {
                console.json_summary(object(source))?;
            }
            let summary = Object::new("summary").with("ok", outcome.is_fresh());
            console.json_summary(summary.with("sources", outcome.sources.len()).with("overdue", overdue))?;
        } else {
            print_table(console, &outcome.sources)?;
        }
        if outcome.is_fresh() {
            return Ok(Exit::partial_if(outcome.has_doubts));
        }
        console.finish()?;
        if outcome.sources.is_empty() {
            console.error("there is no backup");
        } else {
            let (count, limit) = (show_count(overdue as u64, "source"), show_age(self.max_age.as_secs()));
            console.error(&format!("{count} had no complete backup in the last {limit}"));
        }
        Ok(Exit::Negative)
    }
}

/// A closed pipe must not turn the exit code into 0.
fn print_line(console: &Console, text: &str) -> Result<()> {
    console.finding(Object::new("status"), text)
}

fn state_name(freshness: Freshness) -> &'static str {
    match freshness {
        Freshness::Fresh => "ok",
        Freshness::TooOld => "old",
        Freshness::Missing => "none",
    }
}

fn trouble_names(source: &SourceStatus) -> Vec<&'static str> {
    source.trouble.iter().map(|flaw| flaw.name()).collect()
}

fn object(source: &SourceStatus) -> Object {
    let last = source.last_complete.as_ref();
    Object::new("status")
        .with("host", &source.host)
        .paths("paths", &source.paths)
        .with("ok", source.freshness == Freshness::Fresh)
        .with("state", state_name(source.freshness))
        .with("snapshot", last.map(|last| last.id.to_string()))
        .with("time", last.map(|last| show_rfc3339(last.time.timestamp())))
        .with("age_seconds", source.age)
        .with("files", last.map(|last| last.files))
        .with("bytes", last.map(|last| last.bytes))
        .with("added_bytes", last.map(|last| last.added_bytes))
        .with("flawed_since", source.flawed_since)
        .with("flaws", trouble_names(source))
}

fn show_age(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..259_200 => format!("{} h", seconds / 3600),
        _ => format!("{} d", seconds / 86_400),
    }
}

/// When quiet, it has only the sources that are overdue.
fn print_table(console: &Console, sources: &[SourceStatus]) -> Result<()> {
    let is_shown = |source: &&SourceStatus| !console.is_quiet || source.freshness != Freshness::Fresh;
    let shown: Vec<_> = sources.iter().filter(is_shown).collect();
    let Some(widest) = shown.iter().map(|source| source.host.chars().count()).max() else { return Ok(()) };
    let width = widest.max("HOST".len());
    let head =
        format!("STATE  {:width$}  {:19}  {:>7}  {:>10}  PATHS", "HOST", "LAST COMPLETE", "AGE", "SIZE");
    print_line(console, &console.paint(Style::Dim, head))?;
    for source in shown {
        let style = if source.freshness == Freshness::Fresh { Style::Added } else { Style::Removed };
        let state = console.paint(style, format!("{:5}", state_name(source.freshness)));
        let host = Escaped(source.host.as_bytes()).to_string();
        let last = source.last_complete.as_ref();
        let time = last.map_or("never".into(), |last| show_time(last.time.timestamp()));
        let age = source.age.map_or("-".into(), show_age);
        let size = last.map_or("-".into(), |last| show_size(last.bytes));
        let mut rest = show_path_list(&source.paths);
        if source.flawed_since > 0 {
            let count =
                show_count(source.flawed_since, if last.is_some() { "later snapshot" } else { "snapshot" });
            rest += &format!(" ({count}: {})", trouble_names(source).join(", "));
        }
        print_line(
            console,
            format!("{state}  {host:width$}  {time:19}  {age:>7}  {size:>10}  {rest}").trim_end(),
        )?;
    }
    Ok(())
}

fn metrics(outcome: &StatusOutcome) -> String {
    let mut all = Gauge::new("dedup_status_ok", "Whether there are backups, and none is overdue.");
    all.add("", outcome.is_fresh().into());
    let mut fresh = Gauge::new("dedup_backup_ok", "Whether the last complete backup is recent enough.");
    let mut time = Gauge::new("dedup_backup_last_complete_timestamp_seconds", "When it was made, or 0.");
    let mut files = Gauge::new("dedup_backup_files", "The files in it.");
    let mut size = Gauge::new("dedup_backup_size_bytes", "The size of those files.");
    let mut added = Gauge::new("dedup_backup_added_bytes", "What it added to the repository.");
    let mut flawed =
        Gauge::new("dedup_backup_flawed_snapshots", "The flawed snapshots that are dated after it.");
    for source in &outcome.sources {
        // With their own commas escaped, no two lists of paths get the same label.
        let paths: Vec<_> =
            source.paths.iter().map(|path| Escaped(path).to_string().replace(',', r"\,")).collect();
        let host = Escaped(source.host.as_bytes()).to_string();
        let labels = labels(&[("host", &host), ("source", &paths.join(","))]);
        fresh.add(&labels, (source.freshness == Freshness::Fresh).into());
        flawed.add(&labels, source.flawed_since as f64);
        time.add(&labels, source.last_complete.as_ref().map_or(0.0, |last| last.time.seconds as f64));
        if let Some(last) = &source.last_complete {
            files.add(&labels, last.files as f64);
            size.add(&labels, last.bytes as f64);
            added.add(&labels, last.added_bytes as f64);
        }
    }
    [all, fresh, time, files, size, added, flawed].map(Gauge::finish).concat()
}
