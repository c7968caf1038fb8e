//! Imports the snapshots of another program, oldest first, and keeps count of how each one fared.

use super::{ImportedSnapshot, JobMonitor, Milestone, Opener, create};
use crate::base::{Error, Result, interrupt};
use crate::import::{ForeignHistory, Importer, Standing, selection};
use crate::maintain::{parity, reserve};
use crate::store::SnapshotFilter;

#[derive(Default)]
pub struct ImportRequest {
    pub filter: SnapshotFilter,
    /// Also import the snapshots that were imported before and then forgotten.
    pub includes_forgotten: bool,
    /// Tell which snapshots would be imported, and open none.
    pub dry_run: bool,
}

/// Numbers of snapshots, and sizes.
#[derive(Default)]
pub struct ImportCounts {
    pub imported: u64,
    /// Those among the imported and the present that lack some files.
    pub incomplete: u64,
    pub present: u64,
    pub forgotten: u64,
    pub failed: u64,
    /// The paths that could not be read, counted once for each snapshot.
    pub unreadable_paths: u64,
    /// The space that the whole source takes.
    pub source_bytes: Option<u64>,
    /// The growth of the repository.
    pub added_bytes: u64,
}

impl ImportCounts {
    pub fn is_complete(&self) -> bool {
        self.failed == 0 && self.incomplete == 0
    }
}

pub fn run(
    opener: &dyn Opener,
    history: &dyn ForeignHistory,
    request: &ImportRequest,
    monitor: &dyn JobMonitor,
) -> Result<ImportCounts> {
    let selection = selection::select(history, &request.filter)?;
    let repo = create::open_or_create(opener, request.dry_run, || Ok(()), monitor)?;
    let mut importer = Importer::new(&repo)?;
    let mut counts = ImportCounts::default();
    for (name, error) in selection.unreadable {
        counts.failed += 1;
        monitor.warn(&format!("{name} is not imported: {error}"));
    }
    for (earlier, &position) in selection.positions.iter().enumerate() {
        interrupt::check()?;
        let foreign = &history.snapshots()[position];
        let imported = ImportedSnapshot {
            foreign,
            is_named_by_id: history.names_are_ids(),
            number: earlier + 1,
            total: selection.positions.len(),
            saved: None,
        };
        match importer.standing(foreign) {
            Standing::Present => counts.present += 1,
            // Whoever sees a run succeed may delete the source.
            Standing::Incomplete(id) => {
                counts.present += 1;
                counts.incomplete += 1;
                let (name, id) = (&foreign.name, id.short());
                monitor.warn(&format!(
                    "{name} was imported without some of its files; to try again, run `dedup forget {id}`, and import with --forgotten"
                ));
            }
            Standing::Forgotten if !request.includes_forgotten => counts.forgotten += 1,
            _ if request.dry_run => {
                counts.imported += 1;
                monitor.reached(Milestone::Imported(imported))?;
            }
            _ => match importer.save(history, position, monitor) {
                Ok(summary) => {
                    counts.imported += 1;
                    counts.incomplete += u64::from(summary.snapshot.is_incomplete);
                    counts.unreadable_paths += summary.snapshot.error_count;
                    counts.added_bytes += summary.added_bytes;
                    monitor.reached(Milestone::Imported(ImportedSnapshot {
                        saved: Some(&summary),
                        ..imported
                    }))?;
                }
                Err(e @ (Error::Damaged { .. } | Error::Unreadable(_))) => {
                    counts.failed += 1;
                    monitor.warn(&format!("{} is not imported: {e}", foreign.name));
                }
                Err(e) => return Err(e),
            },
        }
    }
    if counts.imported > 0 && !request.dry_run {
        if let Err(e) = parity::settle_debts(&repo, monitor) {
            interrupt::check()?;
            monitor.warn(&format!("the snapshots are saved, but older data still lacks parity: {e}"));
        }
        // On a full disk, the next backup makes it.
        let _ = reserve::keep(&repo);
    }
    counts.source_bytes = history.stored_bytes();
    Ok(counts)
}
