//! `dedup repair`

use super::check::{AFTER_LOSS, list_damage};
use super::{Exit, Session, json::Object};
use crate::base::{Monitor, Result};
use crate::index::{Builder, manifest, upkeep};
use crate::maintain::repair;
use crate::storage::Access;
use crate::text::units::show_count;

/// Save what is left of damaged files, and rebuild all derived data
#[derive(clap::Args)]
#[command(after_help = "\
It reads the whole repository. Damaged files are moved to its folder damaged/.

Examples:
  dedup repair --dry-run
  dedup repair && dedup backup ~/work")]
pub struct Args {
    /// Show what is damaged, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (console, repo) =
            (session.console, session.open(if self.dry_run { Access::Shared } else { Access::Exclusive })?);
        let summary = repair::run(&repo, self.dry_run, console)?;
        let has_index = !repo.list(manifest::FOLDER)?.is_empty() || !repo.list(manifest::PARTS)?.is_empty();
        if has_index && !self.dry_run {
            super::index::finish(session, Builder::open(&repo, true, 3)?)?;
            upkeep::sweep(&repo, true)?;
        }
        let verb = if self.dry_run { "would mend" } else { "mended" };
        summary.mended.iter().try_for_each(|name| {
            console.summary(Object::new("mended").with("name", name), format_args!("{verb} {name}"))
        })?;
        list_damage(console, &summary.damage)?;
        let lost = summary.damage.path_count();
        let object = Object::new("summary")
            .with("mended", summary.mended.len())
            .with("salvaged_blobs", summary.salvaged_blobs)
            .with("damaged_files", lost)
            .with("dry_run", self.dry_run);
        let rebuilt = if self.dry_run { "" } else { ", and rebuilt all derived data" };
        console.summary(
            object,
            format_args!("{verb} {}{rebuilt}", show_count(summary.mended.len() as u64, "repository file")),
        )?;
        if lost > 0 {
            console.warn(&format!(
                "{} cannot be restored from some snapshots; {AFTER_LOSS}",
                show_count(lost, "path")
            ));
        }
        Ok(Exit::Success)
    }
}
