//! Removes files from existing snapshots, by the patterns that the user typed.

use crate::base::{Monitor, Result};
use crate::browse::literal;
use crate::format::Snapshot;
use crate::jobs::Opener;
use crate::maintain::rewrite::{self, Change, Removal, RemovedPaths};
use crate::store::{Reader, Repo, SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;

#[derive(Default)]
pub struct RemovalPatterns {
    /// What to remove.
    pub excludes: Vec<String>,
    /// Where to remove it. A leading `!` spares what matches.
    pub within: Vec<String>,
}

pub struct RewriteOutcome {
    pub changes: Vec<Change>,
    pub removed_paths: RemovedPaths,
    /// The excludes that matched nothing, as typed. Whoever purges a secret must not take silence for success.
    pub unused_excludes: Vec<String>,
}

pub fn run(
    opener: &dyn Opener,
    snapshots: &SnapshotFilter,
    typed: &RemovalPatterns,
    dry_run: bool,
    monitor: &dyn Monitor,
) -> Result<RewriteOutcome> {
    let repo = opener.open_to_delete(dry_run)?;
    let globs = escape_stored_paths(&repo, typed, monitor)?;
    let removal = Removal {
        excludes: excluding(&globs.excludes)?,
        within: PathFilter::from_globs(&globs.within)?,
        ..Default::default()
    };
    let rewrite::Rewritten { changes, removed_paths } =
        rewrite::run(&repo, snapshots, &removal, dry_run, monitor)?;

    let mut unused_excludes = Vec::new();
    for (pattern, glob) in typed.excludes.iter().zip(globs.excludes) {
        let filter = excluding(&[glob])?;
        if removed_paths.iter().all(|(path, is_dir)| filter.position(path, *is_dir).is_some()) {
            unused_excludes.push(pattern.clone());
        }
    }
    Ok(RewriteOutcome { changes, removed_paths, unused_excludes })
}

fn excluding(globs: &[String]) -> Result<PathFilter> {
    PathFilter::new(&[""; 0], globs)
}

/// Turns each pattern that is also a stored path into a glob for that path alone. Taken as a glob,
/// `/app/[id]/page.js` would spare that file and remove `/app/i/page.js`.
fn escape_stored_paths(
    repo: &Repo,
    typed: &RemovalPatterns,
    monitor: &dyn Monitor,
) -> Result<RemovalPatterns> {
    let all = Snapshots::load(repo)?;
    let snapshots = Vec::from_iter(&all.readable);
    let store = Store::open_unwarned(repo, monitor)?;
    let reader = &mut Reader::new(&store);

    let mut globs = RemovalPatterns::default();
    for pattern in &typed.excludes {
        globs.excludes.push(escape(reader, &snapshots, pattern, monitor)?);
    }
    globs.within = escape_within(reader, &snapshots, &typed.within, monitor)?;
    Ok(globs)
}

/// The same for patterns that say where to remove.
pub(super) fn escape_within(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    patterns: &[String],
    monitor: &dyn Monitor,
) -> Result<Vec<String>> {
    let mut globs = Vec::new();
    for pattern in patterns {
        globs.push(match pattern.strip_prefix('!') {
            Some(negated) => format!("!{}", escape(reader, snapshots, negated, monitor)?),
            None => escape(reader, snapshots, pattern, monitor)?,
        });
    }
    Ok(globs)
}

fn escape(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    pattern: &str,
    monitor: &dyn Monitor,
) -> Result<String> {
    let Some(found) = literal::find(reader, snapshots, pattern)? else { return Ok(pattern.into()) };
    monitor.warn(&format!("{} is a stored path, so it stands for itself and is no glob", found.path));
    Ok(found.glob)
}
