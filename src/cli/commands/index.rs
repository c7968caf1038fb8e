//! `dedup index build`, `status` and `drop`

use super::query;
use crate::base::{Error, Monitor, Result};
use crate::cli::output::json::Object;
use crate::cli::{Exit, Session};
use crate::format::{Kind, snapshot};
use crate::index::build::Built;
use crate::index::manifest::{self, SegmentFiles};
use crate::index::{Builder, Manifest, upkeep};
use crate::storage::Access;
use crate::store::Repo;
use crate::text::units::{show_count, show_size};

/// Keep an index of words, for instant ranked answers
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup index build
  dedup index query invoice 2026")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create the index, or add what is new
    #[command(after_help = "Examples:\n  dedup index build\n  dedup index build --rebuild")]
    Build {
        /// Start afresh, as after damage
        #[arg(long)]
        rebuild: bool,
    },
    Query(Box<query::Args>),
    /// Show the index's size, and what it lacks
    #[command(after_help = "Examples:\n  dedup index status --json")]
    Status,
    /// Delete the index
    #[command(after_help = "Examples:\n  dedup index drop")]
    Drop,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        match self.command {
            Command::Query(args) => return args.run(session),
            Command::Build { rebuild } => build(session, &mut session.open(Access::Shared)?, rebuild)?,
            Command::Status => status(session)?,
            Command::Drop => {
                let freed = upkeep::sweep(&session.open(Access::Exclusive)?, false)?;
                let text = format!("deleted the index, which freed {}", show_size(freed));
                session.console.summary(Object::new("summary").with("freed_bytes", freed), text)?;
            }
        }
        Ok(Exit::Success)
    }
}

/// Only now does the allocator change its ways, which would slow a backup down.
pub fn finish(session: &Session, builder: Builder) -> Result<Built> {
    crate::base::heap::release_large_blocks();
    builder.finish(session.console)
}

pub fn build(session: &Session, repo: &mut Repo, rebuild: bool) -> Result<()> {
    let built = finish(session, Builder::open(repo, rebuild, 3)?)?;
    tidy(repo)?;
    if built.opaque > 0 {
        let count = show_count(built.opaque, "file");
        session.console.warn(&format!("{count} could not be indexed, and will be scanned by each query"));
    }
    let object = Object::new("summary")
        .with("chunks", built.chunks)
        .with("bytes", built.bytes)
        .with("files", built.files)
        .with("index_bytes", built.index_bytes);
    let (chunks, files) = (show_count(built.chunks, "new chunk"), show_count(built.files, "new file"));
    let text = format!(
        "indexed {chunks} ({}) and {files}; the index takes {}",
        show_size(built.bytes),
        show_size(built.index_bytes)
    );
    session.console.summary(object, text)
}

/// Deletes the files of earlier builds, unless another process may be using them. Gives up the lock.
pub fn tidy(repo: &mut Repo) -> Result<()> {
    if repo.try_lock(Access::Exclusive)? {
        upkeep::sweep(repo, true)?;
    }
    Ok(())
}

pub fn require(repo: &Repo) -> Result<Manifest> {
    let advice =
        "this repository has no index; run `dedup index build`, or use `dedup search`, which needs none";
    Ok(Manifest::load(repo)?.ok_or_else(|| Error::Failed(advice.into()))?.1)
}

/// The bytes that some folders of the repository take.
pub fn size_of_folders(repo: &Repo, folders: &[&str]) -> Result<u64> {
    folders.iter().map(|folder| Ok(repo.list(folder)?.iter().map(|(_, size)| size).sum::<u64>())).sum()
}

fn status(session: &Session) -> Result<()> {
    let (console, repo) = (session.console, session.open(Access::Shared)?);
    let Some((_, manifest)) = Manifest::load(&repo)? else {
        return console.result(
            Object::new("index").with("exists", false),
            "there is no index; `dedup index build` makes one",
        );
    };
    manifest.check_parts(&repo)?;
    let snapshots = repo.list(snapshot::FOLDER)?;
    let pending =
        snapshots.iter().filter(|(id, _)| manifest.snapshots.binary_search(id).is_err()).count() as u64;
    let size = size_of_folders(&repo, &[manifest::FOLDER, manifest::PARTS])?;
    let data = size_of_folders(&repo, &Kind::ALL.map(Kind::folder))?;
    let documents = |segment: &SegmentFiles| if segment.is_map { 0 } else { u64::from(segment.documents) };
    let chunks = manifest.segments.iter().map(documents).sum();
    let object = Object::new("index")
        .with("exists", true)
        .with("index_bytes", size)
        .with("data_bytes", data)
        .with("chunks", chunks)
        .with("files", manifest.contents)
        .with("segments", manifest.segments.len())
        .with("snapshots", snapshots.len() as u64 - pending)
        .with("snapshots_pending", pending);
    let state = match pending {
        0 => "up to date".into(),
        _ => format!("{} not indexed; run `dedup index build`", show_count(pending, "snapshot")),
    };
    let share = 100.0 * size as f64 / data.max(1) as f64;
    let (chunks, files) = (show_count(chunks, "chunk"), show_count(manifest.contents, "distinct file"));
    console.result(
        object,
        format_args!(
            "{chunks} and {files}\n{}, {share:.0}% of the size of the data\n{state}",
            show_size(size)
        ),
    )
}
