//! `dedup stats`

use crate::base::{IdSet, Monitor, Result};
use crate::cli::output::bar::bar;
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
use crate::store::{SnapshotFilter, Snapshots, Store};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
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
        let console = session.console;
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let filter = self.filters.choice(&[]).resolve(&repo, console)?;
        let shown: IdSet = all.select(&filter)?.iter().map(|snapshot| snapshot.id).collect();
        // The totals lack an unreadable snapshot, whatever the filters say.
        let has_doubts = choose::warn_of_doubts(&all, &SnapshotFilter::default(), console);
        let store = Store::open_whole(&repo, console)?;
        console.begin("measuring");
        let usage = usage::measure(&store, &all.readable)?;
        let index_bytes = index::stored_bytes(&repo)?;
        console.end();

        let mut rows = Vec::new();
        for (snapshot, &exclusive_bytes) in all.readable.iter().zip(&usage.exclusive_bytes) {
            if shown.contains(&snapshot.id) {
                rows.push(ChartRow { snapshot, exclusive_bytes });
            }
        }
        if console.is_json {
            let health = Health::estimate(&repo, &all.readable);
            for &ChartRow { snapshot, exclusive_bytes } in &rows {
                let object = snapshot_object(snapshot, &health.flaws(snapshot));
                console.object(object.with("exclusive_bytes", exclusive_bytes))?;
            }
            if all.has_several_hosts() {
                for host in HostRows::split(&rows) {
                    console.object(host.object())?;
                }
            }
        } else if !rows.is_empty() {
            print_chart(console, &rows, console.is_terminal && all.has_several_hosts())?;
        }
        print_totals(console, &usage, index_bytes, all.readable.len())?;
        if usage.is_damaged {
            console.warn("some snapshots are damaged, so the figures are too low; run `dedup check`");
        }
        Ok(Exit::partial_if(has_doubts || usage.is_damaged))
    }
}

/// One line of the sum that leads from the logical size to the stored size.
struct SumLine<'a> {
    json_key: &'static str,
    bytes: u64,
    label: &'static str,
    remark: &'a str,
}

impl<'a> SumLine<'a> {
    fn new(json_key: &'static str, bytes: u64, label: &'static str, remark: &'a str) -> Self {
        Self { json_key, bytes, label, remark }
    }
}

fn print_totals(console: &Console, usage: &Usage, index_bytes: u64, snapshots: usize) -> Result<()> {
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
    let lines = [
        SumLine::new("logical_bytes", logical_bytes, "Logical size", &whole),
        SumLine::new("identity_saved_bytes", identity, "- identity", "repeated chunks, and holes"),
        SumLine::new("similarity_saved_bytes", similar_bytes, "- similarity", "matches inside edited chunks"),
        SumLine::new("unique_bytes", unique_bytes, "Unique size", ""),
        SumLine::new("compression_saved_bytes", compression, "- compression", ""),
        SumLine::new("metadata_bytes", log_bytes, "+ metadata", "names, attributes and recipes"),
        SumLine::new("index_bytes", index_bytes, "+ index", ""),
        SumLine::new("unused_bytes", unused_bytes, "+ unused", "what prune could free"),
        SumLine::new("stored_bytes", stored, "Stored size", &share),
    ];
    if console.is_json {
        let mut object =
            Object::new("summary").with("snapshots", snapshots).with("content_bytes", content_bytes);
        for line in lines {
            object = object.with(line.json_key, line.bytes);
        }
        return console.object(object);
    }
    for SumLine { bytes, label, remark, .. } in lines {
        let remark = if remark.is_empty() { String::new() } else { console.paint(Style::Dim, remark) };
        console.line(format!("{label:14}{:>11}  {remark}", show_size(bytes)).trim_end())?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct ChartRow<'a> {
    snapshot: &'a Snapshot,
    /// What only this snapshot uses.
    exclusive_bytes: u64,
}

/// Both columns have one scale.
fn print_chart(console: &Console, rows: &[ChartRow], shows_hosts: bool) -> Result<()> {
    let mut most = 1;
    for row in rows {
        most = most.max(row.snapshot.added_bytes).max(row.exclusive_bytes);
    }
    let head = format!("{:8}  {:16}  {:>10} {:BAR_WIDTH$}  {:>10}", "SNAPSHOT", "TIME", "ADDED", "", "FREES");
    console.line(console.paint(Style::Dim, head))?;
    if shows_hosts {
        for host in HostRows::split(rows) {
            console.line(console.paint(Style::Heading, host.heading()))?;
            print_rows(console, &host.rows, most)?;
        }
    } else {
        print_rows(console, rows, most)?;
    }
    console.line("")
}

fn print_rows(console: &Console, rows: &[ChartRow], most: u64) -> Result<()> {
    for &ChartRow { snapshot, exclusive_bytes } in rows {
        let line = format!(
            "{}  {:.16}  {:>10} {}  {:>10} {}",
            console.paint(Style::Number, snapshot.id.short()),
            show_time(snapshot.time.timestamp()),
            show_size(snapshot.added_bytes),
            console.paint(Style::Added, format!("{:BAR_WIDTH$}", bar(snapshot.added_bytes, most, BAR_WIDTH))),
            show_size(exclusive_bytes),
            console.paint(Style::Removed, bar(exclusive_bytes, most, BAR_WIDTH)),
        );
        console.line(line.trim_end())?;
    }
    Ok(())
}

/// The rows of one host.
struct HostRows<'a> {
    host: &'a str,
    rows: Vec<ChartRow<'a>>,
}

impl<'a> HostRows<'a> {
    /// In the order of the hosts' names.
    fn split(rows: &[ChartRow<'a>]) -> Vec<Self> {
        let mut sorted = rows.to_vec();
        sorted.sort_by_key(|row| &row.snapshot.host);
        let groups = sorted.chunk_by(|a, b| a.snapshot.host == b.snapshot.host);
        groups.map(|rows| Self { host: &rows[0].snapshot.host, rows: rows.to_vec() }).collect()
    }

    fn added_bytes(&self) -> u64 {
        self.rows.iter().map(|row| row.snapshot.added_bytes).fold(0, u64::saturating_add)
    }

    fn object(&self) -> Object {
        let logical_bytes = self.rows.iter().map(|row| row.snapshot.bytes).fold(0, u64::saturating_add);
        Object::new("host")
            .with("host", self.host)
            .with("snapshots", self.rows.len())
            .with("logical_bytes", logical_bytes)
            .with("added_bytes", self.added_bytes())
    }

    fn heading(&self) -> String {
        let count = show_count(self.rows.len() as u64, "snapshot");
        format!("[{}] {count}, {} added", Escaped(self.host.as_bytes()), show_size(self.added_bytes()))
    }
}
