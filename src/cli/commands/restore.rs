//! `dedup restore`

use crate::base::Result;
use crate::cli::output::console::{Console, count_clause};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::environment::xdg_folder;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::jobs::restore::{self, RestoreOutcome, RestoreRequest};
use crate::restore::{DeleteRequest, GivenRules};
use crate::source::live::exclude::Excludes;
use crate::source::live::parse_marker;
use crate::storage::Access;
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::text::units::{self, show_count, show_size};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Write a snapshot's files to a folder
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup restore latest                          Full paths, in a new folder
  dedup restore 3fa2:/home/me/work --target w   That directory's contents, in w
  dedup restore latest --include '*.pdf' --dry-run
  dedup restore latest:/srv -t /srv --delete    Make /srv what it was")]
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
    /// Also remove what the snapshot lacks, unless its backup left that out; implies --overwrite
    #[arg(long, requires = "target")]
    delete: bool,
    /// Restore owners by their stored ids, and not by their names
    #[arg(long)]
    numeric_owner: bool,
    /// List what would be written or removed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
    #[command(flatten)]
    spared: SparedArgs,
}

#[derive(clap::Args)]
#[command(
    next_help_heading = "What --delete spares, beside --exclude and the rules that the snapshot records"
)]
struct SparedArgs {
    /// What the rules in this file match, as in a backup
    #[arg(long, value_name = "FILE", requires = "delete")]
    exclude_file: Vec<PathBuf>,
    /// The contents of directories that hold a CACHEDIR.TAG
    #[arg(long, requires = "delete")]
    exclude_caches: bool,
    /// The contents of directories that hold a file of this name
    #[arg(long, value_name = "NAME", value_parser = parse_marker, requires = "delete")]
    exclude_if_present: Vec<String>,
    /// Files that are larger than this
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, requires = "delete")]
    exclude_larger_than: Option<u64>,
    /// Nothing more: the backup had no exclude rules
    #[arg(long, requires = "delete")]
    no_excludes: bool,
    /// What `dedup rewrite` has removed from the snapshot
    #[arg(long, value_name = "GLOB", requires = "delete")]
    rewritten: Vec<String>,
}

impl SparedArgs {
    fn request(self, excludes: &[String], session: &Session) -> Result<DeleteRequest> {
        let has_rules = self.no_excludes
            || !excludes.is_empty()
            || !self.exclude_file.is_empty()
            || self.exclude_caches
            || !self.exclude_if_present.is_empty()
            || self.exclude_larger_than.is_some();
        let rules = GivenRules {
            excludes: Excludes::from_flags(&self.exclude_file, excludes)?,
            exclude_caches: self.exclude_caches,
            markers: self.exclude_if_present,
            max_size: self.exclude_larger_than,
        };
        let mut rewritten = None;
        if !self.rewritten.is_empty() {
            rewritten = Some(PathFilter::new(&self.rewritten, &[] as &[&str])?);
        }
        let mut in_use = session.secret.files();
        in_use.extend(self.exclude_file);
        in_use.push(session.config.path.clone());
        in_use.extend(xdg_folder("XDG_STATE_HOME", ".local/state"));
        Ok(DeleteRequest { rules: has_rules.then_some(rules), rewritten, in_use })
    }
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
        let delete = if self.delete { Some(self.spared.request(&self.exclude, session)?) } else { None };
        let request = RestoreRequest {
            delete,
            numeric_owner: self.numeric_owner,
            paths: PathFilter::from_globs(&globs)?,
            has_includes,
            source: self.source.reference()?,
            snapshots: self.snapshots.filter(&[]),
            profile: session.named_profile_sources(),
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
        .with("removed", summary.removed)
        .with("errors", summary.failed);
    let verb = if dry_run { "would restore" } else { "restored" };
    let files = show_count(summary.restored, "file");
    let mut text = format!("{verb} {files}, {}, to {}", show_size(summary.bytes), Escaped(target));
    text += &count_clause(summary.unchanged, "already there");
    text += &count_clause(summary.removed, if dry_run { "to remove" } else { "removed" });
    text += &count_clause(summary.failed, "not restored");
    console.summary(object, text)
}
