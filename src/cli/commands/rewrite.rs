//! `dedup rewrite`

use crate::base::{Event, Monitor, Result};
use crate::browse::literal;
use crate::cli::output::console::Console;
use crate::cli::output::json::Object;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::{Exit, Session};
use crate::maintain::rewrite::{self, Change, Removal, RemovedPaths};
use crate::storage::Access;
use crate::store::{Reader, Repo, Snapshots, Store};
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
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
        let (console, repo) =
            (session.console, session.open(if self.dry_run { Access::Shared } else { Access::Exclusive })?);
        let mut excludes = self.exclude.clone();
        let mut within = self.globs.glob;
        escape_stored_paths(&repo, &mut excludes, &mut within, console)?;
        let removal = Removal {
            excludes: PathFilter::new(&[""; 0], &excludes)?,
            within: PathFilter::from_globs(&within)?,
        };
        let rewrite::Outcome { changes, removed_paths } =
            rewrite::run(&repo, &self.snapshots.filter(&[]), &removal, self.dry_run, console)?;
        for path in removed_paths.keys() {
            if self.dry_run {
                console.event(Event::Planned { action: "remove", path, reason: None });
            } else if console.is_json {
                console.summary(Object::new("removed").bytes("path", path), "")?;
            } else {
                console.note(&format!("removed {}", Escaped(path)));
            }
        }
        for (typed, glob) in self.exclude.iter().zip(&excludes) {
            warn_if_unused(typed, glob, &removed_paths, console)?;
        }
        for Change { old, new, removed_files } in &changes {
            let object = Object::new("rewritten")
                .with("old", old.id.to_string())
                .with("snapshot", (!self.dry_run).then(|| new.id.to_string()))
                .with("files_removed", removed_files);
            let renamed = if self.dry_run { String::new() } else { format!(" is now {}", new.id.short()) };
            let change = match removed_files {
                0 => "with no file removed".into(),
                _ => format!("with {} fewer", show_count(*removed_files, "file")),
            };
            console.summary(object, format_args!("{}{renamed}, {change}", old.id.short()))?;
        }
        let count = show_count(changes.len() as u64, "snapshot");
        let text = match (changes.is_empty(), self.dry_run) {
            (true, _) => "no snapshot holds such a path".into(),
            (_, true) => format!("would rewrite {count}"),
            _ => format!("rewrote {count}; run `dedup prune` to delete the bytes"),
        };
        console.summary(
            Object::new("summary").with("snapshots", changes.len()).with("dry_run", self.dry_run),
            text,
        )?;
        Ok(Exit::Success)
    }
}

/// Turns each pattern that is also a stored path into a glob for that path alone.
fn escape_stored_paths(
    repo: &Repo,
    excludes: &mut [String],
    within: &mut [String],
    console: &Console,
) -> Result<()> {
    let (all, store) = (Snapshots::load(repo)?, Store::open_unwarned(repo, console)?);
    let (snapshots, mut reader) = (Vec::from_iter(&all.readable), Reader::new(&store));
    let mut escape = |pattern: &str| -> Result<String> {
        let Some(found) = literal::find(&mut reader, &snapshots, pattern)? else { return Ok(pattern.into()) };
        console.warn(&format!("{} is a stored path, so it stands for itself and is no glob", found.path));
        Ok(found.glob)
    };
    for pattern in excludes {
        *pattern = escape(pattern)?;
    }
    for pattern in within {
        *pattern = match pattern.strip_prefix('!') {
            Some(negated) => format!("!{}", escape(negated)?),
            None => escape(pattern)?,
        };
    }
    Ok(())
}

/// Whoever purges a secret must not take silence for success.
fn warn_if_unused(typed: &str, glob: &str, removed: &RemovedPaths, console: &Console) -> Result<()> {
    let filter = PathFilter::new(&[""; 0], &[glob])?;
    if removed.iter().any(|(path, is_dir)| filter.position(path, *is_dir).is_none()) {
        return Ok(());
    }
    let is_id = |text: &str| text.len() >= 4 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let advice = match typed.split_once(":/") {
        Some((id, _)) if is_id(id) => "give the path without the snapshot and the colon",
        _ => "`dedup find` shows what a name matches",
    };
    console.warn(&format!("--exclude {typed} removes nothing; {advice}"));
    Ok(())
}
