//! Decides which stored paths the names of a search by name stand for, and which looser
//! names would have found something.

use crate::base::Result;
use crate::browse::{alias, find, literal};
use crate::format::Snapshot;
use crate::store::Reader;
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

/// Looser globs that find something, where those that were typed found nothing.
pub struct GlobSuggestion {
    pub globs: Vec<String>,
    pub ignores_case: bool,
    /// One path that they find.
    pub example: Vec<u8>,
}

/// The ways to loosen the last name of a glob, the mildest first.
#[derive(Clone, Copy)]
enum Loosening {
    AsTyped,
    AnyEnd,
    AnyStart,
    AnyStartAndEnd,
    AnyFolder,
}

impl Loosening {
    const ALL: [Self; 5] =
        [Self::AsTyped, Self::AnyEnd, Self::AnyStart, Self::AnyStartAndEnd, Self::AnyFolder];

    fn apply(self, glob: &str) -> String {
        let trimmed = glob.trim_end_matches('/');
        let slashes = &glob[trimmed.len()..];
        let (folder, name) = trimmed.split_at(trimmed.rfind('/').map_or(0, |slash| slash + 1));
        if matches!(name, "" | "." | "..") {
            return glob.into();
        }
        // Two stars in a row would mean something else.
        let start = if name.starts_with('*') { "" } else { "*" };
        let end = if name.ends_with('*') { "" } else { "*" };
        match self {
            Self::AsTyped => glob.into(),
            Self::AnyEnd => format!("{folder}{name}{end}{slashes}"),
            Self::AnyStart => format!("{folder}{start}{name}{slashes}"),
            Self::AnyStartAndEnd => format!("{folder}{start}{name}{end}{slashes}"),
            // Wildcards alone would find everything.
            Self::AnyFolder if name.trim_matches('*').is_empty() => glob.into(),
            Self::AnyFolder => format!("{name}{slashes}"),
        }
    }
}

struct LooserGlobs {
    globs: Vec<String>,
    ignores_case: bool,
    filter: PathFilter,
}

/// The mildest loosening of `globs` that finds a path `within` those of interest. One walk tries them all.
pub fn suggest(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    globs: &[String],
    ignores_case: bool,
    within: &PathFilter,
) -> Result<Option<GlobSuggestion>> {
    let mut candidates = Vec::new();
    let mut all_globs = Vec::new();
    for loosening in Loosening::ALL {
        let globs: Vec<_> = globs.iter().map(|glob| loosening.apply(glob)).collect();
        for ignores_case in [ignores_case, true] {
            // A glob may stop being valid once it is in lower case, as with `[Z-a]`.
            if let Ok(filter) = filter(&globs, ignores_case, snapshots) {
                candidates.push(LooserGlobs { globs: globs.clone(), ignores_case, filter });
            }
        }
        all_globs.extend(globs);
    }
    all_globs.sort_unstable();
    all_globs.dedup();
    let Ok(any) = filter(&all_globs, true, snapshots) else { return Ok(None) };

    let mut best = None;
    find::run(reader, snapshots, &any, |version, error| {
        let selects = |filter: &PathFilter| {
            filter.position(version.path, version.item.is_dir()).is_some_and(|position| position.is_selected)
        };
        if error.is_none()
            && selects(within)
            && let Some(rank) = candidates.iter().position(|candidate| selects(&candidate.filter))
        {
            let LooserGlobs { globs, ignores_case, .. } = candidates.swap_remove(rank);
            best = Some(GlobSuggestion { globs, ignores_case, example: version.path.to_vec() });
            // Only a milder one is still of interest.
            candidates.truncate(rank);
        }
        Ok(())
    })?;
    Ok(best)
}
