//! Prints what a job reports on its way.

use super::console::Console;
use super::damage::list_damage;
use super::json::Object;
use super::{backup, import, repository, retention};
use crate::base::{Id, Monitor, Result};
use crate::jobs::check::CheckOutcome;
use crate::jobs::{JobMonitor, Milestone, NightlyStep};
use crate::store::Repo;
use crate::text::units::show_size;

impl JobMonitor for Console {
    fn reached(&self, milestone: Milestone) -> Result<()> {
        match milestone {
            Milestone::Began(step) => print_step(self, step),
            Milestone::RunEnding => self.finish(),
            Milestone::CreatedUnasked(repo) => {
                announce_unasked(self, repo);
                Ok(())
            }
            Milestone::PathChanged { kind, sides } => backup::print_change(self, kind, sides),
            Milestone::ChangesCounted(counts) => backup::print_change_counts(self, counts),
            Milestone::BackedUp { summary, elapsed, dry_run, is_verbose } => {
                backup::print(self, summary, elapsed, dry_run, is_verbose)
            }
            Milestone::RulesApplied { groups, group_by } => retention::print_groups(self, groups, group_by),
            Milestone::Named(ids) => retention::print_named(self, ids),
            Milestone::Forgot { removed, kept, dry_run } => {
                retention::print_forgotten(self, removed, kept, dry_run)
            }
            Milestone::Pruned { summary, dry_run } => retention::print_pruned(self, summary, dry_run),
            Milestone::Copied { source, copy, added_bytes } => print_copied(self, source, copy, added_bytes),
            Milestone::Checked(outcome) => print_checked(self, outcome),
            Milestone::Imported(imported) => import::print_snapshot(self, &imported),
            Milestone::KeyAdded(id) => print_key(self, "key", "added", id),
            Milestone::KeyKnown(id) => print_key(self, "key", "this secret already has", id),
            Milestone::KeyRemoved(id) => print_key(self, "removed", "removed", id),
        }
    }
}

/// Only a program needs to be told which step the next objects belong to.
fn print_step(console: &Console, step: NightlyStep) -> Result<()> {
    let name = match step {
        NightlyStep::Backup => "backup",
        NightlyStep::Forget => "forget",
        NightlyStep::Prune => "prune",
        NightlyStep::Copy => "copy",
        NightlyStep::Check => "check",
    };
    console.json_summary(Object::new("step").with("step", name))
}

/// A quiet job that has lost its DEDUP_REPO or its secret must not start afresh unnoticed.
fn announce_unasked(console: &Console, repo: &Repo) {
    let text = repository::announcement(repo);
    if console.is_quiet {
        console.warn(&text);
    } else {
        console.note(&text);
    }
}

fn print_copied(console: &Console, source: Id, copy: Id, added_bytes: u64) -> Result<()> {
    let object = Object::new("copy")
        .with("source", source.to_string())
        .with("snapshot", copy.to_string())
        .with("added_bytes", added_bytes);
    let text = format!("copied {} as {}, adding {}", source.short(), copy.short(), show_size(added_bytes));
    console.summary(object, text)
}

fn print_checked(console: &Console, outcome: &CheckOutcome) -> Result<()> {
    let report = &outcome.report;
    list_damage(console, &report.damage)?;
    let object = Object::new("summary")
        .with("ok", outcome.is_sound())
        .with("read_bytes", report.read_bytes)
        .with("unread_bytes", report.content_bytes - report.read_bytes);
    let (read, all) = (show_size(report.read_bytes), show_size(report.content_bytes));
    console.summary(object, format_args!("checked the structure, and {read} of the {all} of content"))
}

fn print_key(console: &Console, json_type: &str, verb: &str, id: Id) -> Result<()> {
    console
        .summary(Object::new(json_type).with("id", id.to_string()), format_args!("{verb} key {}", id.short()))
}
