//! Decides what a snapshot is compared with, and under which paths.

use super::backup::this_host;
use super::choose::{self, NamedPair, SnapshotReference};
use crate::base::{Error, Id, Missing, Monitor, Result};
use crate::browse::alias;
use crate::browse::diff::{ChangeVisitor, Diff};
use crate::browse::origin::{self, LiveOrigin};
use crate::format::Snapshot;
use crate::format::snapshot::Provenance;
use crate::fs::Dir;
use crate::source::live::own_directories;
use crate::store::{Reader, Repo, SnapshotFilter, Store};
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::walk::entry::absent;
use crate::walk::pair::{Side, Sides};
use std::path::{Path, PathBuf};

pub enum NewSide {
    Snapshot(SnapshotReference),
    /// The live files that the old snapshot was made from.
    LiveSources,
    /// The live files at another place.
    LiveAt(PathBuf),
}

pub struct DiffRequest {
    pub old: SnapshotReference,
    pub new: NewSide,
    pub snapshots: SnapshotFilter,
    pub paths: PathFilter,
    pub with_metadata: bool,
}

/// A comparison whose snapshots have been chosen.
pub struct Comparison<'a> {
    request: &'a DiffRequest,
    /// Against live files, both are the same.
    pair: NamedPair,
}

/// Hears of the start of the comparison itself, after all notices about its sides.
pub trait ComparisonVisitor: ChangeVisitor {
    fn begin(&mut self);
}

impl<'a> Comparison<'a> {
    pub fn new(repo: &Repo, request: &'a DiffRequest, monitor: &dyn Monitor) -> Result<Self> {
        let new = match &request.new {
            NewSide::Snapshot(new) => new,
            NewSide::LiveSources | NewSide::LiveAt(_) => &request.old,
        };
        let pair = choose::pair(repo, &request.old, new, request.snapshots.clone(), monitor)?;
        Ok(Self { request, pair })
    }

    pub fn old_id(&self) -> Id {
        self.pair.old.id
    }

    /// `None` for live files.
    pub fn new_id(&self) -> Option<Id> {
        matches!(self.request.new, NewSide::Snapshot(_)).then_some(self.pair.new.id)
    }

    /// Whether a snapshot that cannot be read might have been meant.
    pub fn has_doubts(&self) -> bool {
        self.pair.has_doubts
    }

    pub fn run(
        &self,
        repo: &Repo,
        visitor: &mut impl ComparisonVisitor,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let DiffRequest { old: old_reference, new: new_side, paths, with_metadata, .. } = self.request;
        let NamedPair { old, new, .. } = &self.pair;
        let store = Store::open(repo, monitor)?;
        let diff = &mut Diff {
            reader: &mut Reader::new(&store),
            filter: paths,
            with_metadata: *with_metadata,
            skipped: own_directories(repo).iter().map(|own| (own.device, own.inode)).collect(),
            monitor,
            visitor,
        };
        let typed = match new_side {
            NewSide::Snapshot(new_reference) => old_reference.path_beside(new_reference),
            NewSide::LiveSources | NewSide::LiveAt(_) => old_reference.path_or_root(),
        };
        let old_path = alias::stored_path(diff.reader, old, typed.to_vec(), monitor)?;
        diff.visitor.begin();
        match new_side {
            NewSide::LiveAt(place) => against_place(diff, old, &old_path, place),
            NewSide::LiveSources => {
                let is_known = against_sources(diff, old, &old_path)?;
                if is_known { Ok(()) } else { Err(absent(old, &old_path)) }
            }
            NewSide::Snapshot(new_reference) => {
                let new_typed = new_reference.path_beside(old_reference);
                let new_path = alias::stored_path(diff.reader, new, new_typed.to_vec(), monitor)?;
                let was = stored_side(diff.reader, old, &old_path)?;
                let is = stored_side(diff.reader, new, &new_path)?;
                // Of two paths, one that is missing was mistyped, and was not added or removed.
                let has_two_paths = typed != new_typed;
                if was.is_none() && (has_two_paths || is.is_none()) {
                    return Err(absent(old, &old_path));
                }
                if is.is_none() && has_two_paths {
                    return Err(absent(new, &new_path));
                }
                diff.between(Sides { old: was.as_ref(), new: is.as_ref() })
            }
        }
    }
}

