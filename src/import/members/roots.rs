//! Works out which paths an archive is a backup of: the members that lie below no other.

use crate::text::path;

/// An archive with more was made from a list of files, which differs from one night to the next.
/// Their common directory then stands for them, so that the nights form one series.
const MAX_ROOTS: usize = 32;

#[derive(Default)]
pub struct Roots {
    paths: Vec<Vec<u8>>,
    /// The one path is the common directory of too many.
    is_merged: bool,
}

impl Roots {
    pub fn note(&mut self, stored: &[u8]) {
        if self.paths.iter().any(|root| path::below(stored, root).is_some()) {
            return;
        }
        self.paths.retain(|root| path::below(root, stored).is_none());
        self.paths.push(stored.to_vec());
        if self.is_merged || self.paths.len() > MAX_ROOTS {
            self.is_merged = true;
            self.paths = vec![self.common_directory()];
        }
    }

    /// Sorted, and empty if nothing was noted.
    pub fn finish(mut self) -> Vec<Vec<u8>> {
        self.paths.sort_unstable();
        self.paths
    }

    fn common_directory(&self) -> Vec<u8> {
        let mut common = b"/".to_vec();
        for name in path::components(&self.paths[0]) {
            let deeper = path::join(&common, name);
            if self.paths.iter().any(|root| path::below(root, &deeper).is_none()) {
                break;
            }
            common = deeper;
        }
        common
    }
}
