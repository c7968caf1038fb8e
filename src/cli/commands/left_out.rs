//! Stands in for `dedup mount` in a build without the feature `mount`.

use crate::base::{Feature, Result};
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use std::ffi::OsString;

/// Show the snapshots as read-only folders (not in this build)
#[derive(clap::Args)]
#[command(after_help = "\
This command needs the cargo feature `mount`.

Examples:
  dedup mount ~/snapshots")]
pub struct Args {
    /// Any arguments are taken, so that the error is about the feature.
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _ignored: Vec<OsString>,
}

impl Args {
    pub fn run(self, _session: &Session) -> Result<Exit> {
        Err(Feature::Mount.missing_for("mounting"))
    }
}
