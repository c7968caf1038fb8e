//! Reads the members of a tar into a [`MemberList`], and says what damage has cost.

use super::holes::SparseBytes;
use crate::base::{Error, Result, interrupt};
use crate::fs::Time;
use crate::import::members::{MemberAttrs, MemberKind, MemberList, acl, stored_path};
use crate::parsers::archive::span::MemberSpan;
use crate::parsers::archive::tar::{MemberHeader, MemberType, TarPart, TarReader};
use crate::source::{PlainBytes, ReadError};
use crate::text::{escape::Escaped, path};
use std::io::{self, BufRead, ErrorKind};

/// The id of `nobody`. It is given where an owner cannot be read, since 0 would grant too much.
const UNKNOWN_OWNER: u32 = 65534;

struct TarUnpacker<'a, 'l, 's> {
    members: &'a mut MemberList<'l, 's>,
    top: &'a [u8],
    /// The name of the member that came last.
    last_name: Option<Vec<u8>>,
    has_damaged_records: bool,
    is_incremental: bool,
}

pub fn unpack(input: &mut dyn BufRead, top: &[u8], members: &mut MemberList) -> Result<()> {
    let mut reader = TarReader::new(input);
    let mut unpacker =
        TarUnpacker { members, top, last_name: None, has_damaged_records: false, is_incremental: false };
    // It is reported only once a member has shown that this is a tar at all.
    let mut damaged_start: Option<Vec<u8>> = None;
    loop {
        let part = match reader.next_part() {
            Ok(part) => part,
            Err(error) => return unpacker.stop(None, &error),
        };
        match part {
            TarPart::Member(header) => {
                if let Some(name) = damaged_start.take() {
                    unpacker.lose_header(&name)?;
                }
                let path = path::join(top, &header.name);
                unpacker.last_name = Some(header.name.clone());
                match unpacker.add(*header, reader.content()) {
                    Ok(()) => {}
                    Err(ReadError::Unreadable(error)) => return unpacker.stop(Some(&path), &error),
                    Err(ReadError::Fatal(error)) => return Err(error),
                }
            }
            TarPart::DamagedHeader { name } if unpacker.last_name.is_none() => damaged_start = Some(name),
            TarPart::DamagedHeader { name } => unpacker.lose_header(&name)?,
            TarPart::BlankHeader => unpacker.lose_header(b"")?,
            TarPart::DamagedRecords => unpacker.has_damaged_records = true,
            TarPart::End { .. } if damaged_start.is_some() => {
                return Err(Error::Unreadable("it is not a tar archive, plain or compressed".into()));
            }
            TarPart::End { is_closed: true } => return Ok(()),
            TarPart::End { is_closed: false } => {
                return unpacker.stop(None, &ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

impl TarUnpacker<'_, '_, '_> {
    /// An `Unreadable` error means that the archive cannot be read any further.
    fn add(&mut self, header: MemberHeader, content: &mut MemberSpan) -> Result<(), ReadError> {
        let path = match stored_path(self.top, &header.name) {
            Ok(path) => path,
            Err(why) => return Ok(self.members.fail(&path::join(self.top, &header.name), why)?),
        };
        if std::mem::take(&mut self.has_damaged_records) {
            self.members.fail(&path, "its pax header is damaged, so its name or attributes may be wrong")?;
        }
        if header.omits_files && !std::mem::replace(&mut self.is_incremental, true) {
            // As an incomplete snapshot, it cannot push out the full one that it builds on.
            self.members
                .fail(self.top, "the archive is incremental, and lacks the files that had not changed")?;
        }
        let major = header.attributes.major.unwrap_or(0);
        let minor = header.attributes.minor.unwrap_or(0);
        let kind = match header.kind {
            MemberType::File => return self.add_file(&path, header, content),
            MemberType::Directory => Ok(MemberKind::Directory),
            MemberType::Symlink if header.link.is_empty() || header.link.contains(&0) => {
                Err("it is a symbolic link without a valid target")
            }
            MemberType::Symlink => Ok(MemberKind::Symlink(header.link.clone())),
            MemberType::HardLink => stored_path(self.top, &header.link)
                .map(MemberKind::hard_link)
                .map_err(|_| "it is a hard link to a name outside the snapshot"),
            MemberType::Fifo => Ok(MemberKind::Fifo),
            MemberType::CharDevice => Ok(MemberKind::CharDevice { major, minor }),
            MemberType::BlockDevice => Ok(MemberKind::BlockDevice { major, minor }),
            MemberType::Continuation => Err("it begins on another volume"),
            MemberType::Label => return Ok(()),
        };
        match kind {
            Ok(kind) => {
                let attrs = self.attrs(&path, header)?;
                Ok(self.members.add(path, kind, attrs)?)
            }
            Err(why) => Ok(self.members.fail(&path, why)?),
        }
    }

    fn add_file(
        &mut self,
        path: &[u8],
        mut header: MemberHeader,
        content: &mut MemberSpan,
    ) -> Result<(), ReadError> {
        let sparse_map = header.sparse_map.take();
        let attrs = self.attrs(path, header)?;
        let stored_len = content.remaining();
        let Some(map) = sparse_map else {
            return self.members.add_file(
                path,
                attrs,
                &mut PlainBytes { reader: content, size: Some(stored_len) },
            );
        };
        match SparseBytes::new(content, stored_len, &map) {
            Some(mut bytes) => self.members.add_file(path, attrs, &mut bytes),
            None => Ok(self.members.fail(path, "the map of its holes is damaged or too long")?),
        }
    }

    fn attrs(&mut self, path: &[u8], header: MemberHeader) -> Result<MemberAttrs> {
        let given = header.attributes;
        let mut attrs = MemberAttrs {
            // Linux has one mode for all symbolic links.
            mode: if header.kind == MemberType::Symlink { 0o777 } else { header.mode },
            uid: given.uid.unwrap_or(UNKNOWN_OWNER),
            gid: given.gid.unwrap_or(UNKNOWN_OWNER),
            mtime: Time::from_nanos(given.mtime.unwrap_or(0)),
            xattrs: given.xattrs.into_iter().collect(),
        };
        if !acl::add(&mut attrs, given.access_acl.as_deref(), given.default_acl.as_deref()) {
            self.members.warn_of_lost_xattrs(path, acl::UNUSABLE)?;
        }
        if given.lacks_xattrs {
            self.members
                .warn_of_lost_xattrs(path, "one is malformed, too large, or an ACL of NFS version 4")?;
        }
        self.members.name_owners(&attrs, &given.user.unwrap_or_default(), &given.group.unwrap_or_default());
        Ok(attrs)
    }

    fn lose_header(&mut self, name: &[u8]) -> Result<()> {
        let place = match &self.last_name {
            Some(last) => format!("after {}", Escaped(last)),
            None => "at the start".into(),
        };
        let why = format!("the archive has a damaged header {place}, which hides one member or more");
        self.members.fail(&path::join(self.top, name), why)
    }

    /// Reports an error after which nothing can be read. `member` is the one that it struck.
    fn stop(&mut self, member: Option<&[u8]>, error: &io::Error) -> Result<()> {
        interrupt::check()?;
        let cause = match error.kind() {
            // More memory helps, so no snapshot is saved that would keep a second run from trying.
            ErrorKind::OutOfMemory => return Err(Error::Unreadable(format!("{error}; raise --memory"))),
            ErrorKind::UnexpectedEof => "the archive is cut short".into(),
            // A checksum covers a long stretch, and is compared only at its end.
            ErrorKind::InvalidData => format!("{error}, and earlier members may hold wrong bytes too"),
            _ => error.to_string(),
        };
        match (member, &self.last_name) {
            (Some(path), _) => self.members.fail(path, format!("{cause}; whatever followed is lost")),
            (None, Some(last)) => {
                self.members.fail(self.top, format!("{cause}; whatever followed {} is lost", Escaped(last)))
            }
            (None, None) => Err(Error::Unreadable(format!("it has no members: {cause}"))),
        }
    }
}
