//! `dedup repair`

use crate::base::{Monitor, Result};
use crate::cli::output::damage::{AFTER_LOSS, list_damage};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::jobs::repair;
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
    /// Give up the snapshots that are missing, and accept a repository that was rolled back
    #[arg(long)]
    accept_missing: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let summary = repair::run(session, self.dry_run, self.accept_missing, console)?;
        let lost = summary.damage.path_count();
        let verb = if self.dry_run {
            "would mend"
        } else if lost == 0 {
            "mended"
        } else {
            // Setting a file aside does not bring back what it held.
            "salvaged what was left of"
        };
        for name in &summary.mended {
            console.summary(Object::new("mended").with("name", name), format_args!("{verb} {name}"))?;
        }
        list_damage(console, &summary.damage)?;
        let damaged_snapshots = summary.damage.snapshots.len() as u64;
        let object = Object::new("summary")
            .with("mended", summary.mended.len())
            .with("salvaged_blobs", summary.salvaged_blobs)
            .with("healed_snapshots", summary.healed)
            .with("damaged_files", lost)
            .with("damaged_snapshots", damaged_snapshots)
            .with("dry_run", self.dry_run);
        let mut text = format!("{verb} {}", show_count(summary.mended.len() as u64, "repository file"));
        if !self.dry_run {
            text += ", and rebuilt all derived data";
        }
        if lost > 0 {
            let label = if self.dry_run { "lost as things stand" } else { "what stays lost" };
            text += &format!(
                "\n{label}: {} in {}",
                show_count(lost, "path"),
                show_count(damaged_snapshots, "snapshot")
            );
        }
        console.summary(object, text)?;
        if lost > 0 {
            console.warn(&format!(
                "{} cannot be restored from some snapshots; {AFTER_LOSS}",
                show_count(lost, "path")
            ));
        }
        Ok(Exit::Success)
    }
}
