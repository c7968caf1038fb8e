//! Describes a snapshot, in words or as JSON.

use super::json::Object;
use crate::format::Snapshot;
use crate::format::snapshot::Provenance;
use crate::text::escape::Escaped;
use crate::walk::health::Flaw;

/// How many of a snapshot's paths one line shows.
const PATHS_SHOWN: usize = 3;

pub fn snapshot_object(snapshot: &Snapshot, flaws: &[Flaw]) -> Object {
    let problem_paths: Vec<_> = snapshot.problems.iter().map(|problem| problem.path.clone()).collect();
    let object = Object::new("snapshot")
        .with("id", snapshot.id.to_string())
        .time("time", snapshot.time)
        .with("host", &snapshot.host)
        .paths("paths", &snapshot.paths)
        .with("tags", &snapshot.tags)
        .with("files", snapshot.files)
        .with("bytes", snapshot.bytes)
        .with("added_bytes", snapshot.added_bytes)
        .with("errors", snapshot.error_count)
        .with("complete", flaws.iter().all(|flaw| *flaw == Flaw::Future))
        .with("flaws", names(flaws))
        .paths("problem_paths", &problem_paths);
    with_fields_of_format_2(object, snapshot)
}

/// What a snapshot does not record is null.
fn with_fields_of_format_2(object: Object, snapshot: &Snapshot) -> Object {
    let rules = snapshot.exclusions.as_ref();
    let object = object
        .with("pinned", snapshot.is_pinned)
        .with("predecessor", snapshot.predecessor.map(|id| id.to_string()))
        .with("excludes", rules.map(|rules| &rules.patterns))
        .with("exclude_caches", rules.map(|rules| rules.exclude_caches))
        .with("exclude_if_present", rules.map(|rules| &rules.markers))
        .with("exclude_larger_than", rules.and_then(|rules| rules.max_size))
        .with("one_file_system", rules.map(|rules| rules.one_file_system))
        .with("rewritten", rules.map(|rules| rules.is_rewritten));
    match &snapshot.provenance {
        Provenance::Unrecorded => object.with("sources", ()),
        Provenance::InPlace => object.paths("sources", &snapshot.paths),
        Provenance::Renamed(path) => object.paths("sources", std::slice::from_ref(path)),
        Provenance::Stream => object.paths("sources", &[]),
    }
}

/// The first few of the paths that were backed up.
pub fn show_sources(snapshot: &Snapshot) -> String {
    show_path_list(&snapshot.paths)
}

pub fn show_path_list(paths: &[Vec<u8>]) -> String {
    let shown: Vec<_> = paths.iter().take(PATHS_SHOWN).map(|path| Escaped(path).to_string()).collect();
    match paths.len() - shown.len() {
        0 => shown.join(" "),
        more => format!("{} and {more} more", shown.join(" ")),
    }
}

fn names(flaws: &[Flaw]) -> Vec<&'static str> {
    flaws.iter().map(|flaw| flaw.name()).collect()
}

/// The flaws, as they end a line of a listing.
pub fn show_flaws(flaws: &[Flaw]) -> Option<String> {
    if flaws.is_empty() { None } else { Some(format!("({})", names(flaws).join(", "))) }
}
