//! Finds the parity files, and reads their heads.

use crate::base::{Error, Id, Result, unless_damaged};
use crate::format::parity::{self, GroupHead, MAX_HEAD};
use crate::storage::Storage;
use std::collections::HashSet;
use std::fs;
use std::path::Path;

/// A parity file, and the containers that it protects.
#[derive(Clone)]
pub struct ParityGroup {
    pub name: String,
    /// The size that the file has, which is less than it should be if it was cut short.
    pub size: u64,
    pub head: GroupHead,
}

#[derive(Default)]
pub struct ParityGroups {
    pub readable: Vec<ParityGroup>,
    /// The names of the files in which both heads are damaged.
    pub unreadable: Vec<String>,
}

struct GroupFile {
    id: Id,
    size: u64,
}

impl ParityGroups {
    /// `copies` is a folder of this machine for the heads, so that each is fetched once.
    pub(super) fn load(storage: &dyn Storage, copies: Option<&Path>) -> Result<Self> {
        let mut files = Vec::new();
        for file in storage.list(parity::FOLDER)? {
            files.extend(Id::parse(&file.name).map(|id| GroupFile { id, size: file.size }));
        }
        files.sort_unstable_by_key(|file| file.id);
        if let Some(folder) = copies {
            sweep(folder, &files);
        }
        let read = |file: &GroupFile| file.head(storage, copies);
        let heads = super::each(storage, &files, read);
        let mut groups = Self::default();
        for (file, head) in files.iter().zip(heads) {
            let name = parity::file_name(&file.id);
            match head? {
                Some(head) => groups.readable.push(ParityGroup { name, size: file.size, head }),
                None => groups.unreadable.push(name),
            }
        }
        Ok(groups)
    }

    pub fn faults(&self) -> impl Iterator<Item = Error> {
        self.unreadable.iter().map(|name| Error::damaged(name, "its heads fail verification"))
    }
}

impl GroupFile {
    fn copy_name(&self) -> String {
        format!("{}.{}", self.id, self.size)
    }

    fn head(&self, storage: &dyn Storage, copies: Option<&Path>) -> Result<Option<GroupHead>> {
        let name = parity::file_name(&self.id);
        let copy = copies.map(|folder| folder.join(self.copy_name()));
        if let Some(path) = &copy
            && let Ok(bytes) = fs::read(path)
            && let Some(head) = GroupHead::decode(&name, &bytes)
        {
            return Ok(Some(head));
        }
        for is_first in [true, false] {
            if let Some(bytes) = unless_damaged(self.read_head(storage, &name, is_first))?
                && let Some(head) = GroupHead::decode(&name, &bytes)
            {
                if let Some(path) = copy {
                    // A copy that is missing or torn is fetched again.
                    let _ = fs::write(path, bytes);
                }
                return Ok(Some(head));
            }
        }
        Ok(None)
    }

    /// The first head follows its length, and the last one comes before it.
    fn read_head(&self, storage: &dyn Storage, name: &str, is_first: bool) -> Result<Vec<u8>> {
        let cut_short = || Error::damaged(name, "it is cut short");
        let end = self.size.checked_sub(4).ok_or_else(cut_short)?;
        let mut len = [0; 4];
        storage.read_at(name, if is_first { 0 } else { end }, &mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        let last_start = end.checked_sub(len as u64).filter(|_| len <= MAX_HEAD).ok_or_else(cut_short)?;
        let mut bytes = vec![0; len];
        storage.read_at(name, if is_first { 4 } else { last_start }, &mut bytes)?;
        Ok(bytes)
    }
}

/// Deletes the copies of heads whose files are gone.
fn sweep(folder: &Path, files: &[GroupFile]) {
    let wanted: HashSet<_> = files.iter().map(GroupFile::copy_name).collect();
    let _ = fs::create_dir_all(folder);
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if !wanted.contains(&*entry.file_name().to_string_lossy()) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
