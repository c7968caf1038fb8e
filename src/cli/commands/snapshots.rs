//! `dedup snapshots`

use crate::base::{Monitor, Result};
use crate::cli::output::console::Style;
use crate::cli::output::json::Object;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::cli::{Exit, Session};
use crate::format::Snapshot;
use crate::storage::Access;
use crate::store::Snapshots;
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_size};
use crate::walk::health::{Flaw, Health};

/// How many of a snapshot's paths the table shows.
const PATHS_SHOWN: usize = 3;

/// List the snapshots, oldest first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup snapshots
  dedup snapshots --tag nightly --since 2w --json
  dedup snapshots -g thesis.tex       Those that hold such a file")]
pub struct Args {
    #[command(flatten)]
    filters: WholeSnapshotArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (console, repo) = (session.console, session.open(Access::Shared)?);
        let (filter, all) = (self.filters.filter(&repo, &[], console)?, Snapshots::load(&repo)?);
        let (selected, health) = (all.select(&filter)?, Health::estimate(&repo, &all.readable));
        if console.is_json {
            for snapshot in selected {
                console.object(object(snapshot, &health.flaws(snapshot)))?;
            }
        } else if selected.is_empty() {
            console.note("no snapshots");
        } else {
            let width = selected.iter().map(|s| s.host.chars().count()).max().unwrap_or(0).max(4);
            let head = format!("{:8}  {:19}  {:width$}  {:>10}  PATHS", "ID", "TIME", "HOST", "SIZE");
            console.line(console.paint(Style::Dim, head))?;
            for snapshot in selected {
                let (id, time) =
                    (console.paint(Style::Number, snapshot.id.short()), show_time(snapshot.time.timestamp()));
                let (host, size) = (Escaped(snapshot.host.as_bytes()).to_string(), show_size(snapshot.bytes));
                let rest = describe(snapshot, &health.flaws(snapshot));
                console.line(format_args!("{id}  {time}  {host:width$}  {size:>10}  {rest}"))?;
            }
        }
        Ok(Exit::partial_if(session.warn_of_doubts(&all, &filter)))
    }
}

pub fn object(snapshot: &Snapshot, flaws: &[Flaw]) -> Object {
    Object::new("snapshot")
        .with("id", snapshot.id.to_string())
        .time("time", snapshot.time)
        .with("host", &snapshot.host)
        .paths("paths", &snapshot.paths)
        .with("tags", &snapshot.tags)
        .with("files", snapshot.files)
        .with("bytes", snapshot.bytes)
        .with("added_bytes", snapshot.added_bytes)
        .with("errors", snapshot.error_count)
        .with("complete", flaws.iter().all(|flaw| *flaw == Flaw::Future))
        .with("flaws", names(flaws))
        .paths(
            "problem_paths",
            &snapshot.problems.iter().map(|problem| problem.path.clone()).collect::<Vec<_>>(),
        )
}

pub fn paths(snapshot: &Snapshot) -> String {
    let shown: Vec<_> =
        snapshot.paths.iter().take(PATHS_SHOWN).map(|path| Escaped(path).to_string()).collect();
    match snapshot.paths.len() - shown.len() {
        0 => shown.join(" "),
        more => format!("{} and {more} more", shown.join(" ")),
    }
}

fn names(flaws: &[Flaw]) -> Vec<&'static str> {
    flaws.iter().map(|flaw| flaw.name()).collect()
}

/// The flaws, as they end a line of a listing.
pub fn marks(flaws: &[Flaw]) -> Option<String> {
    (!flaws.is_empty()).then(|| format!("({})", names(flaws).join(", ")))
}

/// The paths, tags, errors and flaws, on one line.
fn describe(snapshot: &Snapshot, flaws: &[Flaw]) -> String {
    let mut parts = vec![paths(snapshot)];
    if !snapshot.tags.is_empty() {
        parts.push(format!("[{}]", Escaped(snapshot.tags.join(",").as_bytes())));
    }
    if snapshot.error_count > 0 {
        parts.push(format!("({})", show_count(snapshot.error_count, "error")));
    }
    parts.extend(marks(flaws));
    parts.join(" ")
}
