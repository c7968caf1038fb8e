//! Joins the listing of an archive with the bytes from `borg export-tar`, which come in the same order.
//!
//! An export ends at the first damaged chunk. The file that was due is then exported alone, to see
//! whether it is the damaged one, and another export takes up the files after it.

use super::listing::{ArchiveListing, ListedItem};
use super::program::Borg;
use crate::base::{Error, Result, interrupt};
use crate::import::members::read_ahead::ArchiveReadAhead;
use crate::import::members::{MemberKind, MemberList, acl, stored_path};
use crate::parsers::archive::tar::{MemberType, TarPart, TarReader};
use crate::source::{PlainBytes, ReadError};
use crate::store::Resources;
use crate::store::sorter::MergeCursor;
use crate::text::path;
use rustix::fs::FileType;
use std::io::{self, BufRead, BufWriter, Write};

const EXPORT: [&str; 2] = ["export-tar", "--patterns-from=/dev/stdin"];

pub struct ArchiveExport<'a> {
    pub borg: &'a Borg,
    pub archive: &'a str,
    pub listing: &'a ArchiveListing,
    /// The stored path below which the items go.
    pub top: &'a [u8],
    pub resources: &'a Resources,
}

/// The items that are still to be added.
struct RemainingItems<'a> {
    cursor: MergeCursor<'a, ListedItem>,
    done_count: usize,
}

