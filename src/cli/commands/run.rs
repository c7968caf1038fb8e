//! `dedup run`

use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;

/// Back up, index, forget and prune, as the configuration file says
#[derive(clap::Args)]
#[command(after_help = "\
It forgets only snapshots with the host, paths and tags of the new one, and only
after a complete backup. Keys above the first heading hold for every profile.

Configuration:
  # ~/.config/dedup/config.toml
  repo = \"/mnt/backup\"
  key-file = \"~/backup.key\"
  [profile.home]
  paths = [\"~/work\", \"~/photos\"]
  keep-daily = 7

Keys:
  repo, key-file, password-file, password-command, require-encryption
  paths, files-from, command, stdin-name, as-path, tags, host, index
  exclude, exclude-file, exclude-caches, one-file-system
  allow-empty, allow-scrambled
  keep-last, keep-hourly, keep-daily, keep-weekly, keep-monthly,
  keep-yearly, keep-within, group-by, quarantine, prune, max-unused

Examples:
  dedup run home --dry-run
  dedup -q run home       For cron: silent unless there is trouble")]
pub struct Args {
    /// The profile [default: the one named default, or the only one]
    #[arg(value_name = "PROFILE")]
    pub name: Option<String>,
    /// Show what would be saved, and what the rules would remove as things stand
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Accept, this once, a source that has lost nearly all that it held
    #[arg(long)]
    allow_empty: bool,
    /// Accept, this once, that most files were replaced by incompressible ones
    #[arg(long)]
    allow_scrambled: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let Some(profile) = &session.profile else {
            return Err(session.config.lacks("has several, so name one: `dedup run PROFILE`"));
        };
        if !profile.has_source() {
            return Err(session.config.lacks("gives this profile no paths to back up"));
        }
        profile.check_source()?;
        session.warn_of_hidden_repository();

        let mut job = profile.job.clone();
        job.backup.dry_run = self.dry_run;
        job.backup.allow_empty |= self.allow_empty;
        job.backup.allow_scrambled |= self.allow_scrambled;
        let outcome = job.run(session, session.console)?;
        Ok(Exit::partial_if(!outcome.is_complete))
    }
}
