//! `dedup du`

use crate::base::{Monitor, Result};
use crate::cli::output::bar::bar;
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::jobs::du::{self, PathUsage, Ranking, UsageReport, UsageRequest};
use crate::storage::Access;
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::path;
use crate::text::units::{show_count, show_size};

const BAR_WIDTH: usize = 16;
/// Without `--depth`, a terminal gets only this many rows, so that the largest stay on the screen.
const ROWS_AT_A_GLANCE: usize = 20;

/// Show the largest folders and files of a snapshot, or what it cost
#[derive(clap::Args)]
#[command(after_help = "\
Without --depth, it lists what the top folder holds, and whatever makes up at least 1% further down.

Examples:
  dedup du --added                    What made the last backup so big?
  dedup du latest~1 --added --host db
  dedup du latest:/var --depth 2")]
pub struct Args {
    /// The snapshot, and perhaps a folder in it
    #[arg(value_name = "SNAPSHOT[:PATH]", default_value = "latest", value_parser = SnapshotPath::parser())]
    top: SnapshotPath,
    /// Rank by the stored bytes that no earlier snapshot needs
    #[arg(long)]
    added: bool,
    /// List everything down to this many levels below the top folder
    #[arg(short, long, value_name = "N", alias = "max-depth")]
    depth: Option<usize>,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let ranking = if self.added { Ranking::Added } else { Ranking::Size };
        let request = UsageRequest {
            top: self.top.reference()?,
            snapshots: self.snapshots.filter(&[]),
            paths: self.globs.filter()?,
            ranking,
            measures_added: self.added || console.is_json,
            depth: self.depth,
        };
        let repo = session.open(Access::Shared)?;
        let report = du::measure(&repo, &request, &|path, error| console.unreadable(path, error), console)?;
        if console.is_terminal && !console.is_json {
            let limit = if self.depth.is_some() { usize::MAX } else { ROWS_AT_A_GLANCE };
            print_chart(console, &report, ranking, limit)?;
        } else {
            for usage in &report.rows {
                print_for_program(console, usage, ranking)?;
            }
        }
        Ok(Exit::partial_if(report.is_partial))
    }
}

fn print_for_program(console: &Console, usage: &PathUsage, ranking: Ranking) -> Result<()> {
    let path = usage.path.to_vec();
    if !console.is_json {
        return console.write(&[format!("{}\t", usage.figure(ranking)).as_bytes(), &path, b"\n"].concat());
    }
    let object = Object::new("usage")
        .bytes("path", &path)
        .with("kind", usage.kind)
        .with("bytes", usage.bytes)
        .with("added_bytes", usage.added_bytes);
    console.object(object)
}

fn print_chart(console: &Console, report: &UsageReport, ranking: Ranking, limit: usize) -> Result<()> {
    let UsageReport { snapshot, rows, .. } = report;
    let id = console.paint(Style::Number, snapshot.id.short());
    let time = show_time(snapshot.time.timestamp());
    console.line(format_args!("snapshot {id} of {}, {time}", Escaped(snapshot.host.as_bytes())))?;
    let columns = |added: &str, size: &str, bar: &str, name: &str| match ranking {
        Ranking::Added => format!("{added:>10} {bar}  {size:>10}  {name}"),
        Ranking::Size => format!("{size:>10} {bar}  {name}"),
    };
    console.line(console.paint(Style::Dim, columns("ADDED", "SIZE", &" ".repeat(BAR_WIDTH), "PATH")))?;

    let top = rows[0].path.to_vec();
    let most = rows[0].figure(ranking);
    for usage in rows.iter().take(limit) {
        let whole = usage.path.to_vec();
        let name = path::below(&whole, &top).filter(|inside| !inside.is_empty()).unwrap_or(&whole);
        let slash = if usage.is_dir && name != b"/" { "/" } else { "" };
        let bar = format!("{:BAR_WIDTH$}", bar(usage.figure(ranking), most, BAR_WIDTH));
        console.line(columns(
            &show_size(usage.added_bytes),
            &show_size(usage.bytes),
            &console.paint(Style::Added, bar),
            &format!("{}{slash}", Escaped(name)),
        ))?;
    }
    if rows.len() > limit {
        let rest = show_count((rows.len() - limit) as u64, "smaller path");
        console.note(&format!("and {rest}; --depth N lists all"));
    }
    Ok(())
}
