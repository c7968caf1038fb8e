//! The summary of a backup, and the paths that `-v` adds.

use super::change;
use super::console::{Console, Style, count_clause};
use super::json::Object;
use crate::backup::{ContentStats, Summary};
use crate::base::Result;
use crate::browse::diff::ChangeKind;
use crate::jobs::ChangeCounts;
use crate::source::warnings::show_paths;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number, show_size};
use crate::walk::pair::Sides;
use std::time::Duration;

pub fn print(
    console: &Console,
    summary: &Summary,
    elapsed: Duration,
    dry_run: bool,
    is_verbose: bool,
) -> Result<()> {
    // Few people care for the hint rate, but a script may read it.
    let shows_hints = is_verbose || !console.is_terminal;
    console.summary(
        object(summary, elapsed, dry_run),
        lines(summary, elapsed, dry_run, shows_hints).join("\n  "),
    )
}

pub fn print_change(console: &Console, kind: ChangeKind, sides: Sides) -> Result<()> {
    let word = match kind {
        ChangeKind::Added => console.paint(Style::Added, "new    "),
        ChangeKind::Removed => console.paint(Style::Removed, "removed"),
        ChangeKind::Modified | ChangeKind::Type | ChangeKind::Metadata => {
            console.paint(Style::Heading, "changed")
        }
    };
    let side = sides.newest();
    let path = side.path.to_vec();
    let slash = if side.entry.item.is_dir() && path != b"/" { "/" } else { "" };
    console.summary(change::object(kind, sides), format_args!("{word}  {}{slash}", Escaped(&path)))
}

pub fn print_change_counts(console: &Console, counts: ChangeCounts) -> Result<()> {
    let [new, changed, removed] = [counts.new, counts.changed, counts.removed].map(show_number);
    let since = counts.parent.map(|id| format!(" since snapshot {}", id.short())).unwrap_or_default();
    console.remark(format_args!("{new} new, {changed} changed, {removed} removed{since}"))
}

/// The share of the hints that gave a cut, if any were tried.
fn hit_rate(summary: &Summary) -> Option<f64> {
    let hints = &summary.totals.hints;
    if hints.tried == 0 { None } else { Some(hints.hits as f64 / hints.tried as f64) }
}

fn object(summary: &Summary, elapsed: Duration, dry_run: bool) -> Object {
    let Summary { snapshot, totals: ContentStats { hints, matched_bytes, recompressed_bytes }, .. } = summary;
    Object::new("summary")
        .with("snapshot", (!dry_run).then(|| snapshot.id.to_string()))
        .with("files", snapshot.files)
        .with("bytes", snapshot.bytes)
        .with("added_bytes", summary.added_bytes)
        .with("directories", summary.directories)
        .with("files_unchanged", summary.files_unchanged)
        .with("files_vanished", summary.files_vanished)
        .with("files_unstable", summary.files_unstable)
        .with("files_without_xattrs", summary.files_without_xattrs)
        .paths("mounts_left_out", &summary.mounts_left_out)
        .with("errors", snapshot.error_count)
        .with("read_bytes", summary.read_bytes)
        .with("new_bytes", summary.new_bytes)
        .with("similar_bytes", matched_bytes)
        .with("recompressed_bytes", recompressed_bytes)
        .paths("recompressed", &summary.recompressed)
        .with("hints_tried", hints.tried)
        .with("hint_hits", hints.hits)
        .with("hint_hit_rate", hit_rate(summary))
        .with("seconds", elapsed.as_secs_f64())
}

fn lines(summary: &Summary, elapsed: Duration, dry_run: bool, shows_hints: bool) -> Vec<String> {
    let Summary { snapshot, totals: ContentStats { hints, matched_bytes, recompressed_bytes }, .. } = summary;
    let mut files = format!("{}, {}", show_count(snapshot.files, "file"), show_size(snapshot.bytes));
    files += &count_clause(summary.files_unchanged, "unchanged");
    files += &count_clause(summary.files_vanished, "vanished");
    files += &count_clause(summary.files_unstable, "changed while read");
    files += &count_clause(snapshot.error_count, "could not be read");

    let read = show_size(summary.read_bytes);
    let mut lines = if dry_run {
        vec!["dry run: nothing was saved".into(), files, format!("{read} to read")]
    } else {
        let new = show_size(summary.new_bytes);
        let added = show_size(summary.added_bytes);
        vec![
            format!("snapshot {} saved in {:.1} s", snapshot.id.short(), elapsed.as_secs_f64()),
            files,
            format!("{read} read, {new} new, {added} added to the repository"),
        ]
    };
    if *matched_bytes > 0 {
        lines.push(format!("{} found in similar data", show_size(*matched_bytes)));
    }
    if *recompressed_bytes > 0 {
        let size = show_size(*recompressed_bytes);
        lines.push(format!(
            "{size} of compressed data was stored anew: {}",
            show_paths(&summary.recompressed)
        ));
        lines.push(
            "a small change alters all of a compressed file; stored uncompressed, it would deduplicate"
                .into(),
        );
    }
    if shows_hints && let Some(rate) = hit_rate(summary) {
        lines.push(format!("hint hit rate {:.1}% of {}", rate * 100.0, show_count(hints.tried, "chunk")));
    }
    if !summary.mounts_left_out.is_empty() {
        lines.push(format!("other file systems left out: {}", show_paths(&summary.mounts_left_out)));
    }
    lines
}
