//! Changes the tags and pins of snapshots, which keep their ids.

use super::Opener;
use crate::base::{Error, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::format::snapshot::labels::Labels;
use crate::storage::Access;
use crate::store::{Repo, SnapshotFilter, Snapshots, labels};
use crate::text::escape::Escaped;

pub struct TagRequest {
    /// It names at least one snapshot.
    pub snapshots: SnapshotFilter,
    pub add: Vec<String>,
    pub remove: Vec<String>,
    /// `None` leaves the pin as it is.
    pub pinned: Option<bool>,
}

impl TagRequest {
    fn applied_to(&self, mut labels: Labels) -> Labels {
        for tag in &self.add {
            if !labels.tags.contains(tag) {
                labels.tags.push(tag.clone());
                labels.tags.sort_unstable();
            }
        }
        labels.tags.retain(|tag| !self.remove.contains(tag));
        labels.is_pinned = self.pinned.unwrap_or(labels.is_pinned);
        labels
    }

    /// Whether the user may count on the change to save a snapshot. A tag does that with `--keep-tag`.
    fn protects(&self) -> bool {
        self.pinned == Some(true) || !self.add.is_empty()
    }
}

/// Calls `done` with each snapshot as it is afterwards, and with whether it has changed.
pub fn run(
    opener: &dyn Opener,
    request: &TagRequest,
    mut done: impl FnMut(&Snapshot, bool) -> Result<()>,
    monitor: &dyn Monitor,
) -> Result<()> {
    if let Some(tag) = request.add.iter().find(|tag| request.remove.contains(tag)) {
        return Err(Error::Usage(format!("the tag '{tag}' is both added and removed")));
    }
    let mut repo = opener.open(Access::Shared)?;
    repo.require_format_2("changing the tags or the pin of a snapshot")?;
    repo.require_writable()?;
    // This comes before any wait, during which a backup may give `latest` another meaning.
    let ids = named(&Snapshots::load(&repo)?, &request.snapshots)?;
    let is_append_only = repo.storage.is_append_only()?;
    if request.protects() && !is_append_only {
        // A `forget` shares the lock, and may have made its plan already.
        repo.lock(Access::Exclusive, monitor)?;
    }
    let mut all = Snapshots::load(&repo)?;
    require_present(&all, &ids)?;
    warn_of_unknown(&all, &ids, request, monitor);

    let mut has_changed_any = false;
    for snapshot in all.readable.iter_mut().filter(|snapshot| ids.contains(&snapshot.id)) {
        let labels = request.applied_to(snapshot.labels());
        let is_changed = labels != snapshot.labels();
        if is_changed {
            labels::write(&repo, snapshot, labels)?;
            has_changed_any = true;
        }
        done(snapshot, is_changed)?;
    }
    if is_append_only && has_changed_any {
        confirm_without_lock(&repo, &ids, monitor)?;
    }
    Ok(())
}

fn named(all: &Snapshots, filter: &SnapshotFilter) -> Result<IdSet> {
    all.require_certain_latest(filter)?;
    let selected: IdSet = all.select(filter)?.iter().map(|snapshot| snapshot.id).collect();
    match all.resolve_all(filter)?.iter().find(|id| !selected.contains(id)) {
        Some(barred) => Err(Error::Refused(format!(
            "{} does not pass the filters, so nothing was changed",
            barred.short()
        ))),
        None => Ok(selected),
    }
}

fn require_present(all: &Snapshots, ids: &IdSet) -> Result<()> {
    let present: IdSet = all.readable.iter().map(|snapshot| snapshot.id).collect();
    match ids.iter().find(|id| !present.contains(id)) {
        Some(gone) => Err(Error::Refused(format!(
            "snapshot {} was removed or rewritten meanwhile; see `dedup snapshots`",
            gone.short()
        ))),
        None => Ok(()),
    }
}

/// Warns of labels that cannot be read, and of tags to remove that look mistyped.
fn warn_of_unknown(all: &Snapshots, ids: &IdSet, request: &TagRequest, monitor: &dyn Monitor) {
    for damaged in all.damaged_labels.iter().filter(|damaged| ids.contains(&damaged.file.snapshot)) {
        monitor.warn(&format!("{}; its snapshot counts as pinned, and may have lost tags", damaged.error));
    }
    for tag in &request.remove {
        if !all.readable.iter().any(|snapshot| ids.contains(&snapshot.id) && snapshot.tags.contains(tag)) {
            monitor.warn(&format!("none of those snapshots has the tag '{}'", Escaped(tag.as_bytes())));
        }
    }
}

/// An append-only server gives no exclusive lock, so its owner may have been forgetting meanwhile.
fn confirm_without_lock(repo: &Repo, ids: &IdSet, monitor: &dyn Monitor) -> Result<()> {
    require_present(&Snapshots::load(repo)?, ids)?;
    monitor.note(
        "the server is append-only, so only its owner can undo this, \
         and a snapshot that is labelled this way no longer takes another's place under the rules",
    );
    Ok(())
}
