//! `dedup import tar`

use super::shared::{ImportArgs, stored_top};
use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::import::tar::{TarHistory, TarOptions};
use crate::jobs::Opener;
use crate::jobs::backup::this_host;
use crate::store::SnapshotFilter;
use crate::text::calendar;
use jiff::Timestamp;
use std::path::PathBuf;

/// Import tar files, each as a snapshot of its members
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup import tar home-*.tar.gz --as-path /home
  dedup import tar - --host nas --time 2024-05-01")]
pub struct Args {
    /// Plain or compressed tar files; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The time to record [default: the file's own, or now for a pipe]
    #[arg(long, value_parser = calendar::parse_start)]
    time: Option<Timestamp>,
    /// The host to record [default: this machine's name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Label the snapshots
    #[arg(long, value_delimiter = ',')]
    tag: Vec<String>,
    /// Store the members below this path, as the directory in which tar ran [default: /]
    #[arg(long, value_name = "PATH")]
    as_path: Option<PathBuf>,
    /// Only files from this time on, as in 2026-03-01 or 7d
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_start)]
    since: Option<Timestamp>,
    /// Only files up to this time
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_end)]
    until: Option<Timestamp>,
    #[command(flatten)]
    import: ImportArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let tags = self.tag.iter().map(|tag| tag.trim().to_string());
        let options = TarOptions {
            top: stored_top(self.as_path.as_deref())?.unwrap_or_else(|| b"/".into()),
            host: self.host.unwrap_or_else(this_host),
            tags: tags.filter(|tag| !tag.is_empty()).collect(),
            time: self.time.map(Into::into),
        };
        let history = TarHistory::new(&self.files, options, session.resources(), session.console)?;
        let filter = SnapshotFilter {
            since: self.since.map(Into::into),
            until: self.until.map(Into::into),
            ..SnapshotFilter::default()
        };
        self.import.run(session, &history, filter)
    }
}
