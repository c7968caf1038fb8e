//! `dedup repair`

use crate::base::{Error, Monitor, Result};
use crate::cli::output::damage::{AFTER_LOSS, list_damage};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::jobs::Opener;
use crate::jobs::repair::{self, RepairRequest};
use crate::storage::Access;
use crate::text::units::show_count;
use std::ffi::OsString;

/// Save what is left of damaged files, and rebuild all derived data
#[derive(clap::Args)]
#[command(after_help = "\
It reads the whole repository. What parity cannot mend is moved to its folder damaged/.

The secret of a copy comes from DEDUP_FROM_KEY_FILE, DEDUP_FROM_PASSWORD, DEDUP_FROM_PASSWORD_FILE
or DEDUP_FROM_PASSWORD_COMMAND. Without those, it is taken to be the repository's own.

Examples:
  dedup repair --dry-run
  dedup repair --from s3://bucket/offsite
  dedup repair && dedup backup ~/work")]
pub struct Args {
    /// Show what is damaged, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Give up the snapshots that are missing, and accept a repository that was rolled back
    #[arg(long)]
    accept_missing: bool,
    /// Fetch what is lost from this copy of the repository
    #[arg(long, value_name = "REPO")]
    from: Option<OsString>,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let repo = session.open_to_delete(self.dry_run)?;
        let mut copy = None;
        if let Some(location) = &self.from {
            let opened = copy.insert(session.open_second(location, "DEDUP_FROM_", "copy")?);
            if opened.storage.location() == repo.storage.location() {
                return Err(Error::Usage("--from names the repository itself; give a copy of it".into()));
            }
            opened.lock(Access::Shared, console)?;
        }
        let request = RepairRequest { dry_run: self.dry_run, accepts_missing: self.accept_missing, copy };
        let summary = repair::run(repo, request, console)?;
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
            .with("fetched_snapshots", summary.fetched_snapshots)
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
