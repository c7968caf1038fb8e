//! Whatever a tar holds, importing it gives a tree that a snapshot can have.

use super::engine::{ALLOWANCE, fuzz};
use dedup::base::{Error, Result};
use dedup::format::{Content, tree};
use dedup::fs::Time;
use dedup::import::tar::TarSource;
use dedup::source::{ByteStream, NextBytes, ReadError, SmallFile, SnapshotSink, Source, SourceStep};
use dedup::store::Resources;
use std::io::Cursor;
use std::ops::Range;
use tar::EntryType;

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

fn seed() -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    let records = [
        ("mtime", "-1.5"),
        ("SCHILY.acl.access", "user::rw-,user:7:r--,group::r--,mask::r--,other::---"),
        ("LIBARCHIVE.xattr.user.a%20b", "dmFsdWU"),
        ("GNU.sparse.size", "9000"),
        ("GNU.sparse.map", "100,2,5000,2"),
    ];
    builder.append_pax_extensions(records.map(|(key, value)| (key, value.as_bytes()))).unwrap();
    let members = [
        ("a/b", EntryType::Regular),
        ("a", EntryType::Directory),
        ("a/c", EntryType::Link),
        ("a/d", EntryType::Symlink),
        ("a/b", EntryType::Regular),
    ];
    for (name, kind) in members {
        let content: &[u8] = if kind == EntryType::Regular { b"data" } else { b"" };
        let mut header = tar::Header::new_ustar();
        header.set_entry_type(kind);
        header.set_link_name("a/b").unwrap();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, name, content).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn tar_imports() {
    let resources = Resources::default();
    fuzz("tar import", 3000, 2 * ALLOWANCE, &[seed()], |input| {
        let mut bytes = input.to_vec();
        for block in bytes.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
            block[CHECKSUM].fill(b' ');
            let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
            block[CHECKSUM].copy_from_slice(format!("{sum:07o}\0").as_bytes());
        }
        let source = TarSource::new(Box::new(Cursor::new(bytes)), b"/", Time::default(), &resources).unwrap();
        let mut checker = TreeChecker::default();
        match source.walk(&mut checker) {
            Ok(()) => assert!(checker.last_names.is_empty()),
            Err(Error::Unreadable(_)) => return false,
            Err(error) => panic!("{error}"),
        }
        checker.failures == 0
    });
}
