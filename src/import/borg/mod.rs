//! The archives of a borg repository, read through the installed [`program`].
//!
//! An archive's [`listing`] gives its entries and their attributes, and its [`export`] the bytes.

mod export;
mod listing;
mod program;

use super::members::{ArchiveFacts, MemberList, stored_path};
use super::{ForeignHistory, ForeignSnapshot};
use crate::base::{Monitor, Result};
use crate::format::snapshot::OwnerNames;
use crate::fs::Time;
use crate::source::{OwnerIds, SnapshotSink, Source};
use crate::store::Resources;
use export::ArchiveExport;
use listing::ArchiveListing;
use program::{Borg, not_understood};
use serde::Deserialize;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

/// What borg records and a snapshot does not get.
pub const NOT_IMPORTED: &str =
    "access, change and birth times, file flags, and each archive's name, comment and command line";

pub struct BorgHistory {
    borg: Borg,
    location: PathBuf,
    snapshots: Vec<ForeignSnapshot>,
    /// The stored path below which the items go, if the user has chosen one.
    top: Option<Vec<u8>>,
    resources: Resources,
}

#[derive(Deserialize)]
struct ArchiveList {
    archives: Vec<ListedArchive>,
}

#[derive(Deserialize)]
struct ListedArchive {
    name: String,
    id: String,
    start: String,
    hostname: String,
}

impl BorgHistory {
    pub fn open(location: &OsStr, top: Option<Vec<u8>>, resources: Resources) -> Result<Self> {
        let borg = Borg::new(location)?;
        let list: ArchiveList = borg.ask(&["list", "--json", "--format={hostname}"])?;
        let mut snapshots = Vec::new();
        for archive in list.archives {
            let start = archive.start.parse().or_else(|_| format!("{}Z", archive.start).parse());
            let start: jiff::Timestamp = start.map_err(not_understood)?;
            let identity = [archive.id.as_bytes(), top.as_deref().unwrap_or_default()];
            snapshots.push(ForeignSnapshot {
                origin: Some(ForeignSnapshot::origin_from("borg", &identity)),
                name: archive.name,
                time: start.into(),
                host: archive.hostname,
                tags: Vec::new(),
            });
        }
        Ok(Self { borg, location: location.into(), snapshots, top, resources })
    }
}

impl ForeignHistory for BorgHistory {
    fn snapshots(&self) -> &[ForeignSnapshot] {
        &self.snapshots
    }

    fn open<'a>(&'a self, position: usize, _monitor: &'a dyn Monitor) -> Result<Box<dyn Source + 'a>> {
        let ForeignSnapshot { name, time, .. } = &self.snapshots[position];
        let listing = listing::read(&self.borg, name, &self.resources)?;
        let top = self.top.clone().or_else(|| working_directory(&listing)).unwrap_or_else(|| b"/".into());
        let mut paths: Vec<_> =
            listing.roots.iter().filter_map(|root| stored_path(&top, root).ok()).collect();
        if paths.is_empty() {
            paths.push(top.clone());
        }
        Ok(Box::new(BorgSource {
            history: self,
            name,
            time: *time,
            listing,
            top,
            paths,
            facts: OnceLock::new(),
        }))
    }

    fn stored_bytes(&self) -> Option<u64> {
        if self.location.is_dir() {
            return size_of_folder(&self.location);
        }
        let info: serde_json::Value = self.borg.ask(&["info", "--json"]).ok()?;
        info["cache"]["stats"]["unique_csize"].as_u64()
    }
}

fn size_of_folder(folder: &Path) -> Option<u64> {
    let mut size = 0;
    for entry in folder.read_dir().ok()? {
        let entry = entry.ok()?;
        let status = entry.metadata().ok()?;
        size += if status.is_dir() { size_of_folder(&entry.path())? } else { status.len() };
    }
    Some(size)
}

/// borg drops the leading slash of a path, and keeps a relative one as it is. This gives the directory
/// in which it ran, if that is recorded and all paths were relative to it.
fn working_directory(listing: &ArchiveListing) -> Option<Vec<u8>> {
    let directory = stored_path(b"/", &listing.command.cwd.as_ref()?.0).ok()?;
    let mut relative = Vec::new();
    let mut absolute = Vec::new();
    for word in listing.command.cmdline.iter().skip(1).filter(|word| !word.0.is_empty()) {
        let list = if word.0.starts_with(b"/") { &mut absolute } else { &mut relative };
        list.extend(stored_path(b"/", &word.0));
    }
    let is_relative = |root| relative.contains(root) && !absolute.contains(root);
    listing.roots.iter().all(is_relative).then_some(directory)
}

struct BorgSource<'a> {
    history: &'a BorgHistory,
    name: &'a str,
    time: Time,
    listing: ArchiveListing,
    top: Vec<u8>,
    paths: Vec<Vec<u8>>,
    facts: OnceLock<ArchiveFacts>,
}

impl Source for BorgSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        &self.paths
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let BorgHistory { borg, resources, .. } = self.history;
        let mut members = MemberList::new(sink, resources);
        let export =
            ArchiveExport { borg, archive: self.name, listing: &self.listing, top: &self.top, resources };
        export.add_all(&mut members)?;
        let _ = self.facts.set(members.finish(self.time)?);
        Ok(())
    }

    fn owner_names(&self, ids: &OwnerIds) -> OwnerNames {
        self.facts.get().map(|facts| facts.owner_names(ids)).unwrap_or_default()
    }

    fn measure(&self, _is_done: &AtomicBool) -> Option<u64> {
        Some(self.listing.bytes)
    }
}
