//! `dedup import restic`

use super::shared::ImportArgs;
use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::cli::settings::filters::SnapshotArgs;
use crate::cli::settings::restic;
use crate::import::restic::ResticHistory;
use crate::jobs::Opener;
use std::ffi::OsString;

/// Import the snapshots of a restic or rustic repository, which is only read
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup import restic /srv/restic             Every snapshot that is new
  dedup import restic sftp:me@nas:/restic --host laptop --since 1y
  dedup import restic s3:s3.example.org/bucket/restic 3fa2c1d0 latest

restic's password comes from RESTIC_PASSWORD_COMMAND, RESTIC_PASSWORD_FILE or RESTIC_PASSWORD, else \
from a prompt. If its bucket has keys of its own, put DEDUP_FROM_ before the names of the AWS_ variables.")]
pub struct Args {
    /// restic's repository, as restic or dedup spells a location
    #[arg(value_name = "REPO")]
    source: OsString,
    /// restic's ids, unique prefixes or latest [default: all]
    #[arg(value_name = "ID")]
    names: Vec<String>,
    /// restic's repository has an empty password
    #[arg(long)]
    insecure_no_password: bool,
    #[command(flatten)]
    import: ImportArgs,
    #[command(flatten)]
    filters: SnapshotArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let storage = restic::open(&self.source, session.limits)?;
        let password = || if self.insecure_no_password { Ok(Vec::new().into()) } else { restic::password() };
        let history = ResticHistory::open(storage, password, session.resources())?;
        self.import.run(session, &history, self.filters.filter(&self.names))
    }
}
