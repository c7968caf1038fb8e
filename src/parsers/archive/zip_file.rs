//! A zip, read by its central directory. The directory is streamed, so memory does not grow with it.

use super::zip_coding::{self, CrcChecked, LOCAL_HEADER_SIGN};
use crate::parsers::{Parsed, Seekable, Stop};
use rawzip::{CompressionMethod, RangeReader, ReaderAt, ZipArchive, ZipArchiveEntryWayfinder, ZipLocator};
use std::cell::RefCell;
use std::io::{self, BufReader, Read, SeekFrom};

const BUFFER_LEN: u64 = 32 << 10;

pub struct ZipFile<'a> {
    archive: ZipArchive<SharedInput<'a>>,
    len: u64,
    first_entry_offset: u64,
}

#[derive(Clone, Debug)]
pub struct ZipEntry {
    /// In UTF-8, unless a program for Unix stored other bytes.
    pub name: Vec<u8>,
    /// What the directory claims, which is no number to allocate by.
    pub size: u64,
    pub is_folder: bool,
    pub comment: Vec<u8>,
    is_encrypted: bool,
    method: CompressionMethod,
    crc: u32,
    header_offset: u64,
    wayfinder: ZipArchiveEntryWayfinder,
}

impl<'a> ZipFile<'a> {
    /// Fails unless the whole directory can be read.
    pub fn open(input: &'a mut dyn Seekable) -> Parsed<Self> {
        let len = input.seek(SeekFrom::End(0))?;
        let input = SharedInput { input: RefCell::new(input), len };
        let mut buffer = vec![0; BUFFER_LEN as usize];
        match ZipLocator::new().locate_in_reader(input, &mut buffer, len) {
            Ok(archive) => {
                let mut zip = Self { first_entry_offset: archive.directory_offset(), archive, len };
                zip.check_directory()?;
                Ok(zip)
            }
            Err((_, error)) => Err(stop_for(error)),
        }
    }

    /// If a zip is cut short after a zip that it holds, the last directory in the file is that of the
    /// inner one. It gives itself away by not listing the entry with which the file starts.
    fn check_directory(&mut self) -> Parsed {
        let mut first_entry_offset = self.first_entry_offset;
        self.for_each_entry(|entry| {
            first_entry_offset = first_entry_offset.min(entry.header_offset);
            Ok(())
        })?;
        self.first_entry_offset = first_entry_offset;
        let mut start = [0; LOCAL_HEADER_SIGN.len()];
        self.archive.get_ref().read_exact_at(&mut start, 0)?;
        if start == LOCAL_HEADER_SIGN && first_entry_offset != 0 {
            return Err(Stop::broken("the zip's directory is incomplete"));
        }
        Ok(())
    }

    /// Visits the entries in the order of the directory. Several may have the same name.
    pub fn for_each_entry(&self, mut visit: impl FnMut(&ZipEntry) -> Parsed) -> Parsed {
        let directory_len = self.len.saturating_sub(self.archive.directory_offset());
        let buffer_len = directory_len.clamp(1024, rawzip::MAX_CENTRAL_DIRECTORY_RECORD_SIZE as u64);
        let mut buffer = vec![0; buffer_len as usize];
        let mut records = self.archive.entries(&mut buffer);
        while let Some(record) = records.next_entry().map_err(stop_for)? {
            let is_from_unix = record.version_made_by().creator_system() == rawzip::CreatorSystem::UNIX;
            let keeps_bytes = is_from_unix || record.flags().is_utf8();
            visit(&ZipEntry {
                name: zip_coding::name(record.file_path().as_ref(), record.extra_fields(), keeps_bytes),
                size: record.uncompressed_size_hint(),
                is_folder: record.is_dir() && record.uncompressed_size_hint() == 0,
                comment: record.comment().as_bytes().to_vec(),
                is_encrypted: record.flags().is_encrypted(),
                method: record.compression_method(),
                crc: record.crc32(),
                header_offset: record.local_header_offset(),
                wayfinder: record.wayfinder(),
            })?;
        }
        Ok(())
    }

    /// The bytes of an entry. If their checksum is wrong, an error takes the place of their end.
    pub fn reader(&self, entry: &ZipEntry) -> Parsed<Box<dyn Read + '_>> {
        if entry.is_encrypted {
            return Err(Stop::Unopened(zip_coding::encrypted()));
        }
        let stored = self.archive.get_entry(entry.wayfinder).map_err(stop_for)?.reader();
        let stored_len = entry.wayfinder.compressed_size_hint();
        if stored_len == 0 && entry.size == 0 {
            return Ok(Box::new(io::empty()));
        }
        let stored = BufReader::with_capacity(stored_len.clamp(1, BUFFER_LEN) as usize, stored);
        let bytes = zip_coding::decoder(entry.method, stored, Some(entry.size))?;
        Ok(Box::new(CrcChecked::new(bytes, entry.crc)))
    }

    /// What precedes the first entry, such as the `#!` line of a zip that can be run.
    pub fn preamble(&self) -> impl Read + '_ {
        RangeReader::new(self.archive.get_ref(), 0..self.first_entry_offset)
    }

    pub fn comment(&self) -> impl Read + '_ {
        self.archive.comment()
    }

    /// What has been appended to the zip.
    pub fn trailer(&self) -> impl Read + '_ {
        RangeReader::new(self.archive.get_ref(), self.archive.end_offset().min(self.len)..self.len)
    }
}

fn stop_for(error: rawzip::Error) -> Stop {
    match error.into_kind() {
        rawzip::ErrorKind::IO(error) => error.into(),
        rawzip::ErrorKind::MissingEndOfCentralDirectory => Stop::broken("the zip has no directory"),
        _ => Stop::broken("the zip is damaged"),
    }
}

/// Lets the directory and several entries be read at once, each at its own offset.
struct SharedInput<'a> {
    input: RefCell<&'a mut dyn Seekable>,
    len: u64,
}

impl ReaderAt for SharedInput<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if offset >= self.len {
            return Ok(0);
        }
        let mut input = self.input.borrow_mut();
        input.seek(SeekFrom::Start(offset))?;
        input.read(buffer)
    }
}
