//! What an import prints: a line for each snapshot, and a summary.

use super::console::{Console, count_clause};
use super::json::Object;
use crate::base::Result;
use crate::jobs::ImportedSnapshot;
use crate::jobs::import::ImportCounts;
use crate::text::calendar;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_size};
use std::time::Duration;

pub fn print_snapshot(console: &Console, imported: &ImportedSnapshot) -> Result<()> {
    let ImportedSnapshot { foreign, is_named_by_id, number, total, saved } = *imported;
    let object = Object::new("import")
        .with("source", &foreign.name)
        .with("snapshot", saved.map(|summary| summary.snapshot.id.to_string()))
        .time("time", foreign.time)
        .with("host", &foreign.host);
    let short_name = foreign.name.get(..8).filter(|_| is_named_by_id).unwrap_or(&foreign.name);
    let time = calendar::show_rfc3339(foreign.time.timestamp());
    let source = format!("{} of {}", Escaped(short_name.as_bytes()), time.get(..10).unwrap_or(&time));
    let Some(summary) = saved else { return console.result(object, format_args!("would import {source}")) };

    let snapshot = &summary.snapshot;
    let object = object
        .with("files", snapshot.files)
        .with("bytes", snapshot.bytes)
        .with("read_bytes", summary.read_bytes)
        .with("added_bytes", summary.added_bytes)
        .with("errors", snapshot.error_count);
    let text = format!(
        "[{number}/{total}] imported {source} as {}: {}, {}, adding {}{}",
        snapshot.id.short(),
        show_count(snapshot.files, "file"),
        show_size(snapshot.bytes),
        show_size(summary.added_bytes),
        count_clause(snapshot.error_count, "could not be read"),
    );
    console.summary(object, text)
}

pub fn print_summary(
    console: &Console,
    counts: &ImportCounts,
    elapsed: Duration,
    dry_run: bool,
) -> Result<()> {
    let object = Object::new("summary")
        .with("snapshots_imported", counts.imported)
        .with("snapshots_incomplete", counts.incomplete)
        .with("snapshots_present", counts.present)
        .with("snapshots_forgotten", counts.forgotten)
        .with("snapshots_failed", counts.failed)
        .with("errors", counts.failed + counts.unreadable_paths)
        .with("source_bytes", counts.source_bytes)
        .with("added_bytes", counts.added_bytes)
        .with("dry_run", dry_run)
        .with("seconds", elapsed.as_secs_f64());
    let snapshots = show_count(counts.imported, "snapshot");
    let mut text = if dry_run {
        format!("dry run: would import {snapshots}")
    } else {
        format!("imported {snapshots} in {:.1} s", elapsed.as_secs_f64())
    };
    text += &count_clause(counts.incomplete, "incomplete");
    text += &count_clause(counts.present, "already there");
    text += &count_clause(counts.forgotten, "forgotten since an earlier import (see --forgotten)");
    text += &count_clause(counts.failed, "not imported");
    let mut sizes = Vec::new();
    if let Some(bytes) = counts.source_bytes {
        sizes.push(format!("the source takes {}", show_size(bytes)));
    }
    if !dry_run {
        sizes.push(format!("{} added to the repository", show_size(counts.added_bytes)));
    }
    if !sizes.is_empty() {
        text += &format!("\n  {}", sizes.join("; "));
    }
    console.summary(object, text)
}
