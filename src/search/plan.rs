//! Before the scan: learns which chunks the selected files use, and where their pieces are cut.

use crate::base::{Budget, Id, Result, memory};
use crate::format::{Link, Piece};
use crate::store::{Extents, Location, Reader, RegionId, Store};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rayon::prelude::*;

/// A place inside a chunk at which a piece starts or ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PlannedCut {
    row: u32,
    offset: u32,
}

/// What is wanted of one container.
#[derive(Default)]
pub(super) struct ContainerPlan {
    /// One bit for each row of the table.
    rows: Vec<u64>,
    regions: Vec<bool>,
    /// The first `sorted` of them are in order, and distinct.
    cuts: Vec<PlannedCut>,
    sorted: usize,
}

impl ContainerPlan {
    pub fn has_row(&self, row: usize) -> bool {
        self.rows.get(row / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    pub fn cuts(&self, row: u32) -> impl Iterator<Item = u32> {
        let first = self.cuts.partition_point(|cut| cut.row < row);
        self.cuts[first..].iter().take_while(move |cut| cut.row == row).map(|cut| cut.offset)
    }

    /// Returns how many cuts were there twice.
    fn tidy(&mut self) -> usize {
        let len = self.cuts.len();
        self.cuts.sort_unstable();
        self.cuts.dedup();
        self.sorted = self.cuts.len();
        len - self.sorted
    }
}

pub(super) struct Planner {
    /// By slot. The store gives out more slots as it is asked for chunks.
    containers: RwLock<Vec<Mutex<ContainerPlan>>>,
    /// How many more cuts fit the budget. A file with a cut that did not is read whole later.
    room: Budget,
}

impl Planner {
    pub fn new(store: &Store) -> Self {
        let containers = RwLock::new((0..store.slots()).map(|_| Mutex::default()).collect());
        Self {
            containers,
            room: Budget::new(store.repo.resources.share(memory::SEARCH_CUTS) / size_of::<PlannedCut>()),
        }
    }

    /// Marks what a file needs. `enter` turns down the nodes that have been planned already.
    /// What cannot be found is left to the logical phase, which knows the file's name.
    pub fn add(&self, reader: &mut Reader, recipe: Link, mut enter: impl FnMut(&Id) -> bool) -> Result<()> {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next_where(reader, &mut enter)? {
            for piece in extent.pieces() {
                match reader.finder.require(&piece.chunk) {
                    Ok(location) => self.mark(&location, piece),
                    Err(e) if e.affects_one_item() => {}
                    Err(e) => return Err(e),
                }
            }
        }
        Ok(())
    }

    fn mark(&self, location: &Location, piece: &Piece) {
        let slot = location.slot as usize;
        let mut containers = self.containers.read();
        if slot >= containers.len() {
            RwLockReadGuard::unlocked(&mut containers, || {
                let mut all = self.containers.write();
                let len = all.len().max(2 * slot + 1);
                all.resize_with(len, Mutex::default);
            });
        }
        let mut wanted = containers[slot].lock();
        let row = location.index as usize;
        let region = usize::from(location.row.region);
        if wanted.rows.len() <= row / 64 {
            wanted.rows.resize(row / 64 + 1, 0);
        }
        if wanted.regions.len() <= region {
            wanted.regions.resize(region + 1, false);
        }
        wanted.rows[row / 64] |= 1 << (row % 64);
        wanted.regions[region] = true;
        for offset in [piece.start, piece.end()] {
            let cut = PlannedCut { row: location.index, offset };
            let is_new = (1..location.row.len).contains(&offset) && wanted.cuts.last() != Some(&cut);
            if is_new && self.room.take(1) {
                wanted.cuts.push(cut);
            }
        }
        // Versions of a file repeat most of their cuts, and the repeats must not use up the room.
        if wanted.cuts.len() > 4 * wanted.sorted + 4096 {
            self.room.give(wanted.tidy());
        }
    }

    pub fn finish(self) -> ScanPlan {
        let mut containers: Vec<_> =
            self.containers.into_inner().into_iter().map(Mutex::into_inner).collect();
        containers.par_iter_mut().for_each(|wanted| _ = wanted.tidy());
        let mut regions = Vec::new();
        for (slot, wanted) in (0..).zip(&containers) {
            for (number, &is_wanted) in (0..).zip(&wanted.regions) {
                if is_wanted {
                    regions.push(RegionId { slot, number });
                }
            }
        }
        ScanPlan { regions, containers }
    }
}

pub(super) struct ScanPlan {
    /// By slot.
    pub containers: Vec<ContainerPlan>,
    /// In container order.
    pub regions: Vec<RegionId>,
}

impl ScanPlan {
    /// How much of its share of the memory it has taken.
    pub fn heap_size(&self) -> usize {
        self.containers.iter().map(|wanted| size_of_val(&*wanted.cuts)).sum()
    }
}
