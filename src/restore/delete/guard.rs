//! Tells, from a snapshot's record and the user's word, where absence from the snapshot proves nothing.

use crate::base::{Error, Result};
use crate::format::snapshot::{Provenance, UnknownPaths};
use crate::format::{Snapshot, Tree};
use crate::fs::{Dir, Status, Type};
use crate::source::live::exclude::Excludes;
use crate::source::live::{CACHE_TAG, has_valid_cache_tag};
use crate::text::glob::PathFilter;
use crate::text::path;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

#[derive(Default)]
pub struct DeleteRequest {
    /// `None` if the user has said nothing about what the backup left out.
    pub rules: Option<GivenRules>,
    /// Selects what a rewrite has taken out of the snapshot.
    pub rewritten: Option<PathFilter>,
    /// The files and folders that this command depends on, such as its key file.
    pub in_use: Vec<PathBuf>,
}

/// The backup's rules, as the user gives them. They add to those that the snapshot records.
#[derive(Default)]
pub struct GivenRules {
    pub excludes: Excludes,
    pub exclude_caches: bool,
    pub markers: Vec<String>,
    pub max_size: Option<u64>,
}

pub(super) struct DeleteGuard<'a> {
    snapshot: &'a Snapshot,
    request: &'a DeleteRequest,
    sources: BTreeSet<&'a [u8]>,
    /// The stored path that is being restored, and the absolute path of the target. Neither ends in a slash.
    restored: &'a [u8],
    target: Vec<u8>,
    recorded_excludes: Excludes,
    exclude_caches: bool,
    markers: Vec<&'a String>,
    max_size: Option<u64>,
    left_out: HashSet<&'a [u8]>,
    /// The paths that the backup could not read, by their last names.
    problems: HashMap<&'a [u8], Vec<&'a [u8]>>,
}

impl<'a> DeleteGuard<'a> {
    /// Refuses a snapshot of which too little is known.
    pub fn new(
        snapshot: &'a Snapshot,
        request: &'a DeleteRequest,
        restored: &'a [u8],
        target: &[u8],
    ) -> Result<Self> {
        if let Some(why) = doubt(snapshot, request) {
            return Err(Error::Refused(format!(
                "nothing was changed: snapshot {} {why}",
                snapshot.id.short()
            )));
        }
        let mut guard = Self {
            snapshot,
            request,
            sources: snapshot.paths.iter().map(Vec::as_slice).collect(),
            restored: without_final_slash(restored),
            target: without_final_slash(target).to_vec(),
            recorded_excludes: Excludes::default(),
            exclude_caches: false,
            markers: Vec::new(),
            max_size: None,
            left_out: HashSet::new(),
            problems: HashMap::new(),
        };
        if let Some(recorded) = &snapshot.exclusions {
            guard.recorded_excludes = Excludes::from_portable(&recorded.patterns)?;
            guard.add_rules(recorded.exclude_caches, &recorded.markers, recorded.max_size);
            guard.left_out.extend(recorded.left_out.iter().map(Vec::as_slice));
        }
        if let Some(given) = &request.rules {
            guard.add_rules(given.exclude_caches, &given.markers, given.max_size);
        }
        for problem in &snapshot.problems {
            let path = without_final_slash(&problem.path);
            guard.problems.entry(last_name(path)).or_default().push(path);
        }
        Ok(guard)
    }

    fn add_rules(&mut self, exclude_caches: bool, markers: &'a [String], max_size: Option<u64>) {
        self.exclude_caches |= exclude_caches;
        self.markers.extend(markers);
        self.max_size = self.max_size.into_iter().chain(max_size).min();
    }

    pub fn is_source(&self, stored: &[u8]) -> bool {
        self.sources.contains(stored)
    }

    pub fn has_source_below(&self, stored: &[u8]) -> bool {
        let start = path::join(stored, b"");
        self.sources.range::<&[u8], _>(&&start[..]..).next().is_some_and(|next| next.starts_with(&start))
    }

