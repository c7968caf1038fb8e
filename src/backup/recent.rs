//! Finds a base among the files that this very backup has saved.
//!
//! Such a file cannot be read until its containers are written, which may be long after it was
//! saved. So the packer is made to write them early, as often as the gain justifies.

use crate::base::{Result, memory};
use crate::format::Content;
use crate::similarity::signature::Signature;
use crate::store::{Packer, Repo};
use parking_lot::{Condvar, Mutex};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A file that is still being saved is waited for, until it has made no progress for this long.
const PATIENCE: Duration = Duration::from_secs(5);

/// An early write costs two short containers and their syncs. It is always worth this many bytes.
const SURE_GAIN: u64 = 2 << 20;
/// Smaller gains are forgone until they add up to a price. It doubles with each early write, from
/// the first of these to the second.
const LEAST_PRICE: u64 = 1 << 10;
const MOST_PRICE: u64 = 16 << 20;
/// Within that limit, the price is also this fraction of what was stored since the last one.
const STORED_PER_PRICE: u64 = 16;

/// After this many files in a row that were no near copies after all, one in so many is tried.
const MOST_REJECTIONS: u64 = 8;
const RETRY: u64 = 16;

/// The state for one backup.
pub(super) struct RecentFiles {
    /// Apart, so that many small files do not displace a large one.
    pub small: RecentSignatures,
    pub large: RecentSignatures,
    early_writes: Mutex<EarlyWrites>,
    /// How many files were rejected or passed over since the last near copy.
    rejections: AtomicU64,
}

#[derive(Default)]
struct EarlyWrites {
    count: u32,
    /// Since the last one: the gains that were forgone, and the packer's count of bytes back then.
    forgone_bytes: u64,
    stored_bytes: u64,
}

impl EarlyWrites {
    /// Whether one more is due, for a `gain` in bytes, now that the packer has taken `stored_bytes`.
    fn grant(&mut self, gain: u64, stored_bytes: u64) -> bool {
        self.forgone_bytes = self.forgone_bytes.saturating_add(gain);
        let by_count = LEAST_PRICE << self.count.min(32);
        let by_size = stored_bytes.saturating_sub(self.stored_bytes) / STORED_PER_PRICE;
        let is_due = gain >= SURE_GAIN || self.forgone_bytes >= by_count.max(by_size).min(MOST_PRICE);
        if is_due {
            *self = Self { count: self.count.saturating_add(1), forgone_bytes: 0, stored_bytes };
        }
        is_due
    }
}

impl RecentFiles {
    pub fn new(repo: &Repo) -> Self {
        Self {
            small: RecentSignatures::new(repo.resources.share(memory::RECENT_SMALL_FILES)),
            large: RecentSignatures::new(repo.resources.share(memory::RECENT_LARGE_FILES)),
            early_writes: Mutex::default(),
            rejections: AtomicU64::new(0),
        }
    }

    /// Whether `content` can be read, and `is_near_copy` accepts it. It may save up to `gain` bytes.
    pub fn serves_as_base(
        &self,
        packer: &Packer,
        content: &Content,
        gain: u64,
        is_near_copy: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let rejections = self.rejections.load(Relaxed);
        let is_tried = gain >= SURE_GAIN || rejections < MOST_REJECTIONS || rejections.is_multiple_of(RETRY);
        if is_tried && !self.make_readable(packer, content, gain)? {
            return Ok(false);
        }
        if is_tried && is_near_copy()? {
            self.rejections.store(0, Relaxed);
            return Ok(true);
        }
        self.rejections.fetch_add(1, Relaxed);
        Ok(false)
    }

    /// Whether `content` can be read. It is written now, if saving up to `gain` bytes is worth that.
    fn make_readable(&self, packer: &Packer, content: &Content, gain: u64) -> Result<bool> {
        // The top of a recipe is written after all that it refers to.
        let is_pending = || content.recipe.id().is_some_and(|id| packer.is_pending(id));
        if !is_pending() {
            return Ok(true);
        }
        // It is held during the write, which may serve the threads that wait here too.
        let mut early_writes = self.early_writes.lock();
        if is_pending() && early_writes.grant(gain, packer.content_bytes()) {
            packer.write_now()?;
        }
        Ok(!is_pending())
    }
}

/// A file of this backup that has signatures.
#[derive(Default)]
pub(super) struct RecentFile {
    state: Mutex<SavingState>,
    ended: Condvar,
    /// How often signatures were added.
    progress: AtomicU64,
}

#[derive(Clone, Copy, Default)]
enum SavingState {
    #[default]
    Saving,
    Saved(Content),
    Abandoned,
}

impl RecentFile {
    /// `None` while it is being saved, or if that failed.
    pub fn content(&self) -> Option<Content> {
        if let SavingState::Saved(content) = *self.state.lock() { Some(content) } else { None }
    }

