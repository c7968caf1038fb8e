//! `dedup rewrite`

use crate::base::{Error, Event, Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::hosts::{holders, show_hosts};
use crate::cli::output::json::Object;
use crate::cli::output::printer::{lifetime, newest, version_object};
use crate::cli::output::remaining::Remaining;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::removal::{ContainingArgs, named_path};
use crate::jobs::findings::{Obstacle, OwnedVersion};
use crate::jobs::rewrite::globs::{self, RemovalPatterns};
use crate::jobs::rewrite::versions::{self, RewriteScope, VersionFinder, VersionsOutcome, WhyKept};
use crate::maintain::rewrite::Change;
use crate::text::escape::Escaped;
use crate::text::units::show_count;
use std::ffi::OsString;

/// Remove files from existing snapshots
#[derive(clap::Args)]
#[command(after_help = "\
The snapshots get new ids. The bytes stay until the next `dedup prune`.
A pattern that is also a stored path, such as /app/[id]/page.js, means that path.

Examples:
  dedup rewrite --exclude .env --dry-run
  dedup rewrite --exclude '*.log' -g /srv       Only below /srv
  dedup rewrite --path /home/me/secret.txt && dedup prune
  dedup rewrite --path 3fa2:/srv/app/.env       Only that version
  dedup rewrite -z -k leaked.txt --dry-run      The versions that hold a key")]
#[command(group(clap::ArgGroup::new("what").required(true).multiple(true)))]
pub struct Args {
    /// What to remove: a name at any depth, or a path from /
    #[arg(long, value_name = "GLOB", group = "what", conflicts_with_all = ["path", "ContainingArgs"])]
    exclude: Vec<String>,
    /// Remove exactly this path; SNAPSHOT:PATH means that version of it
    #[arg(long, num_args = 1.., group = "what", conflicts_with = "ContainingArgs")]
    path: Vec<OsString>,
    #[command(flatten)]
    text: ContainingArgs,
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
        if !self.exclude.is_empty() {
            self.remove_by_globs(session)
        } else if self.path.is_empty() {
            self.remove_versions(session, &self.text.search(session.console)?)
        } else {
            let paths: Result<Vec<_>, Error> = self.path.iter().map(|typed| named_path(typed)).collect();
            self.remove_versions(session, &paths?)
        }
    }

    fn remove_by_globs(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let patterns = RemovalPatterns { excludes: self.exclude, within: self.globs.glob };
        let outcome = globs::run(session, &self.snapshots.filter(&[]), &patterns, self.dry_run, console)?;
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

    fn remove_versions(&self, session: &Session, finder: &dyn VersionFinder) -> Result<Exit> {
        let console = session.console;
        let dry_run = self.dry_run;
        let scope =
            RewriteScope { snapshots: self.snapshots.filter(&[]), within: self.globs.glob.clone(), dry_run };
        let outcome = versions::run(session, finder, scope, console)?;
        console.end();
        for version in &outcome.removed {
            print_version(console, version, &outcome, dry_run)?;
        }
        for path in outcome.removed_paths.keys() {
            print_removed(console, path, dry_run)?;
        }
        for change in &outcome.changes {
            print_change(console, change, dry_run)?;
        }

        let remaining = Remaining::of(&outcome, &session.configured_copies(), dry_run);
        let summary = Object::new("summary")
            .with("snapshots", outcome.changes.len())
            .with("dry_run", dry_run)
            .with("versions", outcome.removed.len())
            .with("leftover_chunks", outcome.leftover_count)
            .with("remaining", remaining.count());
        console.remark(describe(&outcome, dry_run))?;
        remaining.print(console)?;
        console.json_summary(summary)?;

        // What the user's own filters have left out is no shortfall.
        let is_spared =
            outcome.kept.iter().any(|kept| matches!(kept.why, WhyKept::Pinned | WhyKept::MayBeChance));
        let has_failed = outcome.unsearched.iter().any(|each| matches!(each.obstacle, Obstacle::Failed(_)));
        Ok(Exit::partial_if(is_spared || has_failed))
    }
}

/// Its snapshots have the ids under which a search has shown it.
fn print_version(
    console: &Console,
    version: &OwnedVersion,
    outcome: &VersionsOutcome,
    dry_run: bool,
) -> Result<()> {
    let version = version.borrowed();
    let snapshots = Vec::from_iter(&outcome.before);
    let text = format!(
        "{}:{} ({}; {})",
        newest(&version, &snapshots),
        Escaped(version.path),
        show_hosts(&holders(&version, &snapshots)),
        lifetime(&version, &snapshots)
    );
    if dry_run {
        let object = version_object("plan", &version, &snapshots).with("action", "remove");
        console.finding(object, format_args!("would remove {text}"))
    } else {
        console.summary(version_object("removed", &version, &snapshots), format_args!("removed {text}"))
    }
}

fn describe(outcome: &VersionsOutcome, dry_run: bool) -> String {
    let snapshots = show_count(outcome.changes.len() as u64, "snapshot");
    let mut text = match (outcome.changes.is_empty(), dry_run) {
        (true, _) => "no selected snapshot holds such a version".into(),
        (false, true) => format!("would rewrite {snapshots}; the bytes then stay until `dedup prune`"),
        (false, false) => format!("rewrote {snapshots}"),
    };
    if outcome.leftover_count > 0 {
        let chunks = show_count(outcome.leftover_count as u64, "chunk");
        let fate = if dry_run { "would let go of" } else { "have let go of" };
        text += &format!("\nlater versions {fate} {chunks} with the text of a forgotten one");
    } else if outcome.changes.is_empty() && outcome.unused_bytes > 0 {
        text += "; `dedup prune --max-unused 0` frees only part of what forgotten ones held";
    } else if outcome.changes.is_empty() {
        text += "; what only forgotten ones held stays until `dedup prune --max-unused 0`";
    }
    text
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
            "give the path without the snapshot and the colon, or use --path for that version"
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
