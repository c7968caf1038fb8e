//! `dedup rewrite`

use super::filters::{GlobArgs, SnapshotArgs};
use super::{Exit, Session, json::Object};
use crate::base::Result;
use crate::maintain::rewrite::{self, Change, Removal};
use crate::storage::Access;
use crate::text::{glob::PathFilter, units::show_count};

/// Remove files from existing snapshots
#[derive(clap::Args)]
#[command(after_help = "\
The snapshots get new ids. The bytes stay until the next `dedup prune`.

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
        let removal =
            Removal { excludes: PathFilter::new(&[""; 0], &self.exclude)?, within: self.globs.filter()? };
        let (console, repo) =
            (session.console, session.open(if self.dry_run { Access::Shared } else { Access::Exclusive })?);
        let changes = rewrite::run(&repo, &self.snapshots.filter(&[]), &removal, self.dry_run, console)?;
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