    /// Waits until it is saved. Near copies tend to be neighbours, and so are often saved at the same
    /// time. A file may wait only after its first [exchange](RecentSignatures::exchange). What it found
    /// there began before it, so no circle can form.
    pub fn wait(&self) {
        let mut state = self.state.lock();
        while matches!(*state, SavingState::Saving) {
            let progress = self.progress.load(Relaxed);
            if self.ended.wait_for(&mut state, PATIENCE).timed_out()
                && self.progress.load(Relaxed) == progress
            {
                return;
            }
        }
    }
}

/// The saver's hold on a [`RecentFile`]. Dropping it releases those who wait for the file.
#[derive(Default)]
pub(super) struct FileInProgress(Arc<RecentFile>);

impl FileInProgress {
    pub fn finish(self, content: Content) {
        *self.0.state.lock() = SavingState::Saved(content);
    }
}

impl Drop for FileInProgress {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if matches!(*state, SavingState::Saving) {
            *state = SavingState::Abandoned;
        }
        self.0.ended.notify_all();
    }
}

/// A table of fixed size, in which a signature displaces any other that has its slot.
pub(super) struct RecentSignatures {
    /// Empty until the first signature comes.
    slots: Mutex<Vec<Option<HeldSignature>>>,
    slot_count: usize,
}

#[derive(Clone)]
struct HeldSignature {
    /// The upper half of its value. The lower half chooses the slot.
    check: u32,
    /// A comparison needs only the rough place.
    offset_in_kib: u32,
    file: Arc<RecentFile>,
}

/// The file that shares the most signatures with some new data.
pub(super) struct RecentMatch {
    pub file: Arc<RecentFile>,
    pub shared_count: usize,
    /// What to add to an offset in the new file to get the similar place in this one.
    pub shift: i64,
}

impl RecentSignatures {
    fn new(bytes: usize) -> Self {
        // A file has several signatures, so in a full table there is about one file to two slots.
        let slot_size = size_of::<HeldSignature>() + size_of::<RecentFile>() / 2;
        Self { slots: Mutex::default(), slot_count: (bytes / slot_size).max(1) }
    }

    /// Looks up `signatures` among those of other files, and adds the first `kept` of them for
    /// `own`. It is one step, so that of two files that are saved at once, one finds the other.
    pub fn exchange(
        &self,
        own: &FileInProgress,
        signatures: &[Signature],
        kept: usize,
    ) -> Option<RecentMatch> {
        own.0.progress.fetch_add(1, Relaxed);
        let mut matches: Vec<RecentMatch> = Vec::new();
        let mut slots = self.slots.lock();
        slots.resize(self.slot_count, None);
        for (number, signature) in signatures.iter().enumerate() {
            let check = (signature.value >> 32) as u32;
            let offset_in_kib = (signature.offset >> 10) as u32;
            match &mut slots[signature.value as u32 as usize % self.slot_count] {
                // The first holder stays, so that all near copies point to one file.
                Some(held) if held.check == check => {
                    if let Some(known) = matches.iter_mut().find(|known| Arc::ptr_eq(&known.file, &held.file))
                    {
                        known.shared_count += 1;
                    } else if !Arc::ptr_eq(&held.file, &own.0) {
                        let shift = (i64::from(held.offset_in_kib) - i64::from(offset_in_kib)) << 10;
                        matches.push(RecentMatch { file: held.file.clone(), shared_count: 1, shift });
                    }
                }
                slot if number < kept => {
                    *slot = Some(HeldSignature { check, offset_in_kib, file: own.0.clone() });
                }
                _ => {}
            }
        }
        matches.into_iter().max_by_key(|found| found.shared_count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn early_writes_become_rare_however_many_small_files_want_one() {
        let mut early_writes = EarlyWrites::default();
        let size = 8 << 10;
        let files = 1_000_000;
        let granted = (1..=files).filter(|file| early_writes.grant(size, file * size)).count() as u64;
        assert!((files * size / MOST_PRICE..files * size / MOST_PRICE + 16).contains(&granted), "{granted}");
    }

    #[test]
    fn a_full_table_lets_go_of_old_files() {
        let table = RecentSignatures::new(64 << 10);
        let mut random = fastrand::Rng::with_seed(1);
        let mut files = Vec::new();
        for _ in 0..50_000 {
            let file = FileInProgress::default();
            let signatures = [(); 6].map(|()| Signature { value: random.u64(..), offset: 0 });
            assert!(table.exchange(&file, &signatures, signatures.len()).is_none());
            files.push(Arc::downgrade(&file.0));
        }
        let alive = files.iter().filter(|file| file.strong_count() > 0).count();
        assert!(alive * size_of::<RecentFile>() + table.slot_count * size_of::<HeldSignature>() <= 64 << 10);
    }

    #[test]
    fn a_file_that_is_given_up_ends_the_wait_and_gives_no_content() {
        let table = RecentSignatures::new(1 << 10);
        let signatures = [Signature { value: 1, offset: 0 }];
        let first = FileInProgress::default();
        table.exchange(&first, &signatures, 1);
        let found = table.exchange(&FileInProgress::default(), &signatures, 1).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| found.file.wait());
            drop(first);
        });
        assert!(matches!(*found.file.state.lock(), SavingState::Abandoned));
        assert_eq!(found.file.content(), None);
    }
}
