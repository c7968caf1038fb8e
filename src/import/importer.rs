//! Saves foreign snapshots one after another.

use super::imported::ImportedOrigins;
use super::{ForeignHistory, ForeignSnapshot, Standing};
use crate::backup::{self, ImportedAs, Options, Summary};
use crate::base::{self, Monitor, Result, unless_damaged};
use crate::store::{Reader, Repo, Snapshots, Store};
use std::collections::HashSet;

pub struct Importer<'a> {
    repo: &'a Repo,
    /// They are loaded once, since loading them for each new one would take quadratic time.
    snapshots: Snapshots,
    origins: ImportedOrigins<'a>,
    /// The positions of the foreign snapshots that this run has saved or recalled.
    met: HashSet<usize>,
}

impl<'a> Importer<'a> {
    /// The repository needs a shared lock.
    pub fn new(repo: &'a Repo) -> Result<Self> {
        let snapshots = Snapshots::load(repo)?;
        let origins = ImportedOrigins::load(repo, &snapshots)?;
        Ok(Self { repo, snapshots, origins, met: HashSet::new() })
    }

    pub fn standing(&self, foreign: &ForeignSnapshot) -> Standing {
        foreign.origin.map_or(Standing::New, |origin| self.origins.standing(origin))
    }

    /// Saves the snapshot at `position` in the list of `history`.
    pub fn save(
        &mut self,
        history: &dyn ForeignHistory,
        position: usize,
        monitor: &dyn Monitor,
    ) -> Result<Summary> {
        let foreign = &history.snapshots()[position];
        self.recall_previous(history, position, monitor)?;
        self.met.insert(position);
        let mut tags = foreign.tags.clone();
        tags.sort_unstable();
        tags.dedup();
        let id = foreign.origin.map_or_else(base::random_id, |origin| self.origins.new_id(origin));
        let options = Options {
            host: foreign.host.clone(),
            tags,
            time: Some(foreign.time),
            imported_as: Some(ImportedAs { id, origin: foreign.origin }),
            // What happened to the files long ago is history. An alarm would repeat in every later snapshot.
            allow_empty: true,
            allow_scrambled: true,
            ..Options::default()
        };
        let saved = history.open(position, monitor).and_then(|source| {
            backup::run_among(self.repo, &self.snapshots, &*source, &options, None, monitor)
        });
        let summary = saved.inspect_err(|_| history.discard_remembered())?;

        if let Some(origin) = foreign.origin {
            self.origins.add(origin);
        }
        let readable = &mut self.snapshots.readable;
        let place = readable.partition_point(|other| other.order() < summary.snapshot.order());
        readable.insert(place, summary.snapshot.clone());
        Ok(summary)
    }

    /// Shows `history` what an earlier run made of the snapshot before the one at `position`.
    fn recall_previous(
        &mut self,
        history: &dyn ForeignHistory,
        position: usize,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        if let Some(previous) = history.previous(position)
            && self.met.insert(previous)
            && let Some(origin) = history.snapshots()[previous].origin
            && let Some(imported) =
                self.snapshots.readable.iter().find(|each| self.origins.is_first_form(each, origin))
            && !imported.is_incomplete
        {
            let store = Store::open_unwarned(self.repo, monitor)?;
            monitor.begin("comparing with the last import");
            unless_damaged(history.recall(previous, imported, &mut Reader::new(&store), monitor))?;
            if store.fault_count() > 0 {
                // The damage may have taken chunks that were counted on before it showed.
                history.discard_remembered();
            }
        }
        Ok(())
    }
}
