//! Says which snapshots stay and go, and what a prune has freed.

use super::console::{Console, Style};
use super::json::Object;
use super::snapshot::{show_flaws, show_sources, snapshot_object};
use crate::base::{Id, Result};
use crate::format::Snapshot;
use crate::maintain::forget::Decision;
use crate::maintain::policy::GroupBy;
use crate::maintain::prune;
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_size};
use jiff::tz::TimeZone;

pub fn print_named(console: &Console, ids: &[Id]) -> Result<()> {
    for id in ids {
        let object =
            Object::new("snapshot").with("id", id.to_string()).with("keep", false).with("reasons", [""; 0]);
        console.summary(object, format_args!("remove  {}", id.short()))?;
    }
    Ok(())
}

pub fn print_groups(console: &Console, groups: &[Vec<Decision>], group_by: GroupBy) -> Result<()> {
    // Where a day or a month ends depends on the zone.
    let zone = match TimeZone::system().iana_name() {
        Some(name) => name.to_string(),
        None => jiff::ZonedDateTime::now().strftime("%Z").to_string(),
    };
    for group in groups {
        let heading = format!("{} (times in {zone})", group_name(group[0].snapshot, group_by));
        console.remark(console.paint(Style::Heading, heading))?;
        for decision in group {
            print_decision(console, decision)?;
        }
    }
    Ok(())
}

/// What the snapshots of a group share, taken from one `member`.
fn group_name(member: &Snapshot, group_by: GroupBy) -> String {
    let host = if group_by.host { &member.host } else { "any host" };
    let paths = if group_by.paths { show_sources(member) } else { "any paths".into() };
    let mut name = format!("{}: {paths}", Escaped(host.as_bytes()));
    if group_by.tags {
        name += &format!(" [{}]", Escaped(member.job_tags().join(",").as_bytes()));
    }
    name
}

fn print_decision(console: &Console, decision: &Decision) -> Result<()> {
    let Decision { snapshot, flaws, reasons, .. } = decision;
    let object = snapshot_object(snapshot, flaws).with("keep", decision.stays()).with("reasons", reasons);
    let verb = if decision.stays() { "keep" } else { "remove" };
    let time = show_time(snapshot.time.timestamp());
    let mut line =
        format!("{verb:6}  {}  {time}  {}", snapshot.id.short(), Escaped(reasons.join(", ").as_bytes()));
    if let Some(flaws) = show_flaws(flaws) {
        line = format!("{}  {flaws}", line.trim_end());
    }
    console.summary(object, line.trim_end())
}

pub fn print_forgotten(console: &Console, removed: usize, kept: usize, dry_run: bool) -> Result<()> {
    let object = Object::new("summary").with("removed", removed).with("kept", kept).with("dry_run", dry_run);
    let verb = if dry_run { "would remove" } else { "removed" };
    console.summary(object, format!("{verb} {}, leaving {kept}", show_count(removed as u64, "snapshot")))
}

pub fn print_pruned(console: &Console, summary: &prune::Summary, dry_run: bool) -> Result<()> {
    let object = Object::new("summary")
        .with("containers_deleted", summary.deleted)
        .with("containers_repacked", summary.repacked)
        .with("freed_bytes", summary.freed_bytes)
        .with("unused_bytes", summary.unused_bytes)
        .with("stored_bytes", summary.stored_bytes)
        .with("dry_run", dry_run);
    let verb = if dry_run { "would free" } else { "freed" };
    let text = format!(
        "{verb} {}: {} deleted, {} repacked\n{} left, of which {} is unused",
        show_size(summary.freed_bytes),
        show_count(summary.deleted, "container"),
        summary.repacked,
        show_size(summary.stored_bytes),
        show_size(summary.unused_bytes),
    );
    console.summary(object, text)
}
