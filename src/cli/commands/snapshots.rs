//! `dedup snapshots`

use crate::base::{Monitor, Result};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::snapshot::{show_flaws, show_sources, snapshot_object};
use crate::cli::session::Session;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::format::Snapshot;
use crate::jobs::choose;
use crate::storage::Access;
use crate::store::Snapshots;
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_size};
use crate::walk::health::{Flaw, Health};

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
        let console = session.console;
        let repo = session.open(Access::Shared)?;
        let filter = self.filters.choice(&[]).resolve(&repo, console)?;
        let all = Snapshots::load(&repo)?;
        let selected = all.select(&filter)?;
        let health = Health::estimate(&repo, &all.readable);
        if console.is_json {
            for snapshot in selected {
                console.object(snapshot_object(snapshot, &health.flaws(snapshot)))?;
            }
        } else if selected.is_empty() {
            console.note("no snapshots");
        } else {
            print_table(console, &selected, &health)?;
        }
        // After a long table, the warnings are still on the screen.
        Ok(Exit::partial_if(choose::warn_of_doubts(&all, &filter, console)))
    }
}

fn print_table(console: &Console, snapshots: &[&Snapshot], health: &Health) -> Result<()> {
    let mut width = "HOST".len();
    for snapshot in snapshots {
        width = width.max(snapshot.host.chars().count());
    }
    let head = format!("{:8}  {:19}  {:width$}  {:>10}  PATHS", "ID", "TIME", "HOST", "SIZE");
    console.line(console.paint(Style::Dim, head))?;
    for snapshot in snapshots {
        let id = console.paint(Style::Number, snapshot.id.short());
        let time = show_time(snapshot.time.timestamp());
        let host = Escaped(snapshot.host.as_bytes()).to_string();
        let size = show_size(snapshot.bytes);
        let rest = describe(snapshot, &health.flaws(snapshot));
        console.line(format_args!("{id}  {time}  {host:width$}  {size:>10}  {rest}"))?;
    }
    Ok(())
}

/// The paths, tags, errors and flaws, on one line.
fn describe(snapshot: &Snapshot, flaws: &[Flaw]) -> String {
    let mut parts = vec![show_sources(snapshot)];
    if !snapshot.tags.is_empty() {
        parts.push(format!("[{}]", Escaped(snapshot.tags.join(",").as_bytes())));
    }
    if snapshot.error_count > 0 {
        parts.push(format!("({})", show_count(snapshot.error_count, "error")));
    }
    if snapshot.is_pinned {
        parts.push("(pinned)".into());
    }
    parts.extend(show_flaws(flaws));
    parts.join(" ")
}
