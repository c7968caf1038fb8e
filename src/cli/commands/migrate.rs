//! `dedup migrate`

use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::jobs::Opener;
use crate::maintain::migrate::{self, MigrationState};
use crate::text::escape::Escaped;

/// Convert a repository from format 1 to format 2
#[derive(clap::Args)]
#[command(after_help = "\
It works in place, keeps the ids of snapshots and rewrites no content. If it is interrupted, run it \
again. There is no way back, and an older dedup refuses format 2, so upgrade every machine first.

Examples:
  dedup migrate --dry-run
  dedup migrate -r s3://bucket/backups")]
pub struct Args {
    /// Say whether there is anything to do, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let mut repo = session.open_to_delete(self.dry_run)?;
        let from = repo.config.format;
        let found =
            if self.dry_run { migrate::state(&repo)? } else { migrate::run(&mut repo, session.console)? };
        let location = repo.storage.location();
        let place = Escaped(location.as_bytes());
        let text = match (found, self.dry_run) {
            (MigrationState::Done, _) => format!("{place} is of format 2 already"),
            (MigrationState::NotBegun, true) => format!("would migrate {place} from format 1 to format 2"),
            (MigrationState::NotBegun, false) => format!("migrated {place} from format 1 to format 2"),
            (MigrationState::HalfDone, true) => format!("would finish migrating {place} to format 2"),
            (MigrationState::HalfDone, false) => format!("finished migrating {place} to format 2"),
        };
        let object = Object::new("summary")
            .with("from_format", from.number())
            .with("format", repo.config.format.number())
            .with("dry_run", self.dry_run);
        session.console.summary(object, text)?;
        Ok(Exit::Success)
    }
}
