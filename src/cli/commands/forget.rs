//! `dedup forget`

use crate::base::{Error, Result};
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::cli::settings::retention::{DEFAULT_MAX_UNUSED, RetentionArgs};
use crate::jobs::forget::{self, ForgetRequest};
use crate::text::units;

/// Remove snapshots, by name or by a retention policy
#[derive(clap::Args)]
#[command(after_help = "\
Rules apply to each host and set of paths apart, in the local time zone, and a
snapshot stays if any rule keeps it. N may be 'unlimited'. A snapshot that is
incomplete, torn, emptied, scrambled or in the future takes no complete one's
place, and one that is in quarantine or backdated takes no place at all.

Examples:
  dedup forget --keep-daily 7 --keep-weekly 5 --keep-monthly 12 --dry-run
  dedup forget 3fa2 --prune")]
pub struct Args {
    /// Snapshots to remove
    #[arg(value_name = "SNAPSHOT")]
    names: Vec<String>,
    #[command(flatten)]
    rules: RetentionArgs,
    /// Then free the space
    #[arg(long)]
    prune: bool,
    /// With --prune, the share of the repository that may stay unused
    #[arg(long, value_name = "PERCENT", default_value = DEFAULT_MAX_UNUSED, value_parser = units::parse_share)]
    max_unused: f64,
    /// Show what would be removed, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    filters: WholeSnapshotArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let policy = self.rules.policy();
        let is_named = !self.names.is_empty() || !self.filters.snapshots.snapshot.is_empty();
        if is_named && (!policy.is_empty() || policy.oldest) {
            return Err(Error::Usage("name snapshots or give --keep rules, but not both".into()));
        }
        if !self.filters.glob.is_empty() && policy.is_empty() {
            let advice = "to remove only files, use `dedup rewrite --exclude GLOB`";
            return Err(Error::Usage(format!("--glob only chooses snapshots for --keep rules; {advice}")));
        }
        let request = ForgetRequest {
            snapshots: self.filters.choice(&self.names),
            policy,
            profile: session.named_profile_sources(),
            prunes: self.prune,
            max_unused: self.max_unused,
            dry_run: self.dry_run,
        };
        forget::run(session, &request, session.console)?;
        Ok(Exit::Success)
    }
}
