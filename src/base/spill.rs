//! A vector that moves to a temporary file once it outgrows its share of the memory.
//!
//! The file is mapped, so the kernel keeps as much of it in memory as there is room for.

use memmap2::MmapMut;
use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

/// When a [`SpillVec`] leaves the heap, and where it goes.
#[derive(Clone)]
pub struct Spill {
    /// In bytes.
    pub limit: usize,
    pub folder: PathBuf,
}

impl Spill {
    pub fn vec<T: Copy>(&self) -> SpillVec<T> {
        SpillVec { spill: self.clone(), items: Items::Heap(Vec::new()) }
    }

    pub fn collect<T: Copy>(&self, items: impl IntoIterator<Item = T>) -> SpillVec<T> {
        let mut collected = self.vec();
        collected.extend(items);
        collected
    }

    pub fn repeat<T: Copy>(&self, item: T, len: usize) -> SpillVec<T> {
        let mut repeated = self.vec();
        repeated.grow_to(len, item);
        repeated
    }
}

pub struct SpillVec<T> {
    spill: Spill,
    items: Items<T>,
}

enum Items<T> {
    Heap(Vec<T>),
    /// The first `len` items of the mapping have been written.
    Mapped {
        map: MmapMut,
        file: File,
        len: usize,
    },
}

impl<T: Copy> SpillVec<T> {
    pub fn push(&mut self, item: T) {
        self.grow_to(self.len() + 1, item);
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        for item in items {
            self.push(item);
        }
    }

    /// Appends `item` until there are `new_len` items.
    #[allow(unsafe_code)]
    pub fn grow_to(&mut self, new_len: usize, item: T) {
        if new_len <= self.len() {
            return;
        }
        self.reserve(new_len * size_of::<T>());
        match &mut self.items {
            Items::Heap(items) => items.resize(new_len, item),
            Items::Mapped { map, len, .. } => {
                assert!(new_len * size_of::<T>() <= map.len());
                for index in *len..new_len {
                    // SAFETY: the place is inside the mapping, which starts on a page and so is aligned.
                    unsafe { map.as_mut_ptr().cast::<T>().add(index).write(item) };
                }
                *len = new_len;
            }
        }
    }

    fn reserve(&mut self, bytes: usize) {
        let room = match &self.items {
            Items::Heap(_) => self.spill.limit,
            Items::Mapped { map, .. } => map.len(),
        };
        // Prune has to work on a full disk, where the heap is all that there is.
        if bytes > room && self.map_file(bytes + bytes / 2).is_err() {
            self.spill.limit = usize::MAX;
            if let Items::Mapped { .. } = self.items {
                self.items = Items::Heap(self.to_vec());
            }
        }
    }

    #[allow(unsafe_code)]
    fn map_file(&mut self, bytes: usize) -> std::io::Result<()> {
        let file = match &self.items {
            Items::Heap(_) => tempfile::tempfile_in(&self.spill.folder)?,
            Items::Mapped { file, .. } => file.try_clone()?,
        };
        // Writing to a hole through a mapping would end the process if the disk had no room.
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes as u64)?;
        // SAFETY: the file has no name, so only this vector changes it, and it never shrinks.
        let mut map = unsafe { MmapMut::map_mut(&file)? };
        if let Items::Heap(items) = &self.items {
            assert!(size_of_val(&items[..]) <= map.len());
            // SAFETY: the items fit the new mapping, which is aligned and overlaps nothing.
            unsafe { map.as_mut_ptr().cast::<T>().copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        }
        self.items = Items::Mapped { map, file, len: self.len() };
        Ok(())
    }
}

impl<T: Copy> Deref for SpillVec<T> {
    type Target = [T];

    #[allow(unsafe_code)]
    fn deref(&self) -> &[T] {
        match &self.items {
            Items::Heap(items) => items,
            // SAFETY: so many items have been written there, and the borrow keeps the mapping alive.
            Items::Mapped { map, len, .. } => unsafe {
                std::slice::from_raw_parts(map.as_ptr().cast(), *len)
            },
        }
    }
}

impl<T: Copy> DerefMut for SpillVec<T> {
    #[allow(unsafe_code)]
    fn deref_mut(&mut self) -> &mut [T] {
        match &mut self.items {
            Items::Heap(items) => items,
            // SAFETY: as in `deref`, and the borrow is exclusive.
            Items::Mapped { map, len, .. } => unsafe {
                std::slice::from_raw_parts_mut(map.as_mut_ptr().cast(), *len)
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_vector_in_a_file_and_where_no_file_can_be_made() {
        let folder = tempfile::tempdir().unwrap();
        for (place, can_spill) in [(folder.path().to_path_buf(), true), (folder.path().join("absent"), false)]
        {
            let mut random = fastrand::Rng::with_seed(1);
            let (mut ours, mut plain) = (Spill { limit: 1000, folder: place }.vec(), Vec::new());
            for _ in 0..500 {
                let (item, len) = ((random.u64(..), random.u8(..)), plain.len() + random.usize(1..40));
                ours.grow_to(len, item);
                plain.resize(len, item);
                let at = random.usize(..len);
                (ours[at], plain[at]) = ((0, 1), (0, 1));
                assert!(ours[..] == plain[..]);
            }
            assert_eq!(matches!(ours.items, Items::Mapped { .. }), can_spill);
        }
    }
}
