//! `dedup index build`, `status` and `drop`

mod query;

use crate::base::{Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::index::build::{BuildOptions, Built};
use crate::jobs::index::{self, IndexStatus};
use crate::storage::Access;
use crate::text::units::{show_count, show_size};

/// Keep an index of words, for instant ranked answers
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup index build
  dedup index query invoice 2026")]
pub struct Args {
    #[command(subcommand)]
    command: IndexCommand,
}

#[derive(clap::Subcommand)]
enum IndexCommand {
    /// Create the index, or add what is new
    #[command(
        after_help = "Examples:\n  dedup index build\n  dedup index build -z\n  dedup index build --rebuild"
    )]
    Build {
        /// Start afresh, as after damage, with an index of the latest kind
        #[arg(long)]
        rebuild: bool,
        /// Also look inside compressed files, archives, documents and mail, from now on
        #[arg(short = 'z', long, alias = "search-zip")]
        inside: bool,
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
        let console = session.console;
        match self.command {
            IndexCommand::Query(args) => return args.run(session),
            IndexCommand::Build { rebuild, inside } => {
                let options = BuildOptions { rebuild, upgrade: rebuild, look_inside: inside };
                print_built(console, &index::build(session, options, console)?)?
            }
            IndexCommand::Status => match index::status(&session.open(Access::Shared)?)? {
                Some(status) => print_status(console, &status)?,
                None => {
                    let text = "there is no index; `dedup index build` makes one";
                    console.result(Object::new("index").with("exists", false), text)?;
                }
            },
            IndexCommand::Drop => {
                let freed = index::delete(session)?;
                let text = format!("deleted the index, which freed {}", show_size(freed));
                console.summary(Object::new("summary").with("freed_bytes", freed), text)?;
            }
        }
        Ok(Exit::Success)
    }
}

fn print_built(console: &Console, built: &Built) -> Result<()> {
    if built.opaque > 0 {
        let count = show_count(built.opaque, "file");
        console.warn(&format!("{count} could not be indexed, and will be scanned by each query"));
    }
    if built.unopened > 0 {
        let count = show_count(built.unopened, "file");
        console.warn(&format!("{count} could not be opened in full; `dedup search -z` names such files"));
    }
    let object = Object::new("summary")
        .with("chunks", built.chunks)
        .with("bytes", built.bytes)
        .with("files", built.files)
        .with("index_bytes", built.index_bytes)
        .with("files_unopened", built.unopened);
    let text = format!(
        "indexed {} ({}) and {}; the index takes {}",
        show_count(built.chunks, "new chunk"),
        show_size(built.bytes),
        show_count(built.files, "new file"),
        show_size(built.index_bytes)
    );
    console.summary(object, text)
}

fn print_status(console: &Console, status: &IndexStatus) -> Result<()> {
    let object = Object::new("index")
        .with("exists", true)
        .with("index_bytes", status.index_bytes)
        .with("data_bytes", status.data_bytes)
        .with("chunks", status.chunks)
        .with("files", status.files)
        .with("segments", status.segments)
        .with("snapshots", status.snapshots_indexed)
        .with("snapshots_pending", status.snapshots_pending)
        .with("inside", status.looks_inside)
        .with("splits_unspaced", status.splits_unspaced);
    let inside = if status.looks_inside { ", with what is inside them" } else { "" };
    let state = match status.snapshots_pending {
        0 => "up to date".into(),
        pending => format!("{} not indexed; run `dedup index build`", show_count(pending, "snapshot")),
    };
    let advice = if status.splits_unspaced {
        ""
    } else {
        "\n`dedup index build --rebuild` would find more in Chinese, Japanese, Korean and Thai text"
    };
    let share = 100.0 * status.index_bytes as f64 / status.data_bytes.max(1) as f64;
    let text = format!(
        "{} and {}{inside}\n{}, {share:.0}% of the size of the data\n{state}{advice}",
        show_count(status.chunks, "chunk"),
        show_count(status.files, "distinct file"),
        show_size(status.index_bytes)
    );
    console.result(object, text)
}