    /// If the backup would have taken the path `stored`: how many of its bytes name its source.
    /// `parent_top` is the same for the directory that holds it.
    pub fn top_of(&self, stored: &[u8], is_dir: bool, parent_top: Option<usize>) -> Option<usize> {
        let is_source = self.is_source(stored);
        let top = if is_source { without_final_slash(stored).len() } else { parent_top? };
        // The rules and the problems are in terms of the paths that the backup read.
        let source = match &self.snapshot.provenance {
            Provenance::Renamed(real) => without_final_slash(real),
            _ => &stored[..top],
        };
        let inside = without_final_slash(&stored[top..]);
        let real = [source, inside].concat();
        let excludes = |rules: &Excludes| !is_source && rules.rule_for(&real, source.len(), is_dir).is_some();
        let is_rewritten =
            |globs: &PathFilter| globs.position(stored, is_dir).is_some_and(|at| at.is_selected);
        let is_spared = excludes(&self.recorded_excludes)
            || self.request.rules.as_ref().is_some_and(|given| excludes(&given.excludes))
            || (!is_source && self.is_excluded_in_target(stored, top, is_dir))
            || self.request.rewritten.as_ref().is_some_and(is_rewritten)
            || self.left_out.contains(stored)
            || self.had_problem(&real, inside);
        if is_spared { None } else { Some(top) }
    }

    /// A snapshot that does not record where it was read from may have been read from the target, under another name.
    fn is_excluded_in_target(&self, stored: &[u8], top: usize, is_dir: bool) -> bool {
        let (Some(given), Some(below)) = (&self.request.rules, stored.strip_prefix(self.restored)) else {
            return false;
        };
        let source_len = self.target.len() + top.saturating_sub(self.restored.len());
        !below.is_empty()
            && given.excludes.rule_for(&[&self.target, below].concat(), source_len, is_dir).is_some()
    }

    fn had_problem(&self, real: &[u8], inside: &[u8]) -> bool {
        let Some(namesakes) = self.problems.get(last_name(real)) else { return false };
        // Such a snapshot may have been made with `--as-path`, from a place that it does not name.
        let may_be_renamed = self.snapshot.provenance == Provenance::Unrecorded && !inside.is_empty();
        namesakes.iter().any(|problem| *problem == real || (may_be_renamed && problem.ends_with(inside)))
    }

    pub fn is_too_large(&self, status: &Status) -> bool {
        status.kind == Type::File && self.max_size.is_some_and(|limit| status.size > limit)
    }

    /// Whether the directory had, at the time of the backup, a file that excludes all beside it.
    pub fn was_marked(&self, stored: &[u8], tree: &Tree) -> bool {
        // A false tag shows in what was saved beside it, unless that was a source of its own.
        let may_be_cache = tree.iter().len() == 1 || self.has_source_below(stored);
        (self.exclude_caches && may_be_cache && tree.find(CACHE_TAG).is_some())
            || self.markers.iter().any(|marker| tree.find(marker.as_bytes()).is_some())
    }

    /// Whether the directory has such a file now.
    pub fn is_marked(&self, dir: &Dir) -> bool {
        (self.exclude_caches && has_valid_cache_tag(dir))
            || self.markers.iter().any(|marker| dir.status(marker.as_bytes()).is_ok())
    }
}

/// Why any path that the snapshot lacks may be one that has to stay.
fn doubt(snapshot: &Snapshot, request: &DeleteRequest) -> Option<&'static str> {
    match snapshot.unknown_paths() {
        Some(UnknownPaths::Unreadable) => {
            return Some("does not name all that its backup could not read; restore it without --delete");
        }
        Some(UnknownPaths::LeftOut) => {
            return Some("does not name all that its backup left out; restore it without --delete");
        }
        None => {}
    }
    // A field of a later release may hold a rule.
    let has_all_rules = snapshot.exclusions.is_some() && snapshot.unknown_fields == Default::default();
    if !has_all_rules && request.rules.is_none() {
        return Some(
            "does not record what its backup left out, which --delete must spare; give that backup's \
             --exclude, --exclude-file, --exclude-caches, --exclude-if-present and --exclude-larger-than, \
             or --no-excludes if it had none, and with --rewritten GLOB what any rewrite has removed",
        );
    }
    if snapshot.exclusions.as_ref().is_some_and(|rules| rules.is_rewritten) && request.rewritten.is_none() {
        return Some(
            "does not record what a rewrite removed from it, which --delete must spare; \
             name those paths with --rewritten GLOB",
        );
    }
    None
}

fn without_final_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

fn last_name(path: &[u8]) -> &[u8] {
    path::components(path).next_back().unwrap_or_default()
}
