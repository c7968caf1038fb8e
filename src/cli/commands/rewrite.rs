//! `dedup rewrite`

use crate::base::{Event, Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::jobs::rewrite::{self, RemovalPatterns};
use crate::maintain::rewrite::Change;
use crate::text::escape::Escaped;
use crate::text::units::show_count;

/// Remove files from existing snapshots
#[derive(clap::Args)]
#[command(after_help = "\
The snapshots get new ids. The bytes stay until the next `dedup prune`.
A pattern that is also a stored path, such as /app/[id]/page.js, means that path.

Examples:
  dedup rewrite --exclude .env --dry-run
  dedup rewrite --exclude '*.log' -g /srv       Only below /srv
  dedup rewrite --exclude /home/me/secret.txt && dedup prune")]
pub struct Args {
    /// What to remove: a name at any depth, or a path from /
    #[arg(long, value_name = "GLOB", required = true)]
    exclude: Vec<String>,
    /// Show what would be removed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let patterns = RemovalPatterns { excludes: self.exclude, within: self.globs.glob };
        let outcome = rewrite::run(session, &self.snapshots.filter(&[]), &patterns, self.dry_run, console)?;
        for path in outcome.removed_paths.keys() {
            print_removed(console, path, self.dry_run)?;
        }
        for pattern in &outcome.unused_excludes {
            warn_of_unused(console, pattern);
        }
        for change in &outcome.changes {
            print_change(console, change, self.dry_run)?;
        }
        print_summary(console, outcome.changes.len(), self.dry_run)?;
        Ok(Exit::Success)
    }
}

fn print_removed(console: &Console, path: &[u8], dry_run: bool) -> Result<()> {
    if dry_run {
        console.event(Event::Planned { action: "remove", path, reason: None });
    } else if console.is_json {
        console.json_summary(Object::new("removed").bytes("path", path))?;
    } else {
        console.note(&format!("removed {}", Escaped(path)));
    }
    Ok(())
}

fn warn_of_unused(console: &Console, pattern: &str) {
    // It may have been copied from the output of `search -l`.
    let advice = match pattern.split_once(":/") {
        Some((id, _)) if id.len() >= 4 && id.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            "give the path without the snapshot and the colon"
        }
        _ => "`dedup find` shows what a name matches",
    };
    console.warn(&format!("--exclude {pattern} removes nothing; {advice}"));
}

fn print_change(console: &Console, change: &Change, dry_run: bool) -> Result<()> {
    let Change { old, new, removed_files } = change;
    let object = Object::new("rewritten")
        .with("old", old.id.to_string())
        .with("snapshot", (!dry_run).then_some(new.id.to_string()))
        .with("files_removed", removed_files);
    let renamed = if dry_run { String::new() } else { format!(" is now {}", new.id.short()) };
    let effect = match removed_files {
        0 => "with no file removed".into(),
        _ => format!("with {} fewer", show_count(*removed_files, "file")),
    };
    console.summary(object, format_args!("{}{renamed}, {effect}", old.id.short()))
}

fn print_summary(console: &Console, changed: usize, dry_run: bool) -> Result<()> {
    let count = show_count(changed as u64, "snapshot");
    let text = if changed == 0 {
        "no snapshot holds such a path".into()
    } else if dry_run {
        format!("would rewrite {count}")
    } else {
        format!("rewrote {count}; run `dedup prune` to delete the bytes")
    };
    console.summary(Object::new("summary").with("snapshots", changed).with("dry_run", dry_run), text)
}
