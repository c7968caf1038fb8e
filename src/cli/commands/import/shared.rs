//! The flags that all imports take, and the run that follows once the source is open.

use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::output::import::print_summary;
use crate::cli::session::Session;
use crate::import::ForeignHistory;
use crate::jobs::import::{self, ImportRequest};
use crate::source::invented;
use crate::store::SnapshotFilter;
use std::path::Path;
use std::time::Instant;

#[derive(clap::Args)]
pub struct ImportArgs {
    /// List the snapshots that would be imported, and store nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Also import snapshots that were imported before, and then forgotten
    #[arg(long)]
    forgotten: bool,
}

impl ImportArgs {
    pub fn run(
        &self,
        session: &Session,
        history: &dyn ForeignHistory,
        filter: SnapshotFilter,
    ) -> Result<Exit> {
        let began = Instant::now();
        let request = ImportRequest { filter, includes_forgotten: self.forgotten, dry_run: self.dry_run };
        let counts = import::run(session, history, &request, session.console)?;
        print_summary(session.console, &counts, began.elapsed(), self.dry_run)?;
        Ok(Exit::partial_if(!counts.is_complete()))
    }
}

/// The stored form of `--as-path`.
pub fn stored_top(typed: Option<&Path>) -> Result<Option<Vec<u8>>> {
    match typed {
        None => Ok(None),
        Some(root) if root == Path::new("/") => Ok(Some(b"/".into())),
        Some(path) => invented::stored_path(path).map(Some),
    }
}
