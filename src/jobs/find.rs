//! Decides which stored paths the names of a search by name stand for.

use crate::base::Result;
use crate::browse::{alias, literal};
use crate::format::Snapshot;
use crate::text::glob::PathFilter;
use crate::text::path;

/// The filter for the paths in `snapshots` that `globs` name.
pub fn filter(globs: &[String], ignore_case: bool, snapshots: &[&Snapshot]) -> Result<PathFilter> {
    PathFilter::naming(&anchored(globs, snapshots)?, ignore_case)
}

/// The globs, with those that start at the current directory made to start at the root. Such a
/// glob is repeated for each other name that `snapshots` have for its directory.
fn anchored(globs: &[String], snapshots: &[&Snapshot]) -> Result<Vec<String>> {
    let mut anchored = Vec::new();
    for glob in globs {
        let dots: Vec<_> = glob.split('/').take_while(|name| matches!(*name, "." | "..")).collect();
        if dots.is_empty() {
            anchored.push(glob.clone());
            continue;
        }
        let dots = dots.join("/");
        let typed = path::absolute(dots.as_ref())?;
        let is_covered = snapshots.iter().any(|snapshot| snapshot.covers(&typed));
        let aliases = if is_covered { Vec::new() } else { alias::of(&typed, snapshots) };
        for folder in [typed].into_iter().chain(aliases) {
            anchored.push(literal::glob_for(&folder) + &glob[dots.len()..]);
        }
    }
    Ok(anchored)
}
