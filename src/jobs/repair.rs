//! Repairs a repository, and then its index.

use super::{Opener, index};
use crate::base::{Monitor, Result};
use crate::maintain::repair::{self, Summary};

pub fn run(opener: &dyn Opener, dry_run: bool, monitor: &dyn Monitor) -> Result<Summary> {
    let repo = opener.open_to_delete(dry_run)?;
    let summary = repair::run(&repo, dry_run, monitor)?;
    if !dry_run {
        // The index may be damaged too, and may describe files that are now known to be lost.
        index::rebuild_if_present(&repo, monitor)?;
    }
    Ok(summary)
}
