//! Heals damaged files from any other stored file that has the same bytes.
//!
//! Equal bytes need not be equal chunks: a patch and a plain copy share none. So the file that
//! survives, the [donor](donors), is known by its identity, and the lost chunks are [cut](rebuild)
//! out of it, which leaves the snapshot as it is. Where that cannot be done, as for a chunk of which
//! the file used only a part, the snapshot gets a new form that points at the donor.

mod donors;
mod identity;
mod rebuild;

use super::change::Change;
use super::damage::Damage;
use super::edit::{self, Edit};
use super::path_removal::Removal;
use super::{losses, mark};
use crate::base::{IdSet, Monitor, Result};
use crate::format::{Link, Snapshot};
use crate::store::{Reader, Repo, Snapshots, Store};
use crate::text::units::show_count;

pub struct Healer<'a> {
    store: &'a Store<'a>,
    /// All that can be read, oldest first, in their present forms.
    pub snapshots: Vec<Snapshot>,
    /// What is still damaged.
    pub damage: Damage,
    /// How many snapshots were damaged before any healing.
    damaged_at_first: usize,
    /// The snapshots that were given a new form.
    replaced: Vec<Change>,
}

impl<'a> Healer<'a> {
    /// Finds what is damaged, as far as that shows without reading content.
    pub fn new(store: &'a Store<'a>, snapshots: Vec<Snapshot>) -> Result<Self> {
        let damage = mark::run(store, &snapshots, Default::default())?.damage;
        Ok(Self { store, snapshots, damaged_at_first: damage.snapshots.len(), damage, replaced: Vec::new() })
    }

    pub fn is_damaged(&self, snapshot: &Snapshot) -> bool {
        self.damage.snapshots.contains(&snapshot.id)
    }

    /// Looks at the snapshots again, after something was stored.
    pub fn review(&mut self) -> Result<()> {
        self.damage = mark::run(self.store, &self.snapshots, Default::default())?.damage;
        Ok(())
    }

    /// Heals all that it can. Donors come from the snapshots, and from the stored trees `further`.
    pub fn heal(&mut self, further: &[Link]) -> Result<()> {
        // A file that is healed may be the donor that another one lacked.
        while !self.damage.contents.is_empty() {
            let roots = self.snapshots.iter().map(|snapshot| snapshot.tree).chain(further.iter().copied());
            let donors = donors::find(&mut Reader::new(self.store), roots.collect(), &self.damage.contents)?;
            if donors.is_empty() {
                break;
            }
            let blobs_lost = self.damage.blobs.clone();
            if rebuild::run(self.store, &self.damage, &donors)? > 0 {
                self.review()?;
                if self.damage.blobs != blobs_lost {
                    continue;
                }
            }
            return self.point_at(&donors);
        }
        Ok(())
    }

    /// Gives the damaged snapshots new forms, in which each damaged file has its donor's recipe.
    fn point_at(&mut self, donors: &donors::Donors) -> Result<()> {
        let damaged: Vec<_> = self.snapshots.iter().filter(|snapshot| self.is_damaged(snapshot)).collect();
        let edit = Edit { removal: &Removal::default(), keeps_lost: true, dry_run: false };
        let (changes, _) = edit.run(self.store, &damaged, &mut |_, _, content, _| {
            let donor = donors.get(&content.identity).filter(|_| self.damage.contents.contains(&content));
            Ok(donor.copied().unwrap_or(content.recipe))
        })?;
        self.replace(changes)
    }

    /// Puts new forms in place of damaged snapshots. All that they refer to must be stored.
    pub fn replace(&mut self, mut changes: Vec<Change>) -> Result<()> {
        changes.retain(Change::is_real);
        // A read that failed just now may work again, which is no reason to give a snapshot a new id.
        if changes.is_empty() || self.store.fault_count() > 0 {
            return Ok(());
        }
        // The old forms could not be removed, so this is left to the owner's repair.
        if self.store.repo.storage.is_append_only()? {
            return Ok(());
        }
        edit::replace(self.store.repo, &self.snapshots, &mut changes)?;
        // A new form may equal a snapshot that is here already, and must not be listed twice.
        let outdated: IdSet = changes.iter().flat_map(|change| [change.old.id, change.new.id]).collect();
        self.snapshots.retain(|snapshot| !outdated.contains(&snapshot.id));
        self.snapshots.extend(changes.iter().map(|change| change.new.clone()));
        self.snapshots.sort_by_key(Snapshot::order);
        self.snapshots.dedup_by_key(|snapshot| snapshot.id);
        self.replaced.extend(changes);
        self.review()
    }

    /// Says what was healed, and strikes it from the record of losses. Returns how many snapshots
    /// are whole again.
    pub fn finish(&self, monitor: &dyn Monitor) -> Result<u64> {
        for Change { old, new, .. } in &self.replaced {
            monitor.warn(&format!("to heal it, snapshot {} is now {}", old.id.short(), new.id.short()));
        }
        let healed = self.damaged_at_first.saturating_sub(self.damage.snapshots.len()) as u64;
        if healed > 0 {
            monitor.note(&format!(
                "healed {} in {}",
                show_count(healed, "snapshot"),
                self.store.repo.storage.location()
            ));
        }
        // A blob that has come back must stop a prune if it goes missing again.
        let mut recorded = losses::lost_blobs(self.store.repo)?;
        let count = recorded.len();
        recorded.retain(|id| self.damage.blobs.contains(id));
        if recorded.len() < count && !self.store.repo.storage.is_append_only()? {
            losses::set_lost_blobs(self.store.repo, &recorded)?;
        }
        Ok(healed)
    }
}

/// For the end of a backup, whose files may be the donors for losses that repair has recorded.
pub fn recorded_losses(repo: &Repo, monitor: &dyn Monitor) -> Result<()> {
    if losses::lost_blobs(repo)?.is_empty() {
        return Ok(());
    }
    let snapshots = Snapshots::load(repo)?;
    let store = Store::open_whole_unwarned(repo, monitor)?;
    monitor.begin("healing");
    let mut healer = Healer::new(&store, snapshots.readable)?;
    healer.heal(&[])?;
    healer.finish(monitor).map(drop)
}
