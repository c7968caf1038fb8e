//! What a survey remembers of the trees, so that a later walk need not read them again.

use crate::format::{Item, Tree, tree};

/// What an entry of a tree leads to, by its number.
#[derive(Clone, Copy)]
pub(super) enum Child {
    /// It has none if it cannot be remembered.
    File(Option<u32>),
    Folder(u32),
}

/// The entries that some versions of one directory have between them.
#[derive(Default)]
pub(super) struct Entries {
    /// Each one's child, and where it ends in `encoded`.
    list: Vec<(Child, u32)>,
    encoded: Vec<u8>,
}

impl Entries {
    /// Gives the entry's index.
    pub fn push(&mut self, name: &[u8], item: &Item, child: Child) -> u32 {
        tree::encode_entry(&mut self.encoded, name, item);
        self.list.push((child, self.encoded.len() as u32));
        self.list.len() as u32 - 1
    }

    pub fn child(&self, index: u32) -> Child {
        self.list[index as usize].0
    }

    pub fn children_size(&self) -> usize {
        size_of_val(&*self.list)
    }

    pub fn names_size(&self) -> usize {
        self.encoded.len()
    }

    /// With `keeps_names` false, only the children stay.
    pub fn shrink(&mut self, keeps_names: bool) {
        self.encoded.truncate(if keeps_names { usize::MAX } else { 0 });
        self.encoded.shrink_to_fit();
        self.list.shrink_to_fit();
    }

    fn encoded(&self, index: u32) -> Option<&[u8]> {
        let start = index.checked_sub(1).map_or(0, |before| self.list[before as usize].1);
        self.encoded.get(start as usize..self.list[index as usize].1 as usize)
    }
}

/// A tree, as the filter sees it in one position.
#[derive(Default)]
pub(super) struct Folder {
    /// The number of its [`Entries`], and the indexes of those that it has. `None` if it could not
    /// be read or remembered.
    pub entries: Option<(u32, Box<[u32]>)>,
    /// The numbers of the folders in it.
    pub folders: Box<[u32]>,
    /// The size of the files directly in it.
    pub bytes: u64,
}

#[derive(Default)]
pub(super) struct Outline {
    pub entries: Vec<Entries>,
    /// By number.
    pub folders: Vec<Folder>,
}

impl Outline {
    /// For each folder, its `own` value combined with those of all folders below it.
    pub fn fold<T: Copy>(&self, own: impl Fn(&Folder) -> T, combine: impl Fn(T, T) -> T) -> Vec<T> {
        let mut values = vec![None; self.folders.len()];
        let mut stack: Vec<u32> = (0..self.folders.len() as u32).collect();
        while let Some(&number) = stack.last() {
            let (folder, height) = (&self.folders[number as usize], stack.len());
            if values[number as usize].is_none() {
                stack.extend(folder.folders.iter().filter(|&&child| values[child as usize].is_none()));
            }
            if stack.len() == height {
                let below = folder.folders.iter().filter_map(|&child| values[child as usize]);
                values[number as usize] =
                    values[number as usize].or_else(|| Some(below.fold(own(folder), &combine)));
                stack.pop();
            }
        }
        values.into_iter().flatten().collect()
    }

    /// Whether a folder may have a child that passes `test`.
    pub fn may_have(&self, folder: &Folder, test: impl Fn(Child) -> bool) -> bool {
        folder.entries.as_ref().is_none_or(|(number, indexes)| {
            let entries = &self.entries[*number as usize];
            indexes.iter().any(|&index| test(entries.child(index)))
        })
    }

    /// A folder's tree with only the children that pass `test`, if its names were kept.
    pub fn abridged(&self, folder: u32, test: impl Fn(Child) -> bool) -> Option<Tree> {
        let (number, indexes) = self.folders[folder as usize].entries.as_ref()?;
        let (entries, mut bytes) = (&self.entries[*number as usize], Vec::new());
        for &index in indexes.iter().filter(|&&index| test(entries.child(index))) {
            bytes.extend_from_slice(entries.encoded(index)?);
        }
        Tree::decode(bytes).ok()
    }
}