fn stored_side(reader: &mut Reader, snapshot: &Snapshot, path: &[u8]) -> Result<Option<Side<'static>>> {
    Ok(reader.resolve(snapshot, path)?.map(|entry| Side::stored(SharedPath::new(path), entry)))
}

/// Compares with the live files that the snapshot was made from. Returns false if neither side has `scope`.
fn against_sources(diff: &mut Diff<impl ChangeVisitor>, snapshot: &Snapshot, scope: &[u8]) -> Result<bool> {
    if snapshot.host != this_host() {
        diff.monitor
            .note(&format!("the snapshot is from another host, {}", Escaped(snapshot.host.as_bytes())));
    }
    let origin = origin::of(diff.reader, snapshot)?;
    if let (LiveOrigin::At(real), [source]) = (&origin, &snapshot.paths[..]) {
        // A scope above the source holds nothing else.
        let scope = if path::below(source, scope).is_some() { source } else { scope };
        let Some(inside) = path::below(scope, source) else { return Ok(false) };
        let mut place = real.clone();
        for name in path::components(inside) {
            path::push(&mut place, name);
        }
        against_place(diff, snapshot, scope, path::as_path(&place))?;
        return Ok(true);
    }
    if diff.reader.resolve(snapshot, scope)?.is_none() && path::as_path(scope).symlink_metadata().is_err() {
        return Ok(false);
    }
    let advice = "name the live files with --live PATH";
    match origin {
        LiveOrigin::InPlace | LiveOrigin::At(_) => {}
        LiveOrigin::Unknown => diff.monitor.warn(&format!(
            "snapshot {} may not come from {}; if it was made with --as-path or from a stream, {advice}",
            snapshot.id.short(),
            Escaped(&snapshot.paths[0])
        )),
        LiveOrigin::Elsewhere => {
            if let Provenance::Renamed(real) = &snapshot.provenance {
                return Err(Error::Refused(format!(
                    "snapshot {} was made with --as-path from {}, which does not exist here; {advice}",
                    snapshot.id.short(),
                    Escaped(real)
                )));
            }
            return Err(Error::Refused(format!(
                "snapshot {} was made with --as-path or from a stream, and does not record where {} came from; \
                 {advice}",
                snapshot.id.short(),
                Escaped(&snapshot.paths[0])
            )));
        }
    }
    diff.against_live(snapshot, scope)
}

/// Compares `scope` with the live files at `place`. Without a path, the scope is the lone source.
fn against_place(
    diff: &mut Diff<impl ChangeVisitor>,
    snapshot: &Snapshot,
    scope: &[u8],
    place: &Path,
) -> Result<()> {
    let scope = match (&snapshot.paths[..], scope) {
        ([source], b"/") => source,
        (_, b"/") => {
            return Err(Error::Usage("the snapshot has several sources; name one as SNAPSHOT:PATH".into()));
        }
        _ => scope,
    };
    let was = stored_side(diff.reader, snapshot, scope)?.ok_or_else(|| absent(snapshot, scope))?;
    let whole = path::absolute(place)?;
    // A final slash follows a link to a directory.
    let name =
        if was.entry.item.is_dir() && place.is_dir() { path::join(&whole, b"") } else { whole.clone() };
    let Some(is) = Side::live(SharedPath::new(&whole), &Dir::CURRENT, name)? else {
        return Err(Error::not_found(Missing::LivePath, format!("{} does not exist", Escaped(&whole))));
    };
    diff.between(Sides { old: Some(&was), new: Some(&is) })
}
