//! The one set of filters for snapshots and paths.

use crate::base::Result;
use crate::jobs::choose::WholeSnapshots;
use crate::store::SnapshotFilter;
use crate::text::calendar;
use crate::text::glob::PathFilter;
use jiff::Timestamp;

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Filters")]
pub struct SnapshotArgs {
    /// Only this snapshot: an id, a unique prefix, latest or latest~N
    #[arg(long, value_name = "ID")]
    pub snapshot: Vec<String>,
    /// Only snapshots of this host
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// Only snapshots with this tag; a,b asks for both
    #[arg(long)]
    tag: Vec<String>,
    /// Only snapshots from this time on, as in 2026-03-01 or 7d
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_start)]
    since: Option<Timestamp>,
    /// Only snapshots up to this time
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_end)]
    until: Option<Timestamp>,
}

impl SnapshotArgs {
    /// `named` are further snapshots, given as arguments.
    pub fn filter(&self, named: &[String]) -> SnapshotFilter {
        SnapshotFilter {
            names: [named, &self.snapshot].concat(),
            hosts: self.host.clone(),
            tags: self.tag.clone(),
            since: self.since.map(Into::into),
            until: self.until.map(Into::into),
            among: None,
        }
    }
}

/// The filters of a command that takes snapshots whole, so that a glob chooses among snapshots.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct WholeSnapshotArgs {
    #[command(flatten)]
    pub snapshots: SnapshotArgs,
    /// Only snapshots that hold a path that matches; each is taken whole
    #[arg(short, long, value_parser = parse_held)]
    pub glob: Vec<String>,
}

/// An exclusion would look as if it kept files out of what is copied or removed.
fn parse_held(glob: &str) -> Result<String, &'static str> {
    if glob.starts_with('!') {
        return Err("this command takes snapshots whole, so it cannot leave paths out; see `dedup rewrite`");
    }
    Ok(glob.into())
}

impl WholeSnapshotArgs {
    /// `named` are further snapshots, given as arguments.
    pub fn choice(&self, named: &[String]) -> WholeSnapshots {
        WholeSnapshots { filter: self.snapshots.filter(named), holding: self.glob.clone() }
    }
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Filters")]
pub struct GlobArgs {
    /// Only paths that match; a leading ! leaves them out instead
    #[arg(short, long)]
    pub glob: Vec<String>,
}

impl GlobArgs {
    pub fn filter(&self) -> Result<PathFilter> {
        PathFilter::from_globs(&self.glob)
    }
}
