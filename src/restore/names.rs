//! The names that a directory of the target held before the restore.
//!
//! A disk that ignores case or accents finds a file under names that it does not list. Only with
//! the list can a restore tell the old form of a file from another file with a like name.

use crate::text::fold::fold_str;
use parking_lot::Mutex;
use std::collections::HashMap;
use unicode_normalization::UnicodeNormalization;

#[derive(Default)]
pub(super) struct OldNames {
    /// Those that the snapshot has too, in byte order.
    pub stored: Vec<Vec<u8>>,
    /// Those that it does not have.
    pub foreign: Vec<Vec<u8>>,
    /// For the loose form of each foreign name, the stored name that has taken its file.
    /// Most disks never need it.
    takers: Mutex<Option<Takers>>,
}

type Takers = HashMap<String, Option<Vec<u8>>>;

impl OldNames {
    pub fn is_empty(&self) -> bool {
        self.stored.is_empty() && self.foreign.is_empty()
    }

    /// Whether the file that the disk finds under the stored `name` is an old form of that file.
    /// If not, it belongs to another stored name, or has appeared since the restore began.
    pub fn claim(&self, name: &[u8]) -> bool {
        if self.stored.binary_search_by(|old| old[..].cmp(name)).is_ok() {
            return true;
        }
        let mut takers = self.takers.lock();
        let takers = takers.get_or_insert_with(|| self.no_takers());
        match takers.get_mut(&loose_form(name)) {
            Some(Some(taker)) => taker == name,
            Some(free) => {
                *free = Some(name.to_vec());
                true
            }
            None => false,
        }
    }

    fn no_takers(&self) -> Takers {
        self.foreign.iter().map(|old| (loose_form(old), None)).collect()
    }
}

/// A name without what some disks ignore: case, the way accents are encoded, and final dots.
pub(super) fn loose_form(name: &[u8]) -> String {
    let composed: String = String::from_utf8_lossy(name).trim_end_matches(['.', ' ']).nfc().collect();
    fold_str(&composed)
}
