//! `dedup prune`

use crate::base::{Error, IdSet, Monitor, Result};
use crate::cli::output::json::Object;
use crate::cli::{Exit, Session};
use crate::format::Kind;
use crate::index::document::{Key, Role};
use crate::index::upkeep;
use crate::maintain::mark::{LIVE, NODE};
use crate::maintain::prune::{self, Options, Survivors};
use crate::storage::Access;
use crate::store::Repo;
use crate::text::units::{self, show_count, show_size};

pub const DEFAULT_UNUSED: &str = "5%";

/// Free the space that no snapshot needs
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup prune --dry-run
  dedup prune --max-unused 0")]
pub struct Args {
    /// The share of the repository that may stay unused, to save repacking
    #[arg(long, value_name = "PERCENT", default_value = DEFAULT_UNUSED, value_parser = units::parse_share)]
    max_unused: f64,
    /// Show what would be freed, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go on even if the snapshots seem to have vanished, and delete their data
    #[arg(long)]
    allow_empty: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let repo = session.open(if self.dry_run { Access::Shared } else { Access::Exclusive })?;
        let Self { max_unused, dry_run, allow_empty } = self;
        prune(session, &repo, &Options { max_unused, dry_run, allow_empty, forgotten: IdSet::default() })
    }
}

pub fn prune(session: &Session, repo: &Repo, options: &Options) -> Result<Exit> {
    let summary =
        prune::run(repo, options, |survivors| tidy_index(repo, survivors, session.console), session.console)?;
    let object = Object::new("summary")
        .with("containers_deleted", summary.deleted)
        .with("containers_repacked", summary.repacked)
        .with("freed_bytes", summary.freed_bytes)
        .with("unused_bytes", summary.unused_bytes)
        .with("stored_bytes", summary.stored_bytes)
        .with("dry_run", options.dry_run);
    let [freed, stored, unused] =
        [summary.freed_bytes, summary.stored_bytes, summary.unused_bytes].map(show_size);
    let (verb, deleted) =
        (if options.dry_run { "would free" } else { "freed" }, show_count(summary.deleted, "container"));
    let text = format!(
        "{verb} {freed}: {deleted} deleted, {} repacked\n{stored} left, of which {unused} is unused",
        summary.repacked
    );
    session.console.summary(object, text)?;
    Ok(Exit::Success)
}

/// In a purge, an index that cannot be rewritten, being damaged or on a full disk, goes: it may hold
/// words of the removed files, and can be built again.
pub fn tidy_index(repo: &Repo, survivors: &Survivors, monitor: &dyn Monitor) -> Result<()> {
    let is_live = |key: &Key| match key.role {
        Role::Chunk => survivors.has(Kind::Content, &key.prefix, LIVE),
        Role::File => {
            survivors.has(Kind::Log, &key.prefix, NODE) || survivors.has(Kind::Content, &key.prefix, LIVE)
        }
        Role::Tree => survivors.has(Kind::Log, &key.prefix, LIVE),
    };
    let tidied =
        upkeep::sweep(repo, true).and_then(|_| upkeep::drop_dead(repo, survivors.tolerance, is_live));
    match tidied {
        Err(e @ (Error::Interrupted | Error::Locked(_) | Error::Unavailable { .. })) => Err(e),
        Err(e) if !survivors.is_purge => {
            monitor.warn(&format!("the index was not pruned: {e}"));
            // What it wrote may have filled the disk again.
            upkeep::sweep(repo, true).map(drop).or_else(|e| if e.is_local() { Ok(()) } else { Err(e) })
        }
        Err(e) => {
            monitor.warn(&format!(
                "the index could not be pruned ({e}), so it is deleted; run `dedup index build`"
            ));
            upkeep::sweep(repo, false).map(drop)
        }
        Ok(()) => upkeep::sweep(repo, true).map(drop),
    }
}
