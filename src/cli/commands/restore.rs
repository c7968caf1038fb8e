//! `dedup restore`

use crate::base::{Error, Result};
use crate::browse::alias;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::jobs::choose::{self, NamedSnapshot};
use crate::restore::{self, Options};
use crate::storage::Access;
use crate::store::{Reader, Store};
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::text::units::{show_count, show_number, show_size};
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
        let negated = self.exclude.iter().map(|glob| format!("!{glob}"));
        let has_includes =
            !self.include.is_empty() || self.globs.glob.iter().any(|glob| !glob.starts_with('!'));
        let globs: Vec<_> = self.include.into_iter().chain(negated).chain(self.globs.glob).collect();
        let filter = PathFilter::from_globs(&globs)?;
        let repo = session.open(Access::Shared)?;
        let source = self.source.reference()?;
        let NamedSnapshot { snapshot, has_doubts } =
            choose::one(&repo, &source, self.snapshots.filter(&[]), session.console)?;
        let target = self.target.unwrap_or_else(|| format!("restored-{}", snapshot.id.short()).into());
        let options = Options { target, filter, overwrite: self.overwrite, dry_run: self.dry_run };
        let store = Store::open(&repo, session.console)?;
        let path = alias::stored_path(
            &mut Reader::new(&store),
            &snapshot,
            source.path_or_root().to_vec(),
            session.console,
        )?;
        let summary = restore::run(&store, &snapshot, &path, &options, session.console)?;
        if has_includes && summary.restored + summary.unchanged + summary.failed + summary.directories == 0 {
            return Err(Error::Failed(format!(
                "nothing in snapshot {} matches the globs",
                snapshot.id.short()
            )));
        }

        let target = options.target.as_os_str().as_bytes();
        let object = Object::new("summary")
            .with("snapshot", snapshot.id.to_string())
            .bytes("target", target)
            .with("files", summary.restored)
            .with("bytes", summary.bytes)
            .with("files_unchanged", summary.unchanged)
            .with("errors", summary.failed);
        let verb = if self.dry_run { "would restore" } else { "restored" };
        let (files, size) = (show_count(summary.restored, "file"), show_size(summary.bytes));
        let mut text = format!("{verb} {files}, {size}, to {}", Escaped(target));
        for (count, what) in [(summary.unchanged, "already there"), (summary.failed, "not restored")] {
            if count > 0 {
                text += &format!("; {} {what}", show_number(count));
            }
        }
        session.console.summary(object, text)?;
        Ok(Exit::partial_if(summary.failed > 0 || has_doubts))
    }
}
