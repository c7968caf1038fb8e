//! Turns the paths that the user named into the top of a snapshot: each below its chain of parents.

use super::exclude::{ExcludePattern, Excludes};
use crate::base::{Error, IoContext, Monitor, Result};
use crate::fs::{Dir, Type};
use crate::source::warnings::RepeatedWarning;
use crate::source::{MissingPath, invented};
use crate::text::encoding::spellings;
use crate::text::escape::Escaped;
use crate::text::path;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// A name on the way to a source, or the source itself.
#[derive(Default)]
pub struct PlannedPath {
    /// Where it is on this machine, with a final slash if a link there is to be followed. A parent
    /// that exists only in the snapshot has none.
    pub location: Option<Vec<u8>>,
    pub is_source: bool,
    pub children: BTreeMap<Vec<u8>, PlannedPath>,
}

#[derive(Default)]
pub struct SourcePlan {
    pub root: PlannedPath,
    /// The stored paths of the sources that exist, sorted.
    pub paths: Vec<Vec<u8>>,
    pub missing: Vec<MissingPath>,
    /// The absolute path of a lone source that is stored under another name.
    pub renamed_from: Option<Vec<u8>>,
}

/// Whether the directories above a source's stored path exist on this machine.
#[derive(Clone, Copy, PartialEq)]
enum ParentsAre {
    Real,
    Invented,
}

impl SourcePlan {
    /// Each path is stored under its own name. Fails if none of them is left to back up.
    pub fn of_paths(paths: &[PathBuf], excludes: &Excludes, monitor: &dyn Monitor) -> Result<Self> {
        let mut plan = Self::default();
        let mut found = BTreeSet::new();
        let mut excluded = BTreeMap::new();
        for typed in paths {
            match locate(typed) {
                Ok((location, kind)) => match excludes.rule_for_source(&location, kind == Type::Dir) {
                    // A lone source is what the rules apply within, not to.
                    Some(rule) if paths.len() > 1 => _ = excluded.insert(location, rule),
                    _ => {
                        warn_of_link(&location, kind, monitor);
                        found.insert(location);
                    }
                },
                Err(error) => {
                    plan.missing.push(MissingPath { path: typed.as_os_str().as_bytes().to_vec(), error })
                }
            }
        }
        plan.insert_found(found, monitor)?;
        plan.report_excluded(excluded, monitor);
        plan.paths.sort_unstable();
        plan.paths.dedup();
        if !plan.paths.is_empty() {
            return Ok(plan);
        }
        match plan.missing.into_iter().next() {
            Some(missing) => Err(missing.error),
            None => Err(Error::Refused("there is nothing to back up".into())),
        }
    }

    /// `path` is stored as `stored`, which may be `/` for a directory.
    pub fn of_renamed(path: &Path, stored: &Path, monitor: &dyn Monitor) -> Result<Self> {
        let (location, kind) = locate(path)?;
        warn_of_link(&location, kind, monitor);
        let is_root = kind == Type::Dir && stored == Path::new("/");
        let stored = if is_root { b"/".to_vec() } else { invented::stored_path(stored)? };
        let renamed_from = Some(path::absolute(path::as_path(&location))?);
        let mut plan = Self { renamed_from, ..Self::default() };
        plan.insert(stored, location, ParentsAre::Invented);
        Ok(plan)
    }

    /// Where the snapshot has the path `real` of this machine.
    pub fn stored_path(&self, real: Vec<u8>) -> Vec<u8> {
        match self.renamed_from.as_ref().and_then(|source| path::below(&real, source)) {
            Some([]) => self.paths[0].clone(),
            Some(inside) => path::join(&self.paths[0], inside),
            None if real.len() > 1 => real.strip_suffix(b"/").unwrap_or(&real).to_vec(),
            None => real,
        }
    }

    /// The locations are sorted, so a source is in the plan before those that lie inside it.
    fn insert_found(&mut self, locations: BTreeSet<Vec<u8>>, monitor: &dyn Monitor) -> Result<()> {
        let mut moved = RepeatedWarning::new(monitor, "sources are saved under their real paths");
        for mut location in locations {
            // Inside another source a symbolic link is stored as a link, so what lies beyond it has
            // to be stored under its real path.
            if self.passes_link_inside_source(&location) {
                let real = real_location(&location)?;
                moved.warn(format_args!(
                    "{} is saved as {}, because it lies beyond a symbolic link in another source; \
                     name that path to end this warning",
                    Escaped(&location),
                    Escaped(&real)
                ));
                location = real;
            }
            let stored = path::absolute(path::as_path(&location))?;
            invented::check_components(&stored)?;
            self.insert(stored, location, ParentsAre::Real);
        }
        moved.finish();
        Ok(())
    }

