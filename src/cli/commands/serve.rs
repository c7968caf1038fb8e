//! `dedup serve`

use crate::base::{Error, IoContext, Result};
use crate::cli::output::exit::Exit;
use crate::cli::settings::location;
use crate::storage::serve::{self, ServeOptions};
use crate::text::units;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

/// Offer a directory to a client that comes through ssh
#[derive(clap::Args)]
#[command(after_help = "\
It speaks on standard input and output, and needs no key. Make it the forced command of a client's \
key in ~/.ssh/authorized_keys, as in: restrict,command=\"COMMAND\" ssh-ed25519 AAAA...

The client then names DIR as ssh://USER@HOST/ or by its whole path, and a folder in DIR as \
ssh://USER@HOST/FOLDER.

Examples:
  dedup serve --append-only --quota 500G /srv/backup/laptop
  dedup serve /srv/backup")]
pub struct Args {
    /// The repository, or a folder of repositories; the client reaches nothing outside it
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Let the client read and add files, but never replace or remove one
    #[arg(long)]
    append_only: bool,
    /// Refuse a file with which DIR would hold more than this, as in 500G
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    quota: Option<u64>,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        if io::stdin().is_terminal() {
            let why = "`dedup serve` talks to another dedup through ssh, and not to a terminal";
            return Err(Error::Usage(format!("{why}; see `dedup serve --help`")));
        }
        let options = ServeOptions {
            directory: self.directory,
            is_append_only: self.append_only,
            quota: self.quota,
            timeout: location::lease_term()?,
        };
        // The standard library's own handle would look for the ends of lines.
        let output = io::stdout().as_fd().try_clone_to_owned().during("open", "standard output")?;
        serve::run(options, io::stdin(), File::from(output))?;
        Ok(Exit::Success)
    }
}
