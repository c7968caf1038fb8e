//! Versions of exact paths, kept in a form that a walk can follow one name at a time.

use crate::base::Result;
use crate::content::same_bytes;
use crate::format::Item;
use crate::store::Reader;
use crate::text::path;
use std::collections::HashMap;

/// Stands for a path that is in a [`VersionSet`], or on the way to one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PathNumber(usize);

#[derive(Default)]
struct KnownPath {
    children: HashMap<Vec<u8>, PathNumber>,
    items: Vec<Item>,
}

/// Paths, each with some of the things that it has held. One directory stands for any at its path.
#[derive(Default)]
pub struct VersionSet {
    /// The root comes first.
    paths: Vec<KnownPath>,
}

impl VersionSet {
    pub fn add(&mut self, stored: &[u8], item: Item) {
        if self.paths.is_empty() {
            self.paths.push(KnownPath::default());
        }
        let mut at = 0;
        for name in path::components(stored) {
            let unused = self.paths.len();
            at = self.paths[at].children.entry(name.into()).or_insert(PathNumber(unused)).0;
            if at == unused {
                self.paths.push(KnownPath::default());
            }
        }
        self.paths[at].items.push(item);
    }

    pub(super) fn root(&self) -> Option<PathNumber> {
        if self.paths.is_empty() { None } else { Some(PathNumber(0)) }
    }

    pub(super) fn step(&self, from: PathNumber, name: &[u8]) -> Option<PathNumber> {
        self.paths[from.0].children.get(name).copied()
    }

    pub(super) fn has(&self, at: PathNumber, item: &Item, reader: &mut Reader) -> Result<bool> {
        let items = &self.paths[at.0].items;
        let Item::File(content) = item else {
            return Ok(items.iter().any(|own| own == item || (own.is_dir() && item.is_dir())));
        };
        let contents =
            items.iter().filter_map(|own| if let Item::File(own) = own { Some(own) } else { None });
        if contents.clone().any(|own| own.identity == content.identity) {
            return Ok(true);
        }
        // Files that differ only in which of their zeros are holes are one version.
        for own in contents {
            if same_bytes(reader, own, content)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `stored` is one of the set's directories, or lies in one.
    pub(super) fn has_directory_over(&self, stored: &[u8]) -> bool {
        let mut at = self.root();
        for name in path::components(stored) {
            at = at.and_then(|from| self.step(from, name));
            if at.is_some_and(|at| self.paths[at.0].items.iter().any(Item::is_dir)) {
                return true;
            }
        }
        false
    }
}
