//! Imports any bytes as a tar, and checks the tree that results. The crate in `fuzz/` uses this file too.

use dedup::base::{Error, Result};
use dedup::format::{Content, tree};
use dedup::fs::Time;
use dedup::import::tar::TarSource;
use dedup::source::{ByteStream, NextBytes, ReadError, SmallFile, SnapshotSink, Source, SourceStep};
use dedup::store::Resources;
use std::io::Cursor;
use std::ops::Range;

const CHECKSUM: Range<usize> = 148..156;

/// Stores nothing, and checks the order and the names of the steps.
#[derive(Default)]
struct TreeChecker {
    /// The last name in each open directory.
    last_names: Vec<Vec<u8>>,
    failures: usize,
}

impl TreeChecker {
    fn check(&mut self, name: &[u8]) {
        let Some(last) = self.last_names.last_mut() else { return assert!(name.is_empty()) };
        assert!(tree::is_safe(name) && &last[..] < name);
        *last = name.to_vec();
    }
}

impl<'s> SnapshotSink<'s> for TreeChecker {
    fn push(&mut self, step: SourceStep<'s>) -> Result<()> {
        match step {
            SourceStep::Enter { name, .. } => {
                self.check(&name);
                self.last_names.push(Vec::new());
            }
            SourceStep::Leave { .. } => _ = self.last_names.pop().unwrap(),
            SourceStep::Saved(saved) => self.check(&saved.entry.name),
            _ => self.failures += 1,
        }
        Ok(())
    }

    fn store(&mut self, _: &[u8], bytes: &mut dyn ByteStream) -> Result<Content, ReadError> {
        while bytes.read(&mut [0; 512])? != NextBytes::End {}
        Ok(Content::default())
    }

    fn store_small(&mut self, files: &[SmallFile]) -> Result<Vec<Content>> {
        Ok(vec![Content::default(); files.len()])
    }
}

/// Makes each changed header valid again, so that its fields are read.
pub fn renew_checksums(tar: &mut [u8]) {
    for block in tar.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        block[CHECKSUM].fill(b' ');
        let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
        block[CHECKSUM].copy_from_slice(format!("{sum:07o}\0").as_bytes());
    }
}

/// Panics unless the import is refused, or gives a tree that a snapshot can have. Returns whether nothing was lost.
pub fn import(tar: Vec<u8>, resources: &Resources) -> bool {
    let mut checker = TreeChecker::default();
    let source = TarSource::new(Box::new(Cursor::new(tar)), b"/", Time::default(), resources).unwrap();
    match source.walk(&mut checker) {
        Ok(()) => assert!(checker.last_names.is_empty()),
        Err(Error::Unreadable(_)) => return false,
        Err(error) => panic!("{error}"),
    }
    checker.failures == 0
}
