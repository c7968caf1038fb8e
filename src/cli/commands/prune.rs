//! `dedup prune`

use crate::base::{IdSet, Result};
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::cli::settings::retention::DEFAULT_MAX_UNUSED;
use crate::jobs::prune;
use crate::maintain::prune::Options;
use crate::text::units;

/// Free the space that no snapshot needs
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup prune --dry-run
  dedup prune --max-unused 0")]
pub struct Args {
    /// The share of the repository that may stay unused, to save repacking
    #[arg(long, value_name = "PERCENT", default_value = DEFAULT_MAX_UNUSED, value_parser = units::parse_share)]
    max_unused: f64,
    /// Show what would be freed, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go on even if the snapshots seem to have vanished, and delete their data
    #[arg(long)]
    allow_empty: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let Self { max_unused, dry_run, allow_empty } = self;
        let options = Options { max_unused, dry_run, allow_empty, forgotten: IdSet::default() };
        prune::run(session, &options, session.console)?;
        Ok(Exit::Success)
    }
}
