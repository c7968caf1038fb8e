//! `dedup restore`

use crate::base::Result;
use crate::cli::output::console::{Console, count_clause};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::jobs::restore::{self, RestoreOutcome, RestoreRequest};
use crate::storage::Access;
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::text::units::{show_count, show_size};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Write a snapshot's files to a folder
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup restore latest                          Full paths, in a new folder
  dedup restore 3fa2:/home/me/work --target w   That directory's contents, in w
  dedup restore latest --include '*.pdf' --dry-run")]
pub struct Args {
    /// An id, a unique prefix or latest; then perhaps a path inside it
    #[arg(value_name = "SNAPSHOT[:PATH]", value_parser = SnapshotPath::parser())]
    #[arg(
        required = false,
        required_unless_present = "snapshot",
        default_value = "latest",
        hide_default_value = true
    )]
    source: SnapshotPath,
    /// The folder to write in or, for one file, the file to replace [default: a new folder restored-ID]
    #[arg(short, long, value_name = "DIR")]
    target: Option<PathBuf>,
    /// Restore only what matches
    #[arg(long, value_name = "GLOB")]
    include: Vec<String>,
    /// Leave out what matches
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Replace existing files that differ
    #[arg(long)]
    overwrite: bool,
    /// List what would be written, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let has_includes =
            !self.include.is_empty() || self.globs.glob.iter().any(|glob| !glob.starts_with('!'));
        let mut globs = self.include;
        for glob in &self.exclude {
            globs.push(format!("!{glob}"));
        }
        globs.extend(self.globs.glob);
        let request = RestoreRequest {
            paths: PathFilter::from_globs(&globs)?,
            has_includes,
            source: self.source.reference()?,
            snapshots: self.snapshots.filter(&[]),
            target: self.target,
            overwrite: self.overwrite,
            dry_run: self.dry_run,
        };
        let outcome = restore::run(&session.open(Access::Shared)?, request, session.console)?;
        print_summary(session.console, &outcome, self.dry_run)?;
        Ok(Exit::partial_if(!outcome.is_complete))
    }
}

fn print_summary(console: &Console, outcome: &RestoreOutcome, dry_run: bool) -> Result<()> {
    let summary = &outcome.summary;
    let target = outcome.target.as_os_str().as_bytes();
    let object = Object::new("summary")
        .with("snapshot", outcome.snapshot.to_string())
        .bytes("target", target)
        .with("files", summary.restored)
        .with("bytes", summary.bytes)
        .with("files_unchanged", summary.unchanged)
        .with("errors", summary.failed);
    let verb = if dry_run { "would restore" } else { "restored" };
    let files = show_count(summary.restored, "file");
    let mut text = format!("{verb} {files}, {}, to {}", show_size(summary.bytes), Escaped(target));
    text += &count_clause(summary.unchanged, "already there");
    text += &count_clause(summary.failed, "not restored");
    console.summary(object, text)
}