impl ArchiveExport<'_> {
    pub fn add_all(&self, members: &mut MemberList) -> Result<()> {
        let mut remaining = RemainingItems { cursor: self.listing.items.cursor(), done_count: 0 };
        // The files at which an export has ended.
        let mut suspects: Vec<Vec<u8>> = Vec::new();
        loop {
            let done_count = remaining.done_count;
            let mut suspect = None;
            self.export(
                |patterns| self.exclude_done(patterns, done_count, &suspects),
                |tar| {
                    suspect = self.add_until_failure(&mut remaining, tar, members)?;
                    Ok(())
                },
            )?;
            let Some(suspect) = suspect else { return Ok(()) };
            self.add_alone(&suspect, members)?;
            suspects.push(suspect.path);
        }
    }

    /// Runs one export. Gives borg's message if damage has ended it.
    fn export(
        &self,
        choose: impl FnOnce(&mut dyn Write) -> Result<()>,
        read: impl FnOnce(&mut TarReader) -> Result<()>,
    ) -> Result<Option<String>> {
        let mut process = self.borg.start(&EXPORT, Some(self.archive))?;
        // borg reads all patterns before it writes anything.
        choose(&mut BufWriter::new(process.input()))?;
        let mut output = ArchiveReadAhead::start(process.output(), None, self.resources)?;
        read(&mut TarReader::new(&mut output))?;
        while let Ok(len @ 1..) = output.fill_buf().map(<[u8]>::len) {
            output.consume(len);
        }
        drop(output);
        interrupt::check()?;
        match process.finish() {
            Ok(()) => Ok(None),
            Err(Error::Unreadable(damage)) => Ok(Some(damage)),
            Err(error) => Err(error),
        }
    }

    /// A failure to write means that borg has ended, and it then gives the reason itself.
    fn exclude_done(&self, patterns: &mut dyn Write, done_count: usize, suspects: &[Vec<u8>]) -> Result<()> {
        if done_count == 0 {
            return Ok(());
        }
        for (place, item) in self.listing.items.cursor().enumerate() {
            let item = item?;
            if item.file_type() != FileType::RegularFile {
                continue;
            }
            // A further name would bring the bytes of the first, once that is excluded.
            let is_unwanted = place < done_count || item.source.is_some();
            // Regular expressions are slow, and exporting a sound file again does no harm.
            if is_unwanted
                && (is_plain(&item.path) || suspects.contains(item.source.as_ref().unwrap_or(&item.path)))
            {
                let _ = writeln!(patterns, "- {}", pattern(&item.path));
            }
        }
        Ok(())
    }

    /// Gives the first file whose bytes did not come.
    fn add_until_failure(
        &self,
        remaining: &mut RemainingItems,
        tar: &mut TarReader,
        members: &mut MemberList,
    ) -> Result<Option<ListedItem>> {
        for item in &mut remaining.cursor {
            let item = item?;
            remaining.done_count += 1;
            match self.add(&item, tar, members) {
                Ok(()) => {}
                Err(ReadError::Unreadable(_)) => return Ok(Some(item)),
                Err(ReadError::Fatal(error)) => return Err(error),
            }
        }
        Ok(None)
    }

    fn add_alone(&self, item: &ListedItem, members: &mut MemberList) -> Result<()> {
        let mut is_added = false;
        let damage = self.export(
            |patterns| {
                let _ = writeln!(patterns, "+ {}\n- re:^", pattern(&item.path));
                Ok(())
            },
            |tar| match self.add(item, tar, members) {
                Err(ReadError::Fatal(error)) => Err(error),
                outcome => {
                    is_added = outcome.is_ok();
                    Ok(())
                }
            },
        )?;
        if is_added {
            return Ok(());
        }
        let why = damage.unwrap_or_else(|| "borg does not export it".into());
        members.fail(&path::join(self.top, &item.path), why)
    }

    /// An `Unreadable` error means that the export has ended without the item's bytes.
    fn add(&self, item: &ListedItem, tar: &mut TarReader, members: &mut MemberList) -> Result<(), ReadError> {
        let path = match stored_path(self.top, &item.path) {
            Ok(path) => path,
            Err(why) => return Ok(members.fail(&path::join(self.top, &item.path), why)?),
        };
        if item.is_patched_with_zeros {
            return Ok(members.fail(&path, "borg has lost part of it, and put zeros in its place")?);
        }
        members.name_owners(&item.attrs, &item.user, &item.group);
        if item.has_content() {
            advance_to(tar, &item.path)?;
            let size = Some(tar.content().remaining());
            members.add_file(&path, item.attrs.clone(), &mut PlainBytes { reader: tar.content(), size })?;
        } else {
            match self.kind(item) {
                Ok(kind) => members.add(path.clone(), kind, item.attrs.clone())?,
                Err(why) => members.fail(&path, why)?,
            }
        }
        if item.lacks_acl {
            members.warn_of_lost_xattrs(&path, acl::UNUSABLE)?;
        }
        Ok(())
    }

    fn kind(&self, item: &ListedItem) -> Result<MemberKind, &'static str> {
        let major = rustix::fs::major(item.device as _);
        let minor = rustix::fs::minor(item.device as _);
        Ok(match (item.file_type(), &item.source) {
            (FileType::Directory, _) => MemberKind::Directory,
            (FileType::Symlink, Some(target)) => MemberKind::Symlink(target.clone()),
            (_, Some(first_name)) => MemberKind::hard_link(stored_path(self.top, first_name)?),
            (FileType::Fifo, _) => MemberKind::Fifo,
            (FileType::Socket, _) => MemberKind::Socket,
            (FileType::CharacterDevice, _) => MemberKind::CharDevice { major, minor },
            (FileType::BlockDevice, _) => MemberKind::BlockDevice { major, minor },
            _ => return Err("it is of an unknown type"),
        })
    }
}

/// Goes on to the bytes of the regular file `name`.
fn advance_to(tar: &mut TarReader, name: &[u8]) -> io::Result<()> {
    loop {
        match tar.next_part()? {
            TarPart::Member(member) if member.kind == MemberType::File && member.name == name => {
                return Ok(());
            }
            TarPart::Member(_) => {}
            _ => return Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}

/// Whether a line of a file of patterns can hold the path as it is, in any locale.
fn is_plain(path: &[u8]) -> bool {
    path.trim_ascii() == path && path.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

/// A pattern that matches this path alone.
fn pattern(path: &[u8]) -> String {
    if is_plain(path) {
        return format!("pf:{}", String::from_utf8_lossy(path));
    }
    let mut codes = Vec::new();
    for chunk in path.utf8_chunks() {
        codes.extend(chunk.valid().chars().map(u32::from));
        // Python stands for a byte that is not UTF-8 by a lone surrogate.
        codes.extend(chunk.invalid().iter().map(|&byte| 0xdc00 + u32::from(byte)));
    }
    let escapes: Vec<String> = codes.iter().map(|code| format!("\\U{code:08x}")).collect();
    format!("re:^{}\\Z", escapes.concat())
}
