//! `dedup import`, with one file for each program whose data it reads.

mod borg;
mod restic;
mod shared;
mod tar;

use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;

/// Bring over the snapshots of another program
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup import restic /srv/restic --dry-run
  dedup import restic /srv/restic
  dedup import borg /srv/borg
  dedup import tar home-*.tar.gz

Snapshots come oldest first. A second run adds only those that are new.")]
pub struct Args {
    #[command(subcommand)]
    program: Program,
}

#[derive(clap::Subcommand)]
enum Program {
    Restic(restic::Args),
    Borg(borg::Args),
    Tar(tar::Args),
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        match self.program {
            Program::Restic(args) => args.run(session),
            Program::Borg(args) => args.run(session),
            Program::Tar(args) => args.run(session),
        }
    }
}
