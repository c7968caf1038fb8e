//! The streams of a compound file, by their paths. A folder of streams is called a storage, and the root is `""`.

use crate::parsers::{Parsed, Seekable, Stop};
use cfb::{CompoundFile, Entry, Version};
use std::io::{Cursor, Read, Write};
use std::path::Path;
use std::time::UNIX_EPOCH;

pub struct OleStreams<'a> {
    file: CompoundFile<&'a mut dyn Seekable>,
    is_cut_short: bool,
}

impl<'a> OleStreams<'a> {
    pub fn open(input: &'a mut dyn Seekable) -> Parsed<Self> {
        Ok(Self { file: CompoundFile::open(input)?, is_cut_short: false })
    }

    pub fn has(&self, path: &str) -> bool {
        self.file.exists(path)
    }

    /// The names of the streams and storages in `storage`, sorted.
    pub fn names_in(&self, storage: &str) -> Vec<String> {
        let entries = self.file.read_storage(storage).into_iter().flatten();
        let mut names: Vec<String> = entries.map(|entry| entry.name().to_owned()).collect();
        names.sort();
        names
    }

    /// As much of a stream as there is. [`Self::check_whole`] tells later if that was not all.
    pub fn read(&mut self, path: &str) -> Parsed<Vec<u8>> {
        let mut bytes = Vec::new();
        self.is_cut_short |= self.file.open_stream(path)?.read_to_end(&mut bytes).is_err();
        Ok(bytes)
    }

    pub fn check_whole(&self) -> Parsed {
        if self.is_cut_short { Err(Stop::broken("it is cut short")) } else { Ok(()) }
    }

    /// A compound file of its own with the contents of `storage`, which is how a document is embedded.
    pub fn detach(&mut self, storage: &str) -> Parsed<Vec<u8>> {
        let mut detached = CompoundFile::create_with_version(Version::V3, Cursor::new(Vec::new()))?;
        let entries: Vec<Entry> = self.file.walk_storage(storage)?.collect();
        for entry in entries.iter().skip(1) {
            let path = entry.path().strip_prefix(Path::new("/").join(storage)).map_err(Stop::broken)?;
            if entry.is_stream() {
                let bytes = self.read(&entry.path().to_string_lossy())?;
                let mut stream = detached.create_stream(path)?;
                stream.write_all(&bytes)?;
                stream.flush()?;
            } else {
                // With the present time in it, the member would differ from one reading to the next.
                detached.create_storage(path)?;
                detached.set_created_time(path, UNIX_EPOCH)?;
                detached.set_modified_time(path, UNIX_EPOCH)?;
            }
        }
        detached.flush()?;
        Ok(detached.into_inner().into_inner())
    }
}