    fn report_excluded(&self, excluded: BTreeMap<Vec<u8>, &ExcludePattern>, monitor: &dyn Monitor) {
        let mut dropped = RepeatedWarning::new(monitor, "sources match an exclude rule, and are left out");
        for (location, rule) in excluded {
            let message = format!("leaving out {}: it matches {rule}", Escaped(&location));
            // Inside another source, as in the output of `find`, the rule does just what it is for.
            if self.lies_in_source(&location) {
                monitor.note(&message);
            } else {
                dropped.warn(format_args!("{message}, although it is named as a source"));
            }
        }
        dropped.finish();
    }

    fn lies_in_source(&self, location: &[u8]) -> bool {
        let mut planned = &self.root;
        for name in path::components(location) {
            match planned.children.get(name) {
                Some(child) if !planned.is_source => planned = child,
                _ => break,
            }
        }
        planned.is_source
    }

    /// Whether the way to `location` follows a symbolic link that is a source or lies in one.
    fn passes_link_inside_source(&self, location: &[u8]) -> bool {
        let mut planned = Some(&self.root);
        let mut is_inside = self.root.is_source;
        let mut prefix = b"/".to_vec();
        for name in path::components(location) {
            planned = planned.and_then(|parent| parent.children.get(name));
            is_inside |= planned.is_some_and(|planned| planned.is_source);
            path::push(&mut prefix, name);
            let is_followed = prefix.len() < location.len();
            if is_inside && is_followed && path::as_path(&prefix).is_symlink() {
                return true;
            }
        }
        false
    }

    fn insert(&mut self, stored: Vec<u8>, location: Vec<u8>, parents: ParentsAre) {
        let mut planned = &mut self.root;
        let mut parent_location = b"/".to_vec();
        for name in path::components(&stored) {
            if parents == ParentsAre::Real && planned.location.is_none() {
                planned.location = Some(parent_location.clone());
            }
            parent_location.extend([name, b"/"].concat());
            planned = planned.children.entry(name.to_vec()).or_default();
        }
        planned.is_source = true;
        planned.location = Some(location);
        self.paths.push(stored);
    }
}

/// `location` with every link resolved that would be followed to reach it.
fn real_location(location: &[u8]) -> Result<Vec<u8>> {
    let through = path::as_path(location);
    let (parent, name) = if location.ends_with(b"/") {
        (through, Default::default())
    } else {
        (through.parent().unwrap_or(through), through.file_name().unwrap_or_default())
    };
    let real = parent.canonicalize().during("resolve", parent.display())?.join(name);
    Ok(real.into_os_string().into_vec())
}

/// Whoever names a link to a directory may well believe that its contents are being saved.
fn warn_of_link(location: &[u8], kind: Type, monitor: &dyn Monitor) {
    if kind == Type::Symlink && path::as_path(location).is_dir() {
        let advice = "end the path with / to save the directory's contents";
        monitor
            .warn(&format!("{} is a symbolic link, and only the link is saved; {advice}", Escaped(location)));
    }
}

/// Finds a source, and gives its location and type. A list saved in another encoding or normal form
/// may spell its name differently, and one edited by hand may have spaces around it.
fn locate(typed: &Path) -> Result<(Vec<u8>, Type)> {
    let typed = typed.as_os_str().as_bytes();
    let as_typed = locate_exactly(typed);
    if as_typed.is_err() {
        for spelling in spellings(typed.trim_ascii()) {
            if let Ok(found) = locate_exactly(&spelling) {
                return Ok(found);
            }
        }
    }
    as_typed
}

fn locate_exactly(typed: &[u8]) -> Result<(Vec<u8>, Type)> {
    let mut location = path::absolute(path::as_path(typed))?;
    let last_name = typed.rsplit(|&byte| byte == b'/').next();
    let names_contents = matches!(last_name, Some(b"" | b"." | b".."));
    if names_contents && !location.ends_with(b"/") {
        location.push(b'/');
    }
    let status = Dir::CURRENT.status(&location).during("read", Escaped(&location))?;
    Ok((location, status.kind))
}
