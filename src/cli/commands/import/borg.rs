//! `dedup import borg`

use super::shared::{ImportArgs, stored_top};
use crate::base::{Monitor, Result};
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::cli::settings::filters::SnapshotArgs;
use crate::import::borg::{BorgHistory, NOT_IMPORTED};
use crate::jobs::Opener;
use std::ffi::OsString;
use std::path::PathBuf;

/// Import the archives of a borg repository, through the installed borg
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup import borg /srv/borg                 Every archive that is new
  dedup import borg /srv/borg home-monday --as-path /home")]
pub struct Args {
    /// The repository, as borg spells it; its passphrase comes from BORG_PASSPHRASE or BORG_PASSCOMMAND
    #[arg(value_name = "REPO")]
    source: OsString,
    /// Only the archives of these names
    #[arg(value_name = "ARCHIVE")]
    archives: Vec<String>,
    /// Store the items below this path, as the directory in which borg ran with relative paths
    #[arg(long, value_name = "PATH")]
    as_path: Option<PathBuf>,
    #[command(flatten)]
    import: ImportArgs,
    #[command(flatten)]
    snapshots: SnapshotArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let top = stored_top(self.as_path.as_deref())?;
        let history = BorgHistory::open(&self.source, top, session.resources())?;
        session.console.note(&format!("these are not brought over from borg: {NOT_IMPORTED}"));
        self.import.run(session, &history, self.snapshots.filter(&self.archives))
    }
}
