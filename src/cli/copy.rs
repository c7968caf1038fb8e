//! `dedup copy`.

use super::{Exit, Session};
use crate::base::{Error, Result};

/// Copy snapshots to another repository
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self, _: &Session) -> Result<Exit> {
        Err(Error::Usage("copy is not built yet".into()))
    }
}
