//! `dedup stats`

use crate::base::{IdSet, Monitor, Result};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::snapshot::snapshot_object;
use crate::cli::session::Session;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::format::Snapshot;
use crate::jobs::{choose, index};
use crate::maintain::usage::{self, Usage};
use crate::storage::Access;
use crate::store::{Snapshots, Store};
use crate::text::calendar::show_time;
use crate::text::units::{show_count, show_size};
use crate::walk::health::Health;

/// Two bars of this many cells keep the chart within 80 columns.
const BAR_WIDTH: usize = 13;

/// Show where the space goes, and what was saved
#[derive(clap::Args)]
#[command(after_help = "\
The totals cover the whole repository; filters choose the rows of the chart.
FREES is what forgetting that snapshot alone would let prune reclaim.

Examples:
  dedup stats
  dedup stats --since 30d --json")]
pub struct Args {
    #[command(flatten)]
    filters: WholeSnapshotArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (console, repo) = (session.console, session.open(Access::Shared)?);
        let all = Snapshots::load(&repo)?;
        let shown: IdSet =
            all.select(&self.filters.choice(&[]).resolve(&repo, console)?)?.iter().map(|s| s.id).collect();
        let has_doubts = choose::warn_of_doubts(&all, &Default::default(), console);
        let store = Store::open_whole(&repo, console)?;
        console.begin("measuring");
        let usage = usage::measure(&store, &all.readable)?;
        let index_bytes = index::stored_bytes(&repo)?;
        console.end();
        let rows = all.readable.iter().zip(usage.exclusive_bytes.iter().copied());
        let rows: Vec<_> = rows.filter(|(snapshot, _)| shown.contains(&snapshot.id)).collect();
        if console.is_json {
            let health = Health::estimate(&repo, &all.readable);
            for &(snapshot, exclusive) in &rows {
                let object = snapshot_object(snapshot, &health.flaws(snapshot));
                console.object(object.with("exclusive_bytes", exclusive))?;
            }
        } else if !rows.is_empty() {
            chart(console, &rows)?;
        }
        totals(console, &usage, index_bytes, all.readable.len())?;
        if usage.is_damaged {
            console.warn("some snapshots are damaged, so the figures are too low; run `dedup check`");
        }
        Ok(Exit::partial_if(has_doubts || usage.is_damaged))
    }
}

fn totals(console: &Console, usage: &Usage, index_bytes: u64, snapshots: usize) -> Result<()> {
    let Usage { logical_bytes, unique_bytes, content_bytes, similar_bytes, log_bytes, unused_bytes, .. } =
        *usage;
    let identity = logical_bytes.saturating_sub(unique_bytes).saturating_sub(similar_bytes);
    let compression = unique_bytes.saturating_sub(content_bytes);
    let stored = content_bytes + log_bytes + unused_bytes + index_bytes;
    let whole = format!("the files of {}", show_count(snapshots as u64, "snapshot"));
    let share = match logical_bytes {
        0 => String::new(),
        _ => format!("{:.1}% of the logical size", 100.0 * stored as f64 / logical_bytes as f64),
    };
    let rows = [
        ("logical_bytes", logical_bytes, "Logical size", &*whole),
        ("identity_saved_bytes", identity, "- identity", "repeated chunks, and holes"),
        ("similarity_saved_bytes", similar_bytes, "- similarity", "matches inside edited chunks"),
        ("unique_bytes", unique_bytes, "Unique size", ""),
        ("compression_saved_bytes", compression, "- compression", ""),
        ("metadata_bytes", log_bytes, "+ metadata", "names, attributes and recipes"),
        ("index_bytes", index_bytes, "+ index", ""),
        ("unused_bytes", unused_bytes, "+ unused", "what prune could free"),
        ("stored_bytes", stored, "Stored size", &*share),
    ];
    if console.is_json {
        let object = Object::new("summary").with("snapshots", snapshots).with("content_bytes", content_bytes);
        return console.object(rows.iter().fold(object, |object, (key, bytes, ..)| object.with(key, bytes)));
    }
    rows.iter().try_for_each(|&(_, bytes, label, remark)| {
        let remark = if remark.is_empty() { String::new() } else { console.paint(Style::Dim, remark) };
        console.line(format!("{label:14}{:>11}  {remark}", show_size(bytes)).trim_end())
    })
}

/// Both columns have one scale, and only nothing at all gets no bar.
fn chart(console: &Console, rows: &[(&Snapshot, u64)]) -> Result<()> {
    let most =
        rows.iter().map(|(snapshot, frees)| snapshot.added_bytes.max(*frees)).max().unwrap_or(0).max(1);
    let cells = |bytes: u64| (u128::from(bytes) * BAR_WIDTH as u128).div_ceil(most.into()) as usize;
    let head = format!("{:8}  {:16}  {:>10} {:BAR_WIDTH$}  {:>10}", "SNAPSHOT", "TIME", "ADDED", "", "FREES");
    console.line(console.paint(Style::Dim, head))?;
    for &(snapshot, frees) in rows {
        let (added, time) = (snapshot.added_bytes, show_time(snapshot.time.timestamp()));
        let line = format!(
            "{}  {time:.16}  {:>10} {}  {:>10} {}",
            console.paint(Style::Number, snapshot.id.short()),
            show_size(added),
            console.paint(Style::Added, format!("{:BAR_WIDTH$}", "#".repeat(cells(added)))),
            show_size(frees),
            console.paint(Style::Removed, "#".repeat(cells(frees))),
        );
        console.line(line.trim_end())?;
    }
    console.line("")
}
