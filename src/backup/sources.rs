//! Turns what the user named into the top of a snapshot: each source below its chain of parents.

use super::exclude::Excludes;
use super::omissions;
use crate::base::{Error, IoContext, Monitor, Result};
use crate::format::tree::MAX_DEPTH;
use crate::fs::{Dir, Type};
use crate::text::encoding::spellings;
use crate::text::escape::Escaped;
use crate::text::path;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub enum Sources {
    Paths(Vec<PathBuf>),
    /// One path, stored under another name.
    Renamed {
        path: PathBuf,
        stored: PathBuf,
    },
    /// A stream, stored as one file.
    Stream {
        input: Input,
        stored: PathBuf,
    },
}

#[derive(Clone)]
pub enum Input {
    Stdin,
    /// A program and its arguments.
    Command(Vec<OsString>),
}

/// A name on the way to a source, or the source itself.
#[derive(Default)]
pub(super) struct Node {
    /// Where it is on this machine, with a final slash if a link there is to be followed. A parent
    /// that exists only in the snapshot has none.
    pub location: Option<Vec<u8>>,
    pub is_source: bool,
    pub input: Option<Input>,
    pub children: BTreeMap<Vec<u8>, Node>,
}

#[derive(Default)]
pub(super) struct Plan {
    pub root: Node,
    /// The stored paths of the sources that exist, sorted.
    pub paths: Vec<Vec<u8>>,
    pub missing: Vec<(Vec<u8>, Error)>,
}

impl Sources {
    /// Fails if there is nothing to back up.
    pub fn check(&self, excludes: &Excludes) -> Result<()> {
        self.plan(excludes, &crate::base::Silent).map(drop)
    }

    pub(super) fn plan(&self, excludes: &Excludes, monitor: &dyn Monitor) -> Result<Plan> {
        let mut plan = Plan::default();
        match self {
            Self::Stream { input, stored } => {
                plan.insert(stored_name(stored)?, false)?.input = Some(input.clone())
            }
            Self::Renamed { path, stored } => {
                let (location, kind) = locate(path)?;
                warn_of_link(&location, kind, monitor);
                let is_root = kind == Type::Dir && stored == Path::new("/");
                let stored = if is_root { b"/".to_vec() } else { stored_name(stored)? };
                plan.insert(stored, false)?.location = Some(location);
            }
            Self::Paths(paths) => plan.insert_all(paths, excludes, monitor)?,
        }
        plan.paths.sort_unstable();
        plan.paths.dedup();
        match plan.paths.is_empty() {
            true if plan.missing.is_empty() => Err(Error::Refused("there is nothing to back up".into())),
            true => Err(plan.missing.swap_remove(0).1),
            false => Ok(plan),
        }
    }
}

impl Plan {
    fn insert_all(&mut self, paths: &[PathBuf], excludes: &Excludes, monitor: &dyn Monitor) -> Result<()> {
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
                Err(e) => self.missing.push((typed.as_os_str().as_bytes().to_vec(), e)),
            }
        }
        let mut moved = omissions::Repeated::new(monitor, "sources are saved under their real paths");
        for mut location in found {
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
            self.insert(stored, true)?.location = Some(location);
        }
        moved.finish();
        let mut dropped =
            omissions::Repeated::new(monitor, "sources match an exclude rule, and are left out");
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
        Ok(())
    }

    fn lies_in_source(&self, location: &[u8]) -> bool {
        let mut node = &self.root;
        for name in path::components(location) {
            match node.children.get(name) {
                Some(child) if !node.is_source => node = child,
                _ => break,
            }
        }
        node.is_source
    }

    fn passes_link_inside_source(&self, location: &[u8]) -> bool {
        let (mut node, mut is_inside, mut prefix) = (Some(&self.root), false, b"/".to_vec());
        path::components(location).any(|name| {
            is_inside |= node.is_some_and(|node| node.is_source);
            node = node.and_then(|node| node.children.get(name));
            prefix = path::join(&prefix, name);
            let is_followed = prefix.len() < location.len();
            (is_inside || node.is_some_and(|n| n.is_source))
                && is_followed
                && path::as_path(&prefix).is_symlink()
        })
    }

    fn insert(&mut self, stored: Vec<u8>, is_real: bool) -> Result<&mut Node> {
        if path::components(&stored).count() > MAX_DEPTH {
            return Err(Error::Usage(format!("a path has over {MAX_DEPTH} components")));
        }
        let (mut node, mut location) = (&mut self.root, b"/".to_vec());
        for name in path::components(&stored) {
            if is_real && node.location.is_none() {
                node.location = Some(location.clone());
            }
            location.extend([name, b"/"].concat());
            node = node.children.entry(name.to_vec()).or_default();
        }
        node.is_source = true;
        self.paths.push(stored);
        Ok(node)
    }
}

/// `location` with every link resolved that would be followed to reach it.
fn real_location(location: &[u8]) -> Result<Vec<u8>> {
    let through = path::as_path(location);
    let (parent, name) = match location.ends_with(b"/") {
        true => (through, Default::default()),
        false => (through.parent().unwrap_or(through), through.file_name().unwrap_or_default()),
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

/// A name that exists only in the snapshot. A relative one hangs from the root.
fn stored_name(typed: &Path) -> Result<Vec<u8>> {
    let names: Vec<_> = path::components(typed.as_os_str().as_bytes()).filter(|name| name != b".").collect();
    if names.is_empty() || names.contains(&&b".."[..]) {
        return Err(Error::Usage(format!("'{}' is not a plain path such as /db/dump.sql", typed.display())));
    }
    Ok(names.iter().fold(Vec::new(), |stored, name| path::join(&stored, name)))
}

/// Finds a source. A list saved in another encoding or normal form may spell its name differently,
/// and one edited by hand may have spaces around it.
fn locate(typed: &Path) -> Result<(Vec<u8>, Type)> {
    let exact = |bytes: &[u8]| {
        let mut location = path::absolute(path::as_path(bytes))?;
        let names_contents = matches!(bytes.rsplit(|&byte| byte == b'/').next(), Some(b"" | b"." | b".."));
        if names_contents && !location.ends_with(b"/") {
            location.push(b'/');
        }
        let status = Dir::CURRENT.status(&location).during("read", Escaped(&location))?;
        Ok((location, status.kind))
    };
    let bytes = typed.as_os_str().as_bytes();
    exact(bytes)
        .or_else(|e| spellings(bytes.trim_ascii()).iter().find_map(|other| exact(other).ok()).ok_or(e))
}
